"""The engine: measuring, chunks, devices, progress and checkpoints."""

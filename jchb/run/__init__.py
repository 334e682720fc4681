"""The impure part of the library: chunks, devices, progress, signals and files."""

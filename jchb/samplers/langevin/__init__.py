"""Complex Langevin: its sampler, what it records, and its checks."""

"""The complex heat bath: its sampler, a file for each site update, and its checks."""

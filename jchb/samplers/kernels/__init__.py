"""A constant kernel for Langevin: the Gaussian that it comes from, its root, and its checks."""

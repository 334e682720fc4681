"""Models whose variables are elements of SU(N)."""

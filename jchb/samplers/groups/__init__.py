"""The samplers of models on SU(N)."""

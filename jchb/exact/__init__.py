"""Deterministic answers: one dimension, small lattices, the Gaussian model, strong coupling."""

from jchb.exact.answers import expectations, log_z
from jchb.exact.series import strong_coupling

__all__ = ["expectations", "log_z", "strong_coupling"]

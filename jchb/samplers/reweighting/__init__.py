"""Reweighting: its sampler and its checks."""

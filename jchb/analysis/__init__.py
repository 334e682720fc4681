"""From recorded sums to estimates and a verdict. Nothing here runs a chain."""

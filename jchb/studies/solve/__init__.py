"""`jchb.solve`: the methods, their pilots, the comparison with an unbiased one, and the choice."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from jchb.samplers.heat_bath.alias import alias_table


@given(st.integers(0, 2**32 - 1))
def test_the_order_of_atoms_depends_neither_on_rounding_nor_on_the_order_given(seed):
    rng = np.random.default_rng(seed)
    points, weights = rng.normal(size=18).view(complex), rng.integers(1, 4, 9) / 7
    tables = [
        alias_table(
            points[None, order],
            weights[None, order] + 1e-14 * rng.normal(size=(1, 9)),
            np.zeros(1, bool),
        )
        for order in (np.arange(9), rng.permutation(9))
    ]
    np.testing.assert_array_equal(tables[0]["atoms"], tables[1]["atoms"])

import jax
import jax.numpy as jnp
import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from jchb._loops import sites_last


def _weighted(matrix, first, second):
    return {"product": matrix @ first, "sum": first.sum(axis=0) + second}


@settings(max_examples=6)
@given(st.integers(1, 3), st.integers(1, 3), st.sampled_from([0, None]))
def test_merging_the_mapped_axes_into_the_sites_changes_nothing(chains, rows, second_axis):
    draw = np.random.default_rng(0).normal
    second = draw(size=(chains, 5) if second_axis == 0 else 5)
    arguments = jnp.asarray(draw(size=(2, 4))), draw(size=(chains, rows, 4, 5)), second

    def mapped(function):
        return jax.vmap(jax.vmap(function, (None, 0, None)), (None, 0, second_axis))(*arguments)

    found, wanted = mapped(sites_last(_weighted, common=1)), mapped(_weighted)
    for name in wanted:
        np.testing.assert_allclose(found[name], wanted[name], atol=1e-13)

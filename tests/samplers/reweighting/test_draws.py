import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jchb.samplers.base import Snapshot
from jchb.samplers.reweighting.draws import combined
from tests.support import KEY

POINT, MOVE = np.array([1.0, 0.5, -1, 2]), np.array([2.0, -1, 0.5j, 1])
EXCESS = np.array([0.3, -0.8j, 0.5 + 0.2j, 0.4])


@pytest.mark.parametrize("size", [1, 0.1])
@pytest.mark.slow
def test_the_fields_give_a_product_over_all_sites(size):
    def estimate(key):
        chances = jax.random.uniform(key, (11,))
        signs = jnp.sign(chances[7:] - 0.5)  # an excess averages to zero
        other = POINT + signs * MOVE
        draws = combined(other, signs * size * EXCESS, chances[:4], chances[4:7])
        fields = jnp.where(draws.masks(), other[None], POINT[None])
        return Snapshot(POINT + 0j, others=(fields, draws.factors)).blend(
            lambda one: one.field.prod()
        )

    samples = jax.jit(jax.vmap(estimate))(jax.random.split(KEY, 400_000))
    exact, error = np.prod(POINT + size * EXCESS * MOVE), samples.std() / 400_000**0.5
    assert error < 0.05 and abs(samples.mean() - exact) < 4 * error

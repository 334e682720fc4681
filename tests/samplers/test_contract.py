"""What holds for every sampler."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jchb
from jchb import samplers
from jchb.samplers.alias import alias_table
from tests.support import KEY

SAMPLERS = {
    "table": lambda: jchb.heat_bath(jchb.phi4((3, 2), 0.5j)),
    "checkerboard": lambda: jchb.heat_bath(jchb.phi4((4, 2), 0.5j)),
    "paper": lambda: jchb.heat_bath(jchb.phi4((3, 2), 0.5j), update=samplers.paper(K=8)),
    "fft": lambda: jchb.heat_bath(jchb.phi4((3, 2), 0.5j), update=samplers.fft(points=128)),
    "shift": lambda: jchb.heat_bath(jchb.gaussian((3, 2), 0.5j)),
    "harmonic": lambda: jchb.heat_bath(jchb.xy((3, 2), 0.2, 0.3)),
    "langevin": lambda: jchb.langevin(jchb.phi4((3, 2), 0.5j)),
    "euler": lambda: jchb.langevin(jchb.phi4((3, 2), 0.5j), scheme="euler"),
    "reweighting": lambda: jchb.reweighting(jchb.phi4((3, 2), 0.5j)),
}


@pytest.mark.parametrize("name", SAMPLERS)
def test_pure_under_jit_vmap_and_scan(name):
    sampler = SAMPLERS[name]()

    def chain(key):
        keys = jax.random.split(key, 4)
        return jax.lax.scan(lambda s, k: sampler.step(k, s), sampler.init(keys[0]), keys[1:])

    keys = jnp.stack([KEY, jax.random.key(1), KEY])
    states, info = jax.jit(jax.vmap(chain))(keys)
    chex.assert_shape([states.field, info.weight], [(3, *sampler.model.shape), (3, 3)])
    assert states.field.dtype == info.weight.dtype == np.complex128
    chex.assert_tree_all_finite((states, info))
    np.testing.assert_array_equal(states.field[0], states.field[2])
    assert not np.allclose(states.field[0], states.field[1])


@pytest.mark.parametrize("name", SAMPLERS)
def test_float32_lowers_for_cuda_and_tpu(name, float32):
    sampler = SAMPLERS[name]()

    def sweeps(sampler, keys):
        return jax.vmap(lambda key: sampler.step(key, sampler.init(key)))(keys)

    exported = jax.export.export(jax.jit(sweeps), platforms=("cuda", "tpu"))(
        sampler, jax.random.split(KEY, 2)
    )
    assert {str(aval.dtype) for aval in exported.out_avals} <= {"float32", "complex64"}
    module = exported.mlir_module()
    assert not any(word in module for word in ("f64>", "callback"))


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


def test_hot_and_cold_starts():
    sampler = SAMPLERS["table"]()
    assert np.all(sampler.init(KEY, "cold").field == 0)
    assert len(np.unique(sampler.init(jax.random.PRNGKey(0)).field)) == 6
    with pytest.raises(ValueError, match="Did you mean 'hot'"):
        sampler.init(KEY, "Hot")


def test_a_traced_coupling_that_diverges_gives_nan():
    field = jax.jit(lambda beta: jchb.heat_bath(jchb.gaussian((4, 4), beta)).init(KEY).field)
    assert np.isfinite(field(0.4)).all() and np.isnan(field(0.6)).all()

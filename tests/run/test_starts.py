import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jchb
from jchb.samplers import Info
from tests.support import assert_exact, assert_same_bits, run, says

MODEL = jchb.phi4(20, 0.5j)
FIELDS = np.random.default_rng(0).normal(size=(20, 20, 2)) @ [0.5, 0.2j]


class Walked(NamedTuple):
    field: jax.Array
    total: jax.Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Shifting:
    """Adds 1 to the field, and caches its sum."""

    model: jchb.Model

    def init(self, key, start="hot"):
        field = jax.random.normal(key, self.model.shape) * (start == "hot")
        return Walked(field, field.sum())

    def step(self, key, state):
        return Walked(state.field + 1, state.total + 20), Info(jnp.ones((), complex), {}, {})

    def settings(self):
        return {"method": "shifting", "path": "own"}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Startable(Shifting):
    def init_at(self, key, field):
        return Walked(field, field.sum())


def test_each_chain_begins_at_its_own_field():
    result = run(Startable(MODEL), start=FIELDS[:7], sweeps=1, warmup=0, devices=None)
    np.testing.assert_allclose(result.fields, FIELDS[:7] + 1)
    with pytest.raises(TypeError, match="init_at"):
        run(Shifting(MODEL), start=FIELDS)


def integrated(model):
    return jchb.reweighting(model, integrate=True)


@pytest.mark.parametrize(
    "method",
    [
        jchb.heat_bath,
        pytest.param(jchb.reweighting, marks=pytest.mark.slow),
        pytest.param(jchb.langevin, marks=pytest.mark.slow),
        pytest.param(integrated, marks=pytest.mark.slow),
    ],
)
def test_a_complex_start_leaves_every_method_right(method):
    result = run(method(MODEL), start=FIELDS, sweeps=2000)
    assert_exact(result, MODEL, 5e-3)
    assert result.reasons == [] and "hot and cold chains were not compared" in str(result)
    assert method is not jchb.reweighting or not result.fields.imag.any()


def test_one_field_serves_all_chains_and_the_verdict_says_so():
    result = run(jchb.heat_bath(MODEL), start=np.zeros(20, int).tolist(), sweeps=2000)
    assert_exact(result, MODEL, 1e-3)
    assert says(result, "The 20 chains had the same start, which weakens")


def test_chains_that_remember_their_start_are_doubted():
    sampler = jchb.reweighting(jchb.phi4(20, 0.1j), reach=0.5)
    starts = FIELDS.real + 1.5
    assert says(run(sampler, start=starts, warmup=0, sweeps=300), "remember their start")
    assert not says(run(sampler, start=starts, warmup=300, sweeps=300), "remember their start")


@pytest.mark.slow
def test_equal_starts_in_one_of_two_wells_are_suspect(float32):
    def term(phi, c):
        return 5 * (phi.here**2 - 2) ** 2 + (phi.here - phi(1)) ** 2

    sampler = jchb.reweighting(jchb.local_model(term, shape=(16,)))
    result = run(sampler, start=np.full(16, 1.4), sweeps=2000)
    assert result.verdict != "ok" and says(result, "several wells")


def test_a_checkpoint_knows_its_start(tmp_path):
    sampler, path = jchb.heat_bath(MODEL), tmp_path / "run.npz"
    run(sampler, start=FIELDS, sweeps=100, checkpoint=path)
    extended = run(sampler, start=FIELDS, sweeps=300, checkpoint=path)
    assert_same_bits(extended, run(sampler, start=FIELDS, sweeps=300))
    assert str(jchb.load(path)) == str(extended)
    for other in (FIELDS[::-1], "mixed"):
        with pytest.raises(jchb.CheckpointError, match="start"):
            run(sampler, start=other, checkpoint=path)


@pytest.mark.parametrize(
    ("start", "error", "cause"),
    [
        (FIELDS[:8], ValueError, "pass chains=8"),
        (FIELDS[0, :5], ValueError, r"needs \(20,\) for one field"),
        (0.5, ValueError, r"shape \(\)"),
        ([[1.0], [1.0, 2.0]], ValueError, "differ in shape"),
        (np.where(np.arange(20) == 3, np.nan, 0), ValueError, r"finite.* at \[3\]"),
        (np.full(20, 1e60), ValueError, "finite"),
        ({"field": 1}, TypeError, "result.fields"),
        ("warm", ValueError, "unknown start"),
    ],
)
def test_a_bad_start_is_refused(start, error, cause, float32):
    with pytest.raises(error, match=cause):
        run(Startable(MODEL), chains=20, start=start)

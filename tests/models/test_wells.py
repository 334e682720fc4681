"""Starts must reach every well that matters, and no other."""

import jax
import numpy as np
import pytest

import jchb
from tests.support import KEY, run


def potential(x, lift):
    return 0.1 * x**2 * (x**2 - 16) ** 2 + lift * x**2 + 0.01j * x


def ring(lift, sign=1):
    def term(phi, lift):
        return potential(phi.here, lift) + 2 * (sign * phi(1) - phi.here) ** 2

    return jchb.local_model(term, shape=8, couplings=lift)


def starts(model, start):
    sampler = jchb.reweighting(model)
    return jax.vmap(lambda key: sampler.init(key, start).field.real)(jax.random.split(KEY, 60))


@pytest.mark.parametrize(
    ("lift", "hot", "cold"), [(-0.2, {-4, 4}, 4), (-0.03, {-4, 0, 4}, 0), (0.3, {0}, 0)]
)
def test_chains_start_in_the_wells_that_carry_weight(lift, hot, cold):
    assert set(np.round(starts(ring(lift), "hot").mean(axis=1)).tolist()) == hot
    assert set(np.round(abs(starts(ring(lift), "cold"))).ravel().tolist()) == {cold}


def test_staggered_wells():
    fields = starts(ring(-0.2, sign=-1), "hot")
    np.testing.assert_allclose(fields[:, 1:] * fields[:, :-1], -16, atol=1.5)


@pytest.mark.slow
@pytest.mark.parametrize("method", [jchb.heat_bath, jchb.langevin, jchb.reweighting])
def test_no_sampler_stays_in_the_false_vacuum(method):
    x = np.linspace(-5.5, 5.5, 801)
    transfer = np.exp(-potential(x, -0.2)[:, None] - 2 * np.subtract.outer(x, x) ** 2)
    weights = np.diagonal(np.linalg.matrix_power(transfer, 8))
    result = run(method(ring(-0.2)), sweeps=1000)
    gap, error = result["phi2"].mean - weights @ x**2 / weights.sum(), result["phi2"].error
    assert abs(gap.real) < 4 * error.real < 8e-3
    assert result.verdict == "failed"  # no chain passes between ±4, so ⟨φ⟩ is not known

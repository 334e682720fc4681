"""Complex Langevin: right where it should be, and never "ok" where not."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest

import jchb
from jchb.samplers.langevin.checks import drift_exponent
from jchb.samplers.langevin.records import DRIFT_EDGES
from tests.reference import CASES
from tests.support import KEY, assert_agrees, run, says

RING = CASES[1]


@pytest.mark.slow
def test_the_default_scheme_is_of_second_order_and_its_bias_is_seen():
    model = jchb.phi4(RING.shape, RING.beta)
    results = [run(jchb.langevin(model, step=step), sweeps=10_000) for step in (0.04, 1 / 15)]
    fine, coarse = (result["phi2"].mean.real - RING.phi2 for result in results)
    assert np.log(coarse / fine) / np.log(25 / 15) == pytest.approx(2, abs=0.6)
    assert all(says(result, "step is too large") for result in results)


@pytest.mark.slow
def test_eulers_scheme_and_the_estimate_of_its_bias():
    sampler = jchb.langevin(jchb.phi4(RING.shape, RING.beta), scheme="euler", step=0.1)
    bias = jchb.step_size_bias(KEY, sampler, "phi2", sweeps=4000)
    true_bias = bias.runs.results[0].plain["phi2"].mean - RING.phi2
    assert_agrees(bias, true_bias, 5e-4, 3e-4 + 3e-4j)
    assert bias.mean.real > 6 * bias.error.real and bias.verdict != "ok"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("action", "domain", "signs"),
    [
        (lambda phi, c: phi.here**4 / 8 + 2j * phi.here, "line", ["another contour"]),
        (lambda phi, c: 1j * jnp.cos(phi.here), "circle", ["power-law tail", "levels off"]),
    ],
)
def test_langevins_known_failures(action, domain, signs):
    result = run(jchb.langevin(jchb.local_model(action, domain=domain)), sweeps=3000)
    assert result.verdict == "failed" and all(says(result, sign) for sign in signs), result.reasons
    assert not says(result, "heat_bath")  # which may be worse still


def test_chains_that_run_away_are_counted():
    sampler = jchb.langevin(jchb.phi4(RING.shape, RING.beta))
    unbounded = dataclasses.replace(sampler, model=sampler.model.with_couplings(quartic=-1))
    result = run(unbounded, sweeps=2, warmup=0)
    assert result.verdict == "failed" and says(result, "20 of 20 chains ran away")


@pytest.mark.slow
@pytest.mark.parametrize(("mu", "wrong"), [(0.316, -0.078), (0.5, -0.083)])
def test_langevin_converges_to_the_wrong_answer_for_xy(mu, wrong):
    result = run(jchb.langevin(jchb.xy((6, 6, 6), 0.2, mu)), chains=4, sweeps=250, warmup=80)
    assert_agrees(result.plain["action"], wrong, 3e-3, 4e-4)
    assert result.verdict != "ok" and says(result, "not to be trusted")


def test_a_runaway_is_the_status_of_one_chain():
    sampler = jchb.langevin(jchb.phi4(RING.shape, RING.beta))
    state = sampler.init(KEY)
    calm = sampler.step(KEY, state)[1]
    state, info = sampler.step(KEY, state._replace(field=state.field.at[0].set(1e200j)))
    assert (calm.counters["runaway"], info.counters["runaway"]) == (0, 1)
    assert np.isnan(state.field).all()


def test_the_exponent_of_the_drifts_tail():
    rng, edges = np.random.default_rng(0), [0, *DRIFT_EDGES, np.inf]
    assert drift_exponent(np.histogram(1 + rng.pareto(2, 10**6), edges)[0]) == pytest.approx(
        2, 0.05
    )
    assert drift_exponent(np.histogram(rng.exponential(size=10**6), edges)[0]) > 5

"""Complex Langevin and reweighting: right where they should be, and never "ok" where not."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest

import jchb
from tests.reference import CASES
from tests.support import KEY, assert_agrees, run, says

RING = CASES[1]
PUBLISHED = {  # the paper's heat bath on 3³
    0.25j: {"O1": (19.745 - 1.099j, 0.014 + 0.028j), "O2": (2.996 + 55.967j, 0.011 + 0.016j)},
    0.5j: {"O1": (71.578 - 6.173j, 0.041 + 0.049j), "O2": (8.510 + 99.882j, 0.032 + 0.032j)},
}


@pytest.mark.parametrize(
    "method",
    [jchb.heat_bath, pytest.param(jchb.langevin, marks=pytest.mark.slow), jchb.reweighting],
)
def test_the_three_methods_agree(method):
    for beta, values in PUBLISHED.items():
        result = run(method(jchb.phi4((3, 3, 3), beta)), sweeps=15_000)
        for name, (mean, error) in values.items():
            assert_agrees(result[name], mean / 1e3, 1e-3, error / 1e3)
        assert result.verdict == "ok", result.reasons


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


def test_reweighting_measures_the_ratio_of_partition_functions():
    result = run(jchb.reweighting(jchb.phi4(RING.shape, RING.beta)), sweeps=20_000)
    assert_agrees(result.average_phase, RING.z_ratio, 2e-3)
    assert_agrees(result["O1"], RING.O1, 5e-4)


def test_reweighting_fails_on_a_large_lattice():
    result = run(jchb.reweighting(jchb.phi4((8, 8, 8), 0.5j)), sweeps=1000)
    assert result.verdict == "failed" and says(result, "not resolved from zero")


def test_an_auxiliary_action_changes_no_average():
    model = jchb.phi4(RING.shape, RING.beta)
    auxiliary = jchb.fit_auxiliary(KEY, model, "phi2", samples=4000, steps=60)
    assert auxiliary.couplings["quartic"].real < 1  # it favours the large fields
    result = run(jchb.reweighting(model, auxiliary=auxiliary), sweeps=20_000)
    assert_agrees(result["phi2"], RING.phi2, 3e-4)
    assert_agrees(result.average_phase, RING.z_ratio, 3e-3)

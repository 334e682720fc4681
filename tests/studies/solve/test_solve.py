"""How `solve` chooses a method, and what it returns."""

import dataclasses

import jax
import jax.numpy as jnp
import pytest

import jchb
from jchb.actions.resizing import smaller
from jchb.studies import methods
from jchb.studies.solve import comparison, search
from jchb.studies.solve.jury import Jury
from jchb.studies.solve.pilots import Pilot
from tests.reference import CASES
from tests.samplers.cases import on_a_ring
from tests.studies.solve.common import ONE, attempt, outcomes, repeated
from tests.support import KEY, assert_agrees, assert_same_bits, run, says


def test_it_stops_at_the_error_repeats_as_printed_and_goes_on_from_a_checkpoint(clock, tmp_path):
    model, path = jchb.phi4(20, 0.5j), tmp_path / "run.npz"
    result = jchb.solve(KEY, model, seconds=200, error={"O2": 5e-5}, checkpoint=path, **ONE)
    assert (result.verdict, outcomes(result)["heat bath"]) == ("ok", "chosen")
    assert_agrees(result["O2"], CASES[0].O2, 5e-5)
    assert result["O2"].error.imag > 3e-5 and result.confirmed_by == "jchb.exact"
    assert_same_bits(result, repeated(result, model))
    assert jchb.load(path).attempts == result.attempts

    clock.sweeps = 0
    longer = jchb.solve(KEY, model, seconds=200, error={"O2": 3e-5}, checkpoint=path, **ONE)
    assert_agrees(longer["O2"], CASES[0].O2, 3e-5)
    assert clock.sweeps == longer.sweeps - result.sweeps > 0
    with pytest.raises(jchb.CheckpointError, match="other settings"):
        jchb.solve(KEY, jchb.phi4(20, 0.6j), checkpoint=path, **ONE)


@pytest.mark.slow
def test_it_drops_a_method_that_fails_and_ends_on_time(clock):
    model = jchb.phi4(20, 2.6j)
    result = jchb.solve(KEY, model, seconds=50, error={"O1": 1e-6}, **ONE)
    assert 45 < clock.now < 51 and "still above 1e-06" in str(result)
    assert (result.verdict, result.settings["method"]) == ("ok", "reweighting")
    assert attempt(result, "heat bath").verdict != "ok" and attempt(result, "heat bath").reasons
    assert_agrees(result["O1"], complex(jchb.exact.expectations(model)["O1"]), 3e-3)


@pytest.mark.slow
def test_a_disagreement_drops_a_method_or_is_in_the_verdict(monkeypatch):
    wrong = comparison.Reference("jchb.exact", {"phi2": (CASES[0].phi2 + 1e-3, 0j)})
    monkeypatch.setattr(comparison, "exactly", lambda model: wrong)
    monkeypatch.setattr(methods, "METHODS", (methods.HeatBath(),))
    result = jchb.solve(KEY, jchb.phi4(20, 0.5j), seconds=40, **ONE)
    assert result.verdict == "failed" and says(result, "heat bath comes closest")
    assert says(result, "In a pilot run, phi2 is") and result.attempts[0].verdict == "ok"
    assert any(reason.startswith("phi2 is") for reason in result.reasons)
    assert result.confirmed_by is None and "not confirmed: jchb.exact on 20 differs" in str(result)


@pytest.mark.slow
@pytest.mark.parametrize("replaced", [True, False])
def test_a_run_that_is_doubted_after_its_pilots_passed_makes_way(replaced, monkeypatch, tmp_path):
    class SeenLate(comparison.Reference):
        def dispute(self, pilot, where=""):
            return None

    late = SeenLate("a reference", {"phi2": (CASES[0].phi2 + 1e-2, 0j)})

    def references(self, pilot):
        return [] if pilot.method.unbiased else [late]

    monkeypatch.setattr(Jury, "references", references)
    monkeypatch.setattr(methods, "METHODS", methods.METHODS[not replaced :])
    model, path = jchb.phi4(20, 0.5j), tmp_path / "run.npz"
    path.symlink_to(tmp_path / "elsewhere.npz")
    options = {"seconds": 100, "error": {"O1": 4e-5}, "checkpoint": path, **ONE}
    result = jchb.solve(KEY, model, **options)
    assert attempt(result, "heat bath").verdict == "failed"
    assert attempt(result, "heat bath").reasons[0].startswith("phi2 is")
    if replaced:
        assert (result.verdict, outcomes(result)["reweighting"]) == ("ok", "chosen")
        assert_agrees(result["O1"], CASES[0].O1, 1e-3)
    else:
        assert result.verdict == "failed" and says(result, "heat bath comes closest")
    assert_same_bits(result, jchb.load(tmp_path / "elsewhere.npz"))
    resumed = jchb.solve(KEY, model, **options | {"seconds": 5})
    assert resumed.settings == result.settings and resumed.sweeps >= result.sweeps


@pytest.mark.slow
def test_a_sampler_that_cannot_be_compared_yields_to_one_without_bias(
    monkeypatch, no_exact_answers
):
    monkeypatch.setattr(Jury, "references", lambda self, pilot: [])
    monkeypatch.setattr(Jury, "candidates", lambda self, pilot: [])
    monkeypatch.setattr("jchb.studies.solve.smaller.smaller", lambda model, most: None)
    result = jchb.solve(KEY, jchb.phi4(20, 0.5j), seconds=40, error={"O2": 1e-6}, **ONE)
    assert (result.verdict, result.settings["method"]) == ("ok", "reweighting")
    assert "could not be compared" in outcomes(result)["heat bath"]


@pytest.mark.parametrize(("when", "pilot"), [(4.5, True), (30, False)])
def test_ctrl_c_returns_what_there_is(when, pilot, clock):
    clock.interrupt_at = when
    with pytest.warns(UserWarning, match="interrupted after"):
        result = jchb.solve(KEY, jchb.phi4(20, 0.5j), seconds=50, **ONE)
    assert result.interrupted and ("the best pilot" in str(result)) == pilot
    assert_agrees(result["O1"], CASES[0].O1, 2e-3 if pilot else 2e-4)


@pytest.mark.slow
def test_an_observable_that_is_not_holomorphic_gets_reweighting_in_float32(float32):
    model = jchb.local_model(lambda phi, c: phi.here**2 / 2 + 0.5j * phi.here)
    size = {"size": jnp.abs}
    result = jchb.solve(KEY, model, seconds=20, observables=size, **ONE)
    assert "not holomorphic" in outcomes(result)["heat bath"] and result.verdict == "ok"
    assert_agrees(
        result["size"], 0.696018, 5e-3
    )  # ∫|x|·cos(x/2)·exp(−x²/2), over the same without |x|


def test_bad_input_is_refused_before_any_run(clock, tmp_path):
    model = jchb.phi4(20, 0.5j)
    jchb.save(run(jchb.heat_bath(model), chains=16, sweeps=10), tmp_path / "run.npz")
    clock.sweeps = 0
    for options, cause in [
        ({"seconds": 0}, "above 0"),
        ({"error": {"o1": 1e-3}}, "Did you mean 'O1'"),
        ({"error": -1}, "above 0"),
        ({"observables": {"m": 3}}, "functions of the field"),
        ({"checkpoint": tmp_path / "run.npz"}, "solve did not make"),
    ]:
        with pytest.raises((TypeError, ValueError), match=cause):
            jchb.solve(KEY, model, **options)
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda beta: jchb.solve(KEY, jchb.phi4(20, beta)))(0.5j)
    assert not clock.sweeps


def test_a_pilot_is_not_dropped_for_equations_that_a_warm_up_would_satisfy():
    sampler = jchb.reweighting(jchb.phi4(20, 0.1j), reach=0.1)
    early = run(sampler, chains=16, sweeps=20, warmup=0, start="cold")
    assert says(early, "Schwinger-Dyson")
    pilot = Pilot(methods.PLAIN, sampler, "", early._record, speed=100, seconds=1, compiling=1)
    assert not pilot.doubts and pilot.plan(100, {}).grade == 0
    setup = dataclasses.replace(early._record.setup, warmup=200)
    warm = dataclasses.replace(pilot, record=dataclasses.replace(early._record, setup=setup))
    assert warm.doubts and warm.plan(100, {}).grade == 4


def test_a_model_is_made_smaller_only_if_it_stays_the_same():
    mass = 1.0

    def term(phi, c):
        return mass * phi.here**2 + c * phi.here * phi(1)

    model = jchb.local_model(term, shape=100, couplings=0.2j)
    found = smaller(model.with_couplings(coupling=0.3j), 32)
    assert found.shape == (24,) and found.couplings == 0.3j
    assert smaller(jchb.u1_gauge((8, 8), 1j), 32).symmetry.angles == (8, 4)
    assert smaller(jchb.local_model(lambda p, c: term(p, 1j / p.shape[0]), shape=100), 32) is None
    mass = 2.0
    assert smaller(model, 32) is None


def test_a_contour_is_priced_by_the_sweeps_that_its_fit_makes():
    def price(model, integrated_speed):
        chooser = search.Search(None, search.Clock(600), model, None, {})
        speeds = {methods.Plain.name: 40.0, methods.Integrated.name: integrated_speed}
        trials = {
            name: methods.Trial(speed, 0.0, False, False, True, False, tau=1.0)
            for name, speed in speeds.items()
        }
        return chooser.cost(methods.OnContour(), trials)

    by_quadrature, tabled = jchb.su3_spins((4,), tau=0.125, kappa=0.02, mu=3), jchb.phi4((4,), 1j)
    assert price(by_quadrature, 0.5) == price(by_quadrature, 40.0) == price(tabled, 40.0)
    assert price(tabled, 0.5) > 10 * price(tabled, 40.0)


@pytest.mark.slow
@pytest.mark.long
def test_where_reweighting_is_stuck_and_a_flip_does_not_help_it_tempers(monkeypatch):
    def potential(x):
        return ((x - 1) ** 2 - 3) ** 2 + (0.02 + 0.02j) * x

    def term(phi, c):
        return potential(phi.here) + 4 * (phi(1) - phi.here) ** 2

    monkeypatch.setattr(methods, "METHODS", (methods.PLAIN, methods.Flipping(), methods.Tempered()))
    model = jchb.local_model(term, shape=(12,))
    result = jchb.solve(KEY, model, seconds=60, error=0.02, **ONE)
    assert (result.verdict, outcomes(result)["tempering"]) == ("ok", "chosen"), result
    assert "jchb.tempering(jchb.reweighting(model))" in str(result)
    assert_agrees(result["phi"], on_a_ring(potential, 4, 12, half=5)["phi"], 0.02)
    assert list(outcomes(jchb.solve(KEY, jchb.phi4(4, 0.3j), error=0.02, **ONE))) == [
        "reweighting",
        "jchb.exact",
    ]

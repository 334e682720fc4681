"""Which independent method has agreed with a result, and whether all phases were weighed."""

import json

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jchb
from jchb.analysis.confirmation import Confirmation, distance, resolution
from jchb.cli import main
from jchb.studies import methods
from jchb.studies.solve.jury import may_hide_phases
from tests.reference import CASES
from tests.samplers.cases import double_well, double_well_answers
from tests.studies.solve.common import attempt, outcomes, solve
from tests.support import assert_agrees, brute_force, run


def test_a_confirmation_is_printed_stored_and_kept_by_a_longer_run(no_exact_answers, tmp_path):
    model, path = jchb.phi4(20, 0.5j), tmp_path / "run.npz"
    result = solve(model, seconds=200, error={"O2": 5e-5}, checkpoint=path)
    assert (outcomes(result)["heat bath"], result.confirmed_by) == ("chosen", "reweighting")
    assert_agrees(result["O2"], CASES[0].O2, 5e-5)
    found = json.loads(json.dumps(result.to_dict()))
    assert (found["confirmed_by"], found["confirmation"]["shape"]) == ("reweighting", [20])
    precision = found["confirmation"]["precision"]
    assert 1e-4 < precision <= 0.01
    assert "confirmed by reweighting on 20: within" in str(result)
    assert f"a precision of {100 * precision:.2g}%" in str(result)

    loaded = jchb.load(path)
    assert (loaded.confirmed_by, str(loaded)) == ("reweighting", str(result))
    longer = solve(model, seconds=200, error={"O2": 4e-5}, checkpoint=path)
    assert longer.sweeps > result.sweeps and longer.confirmed_by == "reweighting"


def test_a_method_does_not_confirm_itself(no_exact_answers, monkeypatch):
    monkeypatch.setattr(methods, "METHODS", (methods.PLAIN,))
    model = jchb.phi4(20, 0.5j)
    result = solve(model, seconds=30, error=1e-3)
    assert (result.verdict, result.confirmed_by) == ("ok", None)
    assert "not confirmed" in str(result) and result.to_dict()["confirmation"] is None
    assert run(jchb.reweighting(model), chains=16, sweeps=10).confirmed_by is None


def test_two_methods_confirm_each_other_only_if_they_cannot_share_a_fault():
    assert methods.PLAIN.can_confirm(methods.HeatBath())
    assert methods.Hybrid().can_confirm(methods.PLAIN)
    assert not methods.Langevin().can_confirm(methods.HeatBath())
    assert not methods.Flipping().can_confirm(methods.PLAIN)
    assert not methods.NoUTurn().can_confirm(methods.Hybrid())


@pytest.mark.parametrize(
    ("gap", "precision", "sound", "words"),
    [
        (1.0, 0.002, True, "confirmed by hmc on 4×4: within 1.0 errors, at a precision of 0.2%"),
        (1.0, 0.03, True, "but it must be finer than 1%"),
        (1.0, 0.002, False, "but the run is doubted"),
        (5.0, 0.002, True, "differs by 5.0 errors"),
    ],
)
def test_agreement_counts_only_if_it_is_close_and_precise(gap, precision, sound, words):
    line = Confirmation("hmc", (4, 4), gap, precision, ()).line(sound)
    assert words in line.replace("4²", "4×4")
    assert line.startswith("confirmed") == words.startswith("confirmed")


@given(st.floats(1e-6, 1e6), st.floats(0, 5), st.floats(1e-3, 1))
def test_a_comparison_does_not_depend_on_units(unit, mean, error):
    def one(value):
        return {"x": (np.array(unit * (value + 0j)), np.array(unit * error * (1 + 1j)))}

    ours, theirs = one(mean), one(mean + 3 * 2**0.5 * error)
    found = resolution({"x": np.array(2 * unit)}, ours, theirs)
    assert found == pytest.approx(2**0.5 * error / max(mean, 2))
    assert distance(ours, theirs, 1e-30) == (pytest.approx(3), "x")
    assert resolution({"x": np.array(unit)}, ours, {}) == np.inf


@pytest.mark.slow
def test_a_large_lattice_is_confirmed_on_a_smaller_one(capsys):
    assert main(["run", "--method", "auto", "--seconds", "60", "--error", "2e-4", "--json"]) == 0
    output = json.loads(capsys.readouterr().out)
    assert output["verdict"] == "ok" and output["sampler"]["method"] == "heat-bath"
    *_, reference, ours = output["attempts"]
    assert (reference["method"], reference["shape"]) == ("reweighting", [4, 4, 2])
    assert ours["method"] == "heat bath" and ours["outcome"].startswith("agrees with")
    assert (output["confirmed_by"], output["confirmation"]["shape"]) == ("reweighting", [4, 4, 2])


@pytest.mark.slow
def test_methods_that_agree_in_one_well_confirm_nothing(no_exact_answers, monkeypatch):
    """The other well is too light for the verdict to ask for it, but no chain has seen that."""
    stuck = methods.PLAIN, methods.Hybrid()
    monkeypatch.setattr(methods, "METHODS", stuck)
    monkeypatch.setattr("jchb.studies.solve.smaller.smaller", lambda model, most: None)
    alone = solve(double_well(0.7), seconds=40, error=0.01)
    assert alone.confirmed_by is None and "could not weigh the phases" in str(alone)

    monkeypatch.setattr(methods, "METHODS", (*stuck, methods.Tempered()))
    result = solve(double_well(0.7), seconds=40, error=0.01)
    assert result.verdict == "ok" and "tempering has weighed the phases" in str(result)
    assert_agrees(result["phi"], double_well_answers(0.7)["phi"], 0.01)


def _in_pairs(s, c):
    """Its ground states are ↑↑↓↓ and its shifts, which are neither uniform nor staggered."""
    return c["J"] * s.here * s(2) - s.at(c["h"]) * s.here


@pytest.mark.slow
def test_tempering_weighs_a_pattern_that_no_start_has(no_exact_answers, monkeypatch):
    monkeypatch.setattr(methods, "METHODS", (methods.PLAIN, methods.Tempered()))
    h = 0.05 * np.tile([1, 1, -1, -1], 3) + 0.02j
    model = jchb.local_model(
        _in_pairs,
        shape=(12,),
        couplings={"J": 1.75, "h": h},
        domain=jchb.spaces.discrete([1, -1]),
        reach=2,
        observables={"order": lambda s, c: s.at(np.tile([1.0, 1, -1, -1], 3)) * s.here},
    )
    assert may_hide_phases(model) and not may_hide_phases(jchb.xy((4, 4), 1.0))
    result = solve(model, seconds=60, error=0.02)
    assert attempt(result, "tempering").verdict and result.verdict == "ok", result

    def action(s):
        return np.sum(1.75 * s * np.roll(s, 2, -1) - h * s, axis=-1)

    fields, weights = brute_force(action, 12, [1, -1])
    order = np.mean(fields * np.tile([1, 1, -1, -1], 3), axis=-1)
    assert_agrees(result["order"], weights @ order / weights.sum(), 0.02)


def _link(phi, beta):
    return -beta * (jnp.trace(phi.here) + jnp.trace(jchb.spaces.inverse(phi.here))) / 4


@pytest.mark.slow
def test_a_model_on_a_group_is_solved_and_confirmed_in_float32(float32, monkeypatch):
    monkeypatch.setattr(methods, "METHODS", (methods.PLAIN, methods.Hybrid(), methods.OnContour()))
    model = jchb.local_model(_link, shape=(4,), couplings=1 + 0.4j, domain="SU(2)")
    result = solve(model, seconds=40, error=3e-3)
    assert result.verdict == "ok" and result.confirmed_by, result
    assert "reweighting on a contour" not in outcomes(result)
    angle = np.linspace(0, np.pi, 200)
    weights = np.sin(angle) ** 2 * np.exp((1 + 0.4j) * np.cos(angle))
    assert_agrees(result["trace"], weights @ np.cos(angle) / weights.sum(), 3e-3)

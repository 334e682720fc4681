"""`solve` keeps to its time, and has an answer however little there is."""

import jax
import jax.numpy as jnp
import pytest

import jchb
from jchb import _budget
from jchb._compiled import jit
from jchb.studies import methods
from tests.reference import CASES
from tests.studies.solve.common import outcomes, repeated, solve
from tests.support import assert_agrees, assert_same_bits

RING = jchb.phi4(20, 0.5j)


def test_the_first_method_has_no_bias_and_answers_even_if_it_is_late(monkeypatch):
    result = solve(RING, seconds=1)
    assert result.settings["method"] == "reweighting" and result.sweeps > 1
    assert outcomes(result)["heat bath"].startswith("not tried")
    monkeypatch.undo()
    dense = jchb.field_model(lambda x, c: jnp.sum(x**2) + jnp.mean(x) ** 4, shape=(64,))
    firsts = [methods.in_order(model)[0] for model in (RING, dense, jchb.yang_mills((2, 2), 1j))]
    assert [one.name for one in firsts] == ["reweighting", "hybrid Monte Carlo", "reweighting"]


def test_a_compilation_that_would_not_fit_is_not_begun(clock, monkeypatch):
    begun = []

    def long(x):
        for _ in range(400):
            x = jnp.sin(x)
        return x

    class Costly(methods.HeatBath):
        def make(self, key, model):
            begun.append(jit(long)(jnp.zeros(3)))
            return super().make(key, model)

    monkeypatch.setattr(methods, "METHODS", (methods.PLAIN, Costly()))
    monkeypatch.setattr(_budget.Prices, "of", lambda self, operations: 0.25 * operations)
    result = solve(RING, seconds=30)
    assert outcomes(result)["heat bath"] == "not tried: its compilation would take 100 s"
    assert not begun and 27 < clock.now <= 33 and result.verdict == "ok"
    assert_agrees(result["O1"], CASES[0].O1, 3e-4)


def test_prices_follow_the_machine():
    slow, fast = _budget.Prices(1000, 8.0), _budget.Prices(1000, 2.0)
    assert slow.of(500) == 4 * fast.of(500) >= 4.0
    twice = jax.make_jaxpr(lambda x: jax.jit(jnp.sin)(jax.jit(jnp.sin)(x)))(1.0)
    assert _budget.operations(twice) == 2


def test_a_long_job_is_given_up_as_soon_as_its_pace_is_known(clock):
    with _budget.within(_budget.Budget(_budget.Prices(), ready=10.0)):
        advance = _budget.paced(lambda count: None, 100, "its table")
        with pytest.raises(_budget.OutOfTime, match="its table would take 98 s"):
            for _ in range(100):
                clock.now += 1
                advance(1)
    assert clock.now == 2
    _budget.afford(1e9)  # outside a budget there is no limit


def test_a_run_that_goes_on_from_its_pilot_repeats_as_printed_and_resumes(tmp_path):
    path = tmp_path / "run.npz"
    result = solve(RING, seconds=3, checkpoint=path)
    assert "wrap_key_data" in str(result)
    assert_same_bits(result, repeated(result, RING))
    longer = solve(RING, seconds=10, checkpoint=path)
    assert longer.sweeps > 5000 > result.sweeps and longer.verdict == "ok"
    assert_agrees(longer["O1"], CASES[0].O1, 6e-4)
    with pytest.raises(jchb.CheckpointError):
        jchb.solve(jax.random.key(1), RING, seconds=3, checkpoint=path)

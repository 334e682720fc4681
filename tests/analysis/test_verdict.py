"""Every general check of the verdict, each on a run that has its fault."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jchb
from jchb.samplers import Info, State
from tests.support import KEY, assert_agrees, run, says

MODEL = jchb.gaussian(2, 0)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Toy:
    """A user's own sampler, exact for two free sites until a fault is switched on.

    Its leaves are Python numbers and its fields are real. A chain remembers its start.
    """

    memory: float = 0.0
    width: float = 1.0
    hot_shift: float = 0.0
    spike: float = 0.0
    turn: float = 0.0  # of the weight's phase
    outside: float = 0.0
    softened: float = 0.0
    lean: float = 0.0  # of a check that should vanish

    model = property(lambda self: MODEL)

    def init(self, key, start="hot"):
        field = jax.random.normal(key, (2,)) * (start == "hot")
        return Walk(field, start == "hot", jnp.exp(6 * field[0]), 0)

    def step(self, key, state):
        noise = jax.random.normal(key, (3,))
        field = (
            self.memory * state.field + jnp.sqrt((1 - self.memory**2) / 2) * self.width * noise[:2]
        )
        field += (
            jnp.where(state.age == 500, self.spike * state.size, 0) + self.hot_shift * state.hot
        )
        counters = {"outside": self.outside, "softened": self.softened, "drift": 1.0}
        state = Walk(field, state.hot, state.size, state.age + 1)
        return state, Info(
            jnp.exp(1j * self.turn * noise[2]), counters, {"own": noise[2] + self.lean}
        )

    def settings(self):
        return {"method": "toy", "path": "toy", "memory": np.float32(self.memory)}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Walk:
    field: jax.Array
    hot: bool
    size: jax.Array  # of its spike: one chain has by far the largest
    age: int


def toy(sweeps=1000, observable=jnp.mean, **faults):
    return run(Toy(**faults), sweeps=sweeps, observables={"m": observable})


def test_without_a_fault_it_is_right_and_ok():
    result = toy()
    assert_agrees(result.plain["phi2"], 0.5, 5e-3)
    assert (result.verdict, result.average_phase) == ("ok", None)


@pytest.mark.parametrize(
    ("faults", "verdict", "words"),
    [
        ({"width": 1.1}, "failed", "Schwinger-Dyson equations are violated"),
        ({"outside": 1e-2}, "failed", "1.0e-02 of the updates was skipped"),
        ({"softened": 2e-2}, "failed", "2.0e-02 softened"),
        ({"memory": 0.95}, "suspect", "too short"),
        ({"hot_shift": 2.0}, "failed", "have not mixed"),
        ({"hot_shift": 0.08}, "failed", "Hot and cold starts disagree on m"),
        ({"spike": 1.0}, "suspect", "heavy tails"),
        ({"memory": 1.0}, "failed", "chains are frozen"),
        ({"spike": np.inf}, "failed", "not finite"),
        ({"lean": 0.1}, "failed", "check own should vanish"),
        ({"turn": 2.48}, "suspect", "barely resolved from zero"),
        ({"turn": 4.0}, "failed", "not resolved from zero"),
    ],
)
def test_each_fault_is_named(faults, verdict, words):
    result = toy(**faults)
    assert says(result, words) and result.verdict == verdict, result.reasons


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Watchful(Toy):
    def findings(self, result):
        if 1 / float(self.memory) < result["phi2"].tau:
            yield jchb.samplers.Finding(True, "<slow>")


def test_an_own_check_joins_the_verdict_and_is_stored(tmp_path):
    result = run(Watchful(memory=0.8), sweeps=1000, checkpoint=tmp_path / "run.npz")
    for found in (result, jchb.load(tmp_path / "run.npz"), result.without_outliers(50)):
        assert (found.verdict, found.reasons) == ("failed", ["<slow>"])
    assert run(Watchful(memory=0.1), sweeps=1000).verdict == "ok"
    assert says(run(Watchful(), sweeps=1000), "own check raised ZeroDivisionError")


def test_an_own_samplers_weights_give_the_average_phase():
    assert_agrees(toy(turn=1.0).average_phase, np.exp(-0.5), 6e-3)


@pytest.mark.filterwarnings("error")
def test_an_observable_that_is_nan_fails_without_warnings():
    result = run(
        jchb.heat_bath(jchb.phi4(4, 0.5j)), sweeps=50, observables={"o": lambda f: f * np.nan}
    )
    assert result.verdict == "failed" and says(result, "Values of o are not finite")
    assert "nan" in str(result) and result.to_dict()["observables"]["o"]["mean"][0] == [None, None]


@pytest.mark.slow
@settings(max_examples=4)
@given(st.integers(-12, 12), st.integers(-4000, 4000), st.sampled_from([0.0, 0.7]))
def test_units_and_offsets_change_no_time_and_no_verdict(power, offset, turn):
    with jax.enable_x64(False):
        plain, moved = (
            toy(observable=function, memory=0.8, hot_shift=0.1, turn=turn)
            for function in (jnp.mean, lambda f: 10.0**power * (jnp.mean(f) + offset))
        )
    assert plain.reasons and [r[:25] for r in moved.reasons] == [r[:25] for r in plain.reasons]
    assert moved["m"].tau == pytest.approx(plain["m"].tau, rel=0.01)
    assert moved["m"].rhat == pytest.approx(plain["m"].rhat, rel=0.001)


@pytest.mark.slow
def test_an_offset_changes_no_time_under_jit(float32):
    def tau(offset):
        sampler = Toy(memory=0.8)
        found = jchb.expectation(
            KEY, sampler, lambda f: f[0] + offset, sweeps=999, diagnostics=True
        )
        return found[1].result()["observable"].tau

    assert tau(3000) == pytest.approx(tau(0), rel=0.01) and tau(0) == pytest.approx(4.5, rel=0.2)


def test_real_fields_of_ones_own_can_be_stepped():
    for sampler in (jchb.heat_bath(jchb.phi4(3, 0.5j)), jchb.reweighting(jchb.phi4(3, 0.5j))):
        real, whole = (
            sampler.step(KEY, State(np.ones(3, kind)))[0] for kind in (np.float32, complex)
        )
        np.testing.assert_array_equal(real.field, whole.field)

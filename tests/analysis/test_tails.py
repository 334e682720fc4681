"""The shape of a tail, on draws whose shape is known; and runs that rest on rare events."""

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jchb
from jchb.analysis.tails import tail_shape, tails_of
from tests.analysis.test_verdict import Toy
from tests.support import assert_agrees, quadrature, run, says

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


def pareto(shape, *size):
    return (np.random.default_rng(0).uniform(size=size) ** -shape - 1) / shape


@pytest.mark.parametrize("shape", [-0.3, 0.1, 0.5, 1.0])
def test_the_shape_of_pareto_draws(shape):
    found = tail_shape(np.sort(pareto(shape, 2000, 100), axis=0))
    error = found.std() / 10
    assert abs(found.mean() - shape) < 4 * error < 0.025


def test_light_tails_pass_in_any_number_of_columns_and_heavy_ones_do_not():
    rng = np.random.default_rng(0)
    for draws in (rng.normal, rng.exponential, lambda size: rng.integers(3, size=size) + 0.0):
        assert not tails_of(draws(size=(2, 256, 500))).heavy.any()
    assert tails_of(pareto(0.9, 20, 256, 50)).no_variance.all()


def test_only_a_tail_with_a_shape_above_one_has_no_mean():
    assert not tails_of(pareto(0.7, 20, 256, 50)).no_mean.any()
    assert tails_of(pareto(2.0, 20, 256, 50)).no_mean.all()


@given(st.integers(1, 40), st.floats(-1e3, 1e3), st.integers(-30, 30))
def test_rare_events_are_counted_in_any_units(count, offset, power):
    series = 10.0**power * (offset + (np.arange(5000) < count)).reshape(20, 250, 1)
    tails = tails_of(series)
    assert tails.events == pytest.approx(count) and (count == 10 or tails.heavy == (count < 10))


def test_a_vertex_operator_and_an_event_never_seen_are_doubted_and_constants_are_not():
    observables = {
        "mild": lambda x: jnp.exp(x[0]),
        "vertex": lambda x: jnp.exp(6 * x[0]),
        "bump": lambda x: jnp.exp(-100 * (x[0] - 9) ** 2),
        "beyond": lambda x: jnp.stack([x[0].real > 0, x[0].real > 50]),
        "unit": lambda x: jnp.stack([jnp.cos(x[0]) ** 2 + jnp.sin(x[0]) ** 2, x[1]]),
        "number": lambda x: 0.1,
    }
    result = run(Toy(), sweeps=1000, observables=observables)
    assert says(result, "of vertex has heavy tails")
    assert says(result, "The observable bump, beyond never varied")


@pytest.mark.slow
def test_the_tails_of_residuals_are_no_reason_to_doubt_reweighting():
    identities = {"odd": lambda field, _: jnp.sinh(6 * field[0])}
    model = jchb.local_model(
        lambda phi, _: phi.here**2 + phi.here**4 / 100, shape=2, identities=identities
    )
    result = run(jchb.reweighting(model), sweeps=5000)
    assert tails_of(result.plain["odd"].history.real[..., None]).heavy.all()
    assert_agrees(result["phi2"], quadrature(lambda x: x**2 + x**4 / 100, np.square), 5e-3)
    assert result.verdict == "ok", result.reasons

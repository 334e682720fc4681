"""Slices change nothing but the speed: gathers are the judge."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jchb
from jchb import samplers
from jchb.samplers.gathers import Gathers
from jchb.samplers.schedules import lay_out
from jchb.samplers.slices import slices_for
from tests.support import KEY, run


def both(model, **options):
    fast = jchb.heat_bath(model, **options)
    assert not isinstance(fast.access, Gathers)
    return fast, dataclasses.replace(fast, access=Gathers(fast.plan))


@pytest.mark.slow
@given(st.lists(st.sampled_from([2, 3, 4, 5, 7, 10]), min_size=1, max_size=3))
def test_slices_find_the_neighbours_in_the_order_of_the_offsets(shape):
    model = jchb.xy(shape, 0.5)
    way = slices_for(lay_out(samplers.coloured(), model), model)
    field = np.random.default_rng(0).integers(2**40, size=shape)
    around = [np.roll(field, step, axis).ravel() for axis in range(len(shape)) for step in (-1, 1)]

    def neighbours(way, field, around):
        colours = dict(enumerate(map(way.wrapped, way.by_colour(field))))
        found = [way.neighbours(colour, colours) for colour in range(len(colours))]
        return jnp.array(found), jnp.array(list(map(way.by_colour, around))).swapaxes(0, 1)

    found, wanted = jax.jit(neighbours)(way, field.ravel(), around)
    filled = True if way.gaps is None else np.asarray(way.gaps.filled)[:, None]
    np.testing.assert_array_equal(found * filled, wanted * filled)
    assert way.gaps is None or filled.sum() == field.size


@pytest.mark.slow
def test_a_users_model_of_two_components_draws_the_same_either_way():
    def action(phi, c):
        (a, b), (next_a, next_b) = phi.here, phi(0, 1)
        hopping = c * (a * next_b - b * next_a) + 0.2 * phi.here @ phi(1, 0)
        return a**4 + a**2 + b**4 + b**2 + 0.1 * a * b + hopping

    model = jchb.local_model(action, shape=(4, 6), couplings=0.4j, components=2)
    fast, general = (run(sampler, chains=2, sweeps=20, warmup=0).fields for sampler in both(model))
    np.testing.assert_array_equal(fast, general)


def anisotropic(phi, c):
    return phi.here**4 + phi.here**2 + c + phi.here * (0.1j + c * phi(1, 0) + 0.2 * phi(0, 1))


def twisted(phi, c):
    return (
        c * jnp.cos(phi.here - phi(1, 0) - 0.3j)
        + 0.2 * jnp.sin(phi.here + phi(0, 1))
        + jnp.cos(phi.here)
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("term", "shape"),
    [(anisotropic, (4, 6)), (twisted, (5, 7)), (None, (4, 6))],
    ids=["line", "circle", "xy"],
)
def test_pooled_models_draw_and_measure_the_same_either_way(term, shape):
    options = {
        "shape": shape,
        "couplings": {"beta": 0.2 + 0.1j},
        "domain": "circle" if term is twisted else "line",
    }
    model = (
        jchb.local_model(lambda phi, c: term(phi, c["beta"]), **options)
        if term
        else jchb.xy(shape, 0.2, 0.3)
    )
    fast, general = (run(one, chains=2, sweeps=5, warmup=0, derivatives=1) for one in both(model))
    np.testing.assert_allclose(fast.fields, general.fields, atol=1e-9)
    for name in fast:
        np.testing.assert_allclose(fast[name].mean, general[name].mean, atol=1e-9)
        np.testing.assert_allclose(
            fast.derivative(name).mean, general.derivative(name).mean, atol=1e-8
        )


@pytest.mark.parametrize(
    ("shape", "schedule"),
    [
        ((4, 4), samplers.coloured(4)),
        ((4, 4), samplers.lexicographic()),
    ],
)
def test_other_orders_have_no_slices(shape, schedule):
    assert slices_for(lay_out(schedule, model := jchb.phi4(shape, 0.5j)), model) is None


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(2,), (4, 2, 2, 10), (7, 5)])
def test_a_run_is_that_of_the_general_sweep(shape):
    """Lazy and relaxed, with skips, softened draws, a further observable and derivatives."""
    choices = {
        "update": samplers.table(samplers.atoms(relaxation=0.8), step=0.25, extent=(2, 4.5)),
        "schedule": samplers.lazy(samplers.coloured(), 0.75),
    }
    options = {"chains": 3, "sweeps": 200, "warmup": 5, "derivatives": 2}
    fast, general = (
        run(sampler, observables={"row": lambda field: field[1]}, **options)
        for sampler in both(jchb.phi4(shape, 0.2 + 1.8j), **choices)
    )
    np.testing.assert_array_equal(fast.fields, general.fields)
    assert (
        fast.skipped_fraction == pytest.approx(general.skipped_fraction) and fast.skipped_fraction
    )
    assert fast.softened_fraction == pytest.approx(general.softened_fraction)
    assert fast.softened_fraction
    for name in fast:
        for order in range(3):
            a, b = (r.derivative(name, order) if order else r[name] for r in (fast, general))
            np.testing.assert_allclose(a.mean, b.mean, rtol=1e-8)


def test_a_step_in_float32_is_that_of_the_general_sweep(float32):
    fast, general = both(jchb.phi4((4, 6), 0.6j))
    state = fast.init(KEY)
    stepped = [sampler.step(jax.random.key(1), state)[0].field for sampler in (fast, general)]
    np.testing.assert_array_equal(*stepped)
    assert stepped[0].dtype == np.complex64 and np.mean(stepped[0] != state.field) > 0.8


@pytest.mark.parametrize("wrt", ["beta", "quartic", "quadratic"])
def test_the_sums_of_a_sweep_give_the_action(wrt):
    model = jchb.phi4((4, 2), 0.3 + 0.5j)
    stepper = jchb.heat_bath(model).stepper()
    field = jax.random.normal(KEY, model.shape, complex)
    means = jax.jit(lambda field: stepper.snapshot(stepper.enter(samplers.State(field))).means)
    moved = model.with_couplings(**{wrt: 0.7 - 0.2j})
    assert moved.combined_action(means(field)) == pytest.approx(moved.action(field))


def test_a_field_of_another_shape_is_refused():
    with pytest.raises(ValueError, match=r"must have shape \(4, 2\)"):
        jchb.heat_bath(jchb.phi4((4, 2), 0.5j)).step(KEY, samplers.State(jnp.zeros((2, 4))))

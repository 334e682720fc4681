"""A user's weight, observables and contour."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import gamma

import jchb
from tests.examples import bose_gas
from tests.support import (
    METHODS,
    assert_agrees,
    assert_exact,
    quadrature,
    ring,
    run,
    says,
    site_mean,
)

X = np.linspace(-3.5, 3.5, 100)
PRECISIONS = pytest.mark.parametrize("double", [True, False], ids=["float64", "float32"])


def quartic(phi, c):
    return phi.here**4 + phi.here**2 + c["beta"] * phi.here * phi(1)


def hopping(x, y, beta=0.3j):
    return np.exp(-(x**4) - x * x - beta * x * y)


def link(kappa, mu):
    return jchb.local_model(
        lambda phi, c: -jnp.cos(phi.here),
        weight=lambda phi, c: 1 + c["kappa"] * jnp.cos(phi.here - 1j * c["mu"]),
        couplings={"kappa": kappa, "mu": mu},
        domain="circle",
    )


@pytest.mark.slow
@METHODS
def test_a_determinant_with_zeros(method, float32):
    """Langevin is wrong here, and must say so."""
    exact = quadrature(lambda x: -np.cos(x) - np.log(1 + 2 * np.cos(x - 1j)), np.cos, np.pi)
    result = run(method(link(2.0, 1.0)), sweeps=4000)
    if method is jchb.langevin:
        assert says(result, "the drift has a pole")
        return
    assert result.verdict == "ok", result.reasons
    assert_agrees(result["action"], -exact, 5e-3)
    assert_agrees(result["I1"], 0, 2e-2)


@pytest.mark.slow
@METHODS
def test_a_weight_that_joins_neighbours(method):
    average = ring(X, [lambda x, y: hopping(x, y) * (6j + x - 2 * y)] * 4)[1]
    model = jchb.local_model(
        quartic, shape=4, couplings={"beta": 0.3j}, weight=lambda phi, c: 6j + phi.here - 2 * phi(1)
    )
    result = run(method(model), sweeps=6000)
    assert result.verdict == "ok", result.reasons
    assert_agrees(result["phi"], average(lambda x, _: x, 0, 0), 2e-3)
    assert_agrees(result["action"], average(lambda x, y: -np.log(hopping(x, y)), 0, 1), 2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("through_log", [False, True])
def test_exact_answers_where_neighbours_repel(through_log):
    """No uniform field has any weight."""
    z, average = ring(X, [lambda x, y: hopping(x, y) * (x - y) ** 2] * 4)

    def weight(phi, c):
        return (phi.here - phi(1)) ** 2

    def term(phi, c):
        return quartic(phi, c) - jnp.log(weight(phi, c)) if through_log else quartic(phi, c)

    model = jchb.local_model(
        term, shape=4, couplings={"beta": 0.3j}, weight=None if through_log else weight
    )
    assert np.exp(jchb.exact.log_z(model)) == pytest.approx(z * (X[1] - X[0]) ** 4, rel=1e-8)
    assert jchb.exact.expectations(model)["phi2"] == pytest.approx(
        average(np.multiply, 0, 0), abs=1e-8
    )


def test_the_residuals_of_a_weight_are_finite_at_its_zero_and_average_to_nothing():
    model = jchb.local_model(
        lambda phi, c: phi.here**4 + 0.5j * phi.here, weight=lambda phi, c: phi.here - 1
    )
    x = np.linspace(-4, 4, 161) + 0j
    weights, found = (x - 1) * np.exp(-(x**4) - 0.5j * x), jax.jit(jax.vmap(model.observables))(x)
    for name in model.residuals:
        assert abs(weights @ found[name]) < 1e-10 < 0.1 < abs(weights) @ abs(found[name])


@pytest.mark.slow
def test_the_reason_for_a_cut_points_to_the_weight():
    def term(phi, c):
        return -jnp.cos(phi.here) - jnp.log(1 + 2 * jnp.cos(phi.here - phi(1) - 0.3j))

    model = jchb.local_model(term, shape=3, domain="circle")
    assert says(run(jchb.heat_bath(model), sweeps=300), "give it as weight=")


@pytest.mark.parametrize(
    ("options", "error", "cause"),
    [
        (
            {"weight": lambda phi, c: abs(phi.here)},
            ValueError,
            "weight is not holomorphic: it uses abs",
        ),
        ({"weight": lambda phi, c: 0 * phi.here}, ValueError, "weight is zero for every"),
        ({"weight": lambda phi, c: 0.0}, ValueError, "weight is zero for every"),
        (
            {"weight": lambda phi, c: phi.at(np.arange(4) - 2.0) * phi.here},
            ValueError,
            "site number 2",
        ),
        (
            {"weight": lambda phi, c: jnp.stack([phi.here] * 2)},
            ValueError,
            "weight must .* one number",
        ),
        ({"weight": lambda phi, c: phi.here + phi(2)}, ValueError, "pass reach=2"),
        ({"weight": 2.0}, TypeError, "weight must be a function"),
        ({"observables": [jnp.mean]}, TypeError, "must map names to functions"),
        ({"observables": {"I1": lambda phi, c: phi.here}}, ValueError, "name of a residual"),
        ({"observables": {"m": lambda phi, c: None}}, TypeError, "is a `return` missing"),
        ({"turn": 0.1j}, ValueError, "real angle"),
        ({"turn": [0.1, 0.2]}, ValueError, "one angle, or have the shape"),
        ({"turn": np.pi / 2}, ValueError, "changes the integral"),
        ({"turn": np.pi / 4}, ValueError, "no lower bound"),
        (
            {"turn": 0.1, "weight": lambda phi, c: 1 / (1 + phi.here**2)},
            ValueError,
            "cannot be turned",
        ),
    ],
)
def test_what_cannot_work_is_refused_with_the_cause(options, error, cause):
    with pytest.raises(error, match=cause):
        jchb.local_model(quartic, shape=4, couplings={"beta": 0.3j}, **options)


OWN = {
    "bond": lambda phi, c: c["beta"] * phi.here * phi(1),
    "correlator": lambda phi, c: jnp.stack([phi.here * phi(apart) for apart in range(4)]),
}


def with_own(beta=0.5j, **more):
    return jchb.local_model(quartic, shape=6, couplings={"beta": beta}, observables=OWN | more)


def bond(beta):
    return beta * ring(X, [lambda x, y: hopping(x, y, beta)] * 6)[1](np.multiply, 0, 1)


@pytest.mark.slow
@PRECISIONS
def test_own_observables_get_control_variates_derivatives_and_exact_values(double):
    average = ring(X, [lambda x, y: hopping(x, y, 0.5j)] * 6)[1]
    correlator = np.array([average(np.multiply, 0, apart) for apart in range(4)])
    with jax.enable_x64(double):
        model = with_own()
        result, exact = run(jchb.heat_bath(model), derivatives=1), jchb.exact.expectations(model)
    assert (list(result), result.verdict) == (["bond", "correlator", "I0", "I1", "I2"], "ok")
    assert_agrees(result["correlator"], correlator, 5e-4)
    assert_agrees(result.derivative("bond"), (bond(0.5j + 1e-5) - bond(0.5j - 1e-5)) / 2e-5, 1e-3)
    assert result["bond"].error.real < 0.7 * result.plain["bond"].error.real
    np.testing.assert_allclose(exact["correlator"], correlator, atol=1e-9 if double else 2e-5)


@pytest.mark.slow
def test_own_observables_are_checked_like_extra_ones():
    model = with_own(
        size=lambda phi, c: abs(phi.here),
        pole=lambda phi, c: 1 / (phi.here - 0.3),
        high=lambda phi, c: jnp.cos(9 * phi.here),
    )
    result = run(jchb.heat_bath(model), sweeps=3000)
    assert says(result, "size is not holomorphic") and says(result, "a pole or a cut of pole")
    assert says(result, "high depends on higher moments")


@pytest.mark.slow
def test_exact_leaves_out_what_joins_three_sites():
    with pytest.warns(UserWarning, match="left out three"):
        found = jchb.exact.expectations(
            with_own(three=lambda phi, c: phi(-1) * phi.here**2 * phi(1))
        )
    assert set(found) == set(OWN)


def test_a_model_with_everything_can_be_pickled():
    model = bose_gas((4,), 0.5)
    assert jax.tree.structure(pickle.loads(pickle.dumps(model))) == jax.tree.structure(model)


def oscillating(phi, c):
    return 1j * phi.here**4


def test_the_refusal_of_an_oscillating_weight_names_the_cure():
    with pytest.raises(ValueError, match="turn the contour"):
        jchb.local_model(oscillating)
    with pytest.raises(ValueError, match="no lower bound"):
        jchb.local_model(oscillating, turn=np.pi / 8)


@pytest.mark.slow
@METHODS
def test_a_turned_contour(method, float32):
    exact = gamma(0.75) / gamma(0.25) * np.exp(-0.25j * np.pi)
    observables = {"phi2": lambda phi, c: phi.here**2}
    model = jchb.local_model(oscillating, turn=-np.pi / 8, observables=observables)
    result = run(method(model), sweeps=5000, observables={"square": lambda field: field**2})
    log_z = jchb.exact.log_z(model)
    assert result.verdict == "ok", result.reasons
    assert_agrees(result["phi2"], exact, 2e-3)
    assert_agrees(result["square"], exact, 2e-3)
    assert np.exp(log_z) == pytest.approx(2 * gamma(1.25) * np.exp(-0.125j * np.pi), rel=1e-5)


@pytest.mark.slow
@METHODS
def test_a_turn_for_each_site_of_a_path_in_real_time(method):
    """The reference is on another contour."""
    steps = np.array([1, 1, -1, -1]) * 1.0

    def term(phi, c):
        return phi.here**2 + 1j * phi.at(c) * phi.here**4 + 0.3 * phi.here * phi(1)

    x = np.outer(np.exp(-0.25j * steps), np.linspace(-4, 4, 200))
    average = ring(
        x, [lambda x, y, a=a: np.exp(-x * x - 1j * a * x**4 - 0.3 * x * y) for a in steps]
    )[1]
    observables = {
        "bond": lambda phi, c: phi.here * phi(1),
        "odd": lambda phi, c: phi.at(c) * phi.here**2,
    }
    model = jchb.local_model(
        term, shape=4, couplings=steps, turn=-0.3 * steps, observables=observables
    )
    odd = np.mean([a * average(np.multiply, j, j) for j, a in enumerate(steps)])
    result = run(method(model), sweeps=6000)
    assert result.verdict == "ok", result.reasons
    assert_agrees(result["bond"], site_mean(average, 4, np.multiply), 1e-3)
    assert_agrees(result["odd"], odd, 1.5e-3)
    if method is jchb.reweighting:
        assert jchb.exact.expectations(model)["odd"] == pytest.approx(odd, abs=1e-7)


@pytest.mark.slow
def test_an_identity_is_a_control_variate_and_a_check(float32):
    def term(phi, c):
        return 0.1 * phi.here**4 + (phi(1) - phi.here) ** 2 + (0.1 + 0.1j) * phi.here**2

    def mean_mode(field, wrong):
        return field.mean() * jnp.sum(0.4 * field**3 + (0.2 + 0.2j) * field) - 1 + wrong

    def sampled(wrong):
        model = jchb.local_model(term, shape=(8,), couplings=wrong, identities={"J": mean_mode})
        return model, run(jchb.reweighting(model), sweeps=4000, observables={"m2": square})

    def square(field):
        return field.mean() ** 2

    model, result = sampled(0.0)
    assert_exact(result, model, 0.01)
    assert abs(result["m2"].error) < 0.6 * abs(result.plain["m2"].error)
    assert says(sampled(0.5)[1], "violated (J by")
    with pytest.raises(ValueError, match="one number"):
        jchb.local_model(term, shape=(8,), identities={"J": lambda field, c: field})

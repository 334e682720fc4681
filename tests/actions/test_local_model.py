import jax.numpy as jnp
import numpy as np
import pytest

import jchb
from tests.support import RELAXED, assert_agrees, assert_exact, brute_force, quadrature, run


def quartic(phi, c):
    return phi.here**4 + phi.here**2 + c["beta"] * phi.here * (phi(1, 0) + phi(0, 1))


@pytest.mark.slow
def test_phi4_as_a_users_model_is_the_built_in_one():
    own = jchb.local_model(quartic, shape=(3, 2), couplings={"beta": 0.4j})
    theirs, ours = (run(jchb.heat_bath(m), sweeps=500) for m in (own, jchb.phi4((3, 2), 0.4j)))
    assert theirs.path == "table"
    np.testing.assert_allclose(theirs.plain["phi2"].mean, ours.plain["phi2"].mean, rtol=1e-9)
    np.testing.assert_allclose(theirs["I1"].mean, ours["I1"].mean, atol=1e-9)


POTENTIALS = {
    "sextic": lambda x: x**6 + x**2,
    "double well": lambda x: x**4 - 2 * x**2,
    "complex mass": lambda x: x**4 + (1 + 1j) * x**2,
    "Lee-Yang": lambda x: x**4 + x**2 + 0.8j * x,
    "wide and lopsided": lambda x: (x / 5) ** 4 + (x / 5) ** 3 + (x / 5) ** 2,
}


@pytest.mark.parametrize(
    ("name", "beta", "update"),
    [
        pytest.param("sextic", 0.6j, RELAXED, marks=pytest.mark.slow),
        pytest.param("double well", 0.15j, None, marks=pytest.mark.slow),
        pytest.param("complex mass", 0.4j, RELAXED, marks=pytest.mark.slow),
        ("Lee-Yang", 0.2 + 0.3j, None),
        pytest.param("wide and lopsided", 0.015j, None, marks=pytest.mark.slow),
    ],
)
def test_the_table_follows_the_potential(name, beta, update):
    potential, unit = POTENTIALS[name], 5 if name.startswith("wide") else 1
    x = unit * np.linspace(-4, 4, 200)
    transfer = np.exp(-potential(x)[:, None] - beta * np.outer(x, x))
    marginal = np.diagonal(np.linalg.matrix_power(transfer / abs(transfer).sum(), 20))
    model = jchb.local_model(
        lambda phi, beta: potential(phi.here) + beta * phi.here * phi(1), shape=20, couplings=beta
    )
    result = run(jchb.heat_bath(model, update=update), sweeps=10_000)
    assert (result.path, result.verdict) == ("table", "ok"), result.reasons
    assert_agrees(result["phi"], marginal @ x / marginal.sum(), 1e-3 * unit)
    assert_agrees(result["phi2"], marginal @ x**2 / marginal.sum(), 5e-4 * unit**2)


@pytest.mark.slow
def test_hopping_that_differs_by_direction():
    def action(phi, c):
        return phi.here**4 + phi.here**2 + phi.here * (c[0] * phi(1, 0) + c[1] * phi(0, 1))

    model = jchb.local_model(action, shape=(3, 4), couplings=[0.7j, 0.3])
    assert_exact(run(jchb.heat_bath(model), sweeps=20_000), model, 3e-4)


@pytest.mark.slow
def test_next_nearest_neighbours():
    def action(phi, c):
        return phi.here**4 + phi.here**2 + phi.here * (0.4j * phi(1) + 0.5 * phi(2))

    def whole(f):
        hopping = 0.4j * np.roll(f, -1, 1) + 0.5 * np.roll(f, -2, 1)
        return np.sum(f**4 + f**2 + f * hopping, axis=1)

    fields, weights = brute_force(whole, 5, np.linspace(-1.9, 1.9, 14))
    model = jchb.local_model(action, shape=5, reach=2)
    result = run(jchb.heat_bath(model), sweeps=20_000)
    assert_agrees(result["action"], weights @ whole(fields) / weights.sum() / 5, 3e-4)
    assert (result.path, result.verdict) == ("table", "ok")


def charged(phi, c):
    """Two components, with the imaginary antisymmetric hopping of a chemical potential."""
    (a, b), (next_a, next_b) = phi.here, phi(1)
    square = a**2 + b**2
    return square**2 / 4 + square + 1j * c["twist"] * (a * next_b - b * next_a)


@pytest.mark.slow
@pytest.mark.parametrize(("update", "path"), [(None, "atoms"), (jchb.samplers.fft(), "FFT")])
def test_two_components_with_no_table(update, path):
    model = jchb.local_model(charged, shape=4, couplings={"twist": 0.5}, components=2)
    result = run(jchb.heat_bath(model, update=update), sweeps=500, warmup=20)
    assert result.path == f"{path} at each update"
    assert_exact(result, model, 4e-3)


@pytest.mark.slow
@pytest.mark.parametrize("method", [jchb.langevin, jchb.reweighting])
def test_two_components_by_the_other_methods(method):
    model = jchb.local_model(charged, shape=4, couplings={"twist": 0.5}, components=2)
    assert_exact(run(method(model), sweeps=10_000), model, 2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("update", [None, RELAXED], ids=["default", "relaxed"])
def test_two_components_with_a_table_each(update):
    def action(phi, twist):
        (a, b), (next_a, next_b) = phi.here, phi(1)
        return a**4 + a**2 + b**6 + b**2 + 1j * twist * (a * next_b - b * next_a)

    model = jchb.local_model(action, shape=6, couplings=0.6, components=2)
    result = run(jchb.heat_bath(model, update=update), sweeps=20_000)
    assert result.path == "table"
    assert_exact(result, model, 3e-4)


@pytest.mark.slow
def test_a_second_harmonic_on_the_circle():
    def action(phi, c):
        return -0.3 * jnp.cos(phi.here - phi(1) - 0.3j) + 0.4j * jnp.cos(2 * phi.here)

    model = jchb.local_model(action, shape=4, domain="circle")
    result = run(jchb.heat_bath(model), sweeps=5000, warmup=20)
    assert result.path == "two branches at each update"
    assert_exact(result, model, 6e-3)


@pytest.mark.slow
def test_a_single_site():
    model = jchb.local_model(lambda phi, c: 1j * jnp.cos(phi.here), domain="circle")
    exact = quadrature(lambda x: 1j * np.cos(x), np.cos, np.pi)
    assert_agrees(run(jchb.heat_bath(model))["cos"], exact, 3e-3)


@pytest.mark.slow
def test_an_action_that_reads_a_changed_global_is_not_served_from_the_jit_cache():
    mass = [1.0]

    def action(phi, c):
        return mass[0] * phi.here**2

    for mass[0] in (1.0, 2.0):
        found = jchb.exact.expectations(jchb.local_model(action))["phi2"]
        assert found == pytest.approx(1 / (2 * mass[0]))


@pytest.mark.parametrize(
    ("action", "options", "cause"),
    [
        (lambda phi, c: abs(phi.here) ** 4, {}, "not holomorphic: it uses abs"),
        (lambda phi, c: phi.here**4 + jnp.conj(phi.here) * phi(1), {}, "it uses conj"),
        (lambda phi, c: phi.here**4 + phi.here.real * phi(1), {}, "it uses .*real"),
        (lambda phi, c: phi.here**4 + phi.here * phi(2), {}, "pass reach=2"),
        (lambda phi, c: phi.here**4 + phi(-1) * phi(1), {}, "pass reach=2"),
        (lambda phi, c: phi.here**3, {}, "no lower bound"),
        (lambda phi, c: phi.here**2 + 3 * phi.here * phi(1), {}, "no lower bound"),
        (lambda phi, c: jnp.cos(phi.here), {}, "domain='circle'"),
        (lambda phi, c: phi.here**2, {"domain": "circle"}, "period 2π"),
        (lambda phi, c: phi.here**2, {"components": 2}, "sum over them"),
        (lambda phi, c: phi(1, 0) ** 2, {}, "1 whole number"),
        (lambda phi, c: phi.here**2, {"couplings": {"m": np.nan}}, "must be finite"),
    ],
)
def test_actions_that_cannot_work_are_named(action, options, cause):
    with pytest.raises(ValueError, match=cause):
        jchb.local_model(action, shape=6, **options)


@pytest.mark.slow
def test_many_components_share_one_trace_and_keep_their_own_couplings():
    masses = np.linspace(0.5, 3, 10)
    model = jchb.local_model(
        lambda phi, c: c @ phi.here**2 + 0.05j * phi.here @ phi(1),
        shape=3,
        components=10,
        couplings=masses,
        observables={"squares": lambda phi, _: phi.here**2},
    )
    waves = np.cos(2 * np.pi * np.arange(3) / 3)
    exact = np.mean(0.5 / (masses[:, None] + 0.05j * waves), axis=1)
    assert_agrees(run(jchb.reweighting(model), sweeps=2000)["squares"], exact, 0.01)

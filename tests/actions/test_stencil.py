"""Couplings that differ from site to site."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jchb
from jchb.actions.places import behind
from jchb.lattice import neighbour_table
from tests.support import (
    KEY,
    assert_agrees,
    brute_force,
    ring,
    run,
    says,
    site_mean,
)

X = np.linspace(-3.5, 3.5, 90)
RNG = np.random.default_rng(0)
MASSES, SOURCES = RNG.uniform(0.3, 2.5, 6), RNG.uniform(-1, 1, 6) + 0.3j
LINKS = np.append(RNG.uniform(-0.4, 0.4, 5) + 0.4j, 0)  # an open boundary


def disordered(phi, c):
    mass = phi.at(c["mass"]) if "mass" in c else 1
    pull = phi.at(c["link"]) * phi(1) + phi.at(SOURCES)
    return phi.here**4 + mass * phi.here**2 - phi.here * pull


def by_transfer(masses, links=LINKS):
    def weight(m, h, link):
        return lambda x, y: np.exp(-(x**4) - m * x * x + x * (link * y + h))

    return ring(X, list(map(weight, masses, SOURCES, links)))


def chain(varied, **options):
    couplings = {"link": LINKS} | ({"mass": MASSES} if varied else {})
    return jchb.local_model(disordered, shape=6, couplings=couplings, **options)


@given(st.lists(st.tuples(st.integers(1, 5), st.integers(-6, 6)), min_size=1, max_size=3))
def test_a_term_knows_its_site(axes):
    shape, offset = zip(*axes, strict=True)
    ahead = neighbour_table(shape, [offset])[0]
    with jax.disable_jit():
        np.testing.assert_array_equal(behind(ahead, offset, shape), np.arange(len(ahead)))


def test_the_action_and_the_force_in_two_dimensions():
    links, field = RNG.normal(size=(3, 4, 2)), RNG.normal(size=(3, 4)) + 0.3j

    def term(phi, c):
        return phi.here**4 + phi.here * (phi.at(c) @ jnp.stack([phi(1, 0), phi(0, -1)]))

    def whole(f):
        pull = links[..., 0] * jnp.roll(f, -1, 0) + links[..., 1] * jnp.roll(f, 1, 1)
        return jnp.sum(f**4 + f * pull)

    model = jchb.local_model(term, shape=(3, 4), couplings=links)
    assert model.conditional == "linear"
    np.testing.assert_allclose(jax.jit(model.action)(field), whole(field))
    np.testing.assert_allclose(
        jax.jit(model.force)(field), jax.grad(whole, holomorphic=True)(field)
    )


def test_one_odd_site_is_enough_to_rule_the_table_out():
    masses = np.where(np.arange(200) == 77, 2.0, 1.0)
    model = jchb.local_model(
        lambda p, c: p.here**4 + p.at(masses) * p.here**2 + p.here * p(1), shape=200
    )
    assert model.conditional == "general"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "varied", "double"),
    [
        (jchb.heat_bath, False, True),
        (jchb.heat_bath, True, False),
        (jchb.langevin, True, False),
        (jchb.reweighting, True, False),
    ],
)
def test_every_sampler_on_a_disordered_chain(method, varied, double):
    average = by_transfer(MASSES if varied else np.ones(6))[1]
    with jax.enable_x64(double):
        result = run(method(chain(varied)), sweeps=6000, observables={"each": lambda field: field})
    assert result.verdict == "ok", result.reasons
    assert_agrees(result["each"], np.array([average(lambda x, _: x, j, j) for j in range(6)]), 6e-3)
    assert_agrees(result["phi2"], site_mean(average, 6, lambda x, _: x * x), 1.5e-3)
    if method is jchb.heat_bath:
        assert result.path == ("atoms at each update" if varied else "table")


@pytest.mark.slow
def test_langevin_that_is_wrong_at_one_site_alone_is_found_out():
    masses = np.where(np.arange(6) == 4, -0.6, 1)
    result = run(
        jchb.langevin(chain(True).with_couplings(mass=masses, link=0 * LINKS)), sweeps=6000
    )
    cycle = result.diagnostics["cycle"]
    assert says(result, "another contour")
    assert np.argmax(np.max(abs(cycle.mean[0]) / abs(cycle.error[0]), axis=1)) == 4


@pytest.mark.slow
def test_exact_answers_on_such_a_ring():
    (z, average), model = by_transfer(MASSES), chain(True)
    found = jchb.exact.expectations(model)
    assert found["phi"] == pytest.approx(site_mean(average, 6, lambda x, _: x), abs=1e-9)
    assert np.exp(jchb.exact.log_z(model)) == pytest.approx(z * (X[1] - X[0]) ** 6, rel=1e-9)
    slopes = jax.grad(
        lambda link: jchb.exact.log_z(model.with_couplings(link=link)), holomorphic=True
    )
    bonds = [average(np.multiply, j, j + 1) for j in range(6)]
    np.testing.assert_allclose(slopes(jnp.asarray(LINKS)), bonds, atol=1e-9)


@pytest.mark.slow
def test_exact_answers_on_a_small_lattice():
    links = RNG.normal(size=(2, 2)) * (0.3 + 0.3j)

    def term(phi, c):
        return phi.here**4 + phi.here**2 + phi.here * (phi.at(c) * phi(1, 0) + 0.2 * phi(0, 1))

    def whole(f):
        f = f.reshape(-1, 2, 2)
        return np.sum(f**4 + f**2 + f * (links * f[:, ::-1] + 0.2 * f[:, :, ::-1]), axis=(1, 2))

    observables = {
        "near": lambda p, c: p.at(c) * p.here * p(1, 0),
        "far": lambda p, c: p.here * p(1, 1),
    }
    model = jchb.local_model(term, shape=(2, 2), couplings=links, observables=observables)
    fields, weights = brute_force(whole, 4, np.linspace(-2.4, 2.4, 25))
    found, weights = jchb.exact.expectations(model), weights / weights.sum()
    near = np.mean(links.ravel() * fields * fields[:, [2, 3, 0, 1]], axis=1)
    assert found["near"] == pytest.approx(weights @ near, abs=1e-7)
    assert found["far"] == pytest.approx(
        weights @ np.mean(fields * fields[:, ::-1], axis=1), abs=1e-7
    )


@pytest.mark.slow
def test_the_gradient_with_respect_to_an_array():
    def estimate(key, links):
        model = jchb.local_model(disordered, shape=6, couplings={"link": links})
        return jchb.expectation(key, jchb.heat_bath(model), "phi", chains=8, sweeps=3000)

    def exact(links):
        return site_mean(by_transfer(np.ones(6), links)[1], 6, lambda x, _: x)

    wanted = [
        (exact(LINKS + 1e-5 * step) - exact(LINKS - 1e-5 * step)) / 2e-5 for step in np.eye(6)
    ]
    gradient = jax.grad(estimate, 1, holomorphic=True)
    found = np.array(jax.vmap(gradient, (0, None))(jax.random.split(KEY, 16), jnp.asarray(LINKS)))
    error = found.std(axis=0, ddof=1) / 4
    assert np.all(error < 3e-4) and np.all(abs(found.mean(axis=0) - wanted) < 4 * error)


@pytest.mark.slow
def test_a_checkpoint_notices_one_changed_entry(tmp_path):
    def sampler(sources):
        return jchb.reweighting(
            jchb.local_model(lambda p, c: p.here**4 + p.at(sources) * p.here, shape=6)
        )

    run(sampler(SOURCES), sweeps=10, checkpoint=tmp_path / "run.npz")
    with pytest.raises(jchb.CheckpointError, match="has changed"):
        run(sampler(SOURCES + 0.01 * np.eye(6)[4]), sweeps=20, checkpoint=tmp_path / "run.npz")


@pytest.mark.parametrize("wrong", [np.ones(12), np.ones((4, 3)), np.ones(3), 1.0])
def test_an_array_of_the_wrong_shape_is_refused(wrong):
    with pytest.raises(ValueError, match=r"must start with the lattice's, \(3, 4\)"):
        jchb.local_model(lambda phi, c: phi.at(c) * phi.here**4, shape=(3, 4), couplings=wrong)

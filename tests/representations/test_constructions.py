"""The construction from q, one-branch paths, atoms, and the projection back."""

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jchb import representations as rep
from jchb.representations import RepresentationError
from tests.support import KEY, quadrature


def skewed(x):
    return x**4 + (1 + 0.5j) * x**2 + (0.4 + 1j) * x


def spiral(x):
    return 0.5 * jnp.exp(1j * x) + 0.15j * jnp.exp(-1j * x)


SKEWED, SPIRAL = rep.from_action(skewed), rep.from_action(spiral, domain="circle")


def assert_moments(built, action, powers, tolerance):
    for n in powers:
        exact = quadrature(action, lambda x, n=n: x**n)
        assert built.expect(lambda z, n=n: z**n) == pytest.approx(exact, abs=tolerance)


def assert_modes(built, action, waves, tolerance):
    for k in waves:
        exact = quadrature(action, lambda x, k=k: np.exp(1j * k * x), np.pi)
        assert built.expect(lambda z, k=k: jnp.exp(1j * k * z)) == pytest.approx(
            exact, abs=tolerance
        )


def test_q_represents_the_dipole():
    q = rep.q_representation()
    np.testing.assert_allclose(q.expect(lambda z: z ** jnp.arange(5)), [1, -1, 0, 0, 0], atol=1e-10)
    assert q.expect(lambda z: abs(z) ** 2) == pytest.approx(6)
    axis = np.linspace(-14, 14, 281)
    density = np.asarray(rep.q_density(np.add.outer(axis, 1j * axis)))
    assert density.sum() * 0.01 == pytest.approx(1)
    assert q.entropy == pytest.approx(-0.01 * np.sum(density * np.log(density + 1e-300)), abs=0.02)


def test_the_sampler_of_q():
    z = np.asarray(rep.sample_q(KEY, (600_000,)))
    for values, exact in ((z, -1), (z**2, 0), (abs(z) ** 2, 6), (abs(z) ** 4, 64)):
        assert abs(values.mean() - exact) < 4 * values.std() / len(z) ** 0.5 < 0.01 * (6 + exact)


@pytest.mark.slow
def test_the_explicit_construction():
    built = rep.explicit(SKEWED)
    assert_moments(built, skewed, (1, 2, 3, 4), 1e-7)
    z = np.asarray(built.sample(KEY, 200_000))
    assert abs(z.mean() - quadrature(skewed, lambda x: x)) < 4 * z.std() / len(z) ** 0.5 < 0.02
    assert built.width == np.inf
    assert_modes(rep.explicit(SPIRAL), spiral, (-1, 1), 1e-7)
    with pytest.raises(RepresentationError, match="wider tails"):
        rep.explicit(SKEWED, base=lambda x: jnp.exp(-30 * x**2))


@pytest.mark.slow
def test_a_shifted_positive_weight():
    built = rep.shifted(rep.from_action(lambda x: (x - 1 - 0.5j) ** 4))
    assert built.strip == pytest.approx((0.5, 0.5))
    assert built.expect(lambda z: z) == pytest.approx(1 + 0.5j)
    turned = rep.shifted(rep.from_action(lambda x: jnp.cos(x + 0.3j), domain="circle"))
    assert turned.strip == pytest.approx((-0.3, -0.3))
    with pytest.raises(RepresentationError, match="not a positive one shifted"):
        rep.shifted(SKEWED)


@pytest.mark.parametrize("start", [0.3j, 0.5j, 1j, None])
@pytest.mark.slow
def test_periodic_paths_that_close(start):
    assert_modes(rep.one_branch(SPIRAL, start=start), spiral, (-2, -1, 1, 2), 1e-6)


@pytest.mark.slow
def test_the_papers_figure_has_the_opposite_sign_of_the_action():
    def closing(weight):
        paths = [rep.trace_path(weight, start) for start in (0.2j, 0.3j, 0.5j, 1j, 2j)]
        return [bool(abs(path[-1] - path[0] - 2 * np.pi) < 1e-6) for path in paths]

    opposite = rep.from_action(lambda x: -spiral(x), domain="circle")
    assert closing(opposite) == [False, True, True, True, False]
    assert closing(SPIRAL) == [True, True, True, True, False]


@pytest.mark.slow
def test_a_periodic_path_that_does_not():
    path = rep.trace_path(SPIRAL, 2j)
    assert abs(path[-1] - path[0] - 2 * np.pi) > 1
    with pytest.raises(RepresentationError, match="no path"):
        rep.one_branch(SPIRAL, start=2j)


def test_the_path_of_a_gaussian_is_its_steepest_descent():
    built = rep.one_branch(rep.from_action(lambda x: (1 + 1j) * x**2 / 2))
    assert built.expect(lambda z: abs(jnp.imag((1 + 1j) * z**2))) < 1e-8
    assert built.expect(jnp.square) == pytest.approx(1 / (1 + 1j), abs=1e-7)
    with pytest.raises(RepresentationError, match="no path"):
        rep.one_branch(rep.from_action(lambda x: x**4 / 8 + 2j * x))


small = st.complex_numbers(max_magnitude=1.5)


@given(small, small, st.sampled_from([4, 8, 10]))
def test_atoms_match_moments_up_to_their_order(a, b, order):
    def action(x):
        return x**4 + a * x**2 + b * x

    built = rep.atoms(rep.from_action(action), order=order)
    assert len(built.weights) <= 2 * order + 1 and built.weights.min() > 0
    assert_moments(built, action, range(order + 1), 1e-7)


@given(small, small)
def test_atoms_on_the_circle(a, b):
    def action(x):
        return a * jnp.cos(x) + b * jnp.sin(x) / 2

    assert_modes(rep.atoms(rep.from_action(action, domain="circle")), action, range(-5, 6), 1e-7)


def test_the_error_of_atoms_beyond_their_order_falls_with_it():
    exact = quadrature(skewed, lambda x: np.exp(2j * x))
    errors = [
        abs(rep.atoms(SKEWED, order=order).expect(lambda z: jnp.exp(2j * z)) - exact)
        for order in (4, 8, 12)
    ]
    assert errors[0] > 30 * errors[1] > 900 * errors[2] and errors[1] < 1e-3


@pytest.mark.slow
def test_the_projection_undoes_a_representation():
    x = np.linspace(-8, 8, 4000, endpoint=False)
    k = jnp.array([-3.0, 0.5, 2.0])
    exact = np.exp(-1j * np.outer(k, x)) @ np.exp(-skewed(x)) / np.exp(-skewed(x)).sum()
    np.testing.assert_allclose(rep.project(rep.two_branches(SKEWED)).modes(k), exact, atol=1e-8)
    back = rep.project(rep.two_branches(SPIRAL), domain="circle")
    exact = quadrature(spiral, np.cos, np.pi)
    assert rep.expect(back, jnp.cos) == pytest.approx(exact, abs=1e-8)


def test_the_projection_of_a_gaussian_density():
    """Variances a in x and b in y project to the variance a − b."""
    weight = rep.project_density(lambda x, y: jnp.exp(-(x**2) / 4 - y**2 / 0.2), (-3, 3))
    assert rep.expect(weight, jnp.square) == pytest.approx(2 - 0.1, abs=1e-7)

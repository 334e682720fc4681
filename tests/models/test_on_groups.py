"""Yang-Mills and heavy-dense QCD, against their definitions and the character expansion."""

import itertools

import jax
import numpy as np
import pytest
from scipy.special import iv

import jchb
from benchmarks import generated_groups
from jchb.actions.groups.probing import random_elements


def test_su2_in_two_dimensions_is_a_sum_of_bessel_functions():
    beta, n = 1.5 + 0.3j, np.arange(1, 30)
    shares = 2 * iv(n, beta) / beta
    slopes = (iv(n - 1, beta) + iv(n + 1, beta)) / (2 * iv(n, beta)) - 1 / beta
    model = jchb.yang_mills((2, 3), beta, colours=2)
    np.testing.assert_allclose(np.exp(jchb.exact.log_z(model)), np.sum(shares**6))
    plaquette = jchb.exact.expectations(model)["plaquette"]
    np.testing.assert_allclose(plaquette, shares**6 @ slopes / np.sum(shares**6))


@pytest.mark.slow
def test_su3_in_two_dimensions_and_its_derivative_in_float32(float32):
    beta = 4 + 2j
    wanted = generated_groups.FAMILIES[1].exact({"beta": beta})["plaquette"]
    model = jchb.yang_mills((4, 4), beta)
    slope = jax.grad(lambda b: jchb.exact.log_z(model.with_couplings(beta=b)), holomorphic=True)
    found = jchb.exact.expectations(model)["plaquette"], slope(beta) / 16
    np.testing.assert_allclose(found, wanted, atol=1e-5)
    with pytest.raises(ValueError, match="do not reach these couplings"):
        jchb.exact.log_z(model.with_couplings(beta=3000.0))


@pytest.mark.slow
def test_heavy_dense_has_the_weight_and_the_observables_of_its_definition():
    shape, beta, kappa, mu = (3, 2, 2), 5.0, 0.4, 0.5
    model = jchb.heavy_dense(shape, beta, kappa, mu, flavours=2)
    u = random_elements(np.random.default_rng(0), 3, *shape, 3, lift=0.05)
    back = np.linalg.inv
    loops = np.array([
        u[..., m, :, :] @ np.roll(u, -1, m)[..., n, :, :]
        @ back(u[..., n, :, :] @ np.roll(u, -1, n)[..., m, :, :])
        for m, n in itertools.combinations(range(3), 2)
    ])  # fmt: skip
    fractions = np.einsum("...ii", loops + back(loops)) / 6
    line = u[0, ..., 0, :, :] @ u[1, ..., 0, :, :] @ u[2, ..., 0, :, :]

    def quarks(mu):
        h, hbar = ((2 * kappa * np.exp(sign * mu)) ** 3 for sign in (1, -1))
        both = (np.eye(3) + h * line) @ (np.eye(3) + hbar * back(line))
        return np.prod(np.linalg.det(both) ** 4)

    action, found = jax.jit(lambda u: (model.action(u), model.observables(u)))(u)
    np.testing.assert_allclose(np.exp(-action), np.exp(beta * fractions.sum()) * quarks(mu))
    wanted = {
        "plaquette": fractions.mean(),
        "polyakov": np.einsum("...ii", line).mean() / 3,
        "polyakov_bar": np.einsum("...ii", back(line)).mean() / 3,
        "density": np.log(quarks(mu + 1e-6) / quarks(mu - 1e-6)) / 2e-6 / 12,
    }
    for name, value in wanted.items():
        np.testing.assert_allclose(found[name], value, atol=1e-7)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: jchb.yang_mills((8,), 1.0), "two dimensions or more"),
        (lambda: jchb.yang_mills((4, 4), 1.0, colours=1), "at least 2"),
        (lambda: jchb.heavy_dense((4, 4), 1.0, 0.1, np.nan), "mu must be finite"),
        (lambda: jchb.heavy_dense((4, 4), 1.0, 0.1, 1.0, flavours=0.5), "whole number"),
    ],
)
def test_refusals_name_the_cause(call, words):
    with pytest.raises(ValueError, match=words):
        call()

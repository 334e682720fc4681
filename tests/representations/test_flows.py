import functools

import jax
import numpy as np
import pytest

from jchb.representations import flows
from tests.support import KEY

COUNT = 50_000


def drawn(weights, radius, periodic):
    many = np.repeat(weights[..., None], COUNT, axis=-1)
    draw = jax.jit(functools.partial(flows.draw, radius=radius, periodic=periodic))
    chances = jax.random.uniform(KEY, (flows.UNIFORMS, COUNT))
    return map(np.asarray, draw(many.real, many.imag, chances=chances))


def assert_reproduces(weights, functions, radius, periodic, most):
    point, other, excess = drawn(weights, radius, periodic)
    for function in functions:
        exact = np.sum(weights * function(*np.indices(weights.shape))) / weights.sum()
        samples = function(*point) + excess * function(*other)
        error = samples.std() / COUNT**0.5
        assert error < most * max(abs(exact), 1) and abs(samples.mean() - exact) < 4 * error
    return point, excess


def x(n):
    return 0.25 * (n - 11.5)


@pytest.mark.parametrize(("source", "signed"), [(0.3 + 0.5j, False), (4.5j, True)])
def test_the_line_also_beside_a_zero_of_the_norm(source, signed):
    nodes = x(np.arange(24)) - 0.1j * source.imag
    weights = np.exp(-(nodes**4) - nodes**2 - source * nodes)
    functions = [x, lambda n: x(n) ** 2, lambda n: x(n) ** 3, lambda n: np.exp(1j * x(n))]
    point, excess = assert_reproduces(weights, functions, 6.0, False, 0.1)
    assert abs(point.imag).max() <= 6 + 2 and (abs(excess[0]) > 1) == signed


def test_a_torus_with_correlated_angles():
    a, b = 2 * np.pi * np.indices((12, 12)) / 12
    weights = np.exp((1 + 0.6j) * np.cos(a - b) + 0.7j * np.sin(b) + 0.5 * np.cos(a))
    waves = [(1, 0), (0, 1), (1, -1), (-1, 2)]
    functions = [lambda m, n, k=k: np.exp(2j * np.pi * (k[0] * m + k[1] * n) / 12) for k in waves]
    assert_reproduces(weights, functions, 2.0, True, 0.04)

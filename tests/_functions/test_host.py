"""Traces that are run in NumPy give what JAX gives, and compile nothing."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax import lax

from jchb._functions.host import interpreted
from jchb._functions.interpreter import evaluate, without_repeats
from tests.support import compilations

FLAGS = "left_side", "lower", "transpose_a", "conjugate_a", "unit_diagonal"


def _hermitian(x):
    square = x[:, :3] + 1j * x[:, 1:]
    values, vectors = jnp.linalg.eigh(square + square.conj().T)
    return values, (vectors * values[None] ** 2) @ vectors.conj().T


def _factors(x):
    square = jnp.stack([x[:, :3] + 1j * x[:, 1:], x[:, 1:] + 2.0])
    solves = [
        lax.linalg.triangular_solve(square + 4, square.mT, **dict(zip(FLAGS, each, strict=True)))
        for each in itertools.product([False, True], repeat=len(FLAGS))
    ]
    singular = jnp.linalg.det(jnp.pad(square, [(0, 0), (1, 0), (1, 0)]))
    return lax.linalg.lu(square), solves, singular, jnp.linalg.slogdet(square)


def _recurrence(x, reverse):
    def step(total, row):
        return total * x[0] + row, total.sum()

    return lax.scan(step, x[1], x, reverse=reverse)


def _bits(n):
    words = abs(n).astype(np.uint32) * np.uint32(0x9E3779B9)
    return (words << 7) ^ (words >> 25), n // 2, n % 3, lax.div(n, 2), lax.rem(n, 3)


def operations(x, n):
    """Of an array (3, 4) and three whole numbers, which may be out of range as indices."""
    inside = n % 3
    return {
        "gathers": (
            x[inside],
            x[:, inside],
            x[inside, n % 4],
            x.at[n].get(mode="clip"),
            jnp.take_along_axis(x, inside[:, None], 1),
            jax.vmap(lambda row, at: lax.dynamic_slice(row, [at], [2]))(x, n),
        ),
        "windows": (
            lax.dynamic_slice(x, [n[0], n[1]], [2, 2]),
            lax.dynamic_update_slice(x, -x[:2, :1], [n[2], n[0]]),
            lax.pad(x, 7.0, [(1, 0, 2), (0, 2, 0)]),
            jnp.roll(x, n[0], 1),
        ),
        "order": (jnp.sort(x, 0), jnp.argsort(n), jnp.clip(x, -0.5, 1), jnp.sign(x), jnp.ceil(x)),
        "waves": (jnp.fft.fftn(x), jnp.fft.ifft(x, axis=0), jnp.fft.irfft(jnp.fft.rfft(x) ** 2)),
        "sums": lax.reduce((x, x**2), (0.0, 0.0), lambda a, b: (a[0] + b[0], a[1] + b[1]), [1]),
        "factors": _factors(x),
        "spectrum": _hermitian(x),
        "scans": (_recurrence(x, False), _recurrence(x, True)),
        "bits": _bits(n),
    }


IN_NUMPY, IN_JAX = interpreted(operations), jax.jit(operations)


@given(st.integers(0, 2**32), st.lists(st.integers(-7, 7), min_size=3, max_size=3))
def test_numpy_agrees_with_jax(seed, numbers):
    arguments = np.random.default_rng(seed).normal(size=(3, 4)), np.array(numbers)
    with compilations() as compiled:
        found = IN_NUMPY(*arguments)
    assert not compiled
    wanted = IN_JAX(*arguments)
    for ours, theirs in zip(*map(jax.tree.leaves, (found, wanted)), strict=True):
        assert (ours.dtype, ours.shape) == (theirs.dtype, theirs.shape)
        np.testing.assert_allclose(ours, theirs, rtol=1e-9, atol=1e-11)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: x.at[jnp.array([1, 9])].get(mode="fill", fill_value=-1),
        lambda x: lax.pad(x, 0.0, [(-1, 1, 0)]),
        lambda x: lax.round(x + 0.5),
        lambda x: lax.reduce(x, 1.0, lambda a, b: a * b + 0, [0]),
    ],
)
def test_what_has_no_rule_is_left_to_jax(function):
    x = np.arange(2.0, 6.0)
    np.testing.assert_array_equal(interpreted(function)(x), function(jnp.asarray(x)))


def test_outputs_that_are_computed_alike_become_one():
    def function(x):
        return [jnp.cosh(x) * 2, jnp.cosh(x) * 3, jnp.cosh(x) * 2, x**2, x**3]

    fewer, places = without_repeats(jax.make_jaxpr(function)(0.3))
    assert places == [0, 1, 0, 2, 3]
    found = evaluate(fewer, [jnp.asarray(0.3)])
    np.testing.assert_allclose([found[place] for place in places], function(0.3))

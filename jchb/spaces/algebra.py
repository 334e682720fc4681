"""Arithmetic on many small matrices at once, laid out so that a processor's vectors are full.

A *batch* is a complex array of shape (N, N, …): the matrix axes come first, and the links last.
The generators T_a of SU(N) are Hermitian, with tr T_a·T_b = δ_ab/2. A *tangent* is a batch of
traceless matrices X, which moves U to exp(X)·U. On the real group X = i·θ_a·T_a with real θ.
"""

import functools
import itertools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jchb import _elementary as elementary
from jchb._arrays import by_precision, complex_dtype, materialised
from jchb._elementary import scaled
from jchb._loops import repeated
from jchb._random import threefry, uniform
from jchb._types import Index, Number


def casimir(size: int) -> float:
    """Σ T_a²: the Laplacian of any entry of U is minus this times the entry."""
    return (size**2 - 1) / (2 * size)


@functools.cache
def generators(size: int) -> np.ndarray:
    """(N² − 1, N, N): half the generalised Gell-Mann matrices."""
    found = []
    for row, column in itertools.combinations(range(size), 2):
        for entry in (0.5, -0.5j):
            matrix = np.zeros((size, size), complex)
            matrix[row, column] = entry
            found.append(matrix + matrix.conj().T)
    for count in range(1, size):
        diagonal = [1] * count + [-count] + [0] * (size - count - 1)
        found.append(np.diag(diagonal) / math.sqrt(2 * count * (count + 1)) + 0j)
    return np.stack(found)


def _added(first: tuple[Array, Array], second: tuple[Array, Array]) -> tuple[Array, Array]:
    return first[0] + second[0], first[1] + second[1]


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def summed(terms: Array, axis: int) -> Array:
    """`terms.sum(axis)`, as one kernel that gives real and imaginary parts in separate arrays.

    XLA then neither repeats the work for each part, nor for each use of the result.
    """
    zero = np.zeros((), terms.real.dtype)
    return jax.lax.complex(*jax.lax.reduce((terms.real, terms.imag), (zero, zero), _added, (axis,)))


@summed.defjvp
def _summed_jvp(axis: int, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return summed(primals[0], axis), jnp.sum(tangents[0], axis)


def product(first: Array, second: Array) -> Array:
    return summed(first[:, :, None] * second[None], 1)


def stacked(batches: Sequence[Array], axis: int) -> Array:
    """`jnp.stack`, of each part by itself: a complex array would interleave them."""
    return jax.lax.complex(
        *(jnp.stack(list(map(part, batches)), axis) for part in (jnp.real, jnp.imag))
    )


def dagger(batch: Array) -> Array:
    return batch.swapaxes(0, 1).conj()


def trace(batch: Array) -> Array:
    return functools.reduce(jnp.add, (batch[n, n] for n in range(len(batch))))


def trace_of_product(first: Array, second: Array) -> Array:
    return summed(summed(first * second.swapaxes(0, 1), 0), 0)


def plus_identity(batch: Array, factor: Array) -> Array:
    """`factor` has a number for each matrix."""
    diagonal = np.eye(len(batch), dtype=bool).reshape(batch.shape[:2] + (1,) * factor.ndim)
    return batch + jnp.where(diagonal, factor[None, None], 0)


def identity(size: int, *shape: int) -> Array:
    one = jnp.eye(size, dtype=complex_dtype()).reshape(size, size, *[1] * len(shape))
    return jnp.broadcast_to(one, (size, size, *shape))


def times(batch: Array, factor: Number) -> Array:
    """`factor` is one number, or has one for each matrix."""
    return scaled(batch, factor[None, None] if np.ndim(factor) else factor)  # type: ignore[index]


def traceless(batch: Array) -> Array:
    return plus_identity(batch, scaled(trace(batch), -1 / len(batch)))


def real_tangent(tangent: Array) -> Array:
    """Its part along the real group."""
    return scaled(tangent - dagger(tangent), 0.5)


def square_norm(batch: Array) -> Array:
    """tr U·U†"""
    return trace_of_product(batch, dagger(batch)).real


@jax.jit
def inverse(batch: Array) -> Array:
    """Of matrices with determinant 1: the adjugate, by Faddeev and LeVerrier's recursion."""
    found = plus_identity(-batch, trace(batch))
    for order in range(2, len(batch)):
        found = product(batch, found)
        found = plus_identity(-found, scaled(trace(found), 1 / order))
    return materialised(found)


def determinant(batch: Array) -> Array:
    return summed(batch[0] * inverse(batch)[:, 0], 0)


def _with_last_row(batch: Array, factor: Array) -> Array:
    last = (np.arange(len(batch)) == len(batch) - 1).reshape(-1, *[1] * (batch.ndim - 1))
    return materialised(jnp.where(last, batch * factor[None, None], batch))


@jax.jit
def special(batch: Array) -> Array:
    """With determinant 1 again, after rounding has moved it."""
    return _with_last_row(batch, elementary.inverse(determinant(batch)))


@jax.jit
def unitarised(batch: Array) -> Array:
    """An element of SU(N) nearby: Gram and Schmidt's rows, with the determinant made 1."""
    rows: list[Array] = []
    for row in batch:
        for earlier in rows:
            row = row - earlier * summed(row * earlier.conj(), 0)[None]
        length = jnp.sqrt(summed(row * row.conj(), 0).real[None])
        rows.append(materialised(scaled(row, 1 / length)))
    return special(stacked(rows, 0))


@functools.partial(jax.jit, static_argnames="largest")
def exponential(tangent: Array, largest: float = 1.0) -> Array:
    """To rounding, if no eigenvalue is beyond `largest`.

    By Cayley and Hamilton, exp X is a polynomial in X of degree below N. So Taylor's series is
    summed on that polynomial's coefficients, and takes no products of matrices.
    """
    size = len(tangent)
    powers = [materialised(tangent)]
    while len(powers) < size - 1:
        powers.append(product(powers[0], powers[-1]))
    traces = [*map(trace, powers), trace_of_product(powers[0], powers[-1])]

    # X^N = Σ lower[k]·X^(N−2−k), by Newton's identities
    lower: list[Array] = []
    for order in range(2, size + 1):
        earlier = (lower[k] * traces[order - k - 3] for k in range(order - 3))
        lower.append(scaled(functools.reduce(jnp.subtract, earlier, traces[order - 1]), 1 / order))
    lower = materialised(lower)

    rounding = by_precision(1e-16, 1e-7)
    terms = next(n for n in itertools.count(size) if largest**n / math.factorial(n) < rounding)
    shares = [jnp.ones_like(lower[0])] + [jnp.zeros_like(lower[0])] * (size - 1)
    for order in range(terms - 1, 0, -1):
        raised = [shares[-1] * one for one in lower[::-1]]
        raised = [raised[0], *map(jnp.add, raised[1:], shares), shares[-2]]
        shares = [scaled(one, 1 / order) for one in raised]
        shares[0] += 1
    shares = materialised(shares)
    rest = functools.reduce(jnp.add, map(times, powers, shares[1:]))
    return materialised(plus_identity(rest, shares[0]))


def tangent_of(angles: Array) -> Array:
    """i·θ_a·T_a, from real angles with a row for each generator."""
    size = math.isqrt(len(angles) + 1)
    basis = 1j * generators(size).reshape(-1, size, size, *[1] * (angles.ndim - 1))
    return summed(scaled(jnp.asarray(basis, complex_dtype()), angles[:, None, None]), 0)


def complex_normals(words: Array, stream: Index, numbers: Array, count: int) -> Array:
    """(count, …): one for each of `numbers` in a row. Both parts have variance 1 (Box and Muller).

    This takes the `count` streams of the key's `words` from `stream` on.
    """
    rows = jnp.arange(count, dtype=jnp.uint32).reshape(-1, *[1] * numbers.ndim)
    first, second = materialised(threefry(words, stream + rows, numbers[None]))
    radius = jnp.sqrt(-2 * jnp.log(uniform(first)))
    cos, sin = elementary.cos_sin(2 * np.pi * uniform(second))
    return materialised(jax.lax.complex(radius * cos, radius * sin))


@functools.partial(jax.jit, static_argnames=("size", "count"))
def haar(words: Array, size: int, count: int) -> Array:
    """So many independent draws from the invariant measure of SU(N)."""
    entries = complex_normals(words, 0, jnp.arange(count, dtype=jnp.uint32), size**2)
    # Rows that happen to be nearly parallel lose digits, which a second pass restores.
    return repeated(2, lambda _, batch: unitarised(batch), entries.reshape(size, size, count))

"""The groups SU(N), which complex samplers continue to SL(N, ℂ)."""

import dataclasses
import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jchb._arrays import standard
from jchb._functions.adjugate import adjugate
from jchb._inputs import as_count, as_shape
from jchb._limits import MOST_COLOURS, require_memory
from jchb._random import key_words
from jchb._types import AnyArray, Field, ShapeLike
from jchb.spaces import algebra
from jchb.spaces.base import Basis, Space, Variable, namespace

_ROUNDINGS = 200  # U·U† is 1 within so many, for an element that a real sampler has made
_DRAW_BYTES = 100  # for each entry of a Haar draw


@dataclasses.dataclass(frozen=True)
class Entry(Variable):
    """Of a group element. It is complex even on the real group, and never moves by itself."""


@dataclasses.dataclass(frozen=True)
class SpecialUnitary(Space):
    """Its coordinates are a matrix's entries, row by row. The measure is Haar's, of total 1."""

    size: int
    kind = "SU"
    holomorphy_advice = (
        "write jchb.spaces.inverse(U) for U†, and (tr U + tr jchb.spaces.inverse(U))/2 for Re tr U"
    )

    @classmethod
    def from_arguments(cls, *arguments: str) -> Space:
        if len(arguments) != 1:
            raise ValueError('a group needs its size, as in "SU(3)"')
        return special_unitary(as_count(arguments[0], "the N of SU(N)"))

    @property
    def name(self) -> str:
        return f"SU({self.size})"

    @property
    def group_size(self) -> int:
        return self.size

    @property
    def variables(self) -> tuple[Variable, ...]:
        return (Entry(),) * self.size**2

    def value(self, x: AnyArray) -> Field:
        return x.reshape(*x.shape[:-1], self.size, self.size)

    def coordinates(self, value: Field) -> AnyArray:
        assert not isinstance(value, dict)
        return value.reshape(*value.shape[:-2], self.size**2)

    def distance(self, x: AnyArray) -> AnyArray:
        """The entries of |U·U† − 1|, with 0 for mere rounding. `x` may hold several elements."""
        xp = namespace(x)
        u = x.reshape(-1, self.size, self.size)
        square = (u[:, :, None] * u[:, None].conj()).sum(axis=-1)
        gap = abs(square - np.eye(self.size, dtype=x.dtype)[None])
        return xp.where(gap <= _ROUNDINGS * np.finfo(x.dtype).eps, 0, gap).reshape(x.shape)

    def admitted(self, x: np.ndarray) -> np.ndarray:
        u = x.reshape(-1, self.size, self.size)
        return (u / np.linalg.det(u)[:, None, None] ** (1 / self.size)).reshape(x.shape)

    def observables(self, value: Field, basis: Basis = ()) -> dict[str, Array]:
        u = jnp.asarray(value)
        each = {"trace": u, "trace_bar": inverse(u)}
        return {
            name: jnp.mean(jnp.trace(one, axis1=-2, axis2=-1)) / self.size
            for name, one in each.items()
        }


def _as_size(size: int) -> int:
    return as_count(size, "the N of SU(N)", least=2, most=MOST_COLOURS)


def _as_matrices(u: AnyArray, what: str) -> Array:
    u = jnp.asarray(u)
    if u.ndim < 2 or u.shape[-1] != u.shape[-2]:
        raise ValueError(f"{what} takes square matrices along the last two axes, not {u.shape}")
    return u.astype(jnp.result_type(u, float))


def special_unitary(size: int) -> Space:
    """SU(N), with the Haar measure of total 1. Its name, such as "SU(3)", does as well.

    `phi.here` is the matrix U. Samplers continue it to any complex matrix of determinant 1, so
    write `inverse(U)` for U†. The default observables are `trace` = tr U/N and `trace_bar` =
    tr U⁻¹/N.

    Args:
        size: N, from 2 to 8.

    Returns:
        A space, for `domain=`.

    Raises:
        ValueError: if `size` is no whole number in that range.

    >>> special_unitary(3).name
    'SU(3)'
    """
    return SpecialUnitary(_as_size(size))


@standard()
def inverse(u: AnyArray) -> Array:
    """U⁻¹ of a group element, or of a product of them. It stands for U†, which is not holomorphic.

    It is the adjugate: a polynomial in the entries, with no pole. Of a sum of elements it is
    neither the inverse nor, beyond SU(2), the adjoint; a model that takes that is refused.

    Args:
        u: matrices of determinant 1, along the last two axes.

    Returns:
        An array of the same shape.

    >>> inverse(np.array([[2.0, 3.0], [1.0, 2.0]])).tolist()
    [[2.0, -3.0], [-1.0, 2.0]]
    """
    return adjugate(_as_matrices(u, "inverse"))


@standard()
def unitarity_norm(u: AnyArray) -> Array:
    """tr U·U†/N − 1: how far an element of SL(N, ℂ) is from SU(N), where it is 0.

    Args:
        u: matrices of determinant 1, along the last two axes.

    Returns:
        A real number for each matrix.
    """
    u = _as_matrices(u, "unitarity_norm")
    return jnp.sum(abs(u) ** 2, axis=(-2, -1)) / u.shape[-1] - 1


@standard()
def haar(key: Array, size: int, shape: ShapeLike = ()) -> Array:
    """Independent draws from the invariant measure of SU(N).

    Args:
        key: a JAX random key.
        size: N.
        shape: of the array of matrices.

    Returns:
        A complex array of the shape (*shape, N, N).
    """
    size = _as_size(size)
    extents = as_shape(shape, least=1)
    count = math.prod(extents)
    require_memory(_DRAW_BYTES * count * size**2, "these draws", "Ask for fewer.")
    batch = algebra.haar(key_words(key), size, count)
    return jnp.moveaxis(batch, -1, 0).reshape(*extents, size, size)

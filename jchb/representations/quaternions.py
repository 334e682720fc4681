"""Positive representations of the weight exp(q·W) on SU(2), for any complex W that is large.

An element of SU(2) is a unit quaternion q = q_0 + i·q_k·σ_k, and one of SL(2, ℂ) is the same with
complex components. With α = √(W·W) and V = W/α, put q = X·V. The weight is then exp(α·X_0), so X
has a uniform direction, and y = 1 − X_0 has the weight √(y·(2 − y))·exp(−αy) on [0, 2].

For a real α, y is an increasing function of t = |g|²/2, where g is a normal vector in three
dimensions. That function is a power series in 1/α. Taken at a complex α it gives complex draws, and
the averages of holomorphic functions continue with it. So there is no table, the draws are real if
W is, and they leave the real group only in proportion to Im W/Re W.
"""

import functools
import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import Polynomial, hermite_e

from jchb import _elementary as elementary
from jchb._arrays import as_complex, real_dtype
from jchb._elementary import horner, scaled
from jchb._types import Number

Quaternion = Sequence[Array]  # its four components

ORDER = 7  # of the series
# From this Re α on, the series and the far end of the interval leave an error below 10⁻⁵ in the
# averages of characters, up to spin 3/2.
LEAST_STRENGTH = 7.0
_NODES = 7  # of a normal variable's stand-in, which has its first 13 moments


def multiplied(a: Quaternion, b: Quaternion) -> list[Array]:
    """As their matrices multiply."""
    scalar = a[0] * b[0] - a[1] * b[1] - a[2] * b[2] - a[3] * b[3]
    cyclic = (1, 2, 3), (2, 3, 1), (3, 1, 2)
    return [scalar, *(a[0] * b[i] + a[i] * b[0] - a[j] * b[k] + a[k] * b[j] for i, j, k in cyclic)]


def dot(a: Quaternion, b: Quaternion) -> Array:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2] + a[3] * b[3]


def normal_atoms(word: Array) -> Array:
    """From a random word, a node of Gauss and Hermite's rule, drawn with its weight."""
    nodes, weights = hermite_e.hermegauss(_NODES)
    edges = np.round(np.cumsum(weights / weights.sum())[:-1] * 2**32).astype(np.uint32)
    found = jnp.full(word.shape, nodes[0], real_dtype())
    for edge, node in zip(edges, nodes[1:].tolist(), strict=True):
        found = jnp.where(word >= edge, node, found)
    return found


def _logarithm(series: list[Polynomial]) -> list[Polynomial]:
    """Of a power series that begins with 1."""
    found = [Polynomial([0.0])]
    for order in range(1, len(series)):
        lower = sum(k * found[k] * series[order - k] for k in range(1, order))
        found.append(series[order] - lower / order)
    return found


@functools.cache
def _stretch() -> list[list[float]]:
    """The Q_n(t) of αy = t·Σ Q_n(t)/αⁿ, each by its coefficients.

    With s = αy, equal masses need s′·√(s/t)·√(1 − s/2α)·exp(t − s) to be constant in t. In the
    logarithm of that, the order n reads t·Q_n′ + (3/2 − t)·Q_n + (what lower orders give) = const.
    """
    t = Polynomial([0.0, 1.0])
    found = [Polynomial([1.0])]
    for order in range(1, ORDER + 1):
        ratio = [*found, 0 * t]
        slope = [(t * one).deriv() for one in ratio]
        curvature = [found[0], *(-t * one / 2 for one in found)]
        known = _logarithm(slope)[-1] + (_logarithm(ratio)[-1] + _logarithm(curvature)[-1]) / 2
        given = np.pad(known.coef, (0, order + 1))
        own = np.zeros(order + 1)
        for power in range(order, 0, -1):
            own[power - 1] = given[power] + (power + 1.5) * own[power]
        found.append(Polynomial(own[:-1]))
    return [one.coef.tolist() for one in found]


def around_one(reciprocal: Number, normals: Sequence[Array]) -> list[Array]:
    """A draw of X with the weight exp(α·X_0), given 1/α and three normal numbers."""
    t = (normals[0] ** 2 + normals[1] ** 2 + normals[2] ** 2) / 2
    stretch = horner(reciprocal, [horner(t, each) for each in _stretch()]) * reciprocal  # type: ignore[arg-type]
    y = scaled(stretch, t)
    square = stretch * (1 - scaled(y, 0.5))
    length = elementary.root(square) if jnp.iscomplexobj(square) else jnp.sqrt(square)
    return [1 - y, *(scaled(length, one) for one in normals)]


def draw(source: Quaternion, normals: Sequence[Array]) -> tuple[list[Array], Array]:
    """A draw of q with the weight exp(q·source); and α, whose real part should be large."""
    strength = elementary.root(dot(source, source))
    reciprocal = elementary.inverse(strength)
    direction = [one * reciprocal for one in source]
    return multiplied(around_one(reciprocal, normals), direction), strength


# A k-th root of unity, drawn at random, has a k-th cumulant of 1 and no lower ones. So each
# cumulant can be supplied by itself. Those beyond the second are added only once in so many draws,
# and are then larger: that takes half of the imaginary noise away.
_RARITY = 16
_RARE_ORDERS = 3, 4, 5


def power_error(power: Array, square: Array) -> Array:
    """The size of the first term that `power_atoms` gets wrong, given |δ|²."""
    sixth_cumulant = -16 * power**3 + (_RARITY - 10) * (2 * power) ** 2
    return abs(sixth_cumulant + 120 * power) / 720 * square**3


def power_atoms(power: Array, word: Array) -> Array:
    """From a random word, a draw of ζ with ⟨exp(ζδ)⟩ = (1 + δ)ⁿ but for terms in δ⁶.

    With it a factor uⁿ of a weight becomes exp(ζ·u/u₀), which is linear in u. Its cumulants are
    those of n·log(1 + δ).
    """
    power = as_complex(power)
    cumulants = {k: (-1) ** (k - 1) * math.factorial(k - 1) * power for k in (2, *_RARE_ORDERS)}
    cumulants[4] += 2 * cumulants[2] ** 2  # a random sign has a fourth cumulant too, of −2
    choices, sign = jnp.divmod(word, jnp.uint32(2))
    found = power + jnp.where(sign == 0, 1, -1) * jnp.sqrt(cumulants[2])
    for order in _RARE_ORDERS:
        choices, which = jnp.divmod(choices, jnp.uint32(_RARITY * order))
        root = jnp.zeros(word.shape, found.dtype)
        for turn in range(order):
            root = jnp.where(which == turn, complex(np.exp(2j * np.pi * turn / order)), root)
        found = found + (_RARITY * cumulants[order]) ** (1 / order) * root
    return found

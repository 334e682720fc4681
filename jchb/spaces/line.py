"""The real line, and how to find where a weight on it lies."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jchb._arrays import real_dtype
from jchb._elementary import horner, scaled
from jchb._types import Field, Number, Real, Truth
from jchb.spaces.base import Basis, Function, SiteMap
from jchb.spaces.continuous import Continuous, Powers, affine, orthogonal_maps

ALL_SCALES = 1e-3 * np.sinh(np.linspace(-21.4, 21.4, 4097))  # steps of 1% from 0.001 to a million
_DEPTH = 25.0  # a site's range ends where its weight has fallen by e²⁵, or 10¹¹
_SCALE_POINTS = 129  # over that range, about nine to a width
_ROUGH_STRIDE = 64  # a rough search takes every so many of ALL_SCALES, and refines that twice
_ROUGH_GRIDS = 3
_GAUSS_POINTS = 512  # of the even rule from which a Gauss rule is made
_STRIDE = 3  # in widths; about half of Metropolis's proposals are then accepted
_WIDTHS_IN_A_GRID = 14  # roughly, for a site's range times the `room`


@dataclasses.dataclass(frozen=True)
class Line(Continuous):
    kind = "line"
    runs_to_infinity = True
    special = "linear"
    exponents = (1,)
    singular_sites = 1
    room = 1.6
    skip_bias = 10.0
    gentle_drift = 24.0
    waves = (lambda z: z, jnp.square)
    contour_parameters = ("shift", "turn")
    highest_shift = 12
    ray_steps = 0.05 * np.sinh(np.linspace(0, 8.3, 257))  # to 100 widths, by 3%
    ray_patterns = ((1, 1), (1, -1))
    descent_step = 1

    def observables(self, value: Field, basis: Basis = ()) -> dict[str, Array]:
        x = self.coordinates(value)
        return {"phi": jnp.mean(x), "phi2": jnp.sum(x * x)}

    def slope(self, basis: Basis, exponent: int) -> Number:
        return scaled(basis[0] ** (exponent - 1), exponent) if exponent > 1 else 1

    def polynomial(self, powers: Powers, x: Array) -> Array:
        return x * horner(x, [powers.get(n, 0) for n in range(1, max(*powers, 1) + 1)])

    def real_polynomial(self, powers: Powers, points: list[Array]) -> tuple[list[Array], Array]:
        coefficients = [0j + powers.get(n, 0) for n in range(1, max(powers) + 1)]
        real = [one.real for one in coefficients]
        imaginary = sum(jnp.abs(one.imag) for one in coefficients)
        return [x * horner(x, real) for x in points], jnp.asarray(imaginary)

    def scales(self, action: Function, avoid_zero: Truth) -> Array:
        lower, upper, _ = extent(lambda x: -action(x), _DEPTH)
        x = jnp.linspace(lower, upper, _SCALE_POINTS)
        return jnp.stack([lower, upper, *_moments(x, -action(x))])

    def rough_scales(self, action: Function, avoid_zero: Truth) -> Array:
        """Each grid spans what the one before has left. The last gives the moments."""

        def narrowed(x: Array, _: None) -> tuple[Array, Array]:
            logs = -action(x)
            lower, upper, _decays = _bracket(x, logs, _DEPTH)
            return jnp.linspace(lower, upper, len(x)), jnp.stack([lower, upper, *_moments(x, logs)])

        first = jnp.asarray(ALL_SCALES[::_ROUGH_STRIDE], real_dtype())
        return jax.lax.scan(narrowed, first, length=_ROUGH_GRIDS)[1][-1]

    def stride(self, deviation: Array) -> Array:
        return _STRIDE * deviation

    def comb_width(self, deviation: Array, teeth: int) -> Array:
        return deviation

    def shift_scale(self, deviation: Array) -> Array:
        return deviation

    def moment_probes(self, t: np.ndarray) -> list[np.ndarray]:
        x = _WIDTHS_IN_A_GRID * t
        return [x, (x**2 - 1) / 3]

    def test_functions(self, x: Array) -> list[tuple[Number, Number]]:
        return [(1, 0), (x, 1)]

    def link_function(self, x: Array, other: Basis) -> tuple[Number, Number]:
        return other[0], 0

    def boundary(
        self,
        x: Array,
        around: Sequence[Array],
        force: Array,
        bend: Callable[[], Array],
        deviation: Array,
    ) -> tuple[Array, Array]:
        """f is φ²/2, and the height is in units of the site's width."""
        return 1 - x * force, abs(x.imag) / deviation

    def departure(self, action: Function, isolated: Function) -> tuple[Array, Array]:
        x = jnp.linspace(0.03, 2, 7) * (1 + 0.1j)  # evenly spaced, and clear of 0 and of the axis
        return jnp.diff(action(x) - isolated(x), 2), action(x)

    def rule(
        self, action: Function, ends: Sequence[Real], count: int, gauss: bool, aside: float
    ) -> tuple[Array, Array]:
        x, step = jnp.linspace(ends[0], ends[1], _GAUSS_POINTS if gauss else count, retstep=True)
        x += aside * step
        if not gauss:
            return x, jnp.full(count, jnp.log(step))
        nodes, logs = gauss_rule(x, jnp.log(step) - action(x).real, count)
        return nodes, logs + action(nodes).real

    def mirrors(self, wells: np.ndarray) -> Iterator[SiteMap]:
        """Rotations and reflections about 0, and reflections through the middle of two wells."""
        width = wells.shape[1]
        for matrix in orthogonal_maps(width):
            yield functools.partial(affine, matrix, np.zeros(width))
        for first, second in itertools.combinations(wells, 2):
            if (shift := np.round(first + second, 1)).any():
                yield functools.partial(affine, -np.eye(width), shift)


LINE = Line()


def _moments(x: Array, logs: Array) -> tuple[Array, Array, Array]:
    """The peak, mean and deviation of |exp(logs)| on an even grid."""
    size = jax.nn.softmax(logs.real)
    mean = size @ x
    peak = x[jnp.argmax(size)]
    peak = jnp.where(abs(peak) < x[1] - x[0], 0, peak)
    return peak, mean, jnp.sqrt(size @ (x - mean) ** 2)


@jax.jit
def _bracket(x: Array, logs: Array, depth: float) -> tuple[Array, Array, Array]:
    heights = jax.lax.stop_gradient(jnp.where(jnp.isnan(logs.real), -jnp.inf, logs.real))
    inside = heights >= jnp.max(heights) - depth
    first = jnp.argmax(inside)
    last = len(x) - 1 - jnp.argmax(inside[::-1])
    decays = ~inside[0] & ~inside[-1] & jnp.isfinite(jnp.max(heights))
    return x[jnp.maximum(first - 1, 0)], x[jnp.minimum(last + 1, len(x) - 1)], decays


def extent(log: Callable[[Array], Array], depth: float) -> tuple[Array, Array, Array]:
    """Where |P| is within exp(−depth) of its peak: (lower, upper, whether it decays at all)."""
    x = jnp.asarray(ALL_SCALES, real_dtype())
    lower, upper, decays = _bracket(x, log(x), depth)
    x = jnp.linspace(lower, upper, len(x))
    lower, upper, _ = _bracket(x, log(x), depth)
    return lower, upper, decays


def gauss_rule(x: Array, logs: Array, count: int) -> tuple[Array, Array]:
    """Nodes and log weights of the Gauss rule for masses exp(logs) at x, by Lanczos's method."""
    vectors = jnp.zeros((count, len(x))).at[0].set(jnp.sqrt(jax.nn.softmax(logs)))

    def extend(i: Array, vectors: Array) -> Array:
        new = x * vectors[i - 1]
        for _ in range(2):
            new = new - (vectors @ new) @ vectors
        return vectors.at[i].set(new / jnp.linalg.norm(new))

    vectors = jax.lax.fori_loop(1, count, extend, vectors)
    nodes, basis = jnp.linalg.eigh((vectors * x[None, :]) @ vectors.T)
    return nodes, 2 * jnp.log(abs(basis[0])) + jax.nn.logsumexp(logs)

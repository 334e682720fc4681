"""Where a real variable lives, and all that differs between the line and the circle."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jchb._arrays import real_dtype
from jchb._elementary import from_waves, scaled, times_i, waves
from jchb._inputs import as_choice

Function = Callable[[Array], Array]
ALL_SCALES = 1e-3 * np.sinh(np.linspace(-21.4, 21.4, 4097))  # steps of 1% from 0.001 to a million


class Domain(str):
    """A domain equals its name, by which users give it and files store it."""

    periodic: bool
    special: str  # the kind of conditional for which there is a table
    room: float  # what a grid spans, in units of an isolated site's range
    # The error that a skipped update or an excursion leaves, in units of an observable's
    # fluctuation at one site. On the circle observables grow exponentially off the axis.
    skip_bias: float
    gentle_drift: float  # in √stiffness; a larger one shortens Langevin's step
    waves: tuple[Function, Function]  # the two simplest functions of a variable

    def letters(self, x: Array) -> tuple[Array, ...]:
        """What a polynomial on this domain is made of."""
        raise NotImplementedError

    def power(self, letters: Sequence[Array], exponent: int) -> Array:
        return letters[exponent < 0] ** abs(exponent)

    def slope(self, letters: Sequence[Array], exponent: int) -> Any:
        """The derivative of a `power`."""
        raise NotImplementedError

    def scales(self, action: Function, avoid_zero: Any) -> Array:
        """Of exp(−Re action): its range, peak, mean and deviation. Chains start from these."""
        raise NotImplementedError

    def wrapped(self, x: Array) -> Array:
        raise NotImplementedError

    def stride(self, deviation: Array) -> Any:
        """How far a Metropolis proposal should reach."""
        raise NotImplementedError

    def observables(self, site: Array, letters: Sequence[Array] = ()) -> dict[str, Array]:
        """The default ones of a user's model, at one site. Its `letters` make that quicker."""
        raise NotImplementedError

    def test_functions(self, site: Array) -> list[tuple[Any, Any]]:
        """Two functions f of a site, each with f′, for Schwinger-Dyson residuals f·∂S − f′."""
        raise NotImplementedError

    def link_function(self, site: Array, other: Sequence[Array]) -> tuple[Any, Any]:
        """The same, for an f that is linear in the `letters` of a neighbour."""
        raise NotImplementedError

    def boundary(
        self, site: Array, around: Sequence[Array], force: Array, bend: Any, deviation: Array
    ) -> tuple[Array, Array]:
        """For Langevin's boundary term: (∂ − ∂S)∂f, and how far the site is from the axis.

        `bend()` gives ∂²S.
        """
        raise NotImplementedError

    def departure(self, action: Function, isolated: Function) -> tuple[Array, Array]:
        """How far a conditional is from the `special` kind, and the scale to judge that on."""
        raise NotImplementedError

    def rule(self, action: Function, ends: Any, count: int, gauss: bool, aside: float) -> Any:
        """Nodes and log weights for ∫dx. An even rule is moved `aside` by so many steps."""
        raise NotImplementedError


class Line(Domain):
    periodic, special, room, skip_bias, gentle_drift = False, "linear", 1.6, 10.0, 24.0
    waves = (lambda z: z, jnp.square)

    def letters(self, x: Array) -> tuple[Array, ...]:
        return (x,)

    def slope(self, letters: Sequence[Array], exponent: int) -> Any:
        return scaled(letters[0] ** (exponent - 1), exponent) if exponent > 1 else 1

    def scales(self, action: Function, avoid_zero: Any) -> Array:
        lower, upper, _ = extent(lambda x: -action(x), 25.0)
        x = jnp.linspace(lower, upper, 129)
        size = jax.nn.softmax(-action(x).real)
        mean, peak = size @ x, x[jnp.argmax(size)]
        peak = jnp.where(abs(peak) < x[1] - x[0], 0, peak)
        return jnp.stack([lower, upper, peak, mean, jnp.sqrt(size @ (x - mean) ** 2)])

    def wrapped(self, x: Array) -> Array:
        return x

    def stride(self, deviation: Array) -> Any:
        return 3 * deviation

    def observables(self, site: Array, letters: Sequence[Array] = ()) -> dict[str, Array]:
        return {"phi": jnp.mean(site), "phi2": jnp.sum(site * site)}

    def test_functions(self, site: Array) -> list[tuple[Any, Any]]:
        return [(1, 0), (site, 1)]

    def link_function(self, site: Array, other: Sequence[Array]) -> tuple[Any, Any]:
        return other[0], 0

    def boundary(
        self, site: Array, around: Sequence[Array], force: Array, bend: Any, deviation: Array
    ) -> tuple[Array, Array]:
        """f is φ²/2, and the height is in units of the site's width."""
        return 1 - site * force, abs(site.imag) / deviation

    def departure(self, action: Function, isolated: Function) -> tuple[Array, Array]:
        x = jnp.linspace(0.03, 2, 7) * (1 + 0.1j)
        return jnp.diff(action(x) - isolated(x), 2), action(x)

    def rule(self, action: Function, ends: Any, count: int, gauss: bool, aside: float) -> Any:
        x, step = jnp.linspace(ends[0], ends[1], 512 if gauss else count, retstep=True)
        x += aside * step
        if not gauss:
            return x, jnp.full(count, jnp.log(step))
        nodes, logs = gauss_rule(x, jnp.log(step) - action(x).real, count)
        return nodes, logs + action(nodes).real


class Circle(Domain):
    # The drift grows as exp|Im φ|, and a move must stay well below a radian.
    periodic, special, room, skip_bias, gentle_drift = True, "harmonic", 1.0, 30.0, 5.0
    waves = (lambda z: jnp.exp(1j * z), lambda z: jnp.exp(-1j * z))

    def letters(self, x: Array) -> tuple[Array, ...]:
        return waves(x + 0j)

    def slope(self, letters: Sequence[Array], exponent: int) -> Any:
        return times_i(scaled(self.power(letters, exponent), exponent))

    def scales(self, action: Function, avoid_zero: Any) -> Array:
        peak: Any = 0
        if avoid_zero is not False:
            x = jnp.linspace(-np.pi, np.pi, 128, endpoint=False) + np.pi / 256
            peak = jnp.where(avoid_zero, x[jnp.argmin(action(x).real)], 0)
        return jnp.array([-np.pi, np.pi, peak, 0, np.pi / np.sqrt(3)])

    def wrapped(self, x: Array) -> Array:
        return x - 2 * jnp.pi * jnp.round(x / (2 * jnp.pi))

    def stride(self, deviation: Array) -> Any:
        return jnp.pi

    def observables(self, site: Array, letters: Sequence[Array] = ()) -> dict[str, Array]:
        cos, sin = from_waves(*letters) if letters else (jnp.cos(site), jnp.sin(site))
        return {"cos": jnp.mean(cos), "sin": jnp.mean(sin)}

    def test_functions(self, site: Array) -> list[tuple[Any, Any]]:
        cos, sin = from_waves(*self.letters(site))
        return [(cos, -sin), (sin, cos)]

    def link_function(self, site: Array, other: Sequence[Array]) -> tuple[Any, Any]:
        up, down = self.letters(site)
        return from_waves(up * other[1], down * other[0])[::-1]

    def boundary(
        self, site: Array, around: Sequence[Array], force: Array, bend: Any, deviation: Array
    ) -> tuple[Array, Array]:
        """f is the action, and the height is of differences, which a uniform shift leaves alone."""
        heights = [abs((site - other).imag) for other in around or [0 * site]]
        return bend() - force**2, functools.reduce(jnp.maximum, heights)

    def departure(self, action: Function, isolated: Function) -> tuple[Array, Array]:
        modes = jnp.fft.fft(action((jnp.arange(31) + 0.3) * (2 * jnp.pi / 31)))
        return modes[2:-1], modes

    def rule(self, action: Function, ends: Any, count: int, gauss: bool, aside: float) -> Any:
        step = 2 * jnp.pi / count
        return (jnp.arange(count) + aside) * step, jnp.full(count, jnp.log(step))


LINE, CIRCLE = Line("line"), Circle("circle")


def as_domain(name: Any) -> Domain:
    known: dict[str, Domain] = {domain: domain for domain in (LINE, CIRCLE)}
    return known[as_choice("domain", name, known)]


@jax.jit
def _bracket(x: Array, logs: Array, depth: float) -> tuple[Array, Array, Array]:
    heights = jax.lax.stop_gradient(jnp.where(jnp.isnan(logs.real), -jnp.inf, logs.real))
    inside = heights >= jnp.max(heights) - depth
    first, last = jnp.argmax(inside), len(x) - 1 - jnp.argmax(inside[::-1])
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

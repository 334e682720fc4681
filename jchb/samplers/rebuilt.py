"""Updates that build a two-branch representation by FFT, for any conditional."""

import dataclasses
import math
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jchb._arrays import by_precision, complex_dtype, known, pytree, real_dtype, static
from jchb._inputs import as_count, as_positive
from jchb._random import uniform
from jchb.models.base import Model, Neighbours
from jchb.models.profile import profile
from jchb.representations import grid as grids
from jchb.representations.base import negativity
from jchb.representations.branches import bisect, branch_masses, spectrum, two_branches
from jchb.representations.weights import from_action
from jchb.samplers.alias import Memo
from jchb.samplers.sweep import Draw, Noise, unless


def _pick(masses: Array, word: Array) -> Array:
    """A flat index drawn from the positive part of `masses`, by blocks to keep the sums short."""
    masses = jnp.maximum(masses, 0).reshape(-1, math.gcd(masses.size, 32))

    def first_beyond(weights: Array, level: Array) -> tuple[Array, Array]:
        running = jnp.cumsum(weights)
        last = len(weights) - 1 - jnp.argmax(weights[::-1] > 0)
        index = jnp.minimum(jnp.sum(running <= level), last)
        return index, level - running[index] + weights[index]

    blocks = masses.sum(axis=1)
    block, rest = first_beyond(blocks, uniform(word) * blocks.sum())
    return block * masses.shape[1] + first_beyond(masses[block], rest)[0]


def _from_branches(x: Array, masses: Array, centre: Any, half: Array, word: Array) -> Array:
    branch, index = jnp.divmod(_pick(masses, word), len(x))
    return x[index] + 1j * (centre + jnp.where(branch == 0, half, -half))


@dataclasses.dataclass(frozen=True)
class PaperSettings:
    L: float
    K: int
    delta_y: float
    y_skip: float
    epsilon: float

    @classmethod
    def checked(cls, L: float, K: int, delta_y: float, y_skip: float, epsilon: float) -> Self:
        if as_count(K, "K", 4) > 16:
            raise ValueError(f"K is the logarithm of the number of points: at most 16, not {K}")
        limit = y_skip if y_skip == math.inf else as_positive(y_skip, "y_skip")
        steps = as_positive(delta_y, "delta_y"), limit, as_positive(epsilon, "epsilon")
        return cls(as_positive(L, "L"), int(K), *steps)

    @property
    def x(self) -> np.ndarray:
        return self.L * (np.arange(2**self.K) / 2**self.K - 0.5)

    def bind(self, model: Model, memo: Memo) -> "PaperUpdate":
        if model.domain != "line":
            raise ValueError("the paper's update is for variables on the line; use fft() instead")
        return PaperUpdate(self)


def paper_branches(logs: Array, paper: PaperSettings) -> tuple[Array, Array, Array]:
    """Masses on ±Y, that Y, and whether one was found; Y rises from |Im⟨x⟩| + ΔY in steps of ΔY."""
    grid = grids.from_logs(logs, -paper.L / 2, paper.L / len(logs), periodic=False)
    parts = spectrum(grid)
    limit = min(paper.y_skip, 100 * paper.L)  # by then the branches are flat

    def positive(masses: Array) -> Array:
        return jnp.min(masses) >= -paper.epsilon * grid.step

    def go_on(state: tuple[Array, Array]) -> Array:
        return ~positive(state[0]) & (state[1] + paper.delta_y <= limit)

    def widen(state: tuple[Any, Array]) -> tuple[Array, Array]:
        height = state[1] + paper.delta_y
        return branch_masses(grid, parts, -height, height), height

    masses, height = jax.lax.while_loop(go_on, widen, widen((None, abs(grid.mean.imag))))
    return masses, height, positive(masses) & (height <= limit)


@pytree
class PaperUpdate:
    paper: PaperSettings = static()

    def __call__(
        self, model: Model, component: int, site: Array, neighbours: Neighbours, noise: Noise
    ) -> Draw:
        x = jnp.asarray(self.paper.x, real_dtype())
        logs = -model.restricted(component, site, neighbours)(x)
        masses, height, found = paper_branches(logs, self.paper)
        return unless(found, _from_branches(x, masses, 0.0, height, noise.word))

    def settings(self) -> dict[str, Any]:
        return {"path": "paper's FFT", "filling": repr(self.paper)}


def paper(
    *,
    L: float = 20.0,
    K: int = 10,
    delta_y: float = 0.1,
    y_skip: float = 5.0,
    epsilon: float = 1e-6,
) -> PaperSettings:
    """The paper's update: two branches at ±Y, built on 2^K points of a box of length L.

    Y rises in steps of `delta_y` until both branches are at least −`epsilon`. If that takes more
    than `y_skip` (the paper's Y_s), the update is skipped and counted.
    """
    return PaperSettings.checked(L, K, delta_y, y_skip, epsilon)


def _tolerance() -> float:
    """Mass that an update may lose: as negativity, at the box's edge, or beyond the grid."""
    return by_precision(1e-7, 2e-5)


@pytree
class FftUpdate:
    """Two branches about the conditional's own mean, on the narrowest strip that is positive."""

    half_box: Array  # for each component
    middle: Array
    points: int = static()
    room: float = static()

    def grid(self, model: Model, component: int, action: Any, centre: Any) -> grids.Grid:
        """The conditional along Im z = Im centre, in a box about Re centre."""
        half = self.half_box[component]
        origin, step = jnp.real(centre) - half, 2 * half / self.points
        z = origin + step * jnp.arange(self.points) + 1j * jnp.imag(centre)
        return grids.from_logs(-action(z), origin, step, model.domain == "circle")

    def __call__(
        self, model: Model, component: int, site: Array, neighbours: Neighbours, noise: Noise
    ) -> Draw:
        action = model.restricted(component, site, neighbours)
        first = self.grid(model, component, action, self.middle[component])

        def about(centre: Array) -> tuple[Array, Array, Array]:
            grid = self.grid(model, component, action, centre)
            parts = spectrum(grid)

            def masses_at(half: Array) -> Array:
                return branch_masses(grid, parts, -half, half)

            widest = 4.0 if grid.periodic else self.half_box[component] / 4
            half = bisect(
                lambda y: negativity(masses_at(y)) <= _tolerance(), widest / 100, widest, 5
            )
            masses = masses_at(half)
            edge = 0.0 if grid.periodic else grids.edge_mass(masses) / 100
            lost = jnp.max(
                jnp.stack([negativity(masses), grids.roughness(grid.masses) / 100, edge])
            )
            value = _from_branches(grid.x, masses, centre.imag, half, noise.word)
            return value, (grid.status == 0) & (lost <= _tolerance()), half

        if not first.periodic:
            value, found, _ = about(first.mean)
            return unless(found, value)
        # On the circle the mean does not fix the strip's height: try the axis, the weight's own
        # height and halfway, and take the least ⟨cosh 2y⟩.
        up, down = (abs(first.masses @ jnp.exp(sign * first.x)) + 1e-6 for sign in (1j, -1j))
        heights = jnp.clip(jnp.log(down / up) / 2, -4, 4) * jnp.array([0.0, 0.5, 1.0])
        values, found, halves = jax.vmap(about)(1j * heights)
        best = jnp.argmin(jnp.where(found, jnp.cosh(2 * heights) * jnp.cosh(2 * halves), jnp.inf))
        return unless(found[best], values[best])

    def settings(self) -> dict[str, Any]:
        return {"path": "FFT at each update", "points": self.points, "room": self.room}


@jax.jit
def _roughness(update: FftUpdate, model: Model, values: Array) -> Array:
    def one(values: Array, component: int) -> Array:
        action = model.restricted(component, values[0], list(values[1:]))
        return grids.roughness(
            update.grid(model, component, action, update.middle[component]).masses
        )

    return jnp.stack([jax.vmap(lambda v, c=c: one(v, c))(values) for c in range(model.width)]).max()


@dataclasses.dataclass(frozen=True)
class FftRecipe:
    points: int | None
    room: float

    def bind(self, model: Model, memo: Memo) -> FftUpdate:
        shape = profile(model)
        room = 1.0 if model.domain == "circle" else self.room
        half, middle = room * (shape.upper - shape.lower) / 2, (shape.upper + shape.lower) / 2
        update = FftUpdate(half.ravel(), middle.ravel(), self.points or 0, room)
        if self.points:
            return update
        # The fewest points that resolve the conditionals among widely scattered neighbours.
        size = (16, 1 + len(model.offsets), *model.components)
        scatter = np.random.default_rng(0).uniform(-2, 2, (2, *size))
        values = (scatter[0] + 0.25j * scatter[1]).astype(complex_dtype())
        values = values * jnp.broadcast_to(shape.deviation, size) + jnp.broadcast_to(
            shape.mean, size
        )
        for points in (32, 64, 128, 256, 512):
            trial = dataclasses.replace(update, points=points)
            rough = known(_roughness(trial, jax.lax.stop_gradient(model), values))
            if rough is None:
                return dataclasses.replace(update, points=64 if model.domain == "circle" else 256)
            if rough <= _tolerance():
                return trial
        return dataclasses.replace(update, points=1024)


def fft(*, points: int | None = None, room: float = 2.0) -> FftRecipe:
    """Build two branches at each update: slow, but it takes any model and any traced coupling.

    On the line the box is `room` times the width of an isolated site's weight. By default `points`
    is the least power of 2 that resolves the conditionals. One that does not fit is a counted skip.
    """
    count = None if points is None else as_count(points, "points", 8)
    return FftRecipe(count, as_positive(room, "room"))


@pytree
class DirectUpdate:
    """A site with no neighbours has one conditional, so one representation serves the whole run."""

    points: Array
    cumulative: Array
    status: Array

    @classmethod
    def bind(cls, model: Model, memo: Memo) -> Self:
        action = jax.lax.stop_gradient(model).isolated()
        built = two_branches(from_action(action, domain=model.domain), strip="narrowest")
        return cls(built.points, jnp.cumsum(built.weights), built.status)

    def __call__(
        self, model: Model, component: int, site: Array, neighbours: Neighbours, noise: Noise
    ) -> Draw:
        index = jnp.searchsorted(self.cumulative, uniform(noise.word) * self.cumulative[-1])
        return unless(self.status == 0, self.points[index])

    def settings(self) -> dict[str, Any]:
        return {"path": "one fixed representation"}

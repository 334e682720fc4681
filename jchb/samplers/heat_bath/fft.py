"""The update for any conditional: two branches, built by FFT each time."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jchb._arrays import by_precision, complex_dtype, known, pytree, static
from jchb._inputs import as_count, as_positive
from jchb.models.base import Model, Neighbours
from jchb.models.profile import Profile, setup, site_profile
from jchb.representations import grid as grids
from jchb.representations.base import negativity
from jchb.representations.branches import bisect, branch_masses, spectrum
from jchb.samplers.heat_bath.alias import Memo
from jchb.samplers.heat_bath.branches import from_branches
from jchb.samplers.sweep import Draw, Noise, unless

FFT = "FFT at each update"

_MOST_POINTS = 2**16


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

    discrete = True

    def grid(self, model: Model, component: int, action: Any, centre: Any) -> grids.Grid:
        """The conditional along Im z = Im centre, in a box about Re centre."""
        half = self.half_box[component]
        origin, step = jnp.real(centre) - half, 2 * half / self.points
        z = origin + step * jnp.arange(self.points) + 1j * jnp.imag(centre)
        return grids.from_logs(-action(z), origin, step, model.domain.periodic)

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
            value = from_branches(grid.x, masses, centre.imag, half, noise.word)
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
        return {"path": FFT, "points": self.points, "room": self.room}


def scattered(
    model: Model, shape: Profile, count: int, spread: complex
) -> tuple[Any, Array, list[Array]]:
    """Places, sites and neighbours to try an update on, up to `spread` widths from the mean."""
    rng = np.random.default_rng(0)
    site, around = jax.eval_shape(type(model).rest, model)
    sizes = [math.prod(one.shape) // model.width for one in (site, *around)]
    scatter = rng.uniform(-1, 1, (2, count, sum(sizes), *model.components))
    values = (spread.real * scatter[0] + 1j * spread.imag * scatter[1]).astype(complex_dtype())
    values = values * shape.deviation[None, None] + shape.mean[None, None]
    pieces = zip(jnp.split(values, np.cumsum(sizes)[:-1], 1), (site, *around), strict=True)
    site, *around = (piece.reshape(count, *one.shape) for piece, one in pieces)
    return np.linspace(0, model.volume - 1, count).astype(np.uint32), site, around


@setup
def _roughness(model: Model, update: FftUpdate, cases: Any) -> Array:
    def one(here: Model, *at: Any) -> Array:
        actions = enumerate(here.restricted(component, *at) for component in range(model.width))
        found = (update.grid(model, c, action, update.middle[c]) for c, action in actions)
        return jnp.stack([grids.roughness(grid.masses) for grid in found])

    return model.for_sites(one, *cases).max()


@dataclasses.dataclass(frozen=True)
class FftRecipe:
    points: int | None
    room: float

    def bind(self, model: Model, memo: Memo) -> FftUpdate:
        shape = site_profile(model)
        room = 1.0 if model.domain.periodic else self.room
        half, middle = room * (shape.upper - shape.lower) / 2, (shape.upper + shape.lower) / 2
        update = FftUpdate(half.ravel(), middle.ravel(), self.points or 0, room)
        if self.points:
            return update
        # The fewest points that resolve the conditionals among widely scattered neighbours.
        values = scattered(model, shape, 16, 2 + 0.5j)
        for points in (32, 64, 128, 256, 512):
            trial = dataclasses.replace(update, points=points)
            rough = known(_roughness(jax.lax.stop_gradient(model), trial, values))
            if rough is None:
                return dataclasses.replace(update, points=64 if model.domain.periodic else 256)
            if rough <= _tolerance():
                return trial
        return dataclasses.replace(update, points=1024)


def fft(*, points: int | None = None, room: float = 2.0) -> FftRecipe:
    """Build two branches at each update: slow, but it takes any model and any traced coupling.

    On the line the box is `room` times the width of an isolated site's weight. By default `points`
    is the least power of 2 that resolves the conditionals. One that does not fit is a counted skip.
    """
    count = None if points is None else as_count(points, "points", 8, _MOST_POINTS)
    return FftRecipe(count, as_positive(room, "room"))

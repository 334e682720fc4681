"""The positive stand-in R for the norm Z of a conditional, which Metropolis samples.

R is |Z|, or near a zero ε times the size of a few unnormalised moments. So the weight Z/R times any
moment of the conditional is bounded. The weights divide by the same R that was sampled, so an error
in R, as of interpolation, is no bias. It only makes them uneven.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jchb._arrays import materialised, pytree, real_dtype, rounding, static, take
from jchb._elementary import cos_sin, root
from jchb._functions.interpreter import quickened
from jchb.models.base import Model, Neighbours, total
from jchb.samplers.conditional import Conditional

EPSILON = 0.1  # for moments in units of a site's width
_CELLS, _TABLE_NODES = 256, 256


def resting(model: Model) -> Array:
    """The value of an integrated site in a chain's field: where no weight is likely to vanish."""
    odd = 0.1371 * np.sqrt(2.0 + np.arange(model.width)).reshape(model.components)
    return jnp.asarray(odd * model.singular, real_dtype())


class Sites(NamedTuple):
    """Some sites of a field. Integrated variables are at rest: norms are relative to that."""

    places: Array
    values: Array
    around: list[Array]

    def map(self, model: Model, function: Callable[..., Any], *each: Any) -> Any:
        return model.for_sites(function, self.places, self.values, self.around, *each)


def change_of_action(
    model: Model, component: Any, site: Array, around: Neighbours, x: Array
) -> Any:
    """As one component of the site goes to x."""
    if model.singular:
        action = functools.partial(quickened, model.restricted(component, site, around))
    else:
        action = Conditional(model, component, site, around).action  # type: ignore[assignment]
    return action(x) - action(site.ravel()[component])


def actions(model: Model, sites: Sites, nodes: Sequence[Array]) -> Array:
    """The change of each site's action on a grid: an axis for each variable, then the sites.

    A variable's `nodes` are a vector, or have a column for each site.
    """

    def one(here: Model, site: Array, around: Neighbours, *point: Array) -> Array:
        terms = []
        for component, x in enumerate(point):
            terms.append(change_of_action(here, component, site, around, x))
            site = here.with_component(site, component, x)
        return total(terms)

    def at(*point: Array) -> Array:
        every = (jnp.broadcast_to(x + 0j, sites.places.shape) for x in point)
        return sites.map(model, one, *every)

    for axis in reversed(range(len(nodes))):
        at = jax.vmap(at, tuple(0 if other == axis else None for other in range(len(nodes))))
    return at(*nodes)


def weights_of(action: Array) -> tuple[Array, Array, Array]:
    """The parts of exp(level − action), and the level of each site that makes the largest 1."""
    height, angle = materialised((action.real, action.imag))
    level = jax.lax.stop_gradient(height.min(tuple(range(action.ndim - 1)), keepdims=True))
    size, (cos, sin) = jnp.exp(level - height), cos_sin(angle)
    return *materialised((size * cos, -size * sin)), level.ravel()


@pytree
class Grid:
    """`count` even nodes for each integrated variable, over all that it can reach."""

    lower: Array
    span: Array
    count: int = static()
    periodic: bool = static()

    @property
    def step(self) -> Array:
        return self.span / self.count

    def nodes(self, aside: Any = 0.5) -> list[Array]:
        """`aside`, in steps, is a number, or has a row for each variable and a column a site."""
        numbers = jnp.arange(self.count, dtype=real_dtype())
        each = aside if np.ndim(aside) else [aside] * len(self.span)
        return [
            lower + step * jnp.add.outer(numbers, one)
            for lower, step, one in zip(self.lower, self.step, each, strict=True)
        ]

    def probes(self) -> np.ndarray:
        """Rows of 1, and of ε times the functions whose moments R holds, over all the nodes."""
        t = (np.arange(self.count) + 0.5) / self.count - 0.5
        waves = [f(2 * np.pi * n * t) * 2 / n for n in (1, 2) for f in (np.cos, np.sin)]
        rows = waves if self.periodic else [14 * t, ((14 * t) ** 2 - 1) / 3]
        at = np.indices((self.count,) * len(self.span)).reshape(len(self.span), -1)
        found = [np.ones(at.shape[1]), *(EPSILON * row[one] for one in at for row in rows)]
        return np.array(found).astype(real_dtype())

    def log_size(self, squares: Array, level: Array) -> Array:
        """log R, from |probes·weights|². Below a floor that is all rounding."""
        square = jnp.maximum(squares[0], total(list(squares[1:])))
        floor = (4 * self.count * rounding()) ** 2
        return jnp.log(square + floor) / 2 - level + jnp.log(self.step).sum()


@pytree
class Quadrature:
    grid: Grid

    path = "quadrature"

    def __call__(self, model: Model, sites: Sites) -> Array:
        """log R of each site."""
        *parts, level = weights_of(actions(model, sites, self.grid.nodes()))
        moments = (self.grid.probes() @ part.reshape(-1, len(level)) for part in parts)
        return self.grid.log_size(total([one * one for one in moments]), level)


def _locate(model: Model, site: Array, around: Neighbours) -> tuple[Array, Array]:
    """The place in the table, and what to add to its entry.

    A·exp(ix) + B·exp(−ix) is 2·√(AB)·cos u on a shifted circle, which has the same integral.
    """
    if not model.domain.periodic:
        place = model.source(0, site, around) - model.source(0, *model.rest())
        return place, jnp.zeros_like(place.real)
    up, down = materialised(model.amplitudes(0, site, around))
    return root(up * down + 1e-15), -(up + down).real


@pytree
class Table:
    """log R over the complex b of V(x) + b·x, or the √(AB) of a harmonic conditional."""

    entries: Array
    extent: Array

    path = "table"

    def __call__(self, model: Model, sites: Sites) -> Array:
        """Bilinear, also beyond the edge."""
        place, added = sites.map(model, _locate)
        x, y = ((part / self.extent + 1) * (_CELLS / 2) for part in (place.real, place.imag))
        x, y, added = materialised((x, y, added))
        row, column = (jnp.clip(jnp.floor(jnp.nan_to_num(t)), 0, _CELLS - 1) for t in (x, y))
        first = (row * (_CELLS + 1) + column).astype(jnp.uint32)
        a, b, c, d = (take(self.entries, first + n) for n in (0, 1, _CELLS + 1, _CELLS + 2))
        low, high = a + (y - column) * (b - a), c + (y - column) * (d - c)
        return low + (x - row) * (high - low) + added


def has_table(model: Model) -> bool:
    """Without one, norms come from quadrature, which is many times slower."""
    plain = not (model.singular and model.domain.periodic)
    return model.conditional != "general" and model.width == 1 and plain


def build_table(model: Model, grid: Grid, trials: Sites) -> Table:
    """Over the places of the `trials`. The integrand factorises, so this is a matrix product."""
    grid = Grid(grid.lower, grid.span, _TABLE_NODES, grid.periodic)
    (x,), rest = grid.nodes(), resting(model).reshape(())
    extent = 1.2 * jnp.max(jnp.nan_to_num(abs(trials.map(model, _locate)[0]), posinf=0)) + 1e-6
    if grid.periodic:
        letter, base = -2 * jnp.cos(x), 0 * x + 0j
    else:
        letter, base = x - rest, model.isolated()(x) - model.isolated()(rest)
    axis = extent * jnp.linspace(-1, 1, _CELLS + 1, dtype=real_dtype())
    exponents = jnp.outer(axis, letter) + base.ravel()[None]
    level = exponents.real.min(axis=1, keepdims=True)
    waves = jnp.exp(-1j * jnp.outer(letter, axis))
    moments = (grid.probes()[:, None] * jnp.exp(level - exponents)[None]) @ waves
    return Table(grid.log_size(abs(moments) ** 2, level).ravel(), extent)

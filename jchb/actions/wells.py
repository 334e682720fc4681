"""The wells of an action: its candidates for phases.

A site among neighbours at 0 feels the gradient term, which hides the outer wells of a potential.
Uniform and staggered fields do not, so the search runs along rays of those, and descends from them.
For discrete variables it lists the patterns of values on the two sublattices.
"""

import functools
import itertools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jchb._arrays import real_dtype
from jchb._types import Index
from jchb.actions.landscape import Landscape
from jchb.actions.places import over_components
from jchb.actions.sites import SiteModel, isolated
from jchb.spaces.base import Block, Variable
from jchb.spaces.continuous import as_continuous

MOST_WELLS = 8
_MOST_SEEDS = 16  # of each kind
_ROUGH_STRIDE = 4  # along a ray: on the line, steps of 14% in place of 3%
_MOST_PATTERNS = 1024  # of discrete values on the two sublattices, whose action is evaluated
_MIXED_PATTERNS = 8  # the lowest of those, from each of which the continuous variables are searched
_LOW_BARRIER = 2.0  # for the whole lattice; a chain crosses that by itself
# A well's free energy is that of mean-field theory, so it is doubted by this much for each site.
# One that is higher than the best by a further e¹⁰ for the whole lattice carries no weight.
_DOUBT = 0.5
_NEGLIGIBLE = 10.0
_HIDDEN = 10.0  # a well is hidden from an isolated site if that site's action rises so much there
_Progress = tuple[Array, Array, Array, Array]


class Wells(NamedTuple):
    """Each array has a row for each well, the lowest first. Rows not `found` are void."""

    found: Array
    points: Array  # as `Landscape` has them
    widths: Array  # of the narrowest variable there, in units of an isolated site's
    heavy: Array  # whether it may hold a share of |exp(−S)|
    contributes: Array  # whether it may hold a share of Z, by its complex saddle
    chances: Array  # of a hot start there; what is left goes to an isolated site's own weight
    hidden: Array  # whether it matters, and an isolated site does not reach it

    @property
    def matters(self) -> Array:
        return self.heavy | self.contributes


def _directions(width: int, local: bool) -> np.ndarray:
    """Unit vectors among so many variables: axes, diagonals, and some that nobody chose."""
    axes = np.eye(width)[:8]
    if width == 1:
        return np.concatenate([axes, -axes])
    pairs = itertools.combinations(axes[:3], 2) if local else ()
    chosen = [*axes, np.ones(width), *(a + sign * b for a, b in pairs for sign in (1, -1))]
    random = np.random.default_rng(0).normal(size=(6 if local else 2, width))
    found = np.concatenate([chosen, random])
    found = np.unique(found / np.linalg.norm(found, axis=1, keepdims=True), axis=0)
    return np.concatenate([found, -found])


def _rays(landscape: Landscape, block: Block, home: Array, rough: bool) -> Array:
    """(rays, steps) points, along which one block's variables leave the point `home`.

    Staggered fields leave from 0 instead.
    """
    model = landscape.model
    variable = as_continuous(block.variable)
    width = model.space.width
    patterns = ((1,),) if landscape.rows == 1 else variable.ray_patterns
    own = _directions(len(block.components), model.local)
    directions = np.pad(own, ((0, 0), (block.start, width - block.stop)))
    units = np.einsum("pr,dc->pdrc", patterns, directions).reshape(-1, landscape.rows, width)
    staggered = np.repeat([pattern == (1, -1) for pattern in patterns], len(directions))
    from_zero = np.outer(staggered, np.isin(range(width), block.components))
    origins = jnp.where(from_zero[:, None, :], 0, home[None])
    steps = variable.ray_steps[:: _ROUGH_STRIDE if rough else 1]
    moves = np.einsum("s,prc->psrc", steps, units).astype(real_dtype())
    return origins[:, None] + moves * landscape.deviation[None, None, None]


def _patterns(landscape: Landscape, peak: Array) -> Array:
    """Points with every pattern of discrete values, or many, and the rest at the `peak`."""
    space = landscape.model.space
    counts = [max(variable.count, 1) for variable in space.variables]
    if math.prod(counts) ** landscape.rows <= _MOST_PATTERNS:
        listed = np.array(list(np.ndindex(*counts * landscape.rows)), int)
    else:  # half are uniform, and the first have one value in all components too
        shape = (_MOST_PATTERNS, landscape.rows, space.width)
        listed = np.random.default_rng(0).integers(counts, size=shape)
        listed[::2] = listed[::2, :1]
        listed[: max(counts)] = np.arange(max(counts))[:, None, None] % counts
    values = listed.reshape(-1, landscape.rows, space.width).astype(real_dtype())
    return jnp.where(space.finite[None, None], values, peak[None, None])


def _best(scores: Array, count: int, points: Array) -> Array:
    """The points with the lowest scores. Where too few are finite, the first point fills up."""
    scores = scores.ravel()
    points = points.reshape(-1, *points.shape[2:])
    order = jnp.argsort(scores)[:count]
    return points[jnp.where(jnp.isfinite(scores[order]), order, 0)]


def _along(landscape: Landscape, rays: Array) -> Array:
    """The minima along the rays, and points far out where rays stay low.

    From far out a descent finds a well that lies between the rays.
    """
    heights = landscape.height(rays)
    steps = np.arange(heights.shape[1])[None]
    before = jnp.where(steps == 0, jnp.inf, jnp.roll(heights, 1, axis=1))
    is_minimum = (heights < before) & (heights <= jnp.roll(heights, -1, axis=1))
    is_minimum &= steps < steps.max()
    # Every ray has a first minimum, and most are the same one. They must not crowd out the rest.
    is_first = is_minimum & (jnp.cumsum(is_minimum, axis=1) == 1)
    is_low = heights < heights.min(axis=1, keepdims=True) + 2 * _NEGLIGIBLE
    is_furthest = steps == jnp.max(jnp.where(is_low, steps, 0), axis=1, keepdims=True)
    count = min(len(rays), _MOST_SEEDS)
    return jnp.concatenate([
        _best(jnp.where(is_first, heights, jnp.inf), count, rays),
        _best(jnp.where(is_minimum & ~is_first, heights, jnp.inf), max(count, MOST_WELLS), rays),
        _best(jnp.where(is_furthest, -steps, jnp.inf), count, rays),
    ])  # fmt: skip


def _minima(landscape: Landscape, peak: Array, rough: bool) -> Array:
    """Local minima of the action. Many may be the same."""
    space = landscape.model.space
    homes = jnp.broadcast_to(peak, (1, landscape.rows, space.width))
    if not space.continuous:
        homes = _patterns(landscape, peak)
        if space.finite.all():
            return homes
        homes = homes[jnp.argsort(landscape.height(homes))[:_MIXED_PATTERNS]]

    def seeds_of(block: Block, home: Array) -> Array:
        return _along(landscape, _rays(landscape, block, home, rough))

    seeds = [
        jax.vmap(functools.partial(seeds_of, block))(homes)
        for block in space.blocks
        if not block.variable.count
    ]
    return landscape.descended(jnp.concatenate(seeds, axis=1).reshape(-1, *homes.shape[1:]))


def _distinct(landscape: Landscape, minima: Array) -> tuple[Array, Array]:
    """The lowest of the minima that barriers keep apart, and their heights; infinite if too few."""
    slots = np.arange(MOST_WELLS)

    def take_lowest(carry: _Progress) -> _Progress:
        count, left, points, heights = carry
        lowest = np.arange(len(minima)) == jnp.argmin(left)
        point = jnp.where(lowest[:, None, None], minima, 0).sum(axis=0, keepdims=True)
        drains_there = lowest | (landscape.barrier(minima, point) < _LOW_BARRIER)
        points = jnp.where((slots == count)[:, None, None], point, points)
        heights = jnp.where(slots == count, left.min(), heights)
        return count + 1, jnp.where(drains_there, jnp.inf, left), points, heights

    def go_on(carry: _Progress) -> Array:
        return (carry[0] < MOST_WELLS) & jnp.isfinite(carry[1]).any()

    left = landscape.height(minima)
    if not landscape.model.space.continuous:
        left = jnp.where(landscape.is_stable(minima) | (left == left.min()), left, jnp.inf)
    points = jnp.zeros((MOST_WELLS, *minima.shape[1:]), real_dtype())
    start = (jnp.int32(0), left, points, jnp.full(MOST_WELLS, jnp.inf, real_dtype()))
    return jax.lax.while_loop(go_on, take_lowest, start)[2:]


def _hidden(model: SiteModel, points: Array, peak: Array) -> Array:
    def rise(variable: Variable, component: Index) -> Array:
        if not variable.runs_to_infinity:
            return jnp.zeros(len(points), real_dtype())
        values = jnp.append(points[..., component], peak[component])
        actions = isolated(model, component)(values).real
        return (actions[:-1] - actions[-1]).reshape(points.shape[:2]).max(axis=1)

    return over_components(model, rise).max(axis=0) > _HIDDEN


def find_wells(model: SiteModel, peak: Array, deviation: Array, rough: bool = False) -> Wells:
    """`peak` and `deviation` are those of an isolated site. A `rough` search has coarser rays."""
    peak = jnp.ravel(peak)
    landscape = Landscape(model, jnp.ravel(deviation))
    points, heights = _distinct(landscape, _minima(landscape, peak, rough))
    points = jnp.where(jnp.isfinite(heights)[:, None, None], points, points[:1])
    points = model.space.wrapped(points)
    bends = landscape.site_bends(points)
    # A descent that keeps a symmetry can end where a single site would roll off.
    lowest = np.arange(MOST_WELLS) == 0
    found = jnp.isfinite(heights) & (lowest | (bends.min(axis=1) > -0.05))
    heights = jnp.where(found, heights, jnp.inf)
    widths = jnp.clip(jnp.maximum(bends, 0.1) ** -0.5, 1e-3)
    entropy = jnp.log(widths).sum(axis=1)
    margin = _DOUBT + _NEGLIGIBLE / model.volume

    def near_the_best(free: Array) -> Array:
        return free <= jnp.min(free) + margin

    heavy = found & near_the_best(heights - entropy)
    # A phase can only lessen a weight. Without a saddle, how much is not known.
    saddles = jnp.maximum(landscape.saddle_height(points), heights)
    unknown = jnp.isnan(saddles)
    best = jnp.min(jnp.where(unknown, jnp.inf, saddles - entropy))
    contributes = found & (jnp.where(unknown, heights, saddles) - entropy <= best + margin)
    matters = heavy | contributes

    at_home = landscape.barrier(jnp.broadcast_to(peak, points.shape), points) < _LOW_BARRIER
    # Discrete variables have a phase that is no well: the disordered one, where hot chains start.
    home_matters = jnp.any(matters & at_home) | (not model.space.continuous)
    needs_starts = matters & ((matters.sum() > 1) | ~home_matters)
    chances = needs_starts / jnp.maximum(needs_starts.sum() + home_matters, 1).astype(real_dtype())
    hidden = needs_starts & _hidden(model, points, peak)
    return Wells(found, points, widths.min(axis=1), heavy, contributes, chances, hidden)

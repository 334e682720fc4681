"""The integrated sites: their norms, and a draw of each, for measuring.

Every norm comes from an even rule whose nodes are moved by a random part of a step. On average such
a rule is the integral, whatever the integrand, and the sites' moves are independent: so a coarse
rule is noise, and no bias. Only its range on the line is finite.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jchb._arrays import known, materialised, pytree, real_dtype, standard, take
from jchb._elementary import log, scaled
from jchb._functions.host import interpreted
from jchb.models.base import Model
from jchb.models.landscape import checker, field_at
from jchb.models.profile import Profile
from jchb.representations import flows
from jchb.samplers.reweighting import norms
from jchb.samplers.reweighting.division import Division
from jchb.samplers.reweighting.norms import Grid, Sites

MOST_VARIABLES = 2  # of a site: the rule is a product, so its cost is a power of their number
_COUNTS, _FINEST = (12, 16, 24, 32, 48, 64, 96, 128, 192), 768
_TOLERANCE = 2e-4  # of a norm, relative to the sum of the moduli
_TRIAL_SITES = 16
_RADIUS = 3.0


class Measured(NamedTuple):
    """For each integrated site; the draws have a column for each variable."""

    log_norm: Array
    point: Array
    other: Array
    excess: Array
    tail: Array  # the log of the weight at the ends of the rule


def integrated_sites(division: Division, values: Array) -> Sites:
    own, around = take(values, division.integrated), take(values, division.beside)
    return Sites(division.integrated, own + 0j, list(around + 0j))


@pytree
class Integral:
    grid: Grid
    size: Any  # gives log R: a `Table` or a `Quadrature`
    width: Array  # of each variable: the scale of moves off the axis

    def _heights(self, model: Model, sites: Sites) -> Array:
        """For each variable and site, the Im x at which the weight cancels least, roughly.

        The log of its integrated modulus is convex in that height.
        """
        count, variables = len(sites.places), len(self.width)
        if model.singular and not model.weighted:  # the line might cross a singularity
            return jnp.zeros((variables, count), real_dtype())
        coarse = dataclasses.replace(self.grid, count=-(-self.grid.count // 2)).nodes()

        def spread(heights: Array, bonus: Any = 0.0) -> Array:
            nodes = [
                jax.lax.complex(*jnp.broadcast_arrays(x[:, None], y[None]))
                for x, y in zip(coarse, heights, strict=True)
            ]
            found = bonus - norms.actions(model, sites, nodes).real.reshape(-1, count)
            top = found.max(axis=0)
            return top + jnp.log(jnp.exp(found - top[None]).sum(axis=0))

        moves = np.concatenate([np.zeros((1, variables)), np.eye(variables), -np.eye(variables)])
        moves = moves.astype(real_dtype()) * self.width[None]
        level, up, down = jnp.split(jax.vmap(spread)(moves[..., None]), [1, 1 + variables])
        vertex = (down - up) / (2 * jnp.maximum(up + down - 2 * level, 1e-4))
        most = 3 if self.grid.periodic else 12
        vertex = jnp.clip(jnp.nan_to_num(vertex), -most, most)
        # A parabola overshoots where the potential is steep, and the weight then leaves the grid.
        tries = jnp.stack([vertex, vertex * jnp.exp(-0.3 * jnp.log(1 + vertex**2))])
        tries *= self.width[None, :, None]
        at = np.indices((len(coarse[0]),) * variables).reshape(variables, -1, 1)
        ends = np.any(at % (len(coarse[0]) - 1) == 0, axis=0) * (not self.grid.periodic)
        whole, part = jax.vmap(lambda one: spread(one, (20 * ends).astype(real_dtype())))(tries)
        chosen = jnp.where((whole < part)[None], tries[0], tries[1])
        return jnp.where(jnp.fmin(whole, part)[None] < level, chosen, 0)

    def measure(self, model: Model, sites: Sites, chances: Array) -> Measured:
        """`chances` has a row for each variable, and `flows.UNIFORMS` more."""
        grid, variables = self.grid, len(self.width)
        aside, heights = materialised((chances[:variables], self._heights(model, sites)))
        nodes = [
            jax.lax.complex(x, jnp.broadcast_to(y, x.shape))
            for x, y in zip(grid.nodes(aside), heights, strict=True)
        ]
        real, imag, level = norms.weights_of(norms.actions(model, sites, nodes))
        axes, unit = tuple(range(variables)), jnp.log(grid.step).sum() - level
        radius = jnp.min(_RADIUS * self.width / grid.step)
        drawn = flows.draw(real, imag, radius, grid.periodic, chances[variables:])
        first = jnp.stack([x[0] for x in nodes])
        point, other = ((first + scaled(at, grid.step[:, None])).T for at in drawn[:2])
        ends = [
            jnp.moveaxis(abs(part), axis, 0)[end].reshape(-1, len(level)).sum(axis=0)
            for part in (real, imag)
            for axis in axes
            for end in (0, -1)
        ]
        tail = jnp.log(sum(ends) * (not grid.periodic)) + unit
        norm = log(jax.lax.complex(real.sum(axes), imag.sum(axes))) + unit
        return Measured(norm, point, other, drawn.excess, tail)


def at_rest(model: Model, division: Division, values: Any) -> tuple[Array, Array]:
    """A mask of the integrated variables, and the flat field with those at their rest value."""
    chosen = jnp.asarray(division.slots) < len(division.integrated)
    if model.components:
        chosen = chosen[:, None] & (np.arange(model.width) < MOST_VARIABLES)[None]
    rest = jnp.broadcast_to(norms.resting(model), values.shape)
    return chosen, jnp.where(chosen, rest, values)


def _trials(model: Model, division: Division, grid: Grid, shape: Profile, far: float) -> Sites:
    """Some integrated sites, among aligned and scattered neighbours up to `far` widths out."""
    rng, size = np.random.default_rng(0), model.field_shape
    patterns: list[Any] = [np.ones(size), checker(model), *rng.uniform(-1, 1, (2, *size))]
    centre, width = (jnp.broadcast_to(one, size) for one in (shape.mean, shape.deviation))
    fields = [centre + sign * far * width * one for one in patterns for sign in (1, -1)]
    if shape.wells is not None:
        for chance, point in zip(shape.wells.chances, shape.wells.points, strict=True):
            inside = field_at(model, point)
            fields.append(jnp.where(chance > 0, inside + (fields[0] - centre) / 2, centre))
    some = np.linspace(0, len(division.integrated) - 1, _TRIAL_SITES).astype(int)
    few = division._replace(integrated=division.integrated[some], beside=division.beside[:, some])

    def sites(field: Array) -> Sites:
        return integrated_sites(few, at_rest(model, division, model.flattened(field))[1])

    found = jax.vmap(sites)(jnp.stack(fields))
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), found)


def _grid(model: Model, shape: Profile, count: int) -> Grid:
    ends = [shape.grid(c, 1, model.domain, np.arange(2)) for c in range(model.width)]
    lower, upper = jnp.stack(ends[:MOST_VARIABLES], axis=1).astype(real_dtype())
    return Grid(lower, upper - lower, count, model.domain.periodic)


@interpreted
@standard()
def _errors(model: Model, division: Division, shape: Profile) -> Array:
    """Of a rule with each number of nodes, along each variable, against a far finer one."""
    grid = _grid(model, shape, _FINEST)
    sites, errors = _trials(model, division, grid, shape, 1.5), []
    for axis, x in enumerate(grid.nodes()):
        others = [
            jnp.ravel(shape.mean + 0.6 * shape.deviation)[c][None] for c in range(len(grid.span))
        ]
        found = norms.actions(model, sites, [*others[:axis], x, *others[axis + 1 :]])
        found = found.reshape(_FINEST, -1)
        weights = jnp.exp(found.real.min(axis=0, keepdims=True) - found)
        weights /= abs(weights).mean(axis=0, keepdims=True)
        rules = (weights.reshape(count, _FINEST // count, -1).mean(axis=0) for count in _COUNTS)
        errors.append([jnp.nanmean(abs(one - one.mean(axis=0, keepdims=True))) for one in rules])
    return jnp.array(errors).max(axis=0)


@interpreted
@standard()
def _parts(model: Model, division: Division, shape: Profile) -> tuple[Grid, Any, Array]:
    grid = _grid(model, shape, 1)
    width = jnp.ravel(shape.deviation)[:MOST_VARIABLES].astype(real_dtype())
    width = jnp.full_like(width, 0.7) if grid.periodic else width
    if not norms.has_table(model):
        return grid, None, width
    return grid, norms.build_table(model, grid, _trials(model, division, grid, shape, 3.0)), width


def integral(model: Model, division: Division, shape: Profile, nodes: int | None) -> Integral:
    """With the fewest nodes that resolve the conditionals; if the couplings are traced, many."""
    model = jax.lax.stop_gradient(model.straight)
    single = model.width == 1
    if nodes is None:
        errors, most = known(_errors(model, division, shape)), _COUNTS[-1] if single else 48
        enough = (
            []
            if errors is None
            else [n for n, e in zip(_COUNTS, errors, strict=True) if e < _TOLERANCE]
        )
        nodes = (48 if single else 24) if errors is None else min([*enough, most])
    grid, table, width = _parts(model, division, shape)
    grid = dataclasses.replace(grid, count=nodes)
    return Integral(grid, table or norms.Quadrature(grid), width)

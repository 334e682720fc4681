"""A pass through the links that updates each by SU(2) subgroups, after Cabibbo and Marinari.

A link goes from U to a·U, where a acts on two rows as a unit quaternion q. The inverse of a is its
adjugate, which is linear in q. So whatever is linear in the link and its inverse is linear in q.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jchb._arrays import as_complex, materialised, on_device, pytree, real_dtype, static, take
from jchb._arrays import sums as sums_of
from jchb._elementary import times_i
from jchb._loops import rejoined, repeated, split
from jchb._types import Offset, PyTree
from jchb.actions.groups import layout
from jchb.actions.groups.expressions import Expression
from jchb.actions.groups.loops import Block, Constants
from jchb.actions.groups.model import GroupModel
from jchb.actions.groups.surroundings import Surroundings
from jchb.lattice import colouring, neighbour_table
from jchb.representations import quaternions
from jchb.representations.quaternions import Quaternion
from jchb.spaces import algebra


@pytree
class Stages:
    """Blocks of links that do not feel each other. Their factors have the same powers."""

    components: tuple[int, ...] = static()
    offsets: tuple[Offset, ...] = static()  # that their loops read; the origin is the first
    which: Array  # (stages,): the position in `components` of each stage's links
    columns: Array  # (stages, offsets, size), as a `Block` has them; a short stage repeats a site
    counts: Array  # (stages,): how many sites are not repeats


def _colours(model: GroupModel, one: Surroundings) -> list[np.ndarray]:
    others = {x.offset for x in one.action.letters if x.component == one.link.component}
    colours = colouring(model.shape, sorted(others - {one.link.offset})).ravel()
    return [np.flatnonzero(colours == colour) for colour in range(colours.max() + 1)]


def _stages(model: GroupModel, each: Sequence[Surroundings]) -> Stages:
    colours = [(n, sites) for n, one in enumerate(each) for sites in _colours(model, one)]
    size = layout.block_size(max(len(sites) for _, sites in colours))
    blocks = [(n, own[at : at + size]) for n, own in colours for at in range(0, len(own), size)]
    sites = np.array([np.pad(own, (0, size - len(own)), "edge") for _, own in blocks])
    origin = each[0].link.offset
    read = {letter.offset for one in each for letter in one.action.letters}
    offsets = model.offsets if model.function.places else (origin, *sorted(read - {origin}))
    arrays = (
        np.array([n for n, _ in blocks], np.int32),
        neighbour_table(model.shape, offsets)[:, sites].swapaxes(0, 1).astype(np.uint32),
        np.array([len(own) for _, own in blocks], np.uint32),
    )
    return Stages(tuple(one.link.component for one in each), offsets, *on_device(arrays))  # type: ignore[arg-type]


def stages_of(model: GroupModel) -> tuple[Stages, ...]:
    alike: dict[tuple[Expression, ...], list[Surroundings]] = {}
    for one in model.surroundings:
        alike.setdefault(one.powers, []).append(one)
    return tuple(_stages(model, each) for each in alike.values())


class Factor(NamedTuple):
    """uⁿ in a link's conditional. As the link changes, u gains q·slope − slope[0]."""

    value: Array
    slope: Quaternion
    power: Array

    def after(self, q: Quaternion) -> Array:
        return self.value + quaternions.dot(q, self.slope) - self.slope[0]


class Conditional(NamedTuple):
    """exp(q·source)·Π factors, for a block of links; now q = 1."""

    source: Quaternion
    factors: list[Factor]
    links: Array  # their numbers, which the random numbers go by
    subgroup: Array


# Gives the q of each link, and a row for each thing that it counts.
Update = Callable[[Conditional], tuple[Quaternion, Array]]


class _Sums(NamedTuple):
    """The A and B of `surroundings.py`. Those of the linear part, and of each factor, follow the
    link itself and its inverse along the third axis: an update changes them all alike."""

    ahead: Array
    behind: Array
    values: list[Array]  # of the factors


def _summed(one: Surroundings, constants: Constants, block: Block) -> tuple[_Sums, list[Array]]:
    """And the powers of the factors."""
    functions = (one.linear, *one.factors)
    loops = one.loops(block, constants, *functions)
    both = []
    for behind in (False, True):
        link = block.read([one.link._replace(inverted=behind)])[:, :, 0]
        each = (loops.combined(one.shares(function, behind)) for function in functions)
        both.append(algebra.stacked([link, *each], 2))
    values = list(map(loops.at_each_site, one.factors))
    powers = [as_complex(loops.value(power)) for power in one.powers]
    return _Sums(both[0], both[1], values), powers


def _slopes(sums: _Sums, i: Array, j: Array) -> list[Array]:
    """The w of tr(a·A) + tr(B·a⁻¹) = q·w + a constant, for the subgroup of the rows i and j."""

    def entries(batch: Array) -> list[Array]:
        def row(batch: Array, number: Array) -> Array:
            return jax.lax.dynamic_index_in_dim(batch, number, keepdims=False)

        return [row(row(batch, m), n)[1:] for m in (i, j) for n in (i, j)]

    ahead, behind = entries(sums.ahead), entries(sums.behind)
    ii, ij, ji, jj = map(jnp.subtract, ahead, behind)
    scalar = ahead[0] + ahead[3] + behind[0] + behind[3]
    return materialised([scalar, times_i(ij + ji), ji - ij, times_i(ii - jj)])


def _embedded(q: Quaternion, i: Array, j: Array, size: int) -> Array:
    """(N, N, 1, links)"""
    rows, columns = np.indices((size, size, 1, 1), np.uint32)[:2]
    q0, q1, q2, q3 = (as_complex(one)[None, None, None] for one in q)
    found = algebra.identity(size, 1, 1)
    entries = q0 + times_i(q3), times_i(q1) + q2, times_i(q1) - q2, q0 - times_i(q3)
    for (row, column), entry in zip(itertools.product((i, j), repeat=2), entries, strict=True):
        found = jnp.where((rows == row) & (columns == column), entry, found)
    return materialised(found)


def _through_subgroups(
    update: Update, sums: _Sums, powers: list[Array], links: Array, tallies: Array
) -> tuple[_Sums, Array]:
    size = len(sums.ahead)
    pairs = jnp.array(list(itertools.combinations(range(size), 2)), jnp.uint32)

    def one_subgroup(subgroup: Array, carried: tuple[_Sums, Array]) -> tuple[_Sums, Array]:
        sums, tallies = carried
        i, j = pairs[subgroup]
        linear, *slopes = zip(*_slopes(sums, i, j), strict=True)
        factors = list(map(Factor, sums.values, slopes, powers))
        q, counted = update(Conditional([-one for one in linear], factors, links, subgroup))
        q = materialised(list(q))
        ahead = algebra.product(_embedded(q, i, j, size), sums.ahead)
        behind = algebra.product(sums.behind, _embedded([q[0], *(-x for x in q[1:])], i, j, size))
        return _Sums(ahead, behind, [one.after(q) for one in factors]), tallies + counted

    return repeated(len(pairs), one_subgroup, (sums, tallies))


def _stored(pool: Array, slots: Array, values: Array) -> Array:
    parts = (
        part(pool).at[:, :, slots].set(part(values), mode="promise_in_bounds")
        for part in (jnp.real, jnp.imag)
    )
    return jax.lax.complex(*parts)


def one_pass(
    model: GroupModel,
    plan: Sequence[Stages],
    update: Update,
    counted: int,
    links: Array,
) -> tuple[Array, Array]:
    """Update every link once in each subgroup. Also returned are the means of what was counted.

    Args:
        counted: the number of things that the update counts.
    """
    constants = model.constants
    surroundings = model.surroundings
    count = model.components * model.volume

    def stage(stages: Stages, number: Array, carried: tuple[Array, Array]) -> tuple[Array, Array]:
        def summed(component: int, pool: PyTree, columns: Array) -> PyTree:
            block = Block(rejoined(pool), model.volume, stages.offsets, columns)
            return split(_summed(surroundings[component], constants, block))

        pool, totals = carried
        which, columns, own = (one[number] for one in (stages.which, stages.columns, stages.counts))
        sites = columns[0]
        branches = [functools.partial(summed, component) for component in stages.components]
        sums, powers = rejoined(jax.lax.switch(which, branches, split(pool), columns))
        slots = sites + take(np.array(stages.components, np.uint32), which) * jnp.uint32(
            model.volume
        )
        nothing = jnp.zeros((counted, len(sites)), real_dtype())
        sums, tallies = _through_subgroups(update, sums, powers, slots, nothing)
        pool = _stored(pool, slots, sums.ahead[:, :, 0])
        pool = _stored(pool, slots + jnp.uint32(count), sums.behind[:, :, 0])
        counts = jnp.arange(len(sites), dtype=jnp.uint32) < own
        return pool, totals + jnp.stack(sums_of(list(tallies * counts[None])))

    carried = layout.pool_of(links), jnp.zeros(counted, real_dtype())
    for stages in plan:
        carried = repeated(len(stages.which), functools.partial(stage, stages), carried)
    pool, totals = carried
    updates = count * model.size * (model.size - 1) // 2
    return pool[:, :, :count].reshape(links.shape), totals / updates

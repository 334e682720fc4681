"""Two ways for a sweep to hold a field and reach a site's neighbours: gathers, or slices.

Both number the sites stage by stage, so a sweep makes the same draws in either.
"""

import functools
import math
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jchb._arrays import materialised, on_device, pytree, static, sums, take
from jchb._random import per_chain, site_words
from jchb.models.base import Model, total
from jchb.samplers.schedules import Plan

Parts = tuple[Array, Array]  # real and imaginary


class Stages(Protocol):
    """What a sweep does with the sites of one stage; see `sweep.Sweep`."""

    @property
    def model(self) -> Model: ...

    def locate(self, component: int, sites: Array, around: list[Array]) -> Any: ...

    def redraw(self, sites: Parts, around: list[Array], words: Any, located: Any = None) -> Any: ...


def _parts(values: Array) -> Parts:
    return values.real, values.imag


@pytree
class Gathers:
    """For any lattice, stencil and order. A sweep sorts the field into slots, and back."""

    plan: Plan

    def enter(self, sweep: Stages, flat: Array) -> Array:
        return flat

    def sweep(self, sweep: Stages, words: Array, flat: Array) -> tuple[Array, list[Array]]:
        (stages, size), width = self.plan.sites.shape, sweep.model.width

        def stage(values: Array, inputs: Any) -> tuple[Array, Array]:
            first, neighbours, count, noise = inputs
            where = {"start_index": first, "axis": 0, "allow_negative_indices": False}
            sites = jax.lax.dynamic_slice_in_dim(values, slice_size=size, **where)
            around = [take(values, row) for row in neighbours]
            new, outcomes = sweep.redraw(_parts(sites), around, noise)
            values = jax.lax.dynamic_update_slice_in_dim(values, jax.lax.complex(*new), **where)
            filled = jnp.arange(size, dtype=jnp.int32) < count
            return values, jnp.where(filled[None], outcomes, 0)

        numbers = jax.lax.iota(jnp.uint32, stages * width * size).reshape(stages, width, size)
        firsts = size * jnp.arange(stages, dtype=jnp.int32)
        inputs = firsts, self.plan.neighbours, self.plan.counts, site_words(words, numbers)
        values = take(flat, per_chain(self.plan.sites.ravel(), words))
        values, outcomes = jax.lax.scan(stage, values, inputs)
        return take(values, per_chain(self.plan.slots, words)), [outcomes]

    def leave(self, flat: Array) -> Array:
        return flat

    def means(self, flat: Array) -> None:
        return None


class Surroundings(NamedTuple):
    """Of the sites of one colour: their neighbours, and where that puts them in a table."""

    around: list[Parts]
    located: Any


class Split(NamedTuple):
    colours: tuple[Parts, Parts]  # each `wrapped`
    # Of a model that `pools`: one sum over neighbours serves an update and the measurement.
    next_up: Surroundings | None
    means: dict[str, Array] | None


@pytree
class Slices:
    """For a checkerboard. It carries a `Split` field, on which everything vectorises.

    Sites 2k and 2k + 1 differ in colour, so each colour has one at position k. For each colour and
    offset, the neighbour of k is at k + shifts[choices[k]], cyclically.
    """

    shifts: tuple[tuple[tuple[int, ...], ...], ...] = static()
    choices: tuple[tuple[Array, ...], ...]
    swapped: Array  # where the first colour has site 2k + 1

    @property
    def margin(self) -> int:
        return max(abs(shift) for colour in self.shifts for row in colour for shift in row)

    def wrapped(self, values: Array) -> Array:
        """One colour's values, continued cyclically by the margin at both ends."""
        ends = values[len(values) - self.margin :], values[: self.margin]
        # Without the barrier, XLA builds a separate array for each slice that is taken.
        return jax.lax.optimization_barrier(jnp.concatenate([ends[0], values, ends[1]]))

    def shifted(self, wrapped: Array, shift: int = 0) -> Array:
        return wrapped[self.margin + shift : len(wrapped) - self.margin + shift]

    def neighbours(self, colour: int, other: Array) -> list[Array]:
        """Those of the sites of `colour`, from the `wrapped` values of the other colour."""
        found = []
        for shifts, choice in zip(self.shifts[colour], self.choices[colour], strict=True):
            value, *rest = (self.shifted(other, shift) for shift in shifts)
            for number, candidate in enumerate(rest, 1):
                value = _chosen(choice == number, candidate, value)
            found.append(value)
        return found

    def ordered(self, first: Array, second: Array) -> Parts:
        """From the even and the odd sites to the two colours, and back."""
        return _chosen(self.swapped, second, first), _chosen(self.swapped, first, second)

    def _sites(self, colour: Parts) -> Array:
        return jax.lax.complex(*map(self.shifted, colour))

    @jax.jit(static_argnames="colour")
    def _surroundings(self, sweep: Stages, colour: int, own: Parts, other: Parts) -> Surroundings:
        real, imag = (self.neighbours(colour, part) for part in other)
        pools = sweep.model.pools
        around = [(total(real), total(imag))] if pools else list(zip(real, imag, strict=True))
        located = sweep.locate(0, self._sites(own), [jax.lax.complex(*pair) for pair in around])
        found = Surroundings(around, located)
        return materialised(found) if pools else found._replace(located=materialised(located))

    @jax.jit
    def _redrawn(
        self, sweep: Stages, colour: Any, words: Array, own: Parts, at: Surroundings
    ) -> Any:
        old, width = jax.tree.map(self.shifted, own), sweep.model.width
        count = width * len(old[0])
        numbers = jnp.uint32(colour * count) + jax.lax.iota(jnp.uint32, count)
        noise = [word.reshape(width, -1) for word in site_words(words, numbers)]
        around = [jax.lax.complex(*pair) for pair in at.around]
        new, outcomes = sweep.redraw(old, around, noise, at.located)
        return jax.tree.map(self.wrapped, materialised(new)), outcomes

    @jax.jit
    def _split(self, sweep: Stages, first: Parts, second: Parts, last: Surroundings) -> Split:
        if not sweep.model.pools:
            return Split((first, second), None, None)
        next_up = self._surroundings(sweep, 0, first, second)
        sites = jax.tree.map(self.shifted, (first, second))
        means = _means(sweep.model, sites, (*next_up.around, *last.around))
        return Split((first, second), next_up, means)

    def enter(self, sweep: Stages, flat: Array) -> Split:
        first, second = map(_parts, self.ordered(flat[0::2], flat[1::2]))
        first, second = jax.tree.map(self.wrapped, materialised((first, second)))
        return self._split(sweep, first, second, self._surroundings(sweep, 1, second, first))

    def sweep(self, sweep: Stages, words: Array, split: Split) -> tuple[Split, list[Array]]:
        first, second = split.colours
        next_up = split.next_up or self._surroundings(sweep, 0, first, second)
        first, outcomes = self._redrawn(sweep, 0, words, first, next_up)
        last = self._surroundings(sweep, 1, second, first)
        second, more = self._redrawn(sweep, 1, words, second, last)
        return self._split(sweep, first, second, last), [outcomes, more]

    def leave(self, split: Split) -> Array:
        return jnp.stack(self.ordered(*map(self._sites, split.colours)), axis=1)

    def means(self, split: Split) -> dict[str, Array] | None:
        return split.means


def _chosen(where: Array, first: Array, second: Array) -> Array:
    return jnp.where(where.reshape(-1, *[1] * (first.ndim - 1)), first, second)


def _means(model: Model, sites: tuple[Parts, ...], arounds: tuple[Parts, ...]) -> dict[str, Array]:
    """XLA does not vectorise a sum along an array, so first add up pieces side by side."""
    cut = functools.partial(jnp.split, indices_or_sections=math.gcd(len(sites[0][0]), 4))

    def pieces(colours: tuple[Parts, ...]) -> list[Array]:
        return [z for real, imag in colours for z in map(jax.lax.complex, cut(real), cut(imag))]

    terms = [
        model.site_observables(site, [around])
        for site, around in zip(pieces(sites), pieces(arounds), strict=True)
    ]
    folded = materialised([total([term[name] for term in terms]) for name in terms[0]])
    return {name: sum_ / model.volume for name, sum_ in zip(terms[0], sums(folded), strict=True)}


def slices_for(plan: Plan, pools: bool) -> Slices | None:
    """None unless the plan is a checkerboard."""
    sites = np.asarray(plan.sites)
    stages, size = sites.shape
    if stages != 2 or not plan.neighbours.size or np.any(sites // 2 != np.arange(size)):
        return None
    distances = (np.asarray(plan.neighbours) - np.arange(size) + size // 2) % size
    if pools:  # along the last axis one neighbour is at k itself: put first, it needs no choice
        last = distances[:, -2:]
        last[:] = np.where(last[:, 1:] == size // 2, last[:, ::-1], last)
    found = [[np.flatnonzero(np.bincount(row)) for row in colour] for colour in distances]
    if max(len(row) for colour in found for row in colour) > 4:
        return None
    shifts = tuple(tuple(tuple((row - size // 2).tolist()) for row in colour) for colour in found)
    choices = tuple(
        tuple(np.searchsorted(*pair).astype(np.int8) for pair in zip(*colour, strict=True))
        for colour in zip(found, distances, strict=True)
    )
    return on_device(Slices(shifts, choices, sites[0] % 2 == 1))

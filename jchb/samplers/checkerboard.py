"""The table's sweep of a hopping model on a checkerboard, laid out so that all of it vectorises.

It makes the same draws as `sweep`. The field is split by colour, and into real and imaginary parts.
Sites 2k and 2k + 1 differ in colour, so each colour has one at position k, and a neighbour is at
one of at most four distances from k: slices take the place of gathers. Each sum over neighbours
serves both an update and the measurement.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jchb._arrays import complex_dtype, materialised, on_device, pytree, static, sums
from jchb._random import key_words, site_words
from jchb.models.base import total
from jchb.models.scalar import Hopping
from jchb.samplers.base import Info, Snapshot, State, unit_weight
from jchb.samplers.schedules import Plan
from jchb.samplers.sweep import count_outcomes, moves, noise_from
from jchb.samplers.tabulated import TableUpdate

Parts = tuple[Array, Array]


@pytree
class Board:
    """For each colour and offset, the neighbour of k is at k + shifts[choices[k]], cyclically."""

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

    def neighbour_sum(self, colour: int, other: Array) -> Array:
        """φ̂ at the sites of `colour`, from the `wrapped` values of the other colour."""
        neighbours = []
        for shifts, choice in zip(self.shifts[colour], self.choices[colour], strict=True):
            value, *rest = (self.shifted(other, shift) for shift in shifts)
            for number, candidate in enumerate(rest, 1):
                value = jnp.where(choice == number, candidate, value)
            neighbours.append(value)
        return total(neighbours)

    def ordered(self, first: Array, second: Array) -> Parts:
        """From the even and the odd sites to the two colours, and back."""
        return jnp.where(self.swapped, second, first), jnp.where(self.swapped, first, second)


def board_for(plan: Plan) -> Board | None:
    """None unless the plan is a checkerboard."""
    sites = np.asarray(plan.sites)
    stages, size = sites.shape
    if stages != 2 or np.any(sites // 2 != np.arange(size)):
        return None
    distances = (np.asarray(plan.neighbours) - np.arange(size) + size // 2) % size
    # Along the last axis one neighbour is always at k itself. Put it first: it needs no choice.
    last = distances[:, -2:]
    last[:] = np.where(last[:, 1:] == size // 2, last[:, ::-1], last)
    found = [[np.flatnonzero(np.bincount(row)) for row in colour] for colour in distances]
    shifts = tuple(tuple(tuple((row - size // 2).tolist()) for row in colour) for colour in found)
    choices = tuple(
        tuple(np.searchsorted(*pair).astype(np.int8) for pair in zip(*colour, strict=True))
        for colour in zip(found, distances, strict=True)
    )
    return on_device(Board(shifts, choices, sites[0] % 2 == 1))


class Surroundings(NamedTuple):
    """φ̂ at the sites of one colour, and where in the table that puts their conditionals."""

    around: Parts
    position: Parts


class Split(NamedTuple):
    colours: tuple[Parts, Parts]  # each `wrapped`
    next_up: Surroundings  # of the first colour
    means: dict[str, Array]  # of the model's `site_observables`


@pytree
class Checkerboard:
    """A `Stepper` that carries a `Split` field."""

    model: Hopping
    update: TableUpdate
    board: Board
    probability: Array

    @jax.jit(static_argnames="colour")
    def _surroundings(self, colour: int, other: Parts) -> Surroundings:
        real, imag = (self.board.neighbour_sum(colour, part) for part in other)
        source = self.model.beta * jax.lax.complex(real, imag)
        return materialised(Surroundings((real, imag), self.update.position(0, source)))

    @jax.jit
    def _redrawn(self, colour: Any, key: Array, old: Parts, at: Parts) -> tuple[Parts, Array]:
        old, size = jax.tree.map(self.board.shifted, old), len(at[0])
        numbers = jnp.uint32(colour * size) + jax.lax.iota(jnp.uint32, size)
        high, low = site_words(key_words(key), numbers)
        draw = self.update.draw(0, jax.lax.complex(*old), at, noise_from(high, low))
        moved = moves(draw, low, self.probability)
        new = jnp.where(moved, draw.value.real, old[0]), jnp.where(moved, draw.value.imag, old[1])
        return jax.tree.map(self.board.wrapped, materialised(new)), draw.outcome

    def _means(self, sites: tuple[Parts, ...], arounds: tuple[Parts, ...]) -> dict[str, Array]:
        """XLA does not vectorise a sum along an array, so first add up pieces side by side."""
        pieces = math.gcd(len(sites[0][0]), 4)

        def cut(colours: tuple[Parts, ...]) -> list[Array]:
            parts = ([jnp.split(part, pieces) for part in colour] for colour in colours)
            return [value for real, imag in parts for value in map(jax.lax.complex, real, imag)]

        terms = [
            self.model.site_observables(site, [around])
            for site, around in zip(cut(sites), cut(arounds), strict=True)
        ]
        folded = materialised([total([term[name] for term in terms]) for name in terms[0]])
        return {n: sum_ / self.model.volume for n, sum_ in zip(terms[0], sums(folded), strict=True)}

    @jax.jit
    def _split(self, first: Parts, second: Parts, last: Surroundings) -> Split:
        next_up = self._surroundings(0, second)
        sites = jax.tree.map(self.board.shifted, (first, second))
        means = self._means(sites, (next_up.around, last.around))
        return Split((first, second), next_up, means)

    def enter(self, state: State) -> Split:
        pairs = self.model.flattened(state.field).astype(complex_dtype()).reshape(-1, 2)
        first, second = ((z.real, z.imag) for z in self.board.ordered(pairs[:, 0], pairs[:, 1]))
        first, second = jax.tree.map(self.board.wrapped, materialised((first, second)))
        return self._split(first, second, self._surroundings(1, first))

    @jax.jit
    def step(self, key: Array, split: Split) -> tuple[Split, Info]:
        first, outcomes = self._redrawn(0, key, split.colours[0], split.next_up.position)
        last = self._surroundings(1, first)
        second, more = self._redrawn(1, key, split.colours[1], last.position)
        counters = count_outcomes([outcomes, more], self.model.volume)
        return self._split(first, second, last), Info(unit_weight(), counters, {})

    @jax.jit
    def leave(self, split: Split) -> State:
        colours = jax.tree.map(self.board.shifted, split.colours)
        pairs = self.board.ordered(*(jax.lax.complex(*colour) for colour in colours))
        return State(jnp.stack(pairs, axis=-1).reshape(self.model.shape))

    def snapshot(self, split: Split) -> Snapshot:
        return Snapshot(self.leave(split).field, split.means)

"""Draw from one of many discrete distributions in constant time: Walker's alias method."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from jchb._arrays import T, materialised, pytree, take
from jchb.samplers.sweep import Draw, Outcome

Arrays = dict[str, np.ndarray]
Memo = Callable[[str, Callable[[], Arrays]], Arrays]
"""`memo(name, build)` returns `build()`, perhaps from a cache. The name fixes the content."""


def _slot_width(slots: int) -> int:
    return -(-(2**32) // slots)


def alias_table(points: np.ndarray, weights: np.ndarray, softened: np.ndarray) -> Arrays:
    """The fields of `Cells`, for a distribution a row. A row of NaN weights is unrepresentable.

    Each slot of a 32-bit word's range is shared by two atoms, and the cut says where.
    """
    rows, slots = weights.shape
    empty = np.isnan(weights).any(axis=1)
    weights = np.where(empty[:, None], 1.0, weights)
    order = np.argsort(weights, axis=1)
    points, mass = (np.take_along_axis(array, order, axis=1) for array in (points, weights))
    mass = mass * (slots / mass.sum(axis=1, keepdims=True))
    partner = np.tile(np.arange(slots), (rows, 1))
    each, light, heavy = np.arange(rows), np.zeros(rows, int), np.full(rows, slots - 1)
    for _ in range(slots - 1):
        # The heaviest atom tops up the lightest slot, until it has become light itself.
        spent = mass[each, heavy] < 1
        filled = np.where(spent, heavy, light)
        light, heavy = light + ~spent, heavy - spent
        partner[each, filled] = heavy
        mass[each, heavy] -= 1 - mass[each, filled]
    cuts = np.round((np.arange(slots)[None, :] + np.clip(mass, 0, 1)) * _slot_width(slots))
    atoms = np.stack([points, np.take_along_axis(points, partner, axis=1)], axis=-1)
    return {
        "cuts": np.minimum(cuts, 2**32 - 1).astype(np.uint32),
        "atoms": np.where(empty[:, None, None], 0, atoms),
        "outcomes": np.where(empty, Outcome.UNREPRESENTABLE, softened * Outcome.SOFTENED).astype(
            np.int32
        ),
    }


def with_border(table: Arrays, axes: int) -> Arrays:
    """Surround the first `axes` axes with cells that mark the outside."""
    return {
        name: np.pad(
            array,
            [(1, 1)] * axes + [(0, 0)] * (array.ndim - axes),
            constant_values=Outcome.OUTSIDE if name == "outcomes" else 0,
        )
        for name, array in table.items()
    }


@pytree
class Cells:
    """A distribution for each cell of a grid."""

    cuts: Array  # (*grid, slots)
    atoms: Array  # (*grid, slots, 2)
    outcomes: Array  # (*grid,)

    def draw(self, cell: Array, word: Array) -> Draw:
        """An atom of the cell with that flat number."""
        cell, slots = self.materialised(cell), self.cuts.shape[-1]
        slot = cell * slots + (word // jnp.uint32(_slot_width(slots))).astype(jnp.int32)
        atom = take(self.atoms.ravel(), 2 * slot + (word >= take(self.cuts.ravel(), slot)))
        return Draw(atom, take(self.outcomes.ravel(), cell))

    def distribution(self, cell: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
        """The points and the probabilities with which one cell is drawn from."""
        cuts = np.asarray(self.cuts)[cell].astype(np.int64)
        edges = np.minimum(np.arange(len(cuts) + 1) * _slot_width(len(cuts)), 2**32)
        shares = np.stack([cuts - edges[:-1], edges[1:] - cuts], axis=-1) / 2**32
        return np.asarray(self.atoms)[cell].ravel(), shares.ravel()

    def materialised(self, value: T) -> T:
        return materialised(value, self.outcomes.ravel()[0] >= 0)


def dithered(position: Array, bits: Array, cells: int) -> Array:
    """Round a position to a cell after adding triangular noise made of the low 13 `bits`.

    The offset has mean zero, and a variance that does not depend on the position. Done to both
    parts of a complex number it has E[δ] = E[δ²] = 0, so holomorphic functions of that number are
    right to third order in the step. Positions beyond the ends go to the end cells.
    """
    fine = jnp.clip(position * 1024 + 0.5, -2048, (cells + 1) * 1024).astype(jnp.int32)
    noise = ((bits & 1023) + ((bits >> 3) & 0b1110000000)).astype(jnp.int32) - 448
    return jnp.clip((fine + noise) >> 10, 0, cells - 1)

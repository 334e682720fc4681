"""Periodic hypercubic lattices: neighbours, and ways to sort sites into independent stages.

Sites are numbered in C order. An offset is a tuple with a step for each axis.
"""

import functools
import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from jchb._limits import require_countable, require_memory
from jchb._types import Offset, Shape

__all__ = ["colouring", "nearest", "neighbour_sum", "neighbour_table", "wavefronts"]


def nearest(ndim: int) -> tuple[Offset, ...]:
    """The 2d nearest neighbours: forward along axis 0, backward along it, then the next axis.

    Args:
        ndim: the number d of dimensions.

    Returns:
        The offsets, each a tuple of d whole numbers.
    """
    return tuple(
        tuple(step * (axis == other) for other in range(ndim))
        for axis in range(ndim)
        for step in (1, -1)
    )


def _shifted(field: Array, offset: Offset) -> Array:
    return jnp.roll(field, tuple(-step for step in offset), tuple(range(len(offset))))


def rolled(field: Array, offsets: Sequence[Offset]) -> list[Array]:
    """For each offset, the values that lie there from each site, with the sites along one axis."""
    return [_shifted(field, o).reshape(-1, *field.shape[len(o) :]) for o in offsets]


def neighbour_sum(field: Array) -> Array:
    """φ̂: at each site, the sum of the field over its 2d nearest neighbours.

    An axis of length 2 has one neighbour on both sides, which is added twice.

    Args:
        field: an array whose axes are all those of a periodic lattice.

    Returns:
        An array of the same shape.
    """
    return functools.reduce(jnp.add, (_shifted(field, step) for step in nearest(field.ndim)))


def _require_room(shape: Shape, each: int) -> None:
    """For a table that takes `each` bytes a site to make."""
    require_memory(each * math.prod(shape), f"a lattice of shape {shape}", "Use a smaller one.")
    require_countable(math.prod(shape), "sites")


def neighbour_table(shape: Shape, offsets: Sequence[Offset]) -> np.ndarray:
    """The number of the site at each offset (rows) from each site (columns).

    Args:
        shape: the extents of a periodic lattice.
        offsets: the steps from a site to those that it is coupled to.

    Returns:
        Whole numbers, of the shape (offsets, sites). Sites are numbered as `ravel` does.
    """
    _require_room(shape, 4 + 8 * len(offsets))
    sites = np.arange(math.prod(shape), dtype=np.int32).reshape(shape)
    axes = tuple(range(len(shape)))
    moved = (np.roll(sites, [-step for step in one], axes) if shape else sites for one in offsets)
    rows = [one.ravel() for one in moved]
    return np.array(rows, np.int32).reshape(len(offsets), sites.size)


def _ring(length: int, reach: int, colours: int) -> np.ndarray | None:
    """Colours round a ring, counted from 0 in blocks, so that equal ones are out of reach."""
    blocks = -(-length // colours)
    if blocks > 1 and length // blocks <= reach:
        return None
    return np.concatenate([block - block[0] for block in np.array_split(np.arange(length), blocks)])


def colouring(shape: Shape, offsets: Sequence[Offset], least: int = 1) -> np.ndarray:
    """A colour for each site, such that no two sites an offset apart share one.

    Nearest neighbours on even extents get the checkerboard, and three colours otherwise. `least`
    asks for more: on a cube that it divides, the colour is then Σx mod `least`.

    Args:
        shape: the extents of a periodic lattice.
        offsets: the steps from a site to those that it is coupled to.
        least: the fewest colours to use.

    Returns:
        Whole numbers from 0, in an array of that shape.
    """
    _require_room(shape, 48)
    reaches = [max((abs(step[axis]) for step in offsets), default=0) for axis in range(len(shape))]
    diagonal = any(np.count_nonzero(offset) > 1 for offset in offsets)
    count = max(least, 1 + max(reaches, default=0))
    while any(_ring(n, reach, count) is None for n, reach in zip(shape, reaches, strict=True)):
        count += 1
    colours = np.zeros((), np.int64)
    for length, reach in zip(shape, reaches, strict=True):
        ring = _ring(length, reach, count)
        assert ring is not None
        # Along the axes it is enough that the sum differs; a diagonal step could cancel in it.
        colours = np.add.outer(colours * count if diagonal else colours, ring)
    return np.unique(colours if diagonal else colours % count, return_inverse=True)[1].reshape(
        shape
    )


def wavefronts(shape: Shape, offsets: Sequence[Offset]) -> np.ndarray:
    """Stages that are equivalent to visiting the sites one by one in lexicographic order.

    A site comes one stage after its latest earlier neighbour: Σx, for nearest neighbours.

    Args:
        shape: the extents of a periodic lattice.
        offsets: the steps from a site to those that it is coupled to.

    Returns:
        Each site's stage, counted from 0, in an array of that shape.
    """
    _require_room(shape, 8 + 8 * len(shape))
    if set(offsets) == set(nearest(len(shape))):
        return np.indices(shape).sum(axis=0)
    table = neighbour_table(shape, offsets)
    stages = np.zeros(table.shape[1], np.int64)
    for site, neighbours in enumerate(table.T):
        stages[site] = 1 + stages[neighbours[neighbours < site]].max(initial=-1)
    return stages.reshape(shape)

"""Loops of SU(N) links, for the actions and the observables of gauge theories.

Each function takes `links` in either of two forms:

- the `phi` of a local function, and then gives its value for the site x;
- a whole field of the shape (*lattice, d, N, N), and then gives the average over the sites.

Component μ of the site x is the link from x to x + μ̂. All of them are holomorphic.
"""

import functools
import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jchb._arrays import standard
from jchb._inputs import as_count
from jchb._text import brief
from jchb._types import AnyArray, Offset, Shape
from jchb.actions.stencil import Stencil, wrapped
from jchb.spaces.unitary import inverse

__all__ = ["plaquette", "polyakov_loop", "transporter", "wilson_loop"]

Links = Stencil | AnyArray
Path = Sequence[tuple[int, int]]


def _lattice(links: Links) -> Shape:
    value = links.here if isinstance(links, Stencil) else links
    if isinstance(value, dict):
        raise TypeError("with named kinds of field, pass the array of the links alone")
    shape = (*links.shape, *np.shape(value)) if isinstance(links, Stencil) else np.shape(value)
    if len(shape) < 4 or shape[-1] != shape[-2] or shape[-3] < len(shape) - 3:
        raise ValueError(
            "links must have a square matrix for each site and each axis, so the shape "
            f"(*lattice, d, N, N), and have {shape}"
        )
    return shape[:-3]


def _axis(axis: int, shape: Shape) -> int:
    return as_count(axis, "an axis", least=0, most=len(shape) - 1)


class _Step(NamedTuple):
    """A link of a path."""

    offset: Offset  # of the site that it belongs to
    axis: int
    backward: bool


def _steps(path: Path, shape: Shape) -> Iterator[_Step]:
    position = [0] * len(shape)
    most = max(shape) * len(shape)
    for given_axis, given_count in path:
        axis = _axis(given_axis, shape)
        count = as_count(given_count, "the steps of a piece", least=-most, most=most)
        for _ in range(abs(count)):
            position[axis] -= count < 0
            yield _Step(wrapped(position, shape), axis, count < 0)
            position[axis] += count > 0


def _link(links: Links, step: _Step) -> Array:
    if isinstance(links, Stencil):
        return jax.lax.index_in_dim(links(*step.offset), step.axis, keepdims=False)
    own = jnp.asarray(links)[..., step.axis, :, :]
    return jnp.roll(own, [-count for count in step.offset], range(len(step.offset)))


def _product(first: Array, second: Array) -> Array:
    """On a CPU this is ten times as quick as `@`, for many small matrices."""
    return jnp.sum(first[..., :, :, None] * second[..., None, :, :], axis=-2)


def _along(links: Links, paths: Sequence[Path]) -> Array:
    """The products along some paths, on a new first axis. All turn back at the same steps."""
    shape = _lattice(links)
    factors = []
    for steps in zip(*(_steps(path, shape) for path in paths), strict=True):
        stacked = jnp.stack([_link(links, step) for step in steps])
        factors.append(inverse(stacked) if steps[0].backward else stacked)
    return functools.reduce(_product, factors)


def _mean_trace(matrices: Array) -> Array:
    size = matrices.shape[-1]
    shares = np.eye(size, dtype=jnp.result_type(matrices, float)) * (size / matrices.size)
    return jnp.sum(matrices.reshape(-1, size, size) * shares[None])


@standard()
def transporter(links: Links, path: Path) -> Array:
    """The product of the links along a path from the site x; for a whole field, from each site.

    Args:
        links: `phi`, or a whole field.
        path: its straight pieces, each as (axis, steps). Negative steps go backward.

    Returns:
        A matrix, or an array of the shape (*lattice, N, N).

    Raises:
        ValueError: if the links or the path have another form.

    >>> links = np.broadcast_to(np.eye(2), (4, 4, 2, 2, 2))
    >>> transporter(links, [(0, 2), (1, -1)]).shape
    (4, 4, 2, 2)
    """
    if np.ndim(path) != 2 or np.shape(path)[1] != 2 or not np.any(np.asarray(path)[:, 1]):
        raise ValueError(f"a path is a list of (axis, steps) with some steps, not {brief(path)}")
    return _along(links, [path])[0]


@standard()
def wilson_loop(
    links: Links, width: int, height: int, *, plane: tuple[int, int] | None = None
) -> Array:
    """(tr W + tr W⁻¹)/2N, for the product W round a rectangle. On the real group that is Re tr W/N.

    Args:
        links: `phi`, or a whole field.
        width, height: its steps along the first and the second axis of the plane.
        plane: two axes. By default it is the average over all planes, each in both orders.

    Returns:
        One number.

    Raises:
        ValueError: on a lattice of one dimension, or for a side or a plane that it lacks.
    """
    shape = _lattice(links)
    width, height = (as_count(side, "a side of a loop") for side in (width, height))
    if len(shape) < 2:
        raise ValueError(f"a loop needs two dimensions or more, and the lattice is {shape}")
    pairs = itertools.combinations if width == height else itertools.permutations
    planes = list(pairs(range(len(shape)), 2))
    if plane is not None:
        if np.shape(plane) != (2,) or plane[0] == plane[1]:
            raise ValueError(f"a plane is two different axes, such as (0, 1), not {brief(plane)}")
        planes = [plane]
    loops = _along(links, [[(m, width), (n, height), (m, -width), (n, -height)] for m, n in planes])
    return 0.5 * (_mean_trace(loops) + _mean_trace(inverse(loops)))


def plaquette(links: Links) -> Array:
    """The `wilson_loop` of 1×1, averaged over all planes.

    Args:
        links: `phi`, or a whole field.

    Returns:
        One number.
    """
    return wilson_loop(links, 1, 1)


@standard()
def polyakov_loop(links: Links, *, axis: int = 0, backward: bool = False) -> Array:
    """tr P/N, for the product P of the links along a straight line round the lattice.

    Args:
        links: `phi`, or a whole field.
        axis: along which it winds.
        backward: whether to give tr P⁻¹/N, which on the real group is the complex conjugate.

    Returns:
        One number.
    """
    shape = _lattice(links)
    line = _along(links, [[(axis, shape[_axis(axis, shape)])]])
    return _mean_trace(inverse(line) if backward else line)

"""The self-consistent Gaussian of an action: Hartree's approximation, for a complex weight.

Its mean m and its covariance G solve ⟨∂S⟩ = 0 and G = ⟨∂²S⟩⁻¹, with both averages taken under that
Gaussian itself. Write its fields as z = m + H·ξ, with real unit noise ξ and H·Hᵀ = G. The drift of
ξ is g = Hᵀ·∂S, and by parts the two conditions are ⟨g⟩ = 0 and ⟨(g − ξ)·ξᵀ⟩ = 0. That needs only
forces, and for a Gaussian action it is free of noise.

Some modes are far from Gaussian. A condensate lies on a ring, and its curvature is 0 along that and
large across it: the mean says little. So G is also given narrowed, with the root mean square of
each mode's curvature in place of the mean. That is the kernel.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jchb._arrays import as_complex, complex_dtype, real_dtype, standard
from jchb._compiled import jit_with
from jchb._random import normal, threefry
from jchb._types import AnyArray, Index, Shape
from jchb.actions.sites import SiteModel
from jchb.samplers.kernels.operators import Cells, Operator, operator

# Draws come in opposite pairs. There are as many pairs as hold so many numbers, within limits, and
# some for each variable of a cell, without which its block is not determined.
_NUMBERS = 2**18
_FEWEST_PAIRS = 8
_MOST_PAIRS = 1024
_PAIRS_A_VARIABLE = 4
_BATCH = 2**15  # numbers that are worked on at once
_MOST_ITERATIONS = 150
_SETTLED = 0.03  # the largest relative mismatch in any direction
_USABLE = 0.5  # with a larger one, no Gaussian has been found
_LONGEST_STRIDE = 0.7
_POWER_ITERATIONS = 6


class Gaussian(NamedTuple):
    mean: Array  # a packed field
    root: Operator  # H
    narrowed: Operator  # a root of the narrowed covariance
    found: Array  # whether the iteration settled


class _Progress(NamedTuple):
    iterations: Array
    mean: Array
    blocks: Array  # of H
    stride: Array  # the share of its mismatch that a step takes away
    last: tuple[Array, Array]  # the mismatches of the step before
    worst: Array
    scatter: Array  # of the last `_Mismatch`


class _Mismatch(NamedTuple):
    slope: Array  # ⟨g⟩
    bend: Array  # the blocks of ⟨(g − ξ)·ξᵀ⟩, which is ⟨∂g/∂ξ⟩ − 1
    scatter: Array  # those of the mean square of ∂g/∂ξ − 1


def unit_noise(draw: Index, count: int, shape: Shape) -> Array:
    """So many real fields. They are fixed by the number of the `draw`: a kernel takes no key."""
    numbers = jax.lax.iota(jnp.uint32, count * math.prod(shape)).reshape(count, *shape)
    return normal(threefry(jnp.zeros(2, jnp.uint32), draw, numbers)[0])


def symmetrised(blocks: Array, average: AnyArray | None) -> Array:
    """Averaged over the action's rotations, by an `invariances.rotation_average`."""
    if average is None:
        return blocks
    width = len(average)
    sites = blocks.shape[-1] // width
    by_site = blocks.reshape(-1, sites, width, sites, width)
    return jnp.einsum("abcd,kxcyd->kxayb", as_complex(average), by_site).reshape(blocks.shape)


def _batches(model: SiteModel, cells: Cells) -> tuple[int, int]:
    """How many there are, and how many pairs each has."""
    variables = math.prod(cells.shape)
    budget = _NUMBERS if model.local else _NUMBERS // 8
    pairs = min(max(budget // variables, _FEWEST_PAIRS), _MOST_PAIRS)
    pairs = max(pairs, _PAIRS_A_VARIABLE * cells.size)
    together = min(max(_BATCH // variables, cells.size // 4, 1), pairs)
    return -(-pairs // together), together


def _mismatch(model: SiteModel, table: Array, mean: Array, root: Operator) -> _Mismatch:
    cells = root.cells
    batches, pairs = _batches(model, cells)
    back = root.transposed()

    def drift(move: Array) -> Array:
        return back(model.packed_force(mean + move, table))

    def outer(first: Array, second: Array) -> Array:
        left, right = map(jax.vmap(cells.to_modes), (first, second))
        return jnp.einsum("p...i,p...j->...ij", left, right.conj()) / math.prod(cells.modes)

    def add(number: Array, totals: _Mismatch) -> _Mismatch:
        noise = unit_noise(number, pairs, cells.shape)
        moves = jax.vmap(root)(noise)
        ahead, behind = jnp.split(jax.vmap(drift)(jnp.concatenate([moves, -moves])), 2)
        even = (ahead + behind) / 2
        odd = (ahead - behind) / 2 - noise
        # The slope of a Hermite polynomial of degree n has n times its mean square. What is left
        # of the drift begins with degree 2 if it is even, and with 3 if it is odd.
        scatter = 2 * outer(even, even) + 3 * outer(odd, odd)
        return jax.tree.map(
            jnp.add, totals, _Mismatch(even.sum(axis=0), outer(odd, noise), scatter)
        )

    zeros = _Mismatch(*map(jnp.zeros_like, (mean, root.blocks, root.blocks)))
    totals = jax.lax.fori_loop(0, batches, add, zeros)
    slope, bend, scatter = (total / (batches * pairs) for total in totals)
    return _Mismatch(slope, *((one + cells.transposed(one)) / 2 for one in (bend, scatter)))


def _narrowed(root: Operator, scatter: Array) -> Operator:
    """H·(1 + scatter)^(−1/4). The factor is real, so no mode is turned."""
    values, vectors = jnp.linalg.eigh(scatter)
    factor = (vectors * (1 + values[..., None, :]) ** -0.25) @ vectors.conj().mT
    return operator(root.cells, root.blocks @ factor)


def _norms(blocks: Array) -> Array:
    """The largest singular value of each, roughly."""
    size = blocks.shape[-1]
    start = np.cos(2.4 * np.arange(size)) + 1j * np.sin(np.arange(size) ** 2)
    vector = jnp.broadcast_to(as_complex(start / np.linalg.norm(start)), blocks.shape[:-1])

    def iterate(_number: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        image = jnp.einsum("...ij,...j->...i", blocks, carry[0])
        length = jnp.linalg.norm(image, axis=-1, keepdims=True)
        back = jnp.einsum("...ij,...i->...j", blocks.conj(), image)
        return back / (jnp.linalg.norm(back, axis=-1, keepdims=True) + 1e-20), length

    lengths = jnp.zeros((*blocks.shape[:-2], 1), real_dtype())
    return jax.lax.fori_loop(0, _POWER_ITERATIONS, iterate, (vector, lengths))[1][..., None]


def _improved(
    model: SiteModel, table: Array, cells: Cells, average: AnyArray | None, old: _Progress
) -> _Progress:
    """A damped Newton step. No width changes by more than a third, nor the mean by a width."""
    root = operator(cells, old.blocks)
    slope, bend, scatter = _mismatch(model, table, old.mean, root)
    bend = symmetrised(bend, average)
    norms = _norms(bend)
    norms = jnp.maximum(norms, cells.reflected(norms))
    steepest = abs(slope).max()
    # While a direction is stiffer than H has it, Newton's step for the mean would overshoot.
    now = slope / jnp.maximum(steepest, 1 + norms.max()), bend / jnp.maximum(norms, 1)

    # A step that is undone by the next was too long.
    overlap = sum(jnp.vdot(a, b).real for a, b in zip(now, old.last, strict=True))
    stride = jnp.minimum(old.stride * jnp.where(overlap < 0, 0.5, 1.25), _LONGEST_STRIDE)
    return _Progress(
        iterations=old.iterations + 1,
        mean=old.mean - stride * root(now[0]),
        blocks=old.blocks - stride / 2 * old.blocks @ now[1],
        stride=stride,
        last=now,
        worst=jnp.maximum(norms.max(), steepest / 3),
        scatter=scatter,
    )


@jit_with(static_argnames="cells")
@standard()
def self_consistent(
    model: SiteModel,
    table: Array,
    start: Array,
    width: Array,
    average: AnyArray | None,
    cells: Cells,
) -> Gaussian:
    """By iteration, from independent variables of that `width` about the field `start`.

    Args:
        model: `straight`, as all fields here are.
        average: from `invariances.rotation_average`.
        cells: the covariance is averaged over the translations that take one to another.
    """
    model, start, width = jax.lax.stop_gradient((model, start, width))
    widths = jnp.broadcast_to(width, cells.shape).astype(complex_dtype())
    blocks = symmetrised(cells.blocks_of(lambda field: widths * field), average)
    first = _Progress(
        iterations=jnp.int32(0),
        mean=start,
        blocks=blocks,
        stride=jnp.asarray(_LONGEST_STRIDE, real_dtype()),
        last=(jnp.zeros_like(start), jnp.zeros_like(blocks)),
        worst=jnp.asarray(jnp.inf, real_dtype()),
        scatter=jnp.zeros_like(blocks),
    )
    last = jax.lax.while_loop(
        lambda now: (now.worst > _SETTLED) & (now.iterations < _MOST_ITERATIONS),
        functools.partial(_improved, model, table, cells, average),
        first,
    )
    root = operator(cells, last.blocks)
    narrowed = _narrowed(root, symmetrised(last.scatter, average))
    return Gaussian(last.mean, root, narrowed, last.worst < _USABLE)

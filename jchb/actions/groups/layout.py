"""A field of group elements as a batch of matrices, and work on it in blocks of sites."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array

from jchb._arrays import as_complex, materialised
from jchb._loops import rejoined, split
from jchb._types import AnyArray, Offset, PyTree, Shape
from jchb.actions.model import Model
from jchb.spaces import algebra

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., object])

# The loops through so many links fit into a processor's second-level cache.
_CPU_BLOCK = 128
_DEVICE_BLOCK = 2**16


def components_of(model: Model) -> int:
    """The number of links at a site."""
    return model.space.width // model.space.group_size**2


def links_of(model: Model, field: AnyArray) -> Array:
    """A packed field as a batch of the shape (N, N, components, sites)."""
    size = model.space.group_size
    return materialised(
        as_complex(field).reshape(model.volume, -1, size, size).transpose(2, 3, 1, 0)
    )


def packed_of(model: Model, links: Array) -> Array:
    return links.transpose(3, 2, 0, 1).reshape(model.packed_shape)


def pool_of(links: Array) -> Array:
    """The links and then their inverses, along one axis. Words are read from this."""
    flat = links.reshape(*links.shape[:2], -1)
    return algebra.stacked([flat, algebra.inverse(flat)], 2).reshape(*links.shape[:2], -1)


def gathered(batch: Array, numbers: Array) -> Array:
    """`batch[:, :, numbers]`"""
    numbers = numbers.astype(jnp.uint32)
    parts = (
        part.at[:, :, numbers].get(mode="promise_in_bounds", wrap_negative_indices=False)
        for part in (batch.real, batch.imag)
    )
    return materialised(jax.lax.complex(*parts))


def sites_at(offset: Offset, shape: Shape) -> Array:
    """For each site, the number of the one at that offset from it."""
    numbers = jnp.zeros(shape, jnp.uint32)
    for axis, (step, extent) in enumerate(zip(offset, shape, strict=True)):
        moved = jax.lax.broadcasted_iota(jnp.uint32, shape, axis) + jnp.uint32(step % extent)
        numbers = numbers * jnp.uint32(extent) + moved % jnp.uint32(extent)
    return numbers.ravel()


def block_size(count: int) -> int:
    """For so many sites in blocks that are as equal as can be."""
    most = _CPU_BLOCK if jax.default_backend() == "cpu" else _DEVICE_BLOCK
    return -(-count // -(-count // most))


def in_blocks(function: Callable[[Array], T], table: Array) -> T:
    """A function of some columns of a table, for all of them. Its results have them last."""
    count = table.shape[1]
    size = block_size(count)
    if size == count:
        return function(table)
    blocks = jnp.pad(table, ((0, 0), (0, -count % size))).reshape(len(table), -1, size)
    found = jax.lax.map(lambda block: split(function(block)), blocks.swapaxes(0, 1))

    def in_a_row(stacked: Array) -> Array:
        return jnp.moveaxis(stacked, 0, -2).reshape(*stacked.shape[1:-1], -1)[..., :count]

    return rejoined(jax.tree.map(in_a_row, found))


def chain_by_chain(model: Model, function: F) -> F:
    """Under `vmap` on a CPU it then takes one field after another, if each fills the vectors.

    That keeps the work in the cache. It cannot be differentiated in reverse mode.
    """
    if jax.default_backend() != "cpu" or model.volume < _CPU_BLOCK:
        return function

    @functools.wraps(function)
    def sequential(*arguments: PyTree) -> Any:
        return jax.custom_batching.sequential_vmap(function)(*arguments)

    return cast(F, sequential)

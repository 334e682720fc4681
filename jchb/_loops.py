"""Loops and branches that depend on the data.

A CPU gains by stopping early. A GPU's host drives each loop, and unless the number of turns is
known beforehand it waits at every turn for the device's answer. So there these make all turns.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jchb._arrays import materialised
from jchb._types import Index, PyTree

T = TypeVar("T")
GPUS = "cuda", "rocm"
_STEPS_IN_A_BLOCK = 8  # the fewest that a default Langevin sweep has


@jax.custom_batching.custom_vmap
def anywhere(flags: Array) -> Array:
    """`flags.any()`, also over the axes of any `vmap`: a branch or a loop on it stays one."""
    return jnp.any(flags)


@anywhere.def_vmap
def _anywhere_vmap(_size: int, _batched: object, flags: Array) -> tuple[Array, bool]:
    return anywhere(flags), False


def wanted(flags: Array) -> Array:
    """`anywhere`, but on a GPU always true: for work that changes nothing where no flag is set."""
    always = dict.fromkeys(GPUS, lambda _: jnp.ones((), bool))
    return jax.lax.platform_dependent(anywhere(flags), **always, default=lambda found: found)


def sites_last(function: Callable[..., T], common: int = 0) -> Callable[..., T]:
    """For a function whose arrays all have the sites along their last axis: `vmap` adds to those.

    XLA vectorises along the last axis, and `vmap` would put the sites first. The first `common`
    arguments are the same for all sites.
    """
    merging = jax.custom_batching.custom_vmap(function)

    @merging.def_vmap
    def rule(size: int, batched: list[bool], *arrays: Array) -> tuple[T, Any]:
        def merged(x: Array, has_axis: bool) -> Array:
            x = jnp.moveaxis(x if has_axis else jnp.broadcast_to(x, (size, *x.shape)), 0, -2)
            return x.reshape(*x.shape[:-2], -1)

        def parted(x: Array) -> Array:
            return jnp.moveaxis(x.reshape(*x.shape[:-1], size, -1), -2, 0)

        own = map(merged, arrays[common:], batched[common:])
        shared = (
            x[0] if has_axis else x for x, has_axis in zip(arrays[:common], batched, strict=False)
        )
        found = jax.tree.map(parted, merging(*shared, *own))
        return found, jax.tree.map(lambda _: True, found)

    return merging


def while_in_blocks(go_on: Callable[[T], Array], step: Callable[[T], T], start: T) -> T:
    """`lax.while_loop`, for one with no useful bound. A GPU's host is asked once in a block."""
    step = jax.jit(step)  # so that it is traced once

    def if_needed(_number: Array, old: T) -> T:
        return jax.tree.map(functools.partial(jnp.where, go_on(old)), step(old), old)

    def block(value: T) -> T:
        return jax.lax.fori_loop(0, _STEPS_IN_A_BLOCK, if_needed, value)

    in_blocks = dict.fromkeys(GPUS, functools.partial(jax.lax.while_loop, go_on, block))
    plain = functools.partial(jax.lax.while_loop, go_on, step)
    return jax.lax.platform_dependent(start, **in_blocks, default=plain)


def in_parts(values: list[Array]) -> tuple[list[Array], list[Array]]:
    """Real and imaginary parts: a loop that carries complex arrays does not vectorise."""
    return [z.real for z in values], [z.imag for z in values]


class Parts(NamedTuple):
    """A complex array as two real ones."""

    real: Array
    imag: Array


def split(tree: PyTree) -> Any:
    """With each complex array in `Parts`, in which form it passes between loops and branches."""
    return jax.tree.map(lambda x: Parts(x.real, x.imag) if jnp.iscomplexobj(x) else x, tree)


def rejoined(tree: PyTree) -> Any:
    """The inverse of `split`."""

    def is_parts(node: PyTree) -> bool:
        return isinstance(node, Parts)

    return jax.tree.map(lambda x: jax.lax.complex(*x) if is_parts(x) else x, tree, is_leaf=is_parts)


def repeated(count: Index, step: Callable[[Array, T], T], start: T) -> T:
    """`lax.fori_loop` from 0, which carries complex arrays in their parts."""

    def turn(number: Array, carried: PyTree) -> PyTree:
        return split(step(number, rejoined(carried)))

    return rejoined(jax.lax.fori_loop(jnp.uint32(0), jnp.uint32(count), turn, split(start)))


def until_done(step: Callable[[T], tuple[T, Array]], start: T, most: int) -> tuple[T, Array]:
    """Repeat `value, done = step(value)` on complex scalars. Under `vmap` each stops by itself."""
    leaves, structure = jax.tree.flatten(start)

    def joined(parts: Any) -> T:
        return jax.tree.unflatten(structure, map(jax.lax.complex, *parts))

    def once(carry: Any) -> Any:
        count, old, done = carry
        new, now = step(joined(old))
        new = jax.tree.map(
            lambda a, b: jnp.where(done > 0, a, b), old, in_parts(jax.tree.leaves(new))
        )
        return count + 1, *materialised((new, jnp.where(now, 1, done)))

    def go_on(carry: Any) -> Array:
        return (carry[0] < most) & wanted(carry[2] == 0)

    first = in_parts(leaves), jnp.zeros_like(leaves[0].real)
    _, found, done = jax.lax.while_loop(go_on, once, (0, *first))
    return joined(found), done > 0

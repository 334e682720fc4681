"""Draws that cannot be differentiated say so: their derivative is NaN.

An atom is picked, or a proposal accepted, by comparing a random number with a probability. JAX
differentiates the value that was picked and misses the change of the probability, so the result
would be finite and wrong. `jchb.expectation` differentiates the average instead.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir


def _nan_unless_zero(x: Array) -> Array:
    return jnp.where(x == 0, x, jnp.nan * (1 + 1j if jnp.iscomplexobj(x) else 1))


# This is linear, and its own transpose. A product with NaN would not do: a loop hands back a
# cotangent of zeros for a field whose gradient was stopped, and that must stay zero.
_undefined = Primitive("undefined_derivative_use_jchb_expectation")
_undefined.def_impl(_nan_unless_zero)
_undefined.def_abstract_eval(lambda x: x)
ad.deflinear2(_undefined, lambda cotangent, _: [_undefined.bind(ad.instantiate_zeros(cotangent))])
batching.defvectorized(_undefined)
mlir.register_lowering(_undefined, mlir.lower_fun(_nan_unless_zero, multiple_results=False))


def _matters(
    felt: Callable[..., Array], field: Array, leaves: list[Any], at: int, unit: Any
) -> Any:
    """Whether `felt` changes as one of the leaves moves along `unit`, which is 1 or i."""
    leaf = jnp.asarray(leaves[at])
    irregular = 1.5 + jnp.cos(jnp.arange(leaf.size) ** 2.0).reshape(leaf.shape)

    def moved(value: Array) -> Array:
        return felt(field, [*leaves[:at], value, *leaves[at + 1 :]])

    return jax.jvp(moved, (leaf,), ((unit * irregular).astype(leaf.dtype),))[1] != 0


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _marked(felt: Callable[..., Array] | None, field: Array, leaves: list[Any]) -> Array:
    return field


def _marked_jvp(felt: Callable[..., Array] | None, primals: Any, tangents: Any) -> Any:
    field, leaves = primals
    still_field, still_leaves = jax.lax.stop_gradient(primals)
    total = jnp.zeros((), field.real.dtype)
    for at, tangent in enumerate(tangents[1]):
        if isinstance(tangent, SymbolicZero) or not jnp.issubdtype(tangent.dtype, jnp.inexact):
            continue
        parts = {1: tangent.real, 1j: tangent.imag} if jnp.iscomplexobj(tangent) else {1: tangent}
        for unit, part in parts.items():
            matters = True if felt is None else _matters(felt, still_field, still_leaves, at, unit)
            total += jnp.where(matters, _undefined.bind(part).sum(), 0).astype(total.dtype)
    slope = _undefined.bind(jnp.full(field.shape, total, field.dtype))
    if not isinstance(tangents[0], SymbolicZero):
        slope += _undefined.bind(tangents[0])
    return _marked(felt, field, leaves), slope


_marked.defjvp(_marked_jvp, symbolic_zeros=True)


def drawn_from(
    field: Array, causes: Any, felt: Callable[[Array, Any], Array] | None = None
) -> Array:
    """The field, with NaN as its derivative in any leaf of `causes`.

    If the draws depend on the causes only through a real function, `felt(field, causes)`, the
    derivative is zero along what that does not feel.
    """
    leaves, structure = jax.tree.flatten(causes)

    def of_leaves(field: Array, leaves: list[Any]) -> Array:
        assert felt is not None
        return felt(field, jax.tree.unflatten(structure, leaves))

    return _marked(None if felt is None else of_leaves, field, leaves)


def is_discrete(update: Any) -> bool:
    """Whether a site update, or one that it wraps, declares that its draws are."""

    def declares(part: Any) -> bool:
        return getattr(part, "discrete", False)

    return any(map(declares, jax.tree.leaves(update, is_leaf=declares)))

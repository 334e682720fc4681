"""A user's function, evaluated as it was written. This serves where it is no formula in traces."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import JaxprEqn

from jchb._functions.frozen import Frozen
from jchb._functions.interpreter import body, walk
from jchb._limits import MOST_COLOURS
from jchb._types import Index, Offset, PyTree
from jchb.lattice import rolled


def _small_product(first: Array, second: Array, dimensions: Any) -> Array:
    """`lax.dot_general` as a sum of products, which for small matrices is ten times as quick."""
    summed, batch = dimensions
    arranged = []
    for array, own_summed, own_batch in zip((first, second), summed, batch, strict=True):
        free = [axis for axis in range(array.ndim) if axis not in (*own_summed, *own_batch)]
        arranged.append((jnp.transpose(array, (*own_batch, *free, *own_summed)), len(free)))
    (first, left), (second, right) = arranged
    start = len(batch[0])
    first = jnp.expand_dims(first, tuple(range(start + left, start + left + right)))
    second = jnp.expand_dims(second, tuple(range(start, start + left)))
    return jnp.sum(first * second, axis=tuple(range(start + left + right, first.ndim)))


def _apply(
    equation: JaxprEqn, inputs: list[Any], ordinary: Callable[..., list[Array]]
) -> list[Any]:
    name = equation.primitive.name
    if name == "jit":
        return walk(body(equation), inputs, _apply)
    if name == "dot_general":
        dimensions = equation.params["dimension_numbers"]
        if math.prod(np.shape(inputs[0])[axis] for axis in dimensions[0][0]) <= MOST_COLOURS:
            return [_small_product(jnp.asarray(inputs[0]), jnp.asarray(inputs[1]), dimensions)]
    return ordinary(inputs)


def value_of(function: Frozen, fields: list[Array], couplings: PyTree, place: Index = 0) -> Array:
    arguments = list(map(jnp.asarray, function.arguments(fields, couplings, place)))
    return jnp.asarray(walk(function.program(couplings).jaxpr, arguments, _apply)[0])


def at_sites(term: Frozen, order: Sequence[Offset], field: Array, couplings: PyTree) -> Array:
    """A local function at every site of a packed field, along a first axis.

    The field may be on another lattice than the function's, unless that differs between sites.
    """
    around = rolled(field, order)
    places = jnp.arange(len(around[0]), dtype=jnp.uint32)
    return jax.vmap(lambda fields, place: value_of(term, fields, couplings, place))(around, places)

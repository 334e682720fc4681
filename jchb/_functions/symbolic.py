"""Arrays of Python objects, on which a trace is run to find out what it computes."""

from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn

from jchb._functions import host, numpy_rules
from jchb._functions.atoms import dtype_of
from jchb._types import Shape

MOVES = {*numpy_rules.MOVES, "gather", "dynamic_slice", "copy", "pad", "tile", "scatter"}


def is_symbolic(value: object) -> bool:
    return isinstance(value, np.ndarray) and value.dtype == object


def objects(entries: Iterable[object], shape: Shape) -> np.ndarray:
    return np.fromiter(entries, object).reshape(shape)


def moved(
    equation: JaxprEqn, inputs: list[Any], lifted: Callable[[Any], np.ndarray]
) -> list[np.ndarray] | None:
    """One of MOVES, applied to the entries' numbers. None if where they go is not known.

    `lifted` turns any input into an array of objects.
    """
    pool: list[Any] = []
    numbered = []
    for value, atom in zip(inputs, equation.invars, strict=True):
        if jnp.issubdtype(dtype_of(atom), jnp.inexact):
            entries = lifted(value)
            value = len(pool) + np.arange(entries.size, dtype=dtype_of(atom)).reshape(entries.shape)
            pool.extend(entries.flat)
        elif isinstance(value, jax.core.Tracer):
            return None
        numbered.append(np.asarray(value))
    with jax.core.eval_context():
        found = list(map(np.real, host.applied(equation, numbered)))
    if not all(np.isfinite(numbers).all() for numbers in found):
        return None
    return [objects((pool[int(n)] for n in numbers.flat), numbers.shape) for numbers in found]

"""Exact answers that a user gives with a model, as a function of its couplings."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jchb._arrays import as_complex, known
from jchb._functions.frozen import Frozen, trace
from jchb._inputs import as_choice
from jchb._types import Number, PyTree
from jchb.actions.interfaces import Solvable
from jchb.spaces.circle import CIRCLE

ExactFunction = Callable[[Any], Mapping[str, Number]]  # of the couplings
_WHAT = "the exact function"


@dataclasses.dataclass(frozen=True)
class Formulas:
    packed: Frozen
    shapes: tuple[tuple[str, tuple[int, ...]], ...]

    def __call__(self, couplings: PyTree) -> dict[str, Array]:
        values = _evaluated(self.packed, couplings)
        if (seen := known(values)) is not None and np.isnan(seen).any():
            raise ValueError(
                "this model's exact formulas give NaN: they do not reach these couplings"
            )
        ends = np.cumsum([math.prod(shape) for _, shape in self.shapes])
        pieces = zip(self.shapes, jnp.split(values, ends[:-1]), strict=True)
        return {name: piece.reshape(shape) for (name, shape), piece in pieces}


class WithFormulas(Solvable):
    """A model that may have been given such formulas."""

    formulas: ClassVar[Formulas | None]
    couplings: PyTree

    @property
    def has_formulas(self) -> bool:
        return self.formulas is not None

    def _known(self) -> dict[str, Array]:
        return self.formulas(self.couplings) if self.formulas else {}

    def closed_log_z(self, source: Array | None) -> Array | None:
        found = self._known().get("log_z") if source is None else None
        return found if found is None else jax.lax.complex(found.real, CIRCLE.wrapped(found.imag))

    def closed_expectations(self) -> dict[str, Array] | None:
        return {name: value for name, value in self._known().items() if name != "log_z"} or None


@functools.partial(jax.jit, static_argnums=0)
def _evaluated(packed: Frozen, couplings: PyTree) -> Array:
    return packed([], couplings)


def _packed(function: Callable[[Any], Any], _fields: object, couplings: PyTree) -> Array:
    values = function(couplings).values()
    return jnp.concatenate([as_complex(one).ravel() for one in values])


def read_formulas(
    function: ExactFunction, couplings: PyTree, observables: Iterable[str]
) -> Formulas:
    shapes: list[Any] = []

    def trial(couplings: PyTree) -> None:
        found = function(couplings) if callable(function) else None
        if not (isinstance(found, Mapping) and found):
            raise TypeError(
                'exact must be a function of the couplings that returns a dict, with "log_z" or '
                "the names of observables"
            )
        shapes.extend((name, jnp.shape(value)) for name, value in found.items())

    trace(trial, _WHAT, couplings)
    for name, _ in shapes:
        as_choice("exact value", name, ["log_z", *observables])
    return Formulas(
        Frozen(functools.partial(_packed, function), [], couplings, _WHAT), tuple(shapes)
    )

"""A continuous symmetry that a user declares: a function of the field and of some angles."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jchb._arrays import as_complex
from jchb._functions.frozen import Frozen
from jchb._functions.holomorphy import cauchy_riemann
from jchb._functions.host import probed
from jchb._inputs import as_shape
from jchb.models.base import Model
from jchb.models.reading import concrete, points


@dataclasses.dataclass(frozen=True)
class Symmetry:
    function: Frozen
    commutes: bool = True

    @property
    def angles(self) -> tuple[int, ...]:
        return self.function.shapes[1]

    def __call__(self, field: Array, angles: Array) -> Array:
        return self.function([field, as_complex(angles)])


def _transformed(transform: Callable[..., Any], values: list[Array], _couplings: Any) -> Array:
    moved = as_complex(transform(*values))
    if moved.shape != values[0].shape:
        raise ValueError(
            f"the symmetry must return a field, of shape {values[0].shape}, not {moved.shape}"
        )
    return moved


def read_symmetry(model: Model, declared: Any) -> Symmetry:
    """From `transform`, or `(transform, shape of its angles)`."""
    transform, shape = declared if isinstance(declared, tuple) else (declared, ())
    if not callable(transform):
        raise TypeError(
            "a symmetry is a function of (field, angle) that returns the transformed field, or a "
            f"pair of such a function and the shape of its angles; not {declared!r}"
        )
    shapes = [model.field_shape, as_shape(shape, least=1)]
    return Symmetry(Frozen(functools.partial(_transformed, transform), shapes, (), "the symmetry"))


def _probes(model: Model, symmetry: Symmetry) -> tuple[Model, Any, Any, Any]:
    rng = np.random.default_rng(6)

    field, angles = points(rng, *model.field_shape), points(rng, 2, *symmetry.angles)
    return concrete(model), field, angles[0] + 0.3, angles[1] - 0.4


def _tolerance(symmetry: Symmetry) -> float:
    """Constants in a user's function have the precision in which it was traced."""
    return 1e-9 if symmetry.function.double else 2e-5


def checked_symmetry(model: Model, symmetry: Symmetry) -> Symmetry:
    """Refuse one that is false. Traced couplings are taken to have any value."""
    (model, field, first, second), tolerance = _probes(model, symmetry), _tolerance(symmetry)

    def same(a: Array, b: Array) -> Array:
        gap = abs(model.domain.wrapped((a - b).real)) + abs((a - b).imag)
        return jnp.max(gap) < 1e3 * tolerance

    def tests() -> list[Array]:
        moved, real = symmetry(field, first), model.turned(field.real + 0j)
        before, after = jax.vmap(model.action)(jnp.stack([field, moved]))
        turns = 2 * np.pi * (1 + np.arange(first.size) % 3).reshape(first.shape)
        return [
            cauchy_riemann(lambda angles: symmetry(field, angles), first, second)
            & cauchy_riemann(lambda field: symmetry(field, first), field, field**2),
            same(symmetry(field, 0 * first), field) & ~same(moved, field),
            abs(jnp.expm1(before - after)) <= tolerance * (abs(before) + field.size**0.5),
            same(symmetry(field, first + turns), moved),
            same(model.straightened(symmetry(real, first.real)).imag, jnp.zeros(field.shape)),
            same(symmetry(moved, second), symmetry(field, first + second)),
        ]

    faults = [
        "is not holomorphic: it must take complex fields and complex angles",
        "must leave the field as it is at angle 0, and move it at others",
        "is false: it changes the action, or the weight",
        "must have period 2π in every angle",
        "must keep real fields real when the angles are real",
    ]
    *holds, commutes = map(bool, probed(tests))
    for fault, good in zip(faults, holds, strict=True):
        if not good:
            raise ValueError(f"the symmetry {fault}")
    return dataclasses.replace(symmetry, commutes=commutes)


def not_invariant(model: Model, symmetry: Symmetry, measure: Callable[..., Any]) -> list[str]:
    """The names of those values of `measure(model, field)` that the symmetry changes."""
    model, field, first, _ = _probes(model, symmetry)

    def both() -> Any:
        fields = jnp.stack([field, symmetry(field, first.real)])
        return jax.vmap(lambda one: measure(model, one))(fields)

    found = jax.tree.map(lambda values: np.asarray(values, complex), probed(both))
    return [
        name
        for name, (before, after) in found.items()
        if np.max(abs(after - before)) > 100 * _tolerance(symmetry) * (np.max(abs(before)) + 1e-6)
    ]

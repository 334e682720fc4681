"""Users' observables: checked, frozen, and known by what they compute."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from jchb._arrays import complex_dtype, on_host, standard
from jchb._functions.frozen import Frozen, checked_value
from jchb._functions.holomorphy import cauchy_riemann, spoilers
from jchb._functions.host import interpreted
from jchb.models.base import Model
from jchb.models.reading import are_functions, probe_field

Observable = Callable[[Array], Any]
Named = tuple[tuple[str, Frozen], ...]


def default_names(model: Model) -> list[str]:
    names: list[str] = []
    field = jax.ShapeDtypeStruct(model.field_shape, complex_dtype())
    jax.eval_shape(lambda model, field: names.extend(model.observables(field)), model, field)
    return names


def _of_list(name: str, function: Observable, fields: list[Array], _couplings: Any) -> Array:
    return checked_value(name, function, fields[0])


def frozen_observables(model: Model, observables: Any) -> Named:
    extras = {} if observables is None else observables
    if not are_functions(extras):
        raise TypeError('observables must map names to functions of the field: {"m": jnp.mean}')
    taken = set(extras) & set(default_names(model)) if extras else set()
    if taken:
        raise ValueError(f"{min(taken)!r} is already a default observable: choose another name")
    shapes = [model.field_shape]
    return tuple(
        (name, Frozen(functools.partial(_of_list, name, f), shapes, (), f"the observable {name!r}"))
        for name, f in extras.items()
    )


def users_observables(model: Model, extras: Any) -> Named:
    """The model's own and the extra ones. Each can be given the model's couplings."""
    return (*((one.name, one.function) for one in model.own_observables), *extras)


@functools.partial(interpreted, static_argnames="function")
def _value(field: Array, *, function: Frozen) -> Array:
    return function([field])


def fingerprint(function: Frozen, model: Model) -> complex:
    """One value of the function, by which older checkpoints know it."""
    with on_host(), np.errstate(all="ignore"):
        values = np.ravel(_value(probe_field(model), function=function))
        return complex(np.nan_to_num(values @ np.cos(np.arange(len(values)))))


@functools.partial(interpreted, static_argnames="function")
@standard()
def _smooth_at(couplings: Any, point: Array, direction: Array, *, function: Frozen) -> Array:
    return cauchy_riemann(lambda field: function([field], couplings), point, direction)


def not_holomorphic(function: Frozen, model: Model) -> str | None:
    """What makes an observable depend on more than the complex weight, if anything does."""
    program = function.program(model.couplings)
    if program.of_kind("step") or (program.varies and program.dtype.kind != "c"):
        return spoilers(program)
    if not program.of_kind("kink"):
        return None
    # What is only clipped somewhere is smooth elsewhere, so look at several sizes.
    point, direction = (probe_field(model, turn).astype(complex_dtype()) for turn in (1, 0.7))
    sizes = (1, -1, 0.1, 3j, 10, -10)
    smooth = all(
        _smooth_at(model.couplings, size * point, direction, function=function) for size in sizes
    )
    return None if smooth else spoilers(program)

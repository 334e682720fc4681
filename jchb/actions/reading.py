"""Trace the functions that a user gives for a model, so that they take packed fields."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jchb._arrays import as_complex, complex_dtype
from jchb._functions.frozen import Frozen, checked_value, trace
from jchb._inputs import unknown_name
from jchb._types import Field, Offset, PyTree, Shape
from jchb.actions.model import Own
from jchb.actions.stencil import Stencil
from jchb.lattice import rolled
from jchb.spaces.base import Space

T = TypeVar("T")
UserFunction = Callable[[Any, Any], Any]  # of a `Stencil` or a whole field, and of the couplings
RESIDUALS = {"I0", "I1", "I2"}


@dataclasses.dataclass(frozen=True, eq=False)
class Reader:
    """Freezes functions of a `Stencil`, or of the whole field if not `local`."""

    shape: Shape
    space: Space
    couplings: PyTree
    local: bool
    turn: np.ndarray | None = None

    @property
    def packed_shape(self) -> Shape:
        return self.shape + self.space.shape

    def reads(self, functions: Mapping[str, UserFunction]) -> tuple[tuple[Offset, ...], bool]:
        """The offsets that any of the functions asks for, and whether they differ between sites."""
        origin = (0,) * len(self.shape)
        if not self.local:
            return (origin,), False
        offsets: set[Offset] = set()
        placed = False

        def trial(function: UserFunction, site: Array, couplings: PyTree, place: Array) -> None:
            def read(offset: Offset) -> Field:
                offsets.add(offset)
                return self.space.value(site)

            def locate() -> Array:
                nonlocal placed
                placed = True
                return place

            by_name(self.space, function, Stencil(self.shape, read, locate), couplings)

        site = jax.ShapeDtypeStruct(self.space.shape, complex_dtype())
        shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), self.couplings)
        for what, function in functions.items():
            trace(functools.partial(trial, function), what, site, shapes, np.uint32(0))
        if self.turn is not None:
            rows = self.turn.reshape(math.prod(self.shape), -1)
            placed |= bool(np.any(rows != rows[0]))
        return tuple(sorted(offsets or [origin])), placed

    def frozen(
        self, function: UserFunction, what: str, order: tuple[Offset, ...], placed: bool
    ) -> Frozen:
        """Its fields are the sites at the offsets `order`, as positions along their contours."""
        shape = self.space.shape if self.local else self.packed_shape
        bare = dataclasses.replace(self, couplings=None)  # they may be traced, and are not needed
        call = functools.partial(_called, function, bare, order)
        places = math.prod(self.shape) if placed else 0
        return Frozen(call, [shape] * len(order), self.couplings, what, places)


def by_name(space: Space, function: Callable[..., T], field: object, *others: object) -> T:
    """`function(field, *others)`. Where kinds of field have names, a wrong one is told so."""
    try:
        return function(field, *others)
    except KeyError as error:
        if not (space.names and error.args):
            raise
        couplings = [name for one in others if isinstance(one, Mapping) for name in map(str, one)]
        kind = "kind of field or coupling" if couplings else "kind of field"
        raise ValueError(unknown_name(kind, error.args[0], [*space.names, *couplings])) from error


def _called(
    function: UserFunction,
    reader: Reader,
    order: tuple[Offset, ...],
    values: list[Array],
    couplings: PyTree,
    place: Array | None = None,
) -> Array:
    space = reader.space
    turns = None if reader.turn is None else np.exp(1j * reader.turn).astype(complex_dtype())
    if not reader.local:
        field = space.value(values[0] if turns is None else values[0] * turns)
        return by_name(space, function, field, couplings)
    axes = tuple(range(len(reader.shape)))

    def read(offset: Offset) -> Field:
        x = values[order.index(offset)]
        if turns is None:
            return space.value(x)
        if place is None:
            return space.value(x * turns[(0,) * len(axes)])
        return space.value(x * phi.at(np.roll(turns, [-step for step in offset], axes)))

    phi = Stencil(reader.shape, read, lambda: place)
    return by_name(space, function, phi, couplings)


def one_number(function: UserFunction, what: str, phi: Stencil | Field, couplings: PyTree) -> Array:
    """The value of an action or a weight."""
    value = function(phi, couplings)
    shape = getattr(value, "shape", None)  # of whatever the user's function returned
    if not (isinstance(value, int | float | complex) or shape == ()):
        term = ", the term of one site" if isinstance(phi, Stencil) else ""
        raise ValueError(
            f"{what} must read phi and return one number{term} (with components, sum over them); "
            f"it returned {f'shape {shape}' if shape else repr(value)}"
        )
    return as_complex(value)


def _averaged(
    term: Frozen, order: tuple[Offset, ...], shape: Shape, fields: list[Array], couplings: PyTree
) -> Array:
    places = jax.lax.iota(jnp.uint32, math.prod(shape))
    values = jax.vmap(lambda *at: term(at[0], couplings, at[1]))(rolled(fields[0], order), places)
    return jnp.mean(values, axis=0, dtype=jnp.result_type(values, float))


def are_functions(named: object) -> bool:
    if not isinstance(named, Mapping):
        return False
    return all(isinstance(name, str) and name and callable(one) for name, one in named.items())


def own_observables(reader: Reader, observables: Mapping[str, UserFunction]) -> tuple[Own, ...]:
    if not are_functions(observables):
        raise TypeError(
            "a model's observables must map names to functions of (phi, couplings), like the action"
        )
    if taken := RESIDUALS & set(observables):
        raise ValueError(f"{min(taken)!r} is the name of a residual: choose another")
    reader = dataclasses.replace(reader, turn=None)

    def read(name: str, function: UserFunction) -> Own:
        what = f"the observable {name!r}"
        function = functools.partial(checked_value, name, function)
        order, placed = reader.reads({what: function})
        term = reader.frozen(function, what, order, placed)
        if not reader.local:
            return Own(name, term)
        whole = functools.partial(_averaged, term, order, reader.shape)
        return Own(name, Frozen(whole, [reader.packed_shape], reader.couplings, what), term, order)

    return tuple(itertools.starmap(read, observables.items()))

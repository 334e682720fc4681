"""Find the operations of a traced function that are not holomorphic everywhere."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, Literal

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core

from jchb._functions.interpreter import Path, body, name_of

Kind = Literal["pole", "log", "power", "cut", "step", "kink"]

SINGULAR = ("pole", "log", "power", "cut")
# For each operation, the u that vanishes where it is singular. A cut lies along negative u.
_SINGULAR: dict[str, tuple[Kind, Callable[..., Array]]] = {
    "div": ("pole", lambda _, z: z),
    "integer_pow": ("pole", lambda z: z),
    "tan": ("pole", jnp.cos),
    "tanh": ("pole", jnp.cosh),
    "logistic": ("pole", lambda z: jnp.cosh(z / 2)),
    "lu": ("pole", jnp.linalg.det),
    "log": ("log", lambda z: z),
    "log2": ("cut", lambda z: z),
    "log1p": ("log", lambda z: 1 + z),
    "pow": ("power", lambda z, _: z),
    "sqrt": ("cut", lambda z: z),
    "rsqrt": ("cut", lambda z: z),
    "acosh": ("cut", lambda z: z - 1),
    "atan2": ("cut", lambda y, x: x + 1j * y),
    **dict.fromkeys(("asin", "acos", "atanh"), ("cut", lambda z: 1 - z * z)),
    **dict.fromkeys(("asinh", "atan"), ("cut", lambda z: 1 + z * z)),
}
_KINKS = {name: name for name in ("abs", "conj", "real", "imag")}
_KINKS |= dict.fromkeys(("max", "min", "clamp", "reduce_max", "reduce_min"), "a comparison")
_STEPS = {"sign": "sign"} | dict.fromkeys(("round", "floor", "ceil", "rem"), "rounding")
_STEPS |= dict.fromkeys(("gt", "lt", "ge", "le", "argmax", "argmin", "sort"), "a comparison")
_STEPS |= dict.fromkeys(("top_k", "cummax", "cummin"), "a comparison")
# Functions of JAX that pivot or rescale on the way to a result which does not depend on that.
_ENTIRE = {"det", "slogdet", "expm", "sinc", "nan_to_num"}
_STEPLESS = {"inv", "solve", "lu_solve", "logsumexp", "logaddexp", "logaddexp2", "arccosh"}
_SAME_VALUE = {"convert_element_type", "broadcast_in_dim", "copy", "reshape", "slice", "squeeze"}
_PRODUCTS = _SAME_VALUE | {"mul", "div", "integer_pow", "neg"}


@dataclasses.dataclass(frozen=True)
class Operation:
    """A "step" jumps; a "kink" is continuous, so that derivatives show whether it spoils."""

    kind: Kind
    name: str
    path: Path | None  # None inside a loop or a branch, where its values cannot be reached
    sources: frozenset[int]  # the arguments on which it depends
    exponents: frozenset[int] = frozenset()  # those on which a power's exponent depends

    @property
    def spoils(self) -> bool:
        """Whether it is surely not holomorphic. JAX splits a number to scale it by a real one."""
        return self.kind in ("kink", "step") and self.name not in ("real", "imag")

    def argument(self, inputs: Sequence[Array]) -> Array:
        """The u of a singular operation."""
        return jnp.ravel(_SINGULAR[self.name][1](*inputs)) + 0j


@dataclasses.dataclass(frozen=True)
class _Origin:
    """What a value comes from: arguments by number, and operations."""

    parts: frozenset[int | Operation] = frozenset()
    whole: bool = False  # a constant that is 0, 1, 2, …
    exponential: bool = False  # so it has no zeros

    @property
    def sources(self) -> frozenset[int]:
        return frozenset(part for part in self.parts if isinstance(part, int))

    @property
    def holomorphic(self) -> bool:
        return not any(isinstance(part, Operation) and part.spoils for part in self.parts)


def _of_constant(value: Any) -> _Origin:
    number: Any = np.asarray(value) if np.ndim(value) == 0 and hasattr(value, "real") else np.nan
    return _Origin(whole=bool(number == np.round(abs(number))))


def _operation(equation: Any, inputs: list[_Origin], varies: list[bool], path: Any) -> Any:
    name, old, new = equation.primitive.name, equation.invars[0].aval, equation.outvars[0].aval
    if not jnp.issubdtype(old.dtype, jnp.inexact):
        return None
    sources = frozenset().union(*(origin.sources for origin in inputs))
    if name == "convert_element_type" and new.dtype.kind in "iub":
        return Operation("step", "rounding", path, sources)
    if name == "convert_element_type" and (old.dtype.kind, new.dtype.kind) == ("c", "f"):
        return Operation("kink", "a cast to a real type", path, sources)
    if name in _KINKS:
        # Complex numbers are ordered by their real parts, so the imaginary one jumps.
        jumps = _KINKS[name] == "a comparison" and old.dtype.kind == "c"
        return Operation("step" if jumps else "kink", _KINKS[name], path, sources)
    if name in _STEPS:
        smooth = name == "sign" and old.dtype.kind == "c"
        return Operation("kink" if smooth else "step", _STEPS[name], path, sources)
    at = int(name == "div")
    if name not in _SINGULAR or not (varies[at] or name == "atan2"):
        return None
    if (name == "integer_pow" and equation.params["y"] >= 0) or (name == "pow" and inputs[1].whole):
        return None
    if name in ("div", "integer_pow") and inputs[at].exponential:
        return None
    if name == "pow":
        return Operation("power", name, path, sources, inputs[1].sources)
    kind = _SINGULAR[name][0]
    kind = "cut" if kind == "log" and not inputs[0].holomorphic else kind
    return Operation(kind, name, path, inputs[1].sources if at else sources)


def _trace(
    closed: Any, given: Sequence[_Origin], fields: int, within: Path | None, steps: bool
) -> list[_Origin]:
    jaxpr = getattr(closed, "jaxpr", closed)
    origins = dict(zip(jaxpr.invars, given, strict=True))

    def read(atom: Any) -> _Origin:
        literal = isinstance(atom, core.Literal)
        return _of_constant(atom.val) if literal else origins.get(atom, _Origin())

    for number, equation in enumerate(jaxpr.eqns):
        path = None if within is None else (*within, number)
        inputs, called = list(map(read, equation.invars)), body(equation)
        varies = [min(origin.sources, default=fields) < fields for origin in inputs]
        parts = frozenset().union(*(origin.parts for origin in inputs))
        name = called and name_of(called)
        if called and name not in _ENTIRE:
            found = _trace(called, inputs, fields, path, steps and name not in _STEPLESS)
            origins.update(zip(equation.outvars, found, strict=True))
            continue
        if name == "slogdet":
            parts |= {Operation("kink", "slogdet", path, _Origin(parts).sources)}
        elif any(varies) and not called:
            operation = _operation(equation, inputs, varies, path)
            if operation is not None and operation.kind == "step" and not steps:
                operation = dataclasses.replace(operation, kind="kink")
            parts |= {operation} if operation else _in_loops(equation, inputs, fields, steps)
        primitive = equation.primitive.name
        factors = all(o.exponential for o, varying in zip(inputs, varies, strict=True) if varying)
        exponential = primitive == "exp" or (primitive in _PRODUCTS and factors)
        origin = _Origin(parts, primitive in _SAME_VALUE and inputs[0].whole, exponential)
        origins.update(dict.fromkeys(equation.outvars, origin))
    return list(map(read, jaxpr.outvars))


def _in_loops(equation: Any, inputs: list[_Origin], fields: int, steps: bool) -> frozenset[Any]:
    """What a loop or a branch does. Any complex value in it may come to depend on the field."""
    found: frozenset[Any] = frozenset()
    if equation.primitive.name in ("scan", "while", "cond"):
        everything = _Origin(frozenset().union(*(origin.parts for origin in inputs)))
        bodies: list[Any] = list(core.jaxprs_in_params(equation.params))
        for inner in bodies:
            outer = [_Origin()] * len(inner.invars) + inputs
            given = [
                everything if variable.aval.dtype.kind == "c" else origin
                for variable, origin in zip(inner.invars, outer[len(inputs) :], strict=True)
            ]
            found = found.union(*(o.parts for o in _trace(inner, given, fields, None, steps)))
    return found


def survey(closed: Any, fields: int) -> tuple[list[Operation], bool]:
    """The operations on the first `fields` arguments that affect the result; whether those do."""
    given = [_Origin(frozenset({number})) for number in range(len(closed.jaxpr.invars))]
    parts = frozenset().union(*(o.parts for o in _trace(closed, given, fields, (), True)))
    operations = [part for part in parts if isinstance(part, Operation)]
    operations.sort(key=lambda one: (one.path or (), one.kind, one.name))
    return operations, not parts.isdisjoint(range(fields))

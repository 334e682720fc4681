"""Evaluate a traced function in the working precision, perhaps with some operations replaced.

A function is traced in one precision only. JAX remembers the precision of a NumPy array that it has
seen, so a second trace in the other one can fail, here or later in the user's own code.
"""

import functools
import itertools
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, jaxprs_in_params
from jax.typing import DTypeLike

from jchb import _elementary as elementary
from jchb._arrays import materialised, working_dtype
from jchb._functions import rules
from jchb._functions.atoms import Atom, dtype_of, result_of
from jchb._functions.rules import CUSTOM_RULES

Path = tuple[int, ...]  # of an equation: its position, after those of the calls it lies in
Edit = Callable[[list[Array], list[Array]], list[Array]]  # (inputs, outputs) → new outputs

_JAX_SOURCE = os.path.dirname(jax.__file__) + os.sep
_OWN_SOURCE = os.path.dirname(__file__) + os.sep  # of `_named_call` and `choice.one_of`
_CALLS = {"jit", "closed_call", "core_call", "checkpoint", "remat2"}
_OPAQUE = {"bitcast_convert_type", "pure_callback", "io_callback", "ffi_call"}


def opened(jaxpr: Any) -> tuple[Any, Sequence[Any]]:
    return (jaxpr.jaxpr, jaxpr.consts) if isinstance(jaxpr, ClosedJaxpr) else (jaxpr, ())


def variables(atoms: Sequence[Any]) -> list[Any]:
    return [atom for atom in atoms if not isinstance(atom, Literal)]


def equations(jaxpr: Any) -> Iterator[Any]:
    """Every equation, at any depth."""
    for equation in opened(jaxpr)[0].eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from equations(inner)


def body(equation: JaxprEqn) -> Any:
    """The function that an equation merely calls, if that is all it does."""
    if equation.primitive.name in _CALLS | CUSTOM_RULES:
        return equation.params.get("jaxpr") or equation.params["call_jaxpr"]
    return None


@jax.custom_jvp
def _power(base: Array, exponent: Array) -> Array:
    """`lax.pow`, but a whole exponent gives finite derivatives of every order at 0."""
    return jax.lax.pow(base, exponent)


def _power_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    (base, exponent) = primals
    value = _power(*primals)
    slope = jnp.zeros_like(value)
    if not isinstance(tangents[0], SymbolicZero):
        slope += tangents[0] * exponent * _power(base, jnp.where(exponent == 0, 0, exponent - 1))
    if not isinstance(tangents[1], SymbolicZero):
        slope += tangents[1] * value * jnp.log(jnp.where(base == 0, 1, base))
    return value, slope


_power.defjvp(_power_jvp, symbolic_zeros=True)


def _above_the_cut(z: Array) -> Array:
    """−0 in the imaginary part made +0, so that log(−1) is iπ however the −1 came about."""
    return jax.lax.complex(z.real, z.imag + jax.lax.stop_gradient(z.imag * z.imag * 0))


def _cast(value: Any, dtype: Any) -> Any:
    held = getattr(value, "dtype", None)
    if jax.dtypes.issubdtype(dtype, jax.dtypes.extended) or (held and held in (dtype, object)):
        return value
    return value.astype(dtype) if isinstance(value, Array) else np.array(value, dtype)


def _constant(value: Any, dtype: DTypeLike) -> Any:
    """A copy on the host, which nobody else can change and JAX has not seen."""
    if isinstance(value, jax.core.Tracer) or jax.dtypes.issubdtype(dtype, jax.dtypes.extended):
        return value
    return np.array(value, working_dtype(dtype))


def _parameter(value: Any) -> Any:
    if isinstance(value, np.dtype):
        return working_dtype(value)
    if isinstance(value, Jaxpr | ClosedJaxpr):
        again = retraced(value)
        return again if isinstance(value, ClosedJaxpr) else again.jaxpr
    if isinstance(value, tuple) and any(isinstance(v, Jaxpr | ClosedJaxpr) for v in value):
        parts = list(map(_parameter, value))
        return type(value)(*parts) if hasattr(value, "_fields") else tuple(parts)
    return value


def input_shapes(jaxpr: Any) -> list[Any]:
    avals = (variable.aval for variable in opened(jaxpr)[0].invars)
    return [jax.ShapeDtypeStruct(aval.shape, working_dtype(aval.dtype)) for aval in avals]


def retraced(jaxpr: Any) -> Any:
    """The same function in the working precision, with constants of its own."""
    return jax.make_jaxpr(lambda *inputs: evaluate(jaxpr, inputs))(*input_shapes(jaxpr))


def pruned(closed: ClosedJaxpr) -> Any:
    """Without the equations that no output needs."""
    jaxpr = opened(closed)[0]
    kept = []
    needed = set(variables(jaxpr.outvars))
    for equation in reversed(jaxpr.eqns):
        if equation.effects or not needed.isdisjoint(equation.outvars):
            kept.append(equation)
            needed.update(variables(equation.invars))
    return ClosedJaxpr(jaxpr.replace(eqns=kept[::-1]), closed.consts)


def without_repeats(closed: ClosedJaxpr) -> tuple[Any, list[int]]:
    """With one of all outputs that are computed alike, and for each old output its new number."""
    jaxpr = opened(closed)[0]
    first: dict[Any, Any] = {}  # the outputs of each distinct equation
    same: dict[Any, Any] = {}  # for a variable, the first that has its value

    def value(atom: Any) -> Any:
        if isinstance(atom, Literal):
            return str(atom.aval), np.asarray(atom.val).tobytes()
        return same.get(atom, atom)

    for equation in jaxpr.eqns:
        params = tuple((name, _by_identity(one)) for name, one in equation.params.items())
        key = equation.primitive, params, tuple(map(value, equation.invars))
        same.update(zip(equation.outvars, first.setdefault(key, equation.outvars), strict=True))
    values = list(map(value, jaxpr.outvars))
    distinct = list(dict.fromkeys(values))

    def fewer(*inputs: Array) -> list[Array]:
        found = evaluate(closed, inputs)
        return [found[values.index(one)] for one in distinct]

    return pruned(jax.make_jaxpr(fewer)(*input_shapes(closed))), list(map(distinct.index, values))


def _by_identity(value: object) -> object:
    """A stand-in for what cannot be hashed."""
    try:
        hash(value)
    except TypeError:
        return id(value)
    return value


def name_of(called: ClosedJaxpr | Jaxpr) -> str:
    """The name of one of JAX's or jchb's own functions. A user's says nothing, whatever it is."""
    about = opened(called)[0].debug_info
    source = about.func_filename or ""
    trusted = source.startswith((_JAX_SOURCE, _OWN_SOURCE))
    return about.func_name.lstrip("_") if trusted else "function"


def _named_call(called: ClosedJaxpr | Jaxpr, inputs: list[Any]) -> list[Array]:
    """A call that keeps its name, by which a survey knows the functions of JAX."""

    def call(*inputs: Array) -> list[Array]:
        return evaluate(called, inputs)

    call.__name__ = call.__qualname__ = name_of(called)
    return jax.jit(call)(*inputs)


@jax.custom_batching.custom_vmap
def _first_of_any_batch(value: Array) -> Array:
    return value


@_first_of_any_batch.def_vmap
def _first_of_this_batch(_size: int, _batched: object, values: Array) -> tuple[Array, bool]:
    return _first_of_any_batch(values[0]), False


def _shown_once(equation: JaxprEqn, inputs: list[Any]) -> list[Array]:
    """A debug print, for the first site and chain. Under `vmap` JAX would unroll it for each."""
    firsts = [_first_of_any_batch(jax.lax.stop_gradient(jnp.asarray(x))) for x in inputs]
    unordered = {"ordered": False} if "ordered" in equation.params else {}  # for several devices
    equation.primitive.bind(*firsts, **equation.params | unordered)
    return []


def _with_rule(equation: JaxprEqn, called: ClosedJaxpr | Jaxpr, inputs: list[Any]) -> list[Array]:
    """The function `called`, with the equation's own derivative, in the working precision."""

    @jax.custom_jvp
    def function(*inputs: Array) -> list[Array]:
        return list(map(jnp.asarray, evaluate(called, inputs)))

    def rule(
        primals: tuple[Array, ...], tangents: tuple[Array, ...]
    ) -> tuple[list[Array], list[Any]]:
        given = {n: t for n, t in enumerate(tangents) if not isinstance(t, SymbolicZero)}
        given = {n: t for n, t in given.items() if rules.is_inexact(t)}
        values = function(*primals)
        forward = rules.forward_rule(equation, list(given))
        slopes = map(jnp.asarray, evaluate(forward, [*primals, *given.values()]))
        return values, [
            next(slopes) if rules.is_inexact(value) else np.zeros(value.shape, jax.dtypes.float0)
            for value in values
        ]

    if not any(rules.is_inexact(variable.aval) for variable in equation.outvars):
        return evaluate(called, inputs)
    function.defjvp(rule, symbolic_zeros=True)
    return function(*map(jnp.array, inputs))  # a rule takes no NumPy array


def _apply(
    equation: JaxprEqn, inputs: list[Any], edits: Mapping[Path, Edit] = {}, path: Path = ()
) -> list[Any]:
    primitive = equation.primitive
    params = equation.params
    called = body(equation)
    dtypes: list[Any] = [dtype_of(variable) for variable in equation.invars]
    names = {one.primitive.name for one in (equation, *(equations(called) if called else ()))}
    if primitive.name in ("log", "log1p", "sqrt", "rsqrt", "pow") and dtypes[0].kind == "c":
        inputs = [_above_the_cut(jnp.asarray(inputs[0])), *inputs[1:]]
    intact = not any(len(edited) > len(path) and edited[: len(path)] == path for edited in edits)
    if primitive.name in ("debug_print", "debug_callback"):
        return _shown_once(equation, inputs)
    if primitive.name == rules.COMPOSITE:
        return _with_rule(equation, rules.expanded(equation), inputs)
    has_rule = primitive.name in CUSTOM_RULES and intact
    as_traced = has_rule and dtypes == list(map(working_dtype, dtypes))
    # In the other precision a rule is traced anew, unless it is JAX's own and only a shortcut.
    shortcut = has_rule and name_of(called) != "function" and not names & {"while", *_OPAQUE}
    needed = has_rule and not (as_traced or shortcut)
    if needed or (has_rule and primitive.name == rules.BACKWARD_ONLY):
        return _with_rule(equation, called, inputs)
    if as_traced or (names & _OPAQUE and primitive.name not in _CALLS):
        traced = [jax.dtypes.canonicalize_dtype(d, allow_extended_dtype=True) for d in dtypes]
        inputs = list(map(jnp.array, map(_cast, inputs, traced)))  # a rule takes no NumPy array
    elif called:
        return _named_call(called, inputs) if intact else evaluate(called, inputs, edits, path)
    elif primitive.name == "pow" and dtypes[0].kind == dtypes[1].kind == "c":
        return [_power(*inputs)]
    else:
        params = {name: _parameter(value) for name, value in params.items()}
    outputs = primitive.bind(*inputs, **primitive.get_bind_params(params))
    return list(outputs) if primitive.multiple_results else [outputs]


def walk(jaxpr: Any, arguments: Sequence[Any], apply: Callable[..., list[Any]]) -> list[Any]:
    """The outputs of a jaxpr, by `apply(equation, inputs, ordinary)` for each equation in turn.

    `ordinary(inputs, edits, path)` gives what the equation does in the working precision.
    """
    jaxpr, constants = opened(jaxpr)
    values = dict(zip(jaxpr.invars, arguments, strict=True))
    for variable, constant in zip(jaxpr.constvars, constants, strict=True):
        values[variable] = _constant(constant, dtype_of(variable))

    def read(atom: Atom) -> Any:
        dtype = working_dtype(dtype_of(atom))
        literal = isinstance(atom, Literal)
        return _constant(atom.val, dtype) if literal else _cast(values[atom], dtype)

    for equation in jaxpr.eqns:
        inputs = list(map(read, equation.invars))
        outputs = apply(equation, inputs, functools.partial(_apply, equation))
        values.update(zip(equation.outvars, outputs, strict=True))
    return list(map(read, jaxpr.outvars))


def evaluate(
    jaxpr: Any, arguments: Sequence[Any], edits: Mapping[Path, Edit] = {}, within: Path = ()
) -> list[Array]:
    """The outputs of a jaxpr. An edit sees one equation's values, and may change its outputs."""
    numbers = itertools.count()

    def apply(
        _equation: JaxprEqn, inputs: list[Any], ordinary: Callable[..., list[Array]]
    ) -> list[Any]:
        path = (*within, next(numbers))
        outputs = ordinary(inputs, edits, path)
        return edits[path](inputs, outputs) if path in edits else outputs

    return walk(jaxpr, arguments, apply)


def _hyperbolic(z: Array) -> tuple[Array, Array]:
    cosh, sin = elementary.from_waves(*elementary.waves(elementary.times_i(z)))
    return cosh, -elementary.times_i(sin)


_QUICKER: dict[str, Callable[[Array], Array]] = {
    "exp": elementary.exp,
    "cos": lambda z: elementary.from_waves(*elementary.waves(z))[0],
    "sin": lambda z: elementary.from_waves(*elementary.waves(z))[1],
    "cosh": lambda z: _hyperbolic(z)[0],
    "sinh": lambda z: _hyperbolic(z)[1],
}


def quickened(function: Callable[[Array], Array], x: Array) -> Array:
    """`function(x)`, with complex exponentials and trigonometry that vectorise."""

    def apply(
        equation: JaxprEqn, inputs: list[Any], ordinary: Callable[..., list[Array]]
    ) -> list[Any]:
        name = equation.primitive.name
        if name in _QUICKER and result_of(equation).dtype.kind == "c":
            return [materialised(_QUICKER[name](jnp.asarray(inputs[0])))]
        return walk(body(equation), inputs, apply) if name in _CALLS else ordinary(inputs)

    return walk(jax.make_jaxpr(function)(x), [x], apply)[0]

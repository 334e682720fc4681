"""Run JAX code once in NumPy. For the probes of a user's model, compiling would be all the cost."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, jaxprs_in_params

from jchb import _budget, _collector
from jchb._arrays import is_traced, on_host
from jchb._compiled import jit_by_structure
from jchb._functions.atoms import Atom
from jchb._functions.interpreter import body, opened, pruned, variables
from jchb._functions.numpy_rules import in_numpy

# A scan is run here if that is quicker than to compile it. Work is counted in operations on one
# number, of a few nanoseconds.
_WORK_OF_A_CALL = 2000
_MOST_WORK = 6e7


def _loop(inputs: list[Any], params: Any) -> list[Any]:
    first = params["cond_nconsts"]
    second = params["cond_nconsts"] + params["body_nconsts"]
    carry = inputs[second:]
    while _run(params["cond_jaxpr"], inputs[:first] + carry)[0]:
        carry = _run(params["body_jaxpr"], inputs[first:second] + carry)
    return carry


def _work(jaxpr: Any) -> float:
    """Of one evaluation, roughly."""
    work = 0.0
    for equation in opened(jaxpr)[0].eqns:
        inner = sum(map(_work, jaxprs_in_params(equation.params)))
        own = _WORK_OF_A_CALL + sum(getattr(one.aval, "size", 0) for one in equation.outvars)
        work += inner * equation.params.get("length", 1) or own
    return work


def _scan(equation: JaxprEqn, inputs: list[Any]) -> Any:
    """The inputs are constants, the carry and the sequences, which have one more axis."""
    step = equation.params["jaxpr"]
    length = equation.params["length"]
    inner = opened(step)[0]
    alike = (len(inner.invars), len(inner.outvars)) == (len(inputs), len(equation.outvars))
    if not (alike and 0 < length * _work(step) < _MOST_WORK):
        _budget.afford_compiling(step)
        return NotImplemented

    def whole(outside: Sequence[Any], inside: Sequence[Any]) -> int:
        return sum(a.aval.ndim == b.aval.ndim for a, b in zip(outside, inside, strict=True))

    fixed = whole(equation.invars, inner.invars)
    carried = whole(equation.outvars, inner.outvars)
    constants = inputs[: fixed - carried]
    carry = inputs[fixed - carried : fixed]
    direction = -1 if equation.params["reverse"] else 1
    rows = []
    for turn in range(length)[::direction]:
        found = _run(step, [*constants, *carry, *(x[turn] for x in inputs[fixed:])])
        carry = found[:carried]
        rows.append(found[carried:])
    return [*carry, *map(np.stack, zip(*rows[::direction], strict=True))]


def _applied(equation: JaxprEqn, inputs: list[Any]) -> Any:
    name = equation.primitive.name
    params = equation.params
    if called := body(equation) or (name == "custom_vmap_call" and params["call"]):
        return _run(called, inputs)
    if name == "cond":
        return _run(params["branches"][int(inputs[0])], inputs[1:])
    if name == "while" and not params["cond_jaxpr"].out_avals[0].shape:
        return _loop(inputs, params)
    if all(_is_numeric(one.aval) for one in equation.invars):
        found = _scan(equation, inputs) if name == "scan" else in_numpy(name, inputs, params)
        if found is not NotImplemented:
            return found
    return equation.primitive.bind(*inputs, **equation.primitive.get_bind_params(params))


def _is_numeric(aval: Any) -> bool:
    """A random key is not."""
    return isinstance(aval.dtype, np.dtype)


def _typed(value: Any, aval: Any) -> Any:
    if not _is_numeric(aval):
        return value
    value = np.asarray(value)
    if value.dtype == aval.dtype:
        return value
    return (value if aval.dtype.kind == "c" else value.real).astype(aval.dtype)


def applied(equation: JaxprEqn, inputs: list[Any]) -> list[Any]:
    """The outputs of one equation. JAX does what NumPy has no rule for."""
    found = _applied(equation, inputs)
    found = found if equation.primitive.multiple_results else [found]
    return [_typed(x, variable.aval) for x, variable in zip(found, equation.outvars, strict=True)]


def _run(closed: ClosedJaxpr, arguments: list[Any]) -> list[Any]:
    _budget.afford()
    jaxpr, constants = opened(closed)
    given = zip((*jaxpr.constvars, *jaxpr.invars), (*constants, *arguments), strict=True)
    values = {variable: _typed(value, variable.aval) for variable, value in given}
    last = {atom: equation for equation in jaxpr.eqns for atom in variables(equation.invars)}
    last |= dict.fromkeys(variables(jaxpr.outvars))

    def read(atom: Atom) -> Any:
        return _typed(atom.val, atom.aval) if isinstance(atom, Literal) else values[atom]

    for equation in jaxpr.eqns:
        found = applied(equation, list(map(read, equation.invars)))
        values.update(zip(equation.outvars, found, strict=True))
        for atom in variables(equation.invars):
            if last[atom] is equation:
                values.pop(atom, None)
    return list(map(read, jaxpr.outvars))


def interpreted(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """`jax.jit`, but on concrete arguments the trace is run in NumPy. Give static ones by name."""
    jitted_for = jit_by_structure(function, **options)

    @functools.wraps(function)
    def call(*arguments: Any, **static: Any) -> Any:
        jitted = jitted_for(*arguments, **static)
        if is_traced(arguments):
            return jitted(*arguments, **static)
        with jax.core.eval_context(), np.errstate(all="ignore"), _collector.paused():
            traced = jitted.trace(*arguments, **static)
            found = _run(pruned(traced.jaxpr), jax.tree.leaves(arguments))
            return jax.tree.unflatten(jax.tree.structure(traced.out_info), map(np.array, found))

    return call


def probed(function: Callable[[], Any]) -> Any:
    """What a function of no arguments gives, `interpreted` and `on_host`."""
    with on_host():
        return interpreted(function)()

"""Multiply a traced function out: into powers of its fields, or of their waves exp(±ix)."""

import cmath
import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import JaxprEqn

from jchb._arrays import is_key, materialised, standard, without_mesh
from jchb._functions.atoms import result_of
from jchb._functions.frozen import Program
from jchb._functions.host import applied
from jchb._functions.interpreter import body, evaluate, walk, without_repeats
from jchb._functions.numpy_rules import dot
from jchb._functions.symbolic import MOVES, is_symbolic, moved, objects

Monomial = tuple[tuple[int, int], ...]  # (variable, power); ~variable stands for its wave exp(ix)

Coefficient = complex | Array  # a constant, or a traced scalar
_MOST_TERMS = 256  # a longer polynomial takes longer to compile than it saves
_MOST_ENTRIES = 256  # of a constant array, each of which becomes a Python object
_CANCELLED = 1e-14  # some tens of roundings of a Python float


class _UnfitError(Exception):
    """The function is no polynomial, or too long a one."""


def _is(coefficient: Any, number: complex) -> bool:
    return isinstance(coefficient, complex) and coefficient == number


def _plain(coefficient: Any) -> Any:
    """A real constant as a float, so that its product with a real coupling stays real."""
    real = isinstance(coefficient, complex) and not coefficient.imag
    return coefficient.real if real else coefficient


def _product(a: Any, b: Any) -> Any:
    if isinstance(a, complex) and isinstance(b, complex):
        return a * b
    if _is(a, 0) or _is(b, 0):
        return 0j
    return b if _is(a, 1) else a if _is(b, 1) else _plain(a) * _plain(b)


def _sum(a: Coefficient, b: Coefficient) -> Coefficient:
    """Constants that cancel but for rounding, as the √2 of a matrix's entries do, leave no term."""
    total = a + b
    if isinstance(a, complex) and isinstance(b, complex) and abs(a + b) <= _CANCELLED * abs(a):
        return 0j
    return total


def merged(factors: Any) -> Any:
    """A monomial, from (variable, power) pairs in which a variable may recur."""
    powers: dict[Any, int] = {}
    for variable, power in factors:
        powers[variable] = powers.get(variable, 0) + power
    return tuple(sorted(pair for pair in powers.items() if pair[1]))


class _Polynomial:
    """A coefficient is a Python complex number, or a traced scalar."""

    def __init__(self, terms: Any) -> None:
        self.terms: dict[Monomial, Any] = {}
        for monomial, value in terms:
            old = self.terms.get(monomial)
            self.terms[monomial] = value if old is None else _sum(old, value)
        self.terms = {key: value for key, value in self.terms.items() if not _is(value, 0)}
        if len(self.terms) > _MOST_TERMS:
            raise _UnfitError

    def __add__(self, other: Any) -> "_Polynomial":
        return _Polynomial([*self.terms.items(), *_lifted(other).terms.items()])

    def __mul__(self, other: Any) -> "_Polynomial":
        return _Polynomial(
            (merged(a + b), _product(x, y))
            for a, x in self.terms.items()
            for b, y in _lifted(other).terms.items()
        )

    __radd__ = __add__
    __rmul__ = __mul__

    def __pow__(self, power: Any) -> "_Polynomial":
        power = _lifted(power).terms
        if set(power) - {()} or not isinstance(count := power.get((), 0j), complex):
            raise _UnfitError
        if count != round(count.real) or abs(count) > 32:
            raise _UnfitError
        if count.real >= 0:
            return functools.reduce(operator.mul, [self] * round(count.real), _lifted(1))
        if len(self.terms) != 1 or any(v >= 0 for key in self.terms for v, _ in key):
            raise _UnfitError
        ((key, value),) = self.terms.items()
        return _Polynomial([(tuple((v, -n) for v, n in key), 1 / value)]) ** -count

    def exp(self, factor: complex = 1) -> "_Polynomial":
        """exp(factor·self), if that is a constant times whole powers of waves."""
        waves = []
        constant = 0j
        for key, value in (self * factor).terms.items():
            if not key:
                constant = value
            elif len(key) == 1 and key[0][0] >= 0 and key[0][1] == 1 and isinstance(value, complex):
                if value != 1j * round(value.imag):
                    raise _UnfitError
                waves.append((~key[0][0], round(value.imag)))
            else:
                raise _UnfitError
        size = cmath.exp(constant) if isinstance(constant, complex) else jnp.exp(constant)
        return _Polynomial([(merged(waves), size)])


def _lifted(value: Any) -> _Polynomial:
    if isinstance(value, _Polynomial):
        return value
    return _Polynomial([((), value if isinstance(value, jax.core.Tracer) else complex(value))])


def _entries(value: Any) -> np.ndarray:
    if is_symbolic(value):
        return value
    if np.size(value) > _MOST_ENTRIES:
        raise _UnfitError
    shape = np.shape(value)
    return objects((_lifted(value[at] if at else value) for at in np.ndindex(shape)), shape)


def _each(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda _, *inputs: np.frompyfunc(function, len(inputs), 1)(*inputs)


_RULES: dict[str, Callable[..., Any]] = {
    "add": _each(operator.add),
    "sub": _each(lambda a, b: a + b * -1),
    "mul": _each(operator.mul),
    "div": _each(lambda a, b: a * b**-1),
    "neg": _each(lambda a: a * -1),
    "pow": _each(operator.pow),
    "square": _each(lambda a: a * a),
    "integer_pow": lambda params, a: _each(lambda x: x ** params["y"])(params, a),
    "exp": _each(lambda a: a.exp()),
    "cos": _each(lambda a: (a.exp(1j) + a.exp(-1j)) * 0.5),
    "sin": _each(lambda a: a.exp(1j) * -0.5j + a.exp(-1j) * 0.5j),
    "cosh": _each(lambda a: (a.exp() + a.exp(-1)) * 0.5),
    "sinh": _each(lambda a: a.exp() * 0.5 + a.exp(-1) * -0.5),
    "reduce_sum": lambda params, a: np.sum(a, tuple(params["axes"])),
    "reduce_prod": lambda params, a: np.prod(a, tuple(params["axes"])),
    "dot_general": lambda params, a, b: dot(a, b, params),
    # JAX splits a number to scale it by a real one, or to add one: the real part tells it all.
    "real": _each(lambda a: a),
    "imag": _each(lambda a: a * 0),
    "complex": _each(lambda a, _: a),
    "stop_gradient": _each(lambda a: a),
}


def _apply(equation: JaxprEqn, inputs: list[Any], ordinary: Callable[..., Any]) -> list[Any]:
    name = equation.primitive.name
    if not any(map(is_symbolic, inputs)):
        if any(isinstance(value, jax.core.Tracer) for value in inputs):
            return ordinary(inputs)
        with jax.core.eval_context():
            return applied(equation, [x if is_key(x) else np.asarray(x) for x in inputs])
    if called := body(equation):
        return walk(called, inputs, _apply)
    if name in MOVES:
        if (outputs := moved(equation, inputs, _entries)) is None:
            raise _UnfitError
        return outputs
    if name == "convert_element_type" and result_of(equation).dtype.kind == "c":
        return inputs
    if name == "select_n":
        shares = (_entries(1.0 * (inputs[0] == n)) for n in range(len(inputs) - 1))
        found = sum(map(operator.mul, shares, map(_entries, inputs[1:])))
    elif name in _RULES:
        found = _RULES[name](equation.params, *map(_entries, inputs))
    else:
        raise _UnfitError
    return [objects(np.ravel(found), result_of(equation).shape)]


class Expansion(NamedTuple):
    """Variables are numbered through the fields, and an angle's powers are of its wave."""

    monomials: tuple[Monomial, ...]
    sources: tuple[complex | int, ...]  # a constant, or which output of `jaxpr` it is
    jaxpr: Any

    def coefficients(self, others: list[Any], uniform: bool) -> list[Any]:
        """Given the arguments that follow the fields. Equal ones are one object."""
        found = evaluate(self.jaxpr, list(map(jnp.asarray, others)))
        if uniform and len(found) > 2:  # or each scalar would have some kernels of its own
            found = materialised(found)
        return [found[one] if isinstance(one, int) else _plain(one) for one in self.sources]


@functools.lru_cache(maxsize=64)
def expand(program: Program, angles: tuple[bool, ...]) -> Expansion | None:
    """None unless the function is a polynomial of moderate length. It must be holomorphic.

    `angles` says which of a site's variables may only appear in their waves.
    """
    fields, others = (program.jaxpr.in_avals[at] for at in program.split)
    terms: dict[Monomial, Any] = {}

    def coefficients(*others: Any) -> list[Any]:
        basis = (_Polynomial([(((number, 1),), 1 + 0j)]) for number in range(10**6))
        symbols = [
            objects((next(basis) for _ in range(field.size)), field.shape) for field in fields
        ]
        (value,) = walk(program.jaxpr, [*symbols, *others], _apply)
        traced: dict[int, Any] = {}
        for key, found in _entries(value).item().terms.items():
            if any((one < 0) != angles[max(one, ~one) % len(angles)] for one, _ in key):
                raise _UnfitError
            if not isinstance(found, complex):
                traced[id(found)] = found
                found = list(traced).index(id(found))
            terms[tuple((max(variable, ~variable), n) for variable, n in key)] = found
        return list(traced.values())

    shapes = [jax.ShapeDtypeStruct(aval.shape, aval.dtype) for aval in others]
    try:
        with jax.enable_x64(program.dtype == np.complex128), without_mesh(), standard():
            jaxpr, places = without_repeats(jax.make_jaxpr(coefficients)(*shapes))
    except (_UnfitError, OverflowError):
        return None
    sources = (places[one] if isinstance(one, int) else one for one in terms.values())
    return Expansion(tuple(terms), tuple(sources), jaxpr)

"""Numbers as formulas in the traces of words: the form in which jchb understands an action."""

import dataclasses
import functools
import math
import operator
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np

from jchb._arrays import as_complex
from jchb._elementary import scaled
from jchb._types import Number, Offset, Shape
from jchb.actions.groups import words
from jchb.actions.groups.words import Letter, Word

FUNCTIONS = {"exp", "expm1", "log", "sqrt", "sin", "cos", "sinh", "cosh", "tanh"}


@dataclasses.dataclass(frozen=True)
class Expression:
    """By `kind`, it is one of these:

    - "number": `datum` itself;
    - "constant": a function of the couplings. `datum` is its number, and the offset of the site at
      which it is taken, or None if it is the same at all;
    - "trace": of the closed word `datum`;
    - "sum", "product", "power", or one of FUNCTIONS, of its `arguments`.
    """

    kind: str
    datum: Any = None
    arguments: tuple["Expression", ...] = ()

    def __hash__(self) -> int:
        return self._hash

    @functools.cached_property
    def _hash(self) -> int:
        return hash((self.kind, self.datum, self.arguments))

    @functools.cached_property
    def leaves(self) -> tuple["Expression", ...]:
        """Its constants and traces, each once."""
        if self.kind in ("constant", "trace"):
            return (self,)
        return tuple(dict.fromkeys(leaf for one in self.arguments for leaf in one.leaves))

    @functools.cached_property
    def words(self) -> tuple[Word, ...]:
        return tuple(leaf.datum for leaf in self.leaves if leaf.kind == "trace")

    @property
    def letters(self) -> Iterator[Letter]:
        return (letter for word in self.words for letter in word)


def number(value: complex) -> Expression:
    value = complex(value)
    return Expression("number", value if value.imag else value.real)


ZERO = number(0)
ONE = number(1)


def trace_of(word: Word, size: int) -> Expression:
    word = words.closed(word)
    return Expression("trace", word) if word else number(size)


def _flattened(kind: str, given: Iterable[Expression]) -> tuple[list[complex], list[Expression]]:
    """The numbers among the arguments of a sum or a product, and the others."""
    each = [part for one in given for part in (one.arguments if one.kind == kind else [one])]
    numbers = [one.datum for one in each if one.kind == "number"]
    return numbers, [one for one in each if one.kind != "number"]


def _of_several(kind: str, first: Expression, others: list[Expression]) -> Expression:
    if others and first == (ZERO if kind == "sum" else ONE):
        first, *others = others
    return Expression(kind, None, (first, *others)) if others else first


def plus(*terms: Expression) -> Expression:
    numbers, others = _flattened("sum", terms)
    return _of_several("sum", number(sum(numbers)), others)


def times(*factors: Expression) -> Expression:
    numbers, others = _flattened("product", factors)
    factor = math.prod(numbers)
    return _of_several("product", number(factor), others) if factor else ZERO


def power(base: Expression, exponent: Expression) -> Expression:
    if base.kind == exponent.kind == "number":
        return number(base.datum**exponent.datum)
    return base if exponent == ONE else Expression("power", None, (base, exponent))


def _whole(expression: Expression) -> int | None:
    value = expression.datum
    return int(value) if isinstance(value, float) and value.is_integer() else None


def _multiplied(first: Number, second: Number) -> Number:
    return scaled(second, first) if np.iscomplexobj(second) else scaled(first, second)


def evaluator(leaf: Callable[[Expression], Number]) -> Callable[[Expression], Number]:
    """The values of expressions, given those of their leaves. What they share is computed once."""

    @functools.cache
    def value(one: Expression) -> Number:
        if one.kind == "number":
            return one.datum
        if not one.arguments:
            return leaf(one)
        inputs = list(map(value, one.arguments))
        if one.kind in ("sum", "product"):
            return functools.reduce(operator.add if one.kind == "sum" else _multiplied, inputs)
        if one.kind == "power":
            whole = _whole(one.arguments[1])
            base = jnp.asarray(inputs[0])
            return as_complex(base) ** inputs[1] if whole is None else base**whole
        return getattr(jnp, one.kind)(as_complex(inputs[0]))

    return value


def translated(expression: Expression, origin: Offset, shape: Shape) -> Expression:
    """The same number, with all offsets counted from `origin`."""

    @functools.cache
    def moved(one: Expression) -> Expression:
        if one.kind == "trace":
            return Expression("trace", words.closed(words.translated(one.datum, origin, shape)))
        if one.kind == "constant" and one.datum[1] is not None:
            offset = words.seen_from(origin, one.datum[1], shape)
            return Expression("constant", (one.datum[0], offset))
        return Expression(one.kind, one.datum, tuple(map(moved, one.arguments)))

    return moved(expression)


def degree(expression: Expression, link: Letter) -> float:
    """As a polynomial in the entries of one link and of its inverse; infinite if it is none."""

    @functools.cache
    def of(one: Expression) -> float:
        if one.kind == "trace":
            return words.count_of(link, one.datum)
        each = list(map(of, one.arguments))
        if not any(each):
            return 0
        if one.kind in ("sum", "product"):
            return max(each) if one.kind == "sum" else sum(each)
        whole = _whole(one.arguments[1]) if one.kind == "power" else None
        return math.inf if whole is None or whole <= 0 else whole * each[0]

    return of(expression)


def _outer_slope(function: Expression) -> Expression:
    """f′(x), for a function f(x) that is one of FUNCTIONS."""

    def of(name: str) -> Expression:
        return Expression(name, None, function.arguments)

    return {
        "exp": function,
        "expm1": of("exp"),
        "log": power(function.arguments[0], number(-1)),
        "sqrt": times(number(0.5), power(function, number(-1))),
        "sin": of("cos"),
        "cos": times(number(-1), of("sin")),
        "sinh": of("cosh"),
        "cosh": of("sinh"),
        "tanh": power(of("cosh"), number(-2)),
    }[function.kind]


def slope(expression: Expression, word: Word) -> Expression:
    """Its derivative in the trace of one closed word."""

    @functools.cache
    def of(one: Expression) -> Expression:
        each = one.arguments
        if word not in one.words:
            return ZERO
        if one.kind == "trace":
            return ONE
        if one.kind == "sum":
            return plus(*map(of, each))
        if one.kind == "product":
            return plus(*(times(*each[:n], *each[n + 1 :], of(x)) for n, x in enumerate(each)))
        if one.kind == "power":
            base, exponent = each
            by_base = times(exponent, power(base, plus(exponent, number(-1))), of(base))
            return plus(by_base, times(one, Expression("log", None, (base,)), of(exponent)))
        return times(_outer_slope(one), of(each[0]))

    return of(expression)


Term = tuple[Expression, Expression]  # a coefficient that holds no trace, and what it multiplies


def _of_logarithm(argument: Expression, coefficient: Expression) -> Iterator[Term]:
    if argument.kind == "product":
        for factor in argument.arguments:
            yield from _of_logarithm(factor, coefficient)
    elif argument.kind == "power" and not argument.arguments[1].words:
        base, exponent = argument.arguments
        yield from _of_logarithm(base, times(coefficient, exponent))
    elif argument.kind == "exp":
        yield from terms_of(argument.arguments[0], coefficient)
    elif argument.words:
        yield coefficient, Expression("log", None, (argument,))


def terms_of(expression: Expression, coefficient: Expression = ONE) -> Iterator[Term]:
    """Its smallest summands that depend on the field, with the logarithms of products taken apart.

    Their sum differs from it by a constant, which depends on the branches of the logarithms.
    """
    varying = [one for one in expression.arguments if one.words]
    if expression.kind == "sum":
        for one in varying:
            yield from terms_of(one, coefficient)
    elif expression.kind == "product" and len(varying) == 1:
        others = (one for one in expression.arguments if not one.words)
        yield from terms_of(varying[0], times(coefficient, *others))
    elif expression.kind == "log":
        yield from _of_logarithm(expression.arguments[0], coefficient)
    elif expression.words:
        yield coefficient, expression

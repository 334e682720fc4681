"""Polynomials in the entries of words, in which products of matrices and traces are recognised.

However a user has written a product, by `@`, `einsum` or a sum over an axis, each of its entries
comes out as Σ_k A_ik·B_kj. `contracted` turns that into the entry of one longer word.
"""

import itertools
from collections.abc import Iterable
from typing import NamedTuple

from jchb.actions.groups import expressions, words
from jchb.actions.groups.expressions import ONE, ZERO, Expression
from jchb.actions.groups.words import Word

_MOST_TERMS = 2000  # a longer polynomial is not worth reading


class UnreadableError(Exception):
    """The function is no formula in traces, or too long a one."""


class Entry(NamedTuple):
    word: Word
    row: int
    column: int


Monomial = tuple[Entry, ...]  # in the order of the multiplications, so that A·B and B·A stay apart


class Polynomial:
    """Its coefficients are expressions, which may hold traces."""

    def __init__(self, terms: Iterable[tuple[Monomial, Expression]]) -> None:
        gathered: dict[Monomial, list[Expression]] = {}
        for monomial, coefficient in terms:
            gathered.setdefault(monomial, []).append(coefficient)
        summed = {monomial: expressions.plus(*each) for monomial, each in gathered.items()}
        self.terms = {monomial: value for monomial, value in summed.items() if value != ZERO}
        if len(self.terms) > _MOST_TERMS:
            raise UnreadableError

    def __add__(self, other: "Polynomial | int") -> "Polynomial":
        if isinstance(other, int):  # the 0 from which NumPy begins a sum
            return self
        return Polynomial([*self.terms.items(), *other.terms.items()])

    def __mul__(self, other: "Polynomial | int") -> "Polynomial":
        if isinstance(other, int):  # and the 1 from which it begins a product
            return self
        if len(self.terms) * len(other.terms) > _MOST_TERMS:
            raise UnreadableError
        return Polynomial(
            (first + second, expressions.times(a, b))
            for first, a in self.terms.items()
            for second, b in other.terms.items()
        )

    __radd__ = __add__
    __rmul__ = __mul__

    @property
    def has_entries(self) -> bool:
        return any(self.terms)


def scalar(value: Expression) -> Polynomial:
    return Polynomial([((), value)])


def entry(word: Word, row: int, column: int) -> Polynomial:
    return Polynomial([((Entry(word, row, column),), ONE)])


def _with(monomial: Monomial, changes: dict[int, Entry | None]) -> Monomial:
    each = (changes.get(place, one) for place, one in enumerate(monomial))
    return tuple(one for one in each if one is not None)


def _sums(monomial: Monomial, size: int) -> Iterable[tuple[list[Monomial], Monomial, Expression]]:
    """The sums over an index that could begin with it: all their terms, and what they equal."""
    for (first, a), (second, b) in itertools.permutations(enumerate(monomial), 2):
        if a.column == b.row == 0:
            each = [
                _with(monomial, {first: a._replace(column=k), second: b._replace(row=k)})
                for k in range(size)
            ]
            word = words.joined(a.word, b.word)
            longer = Entry(word, a.row, b.column) if word else None
            factor = ONE if word or a.row == b.column else ZERO
            yield each, _with(monomial, {first: longer, second: None}), factor
    for place, a in enumerate(monomial):
        if a.row == a.column == 0:
            each = [_with(monomial, {place: Entry(a.word, k, k)}) for k in range(size)]
            yield each, _with(monomial, {place: None}), expressions.trace_of(a.word, size)


def contracted(polynomial: Polynomial, size: int) -> Polynomial:
    """With every complete sum over an index done."""
    while True:
        terms = dict(polynomial.terms)
        found = []
        for monomial, coefficient in polynomial.terms.items():
            for each, shorter, factor in _sums(monomial, size):
                if all(terms.get(one) == coefficient for one in each):
                    found.append((shorter, expressions.times(coefficient, factor)))
                    for one in each:
                        del terms[one]
                    break
        if not found:
            return polynomial
        polynomial = Polynomial([*terms.items(), *found])

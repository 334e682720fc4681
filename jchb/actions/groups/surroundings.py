"""The action as one link sees it: its loops, its force, and its Schwinger-Dyson identities.

As the link goes from U to a·U, a loop that begins with U is multiplied by a from the left, and one
that ends with U⁻¹ by a⁻¹ from the right. To first order any function of traces then changes as
tr(a·A) + tr(B·a⁻¹) does. A is the sum of the loops *ahead*, each times the function's derivative in
its trace, and B that of the loops *behind*. The *gradient* is G = A − B: for a = exp(X), the
function changes by tr(X·G), and its Lie derivative along T_a is i·tr(T_a·G).
"""

import dataclasses
import functools
from collections.abc import Iterable, Mapping

from jax import Array

from jchb._elementary import scaled
from jchb._types import Shape
from jchb.actions.groups import expressions, words
from jchb.actions.groups.expressions import ZERO, Expression, number, plus, times
from jchb.actions.groups.loops import Block, Constants, Loops
from jchb.actions.groups.words import Letter, Word
from jchb.spaces import algebra

Shares = Mapping[Word, Expression]  # opened words, each with its factor in a sum


@dataclasses.dataclass(frozen=True)
class Surroundings:
    """A link at the origin has the conditional exp(−linear − rest)·Π factorⁿ."""

    link: Letter
    linear: Expression  # of first degree in the link and its inverse
    factors: tuple[Expression, ...]  # likewise
    powers: tuple[Expression, ...]  # their n
    rest: Expression
    tests: tuple[Expression, ...]  # the f of the identities; each is of first degree

    @functools.cached_property
    def action(self) -> Expression:
        logs = (Expression("log", None, (factor,)) for factor in self.factors)
        each = (times(number(-1), n, log) for n, log in zip(self.powers, logs, strict=True))
        return plus(self.linear, *each, self.rest)

    def shares(self, function: Expression, behind: bool) -> Shares:
        """The terms of the function's A, or of its B."""
        found: dict[Word, Expression] = {}
        for word in function.words:
            for opened, inverted in words.opened_at(self.link, word):
                if inverted == behind:
                    found[opened] = plus(found.get(opened, ZERO), expressions.slope(function, word))
        return found

    def loops(self, block: Block, constants: Constants, *functions: Expression) -> Loops:
        """With all that those functions and their gradients need."""
        closed = [word for function in functions for word in function.words]
        opened = [one for word in closed for one, _ in words.opened_at(self.link, word)]
        return Loops(block, constants, opened, closed)

    def gradient(self, loops: Loops, function: Expression) -> Array:
        shares = dict(self.shares(function, behind=False))
        for word, share in self.shares(function, behind=True).items():
            shares[word] = plus(shares.get(word, ZERO), times(number(-1), share))
        return loops.combined(shares)

    def residuals(self, loops: Loops, gradient: Array) -> list[Array]:
        """∇S·∇f − ∇²f for each test function f, given the action's traceless gradient."""
        casimir = algebra.casimir(len(gradient))
        return [
            scaled(loops.at_each_site(test), casimir)
            - scaled(algebra.trace_of_product(gradient, self.gradient(loops, test)), 0.5)
            for test in self.tests
        ]


def _around(
    terms: Iterable[expressions.Term], component: int, shape: Shape
) -> dict[Expression, Expression]:
    """The copies of a site's terms that hold the link at the origin, each with its coefficient."""
    found: dict[Expression, Expression] = {}
    for coefficient, term in terms:
        places = (letter.offset for letter in term.letters if letter.component == component)
        for place in dict.fromkeys(places):
            moved = expressions.translated(term, place, shape)
            moved_coefficient = expressions.translated(coefficient, place, shape)
            found[moved] = plus(found.get(moved, ZERO), moved_coefficient)
    return found


def _test_function(loops: Iterable[Word], link: Letter, shape: Shape) -> Expression:
    terms = ((expressions.ONE, Expression("trace", word)) for word in loops)
    copies = _around(terms, link.component, shape)
    return plus(*(one for one in copies if expressions.degree(one, link) == 1))


@functools.lru_cache(maxsize=256)
def surroundings_of(
    term: Expression, tests: tuple[tuple[Word, ...], ...], component: int, shape: Shape
) -> Surroundings:
    """From the term of one site, and for each identity the loops of its test function."""
    link = Letter(component, (0,) * len(shape))
    linear = []
    rest = []
    powers = {}
    for one, coefficient in _around(expressions.terms_of(term), component, shape).items():
        if expressions.degree(one, link) <= 1:
            linear.append(times(coefficient, one))
        elif one.kind == "log" and expressions.degree(one.arguments[0], link) == 1:
            powers[one.arguments[0]] = times(number(-1), coefficient)
        else:
            rest.append(times(coefficient, one))
    return Surroundings(
        link=link,
        linear=plus(*linear),
        factors=tuple(powers),
        powers=tuple(powers.values()),
        rest=plus(*rest),
        tests=tuple(_test_function(loops, link, shape) for loops in tests),
    )

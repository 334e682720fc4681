"""Read a user's traced term as a formula in the traces of words.

That form gives the force without autodiff, shows in which links the action is linear, and lets all
products run in the quick layout. The trace is run on arrays of `Polynomial`s. Whatever does not
depend on the field is left to JAX, and collected in one function of the couplings.
"""

import dataclasses
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, JaxprEqn

from jchb._arrays import is_key, standard, without_mesh
from jchb._functions import symbolic
from jchb._functions.adjugate import ADJUGATE
from jchb._functions.atoms import result_of
from jchb._functions.frozen import Program
from jchb._functions.given_log import GIVEN_LOG
from jchb._functions.host import applied
from jchb._functions.interpreter import body, name_of, walk
from jchb._functions.numpy_rules import dot
from jchb._types import Offset
from jchb.actions.groups import entries, expressions, words
from jchb.actions.groups.entries import Entry, Polynomial, UnreadableError, scalar
from jchb.actions.groups.expressions import ONE, ZERO, Expression, number
from jchb.actions.groups.words import Letter, Word

_MOST_ENTRIES = 2000  # of an array, each of which becomes a Python object
_MOST_WORDS = 256  # of one function
# Through these, equal entries of a constant array are still known to be equal, and zeros zero.
_TRANSPARENT = {"broadcast_in_dim", "mul", "convert_element_type", "reshape", "neg"}
_MINUS = scalar(number(-1))


@dataclasses.dataclass(frozen=True, eq=False)
class Formula:
    """A function of the field around a site."""

    values: np.ndarray  # of expressions, in the shape of the function's value
    fixed: tuple[tuple[Expression, ...], ...]  # the entries of each fixed matrix, row by row
    constants: ClosedJaxpr  # gives them all, from the arguments that follow the fields
    placed: frozenset[int]  # the numbers of the constants that differ between sites


def _each(function: Callable[..., Polynomial], *arrays: np.ndarray) -> np.ndarray:
    return np.asarray(np.frompyfunc(function, len(arrays), 1)(*arrays), object)


class _Reader:
    def __init__(self, size: int, origin: Offset, place: Array | None) -> None:
        self.size = size
        self.origin = origin
        self.constants: list[Array] = []
        self.placed: set[int] = set()
        self.fixed: dict[tuple[Expression, ...], Letter] = {}
        # By `id`, of traced values. Each is held, so that its `id` is not used again.
        self._by_site: dict[int, Array] = {} if place is None else {id(place): place}
        self._lifted: dict[int, tuple[Array, np.ndarray]] = {}
        self._made: dict[int, tuple[Array, JaxprEqn, list[Any]]] = {}

    def _constant(self, value: Array, by_site: bool) -> Polynomial:
        self.constants.append(value.astype(jnp.result_type(value, float)))
        count = len(self.constants) - 1
        if by_site:
            self.placed.add(count)
        return scalar(Expression("constant", (count, self.origin if by_site else None)))

    def lifted(self, value: Any) -> np.ndarray:
        """Any value, as an array of polynomials."""
        if symbolic.is_symbolic(value):
            return value
        if np.size(value) > _MOST_ENTRIES:
            raise UnreadableError
        if not isinstance(value, jax.core.Tracer):
            return _each(lambda one: scalar(number(one)), np.asarray(value))
        if id(value) not in self._lifted:
            if id(value) in self._made:
                _, equation, inputs = self._made[id(value)]
                found = self._on_polynomials(equation, inputs)[0]
            else:
                by_site = id(value) in self._by_site
                each = (self._constant(value[at], by_site) for at in np.ndindex(value.shape))
                found = symbolic.objects(each, value.shape)
            self._lifted[id(value)] = value, found
        return self._lifted[id(value)][1]

    def _letter(self, matrix: Sequence[Expression]) -> Letter:
        return self.fixed.setdefault(tuple(matrix), Letter(~len(self.fixed), self.origin))

    def _as_trace(self, one: Entry) -> Expression:
        """W_ij = tr(W·E), where E has a 1 in row j and column i."""
        picks = np.zeros((self.size, self.size))
        picks[one.column, one.row] = 1
        letter = self._letter(list(map(number, picks.flat)))
        return expressions.trace_of((*one.word, letter), self.size)

    def expression(self, polynomial: Polynomial) -> Expression:
        terms = entries.contracted(polynomial, self.size).terms.items()
        return expressions.plus(
            *(expressions.times(factor, *map(self._as_trace, each)) for each, factor in terms)
        )

    def _matrix(self, word: Word) -> np.ndarray:
        places = list(np.ndindex(self.size, self.size))
        if not word:
            return self.lifted(np.eye(self.size))
        return symbolic.objects((entries.entry(word, *at) for at in places), (self.size,) * 2)

    def _as_word(self, matrix: np.ndarray) -> tuple[Expression, Expression, Word] | None:
        """The a, b and W of a matrix a·1 + b·W, if it is one and W is on the group."""
        if matrix.shape != (self.size, self.size):
            return None
        corner = matrix[0, 0].terms
        monomial = next((one for one in corner if len(one) == 1), ())
        word = monomial[0].word if monomial else ()
        a = corner.get((), ZERO)
        b = corner[monomial] if monomial else ZERO
        expected = self._matrix(()) * scalar(a) + self._matrix(word) * scalar(b)
        same = all(x.terms == y.terms for x, y in zip(matrix.flat, expected.flat, strict=True))
        return (a, b, word) if same and words.on_group(word) else None

    def _inverse(self, matrix: np.ndarray) -> np.ndarray | None:
        found = self._as_word(matrix)
        if found is None or found[:2] not in ((ZERO, ONE), (ONE, ZERO)):
            return None
        return self._matrix(words.inverted(found[2]))

    def _determinant(self, matrix: np.ndarray) -> np.ndarray | None:
        """det(a + b·W) = a³ + a²b·tr W + ab²·tr W⁻¹ + b³, and likewise for SU(2)."""
        if self.size > 3 or (found := self._as_word(matrix)) is None:
            return None
        a, b, word = found
        traces = [expressions.trace_of(one, self.size) for one in (word, words.inverted(word))]
        terms = enumerate([ONE, *traces[: self.size - 1], ONE])
        each = (expressions.times(*[a] * (self.size - n), *[b] * n, one) for n, one in terms)
        return symbolic.objects([scalar(expressions.plus(*each))], ())

    def _known_function(self, name: str, inputs: list[Any]) -> np.ndarray | None:
        rule = {ADJUGATE: self._inverse, "inv": self._inverse, "det": self._determinant}.get(name)
        if rule is None or len(inputs) != 1 or inputs[0].ndim < 2:
            return None
        batch = inputs[0].shape[:-2]
        found = [one for at in np.ndindex(batch) if (one := rule(inputs[0][at])) is not None]
        if len(found) < np.prod(batch):
            return None
        return np.stack(found).reshape(batch + found[0].shape)

    def _with_letters(self, array: np.ndarray) -> np.ndarray:
        """In a product of matrices, each constant one becomes a letter."""
        if array.shape[-2:] != (self.size, self.size):
            return array
        array = array.copy()
        for at in np.ndindex(array.shape[:-2]):
            if any(one.has_entries for one in array[at].flat) or self._as_word(array[at]):
                continue
            matrix = list(map(self.expression, array[at].flat))
            leaves = [leaf for one in matrix for leaf in one.leaves]
            if all(leaf.kind == "constant" and leaf.datum[1] is None for leaf in leaves):
                array[at] = self._matrix((self._letter(matrix),))
        return array

    def _power(self, base: Polynomial, exponent: Polynomial) -> Polynomial:
        return scalar(expressions.power(self.expression(base), self.expression(exponent)))

    def _function(self, name: str, argument: Polynomial) -> Polynomial:
        return scalar(Expression(name, None, (self.expression(argument),)))

    def _chosen(self, which: Any, cases: list[Any]) -> np.ndarray:
        if symbolic.is_symbolic(which):
            raise UnreadableError
        total = self.lifted(0)
        for position, case in enumerate(cases):
            is_chosen = which == position
            if id(which) in self._by_site:
                self._by_site[id(is_chosen)] = is_chosen
            total = total + self.lifted(is_chosen) * self.lifted(case)
        return total

    def _arithmetic(self, name: str, params: dict[str, Any], *given: np.ndarray) -> Any:
        one = self.lifted(1)
        rules: dict[str, Callable[..., Any]] = {
            "add": operator.add,
            "sub": lambda a, b: a + b * _MINUS,
            "mul": operator.mul,
            "neg": lambda a: a * _MINUS,
            "div": lambda a, b: a * _each(self._power, b, self.lifted(-1)),
            "pow": lambda a, b: _each(self._power, a, b),
            "square": lambda a: _each(self._power, a, self.lifted(2)),
            "integer_pow": lambda a: _each(self._power, a, self.lifted(params["y"])),
            "log1p": lambda a: self._arithmetic("log", params, np.asarray(a + one)),
            "reduce_sum": lambda a: np.sum(a, tuple(params["axes"])),
            "reduce_prod": lambda a: np.prod(a, tuple(params["axes"])),
            "dot_general": lambda a, b: dot(self._with_letters(a), self._with_letters(b), params),
            # JAX splits a number to scale it by a real one: the real part tells it all.
            "real": np.asarray,
            "imag": lambda a: a * scalar(ZERO),
            "complex": lambda a, _: a,
            "convert_element_type": np.asarray,
            "stop_gradient": np.asarray,
            GIVEN_LOG: np.asarray,
        }
        if name in expressions.FUNCTIONS:
            return _each(lambda one: self._function(name, one), *given)
        if name not in rules:
            raise UnreadableError
        return rules[name](*given)

    def _on_polynomials(self, equation: JaxprEqn, inputs: list[Any]) -> list[np.ndarray]:
        name = equation.primitive.name
        if name in symbolic.MOVES:
            if (moved := symbolic.moved(equation, inputs, self.lifted)) is None:
                raise UnreadableError
            return moved
        if name == "select_n":
            found = self._chosen(inputs[0], inputs[1:])
        else:
            found = self._arithmetic(name, equation.params, *map(self.lifted, inputs))
        result = result_of(equation)
        if result.dtype.kind not in "fc":
            raise UnreadableError
        each = (entries.contracted(one, self.size) for one in np.ravel(found))
        return [symbolic.objects(each, result.shape)]

    def _on_constants(
        self, equation: JaxprEqn, inputs: list[Any], ordinary: Callable[..., list[Array]]
    ) -> list[Any]:
        if not any(isinstance(value, jax.core.Tracer) for value in inputs):
            with jax.core.eval_context():
                return applied(equation, [x if is_key(x) else np.asarray(x) for x in inputs])
        outputs = ordinary(inputs)
        if any(id(value) in self._by_site for value in inputs):
            self._by_site.update((id(one), one) for one in outputs)
        inexact = all(jnp.issubdtype(one.dtype, jnp.inexact) for one in (*inputs, *outputs))
        narrows = any(map(jnp.iscomplexobj, inputs)) and not all(map(jnp.iscomplexobj, outputs))
        transparent = equation.primitive.name in _TRANSPARENT and inexact and not narrows
        if transparent and outputs[0].ndim and outputs[0] is not inputs[0]:
            self._made[id(outputs[0])] = outputs[0], equation, inputs
        return outputs

    def apply(
        self, equation: JaxprEqn, inputs: list[Any], ordinary: Callable[..., list[Array]]
    ) -> list[Any]:
        if not any(map(symbolic.is_symbolic, inputs)):
            return self._on_constants(equation, inputs, ordinary)
        if called := body(equation):
            known = self._known_function(name_of(called), inputs)
            return walk(called, inputs, self.apply) if known is None else [known]
        return self._on_polynomials(equation, inputs)

    def site(self, offset: Offset, components: int) -> np.ndarray:
        """The coordinates of the site at an offset."""
        letters = (Letter(component, offset) for component in range(components))
        return np.concatenate([self._matrix((letter,)).ravel() for letter in letters])


def read(program: Program, sites: Sequence[Offset], size: int, placed: bool) -> Formula | None:
    """None if it is no such formula. It is taken to be holomorphic: compare the two before use.

    Args:
        sites: the offset of each of the program's fields, wrapped round the lattice.
        placed: whether its last argument is the number of a site.
    """
    fields, others = (program.jaxpr.in_avals[at] for at in program.split)
    found: list[tuple[np.ndarray, _Reader]] = []

    def constants(*others: Array) -> list[Array]:
        reader = _Reader(size, (0,) * len(sites[0]), others[-1] if placed else None)
        symbols = [reader.site(offset, fields[0].size // size**2) for offset in sites]
        (value,) = walk(program.jaxpr, [*symbols, *others], reader.apply)
        values = symbolic.objects(map(reader.expression, reader.lifted(value).flat), program.shape)
        found.append((values, reader))
        return reader.constants

    shapes = [jax.ShapeDtypeStruct(aval.shape, aval.dtype) for aval in others]
    try:
        with jax.enable_x64(fields[0].dtype == np.complex128), without_mesh(), standard():
            jaxpr = jax.make_jaxpr(constants)(*shapes)
    except (UnreadableError, ArithmeticError, RecursionError):
        return None
    values, reader = found[0]
    if len({word for one in values.flat for word in one.words}) > _MOST_WORDS:
        return None
    return Formula(values, tuple(reader.fixed), jaxpr, frozenset(reader.placed))

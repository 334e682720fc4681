"""The products of words and the values of expressions, for a block of sites at once."""

import collections
import functools
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jchb._arrays import as_complex, materialised, take
from jchb._elementary import scaled
from jchb._functions.frozen import Frozen
from jchb._functions.interpreter import evaluate
from jchb._types import Number, Offset, PyTree
from jchb.actions.groups import expressions, words
from jchb.actions.groups.expressions import Expression
from jchb.actions.groups.layout import gathered
from jchb.actions.groups.reading import Formula
from jchb.actions.groups.words import Letter, Word
from jchb.spaces import algebra


class Constants(NamedTuple):
    """What a formula takes from the couplings."""

    numbers: Sequence[Array]  # one that differs between sites has an entry for each
    matrices: Sequence[Array]  # the fixed ones


def constants_of(formula: Formula, function: Frozen, couplings: PyTree, size: int) -> Constants:
    def at(place: Array | int) -> list[Array]:
        others = function.arguments([], couplings, place)
        return list(map(jnp.asarray, evaluate(formula.constants, list(map(jnp.asarray, others)))))

    numbers = at(0)
    if formula.placed:
        everywhere = jax.vmap(at)(jnp.arange(function.places, dtype=jnp.uint32))
        numbers = [everywhere[n] if n in formula.placed else one for n, one in enumerate(numbers)]
    value = expressions.evaluator(lambda leaf: numbers[leaf.datum[0]])
    entries = (jnp.stack([as_complex(value(one)) for one in each]) for each in formula.fixed)
    return Constants(numbers, [each.reshape(size, size) for each in entries])


class Block(NamedTuple):
    """Some sites, and all that is needed to read the field around them."""

    pool: Array  # see `layout.pool_of`
    volume: int
    offsets: tuple[Offset, ...]
    columns: Array  # (offsets, sites): the number of the site at each offset from each of them

    @property
    def width(self) -> int:
        return self.columns.shape[1]

    def sites(self, offset: Offset) -> Array:
        return self.columns[self.offsets.index(offset)]

    def read(self, letters: Sequence[Letter]) -> Array:
        """(N, N, letters, sites)"""
        rows = np.array([self.offsets.index(letter.offset) for letter in letters])
        links = self.pool.shape[-1] // 2
        first = [one.component * self.volume + one.inverted * links for one in letters]
        slots = take(self.columns, rows).astype(jnp.uint32) + np.array(first, np.uint32)[:, None]
        return gathered(self.pool, slots)


Kind = tuple[bool, ...]  # which letters of a word are fixed; words of one kind are made together


class _Place(NamedTuple):
    kind: Kind
    row: int
    inverted: bool  # whether the word is the inverse of the one that is multiplied out there


class Loops:
    """The matrices of some words, and the traces of others. A word and its inverse share the work.

    Args:
        opened: the words whose matrices are wanted.
        traced: closed words.
    """

    def __init__(
        self, block: Block, constants: Constants, opened: Iterable[Word], traced: Iterable[Word]
    ) -> None:
        self._block = block
        self._constants = constants
        self._words: dict[Kind, list[Word]] = collections.defaultdict(list)
        self._places: dict[Word, _Place] = {}
        self._closed: dict[Word, _Place] = {}
        for word in sorted(opened, key=lambda word: word[0].inverted or word[-1].inverted):
            if word not in self._places:
                self._add(word)
        for word in traced:
            if word not in self._closed:
                self._add(word)
        self._matrices = functools.cache(self._multiplied)
        self.value = expressions.evaluator(self._leaf)

    def _add(self, word: Word) -> None:
        kind = tuple(letter.fixed for letter in word)
        row = len(self._words[kind])
        self._words[kind].append(word)
        forms = {word: False}
        if words.on_group(word) and len(word) > 1:
            forms[words.inverted(word)] = True
        for form, inverted in forms.items():
            self._places[form] = _Place(kind, row, inverted)
            self._closed.setdefault(words.closed(form), self._places[form])

    def _column(self, letters: Sequence[Letter]) -> Array:
        """(N, N, words, sites), with 1 for an axis along which nothing changes."""
        if letters[0].fixed:
            each = [self._constants.matrices[~letter.component] for letter in letters]
            return jnp.stack(each, axis=-1)[..., None]
        distinct = letters if len(set(letters)) > 1 else letters[:1]
        return self._block.read(distinct)

    def _multiplied(self, kind: Kind, inverted: bool) -> Array:
        if inverted:
            return algebra.inverse(self._matrices(kind, False))
        columns = map(self._column, zip(*self._words[kind], strict=True))
        return functools.reduce(algebra.product, columns)

    def _leaf(self, leaf: Expression) -> Number:
        if leaf.kind == "trace":
            return self.trace(leaf.datum)
        number, offset = leaf.datum
        found = self._constants.numbers[number]
        return found if offset is None else take(found, self._block.sites(offset))

    def trace(self, word: Word) -> Array:
        kind, row, inverted = self._closed[word]
        return algebra.trace(self._matrices(kind, inverted)[:, :, row])

    def at_each_site(self, expression: Expression) -> Array:
        return jnp.broadcast_to(as_complex(self.value(expression)), (self._block.width,))

    def _factors(self, kind: Kind, by_row: Mapping[int, Expression]) -> Array:
        """(words, sites), or (words, 1) if they are the same at all."""
        rows = range(len(self._words[kind]))
        each = [self.value(by_row.get(row, expressions.ZERO)) for row in rows]
        if not any(map(np.ndim, each)):
            return jnp.stack(list(map(jnp.asarray, each)))[:, None]
        sites = (self._block.width,)
        return materialised(jnp.stack([jnp.broadcast_to(as_complex(one), sites) for one in each]))

    def combined(self, shares: Mapping[Word, Expression]) -> Array:
        """Σ share·word, as a batch."""
        sorted_out: dict[Kind, dict[bool, dict[int, Expression]]] = {}
        for word, share in shares.items():
            kind, row, inverted = self._places[word]
            sorted_out.setdefault(kind, {}).setdefault(inverted, {})[row] = share
        size = len(self._block.pool)
        total = jnp.zeros((size, size, self._block.width), self._block.pool.dtype)
        for kind, both in sorted_out.items():
            terms = (
                scaled(self._matrices(kind, inverted), self._factors(kind, by_row)[None, None])
                for inverted, by_row in both.items()
            )
            total += algebra.summed(functools.reduce(jnp.add, terms), 2)
        return total

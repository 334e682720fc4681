"""Words: ordered products of group elements, such as the four links round a plaquette.

Every matrix of a field is called a *link* here, even if it belongs to a site.
"""

from collections.abc import Iterator
from typing import NamedTuple

from jchb._types import Offset, Shape
from jchb.actions.stencil import wrapped


class Letter(NamedTuple):
    """One factor: a link or its inverse, or a fixed matrix of the action such as a source."""

    component: int  # which of a site's links; for the fixed matrix number n it is ~n
    offset: Offset
    inverted: bool = False

    @property
    def fixed(self) -> bool:
        return self.component < 0

    @property
    def link(self) -> "Letter":
        return self._replace(inverted=False)

    @property
    def inverse(self) -> "Letter":
        return self._replace(inverted=not self.inverted)


Word = tuple[Letter, ...]


def on_group(word: Word) -> bool:
    return not any(letter.fixed for letter in word)


def inverted(word: Word) -> Word:
    """Of a word that is `on_group`."""
    return tuple(letter.inverse for letter in reversed(word))


def joined(first: Word, second: Word) -> Word:
    """The product, in which U·U⁻¹ has cancelled."""
    while first and second and first[-1] == second[0].inverse:
        first, second = first[:-1], second[1:]
    return first + second


def closed(word: Word) -> Word:
    """One form for all the words that have the same trace by its cyclic property."""
    while len(word) > 1 and word[-1] == word[0].inverse:
        word = word[1:-1]
    return min((word[n:] + word[:n] for n in range(len(word))), default=())


def seen_from(origin: Offset, offset: Offset, shape: Shape) -> Offset:
    return wrapped([step - own for step, own in zip(offset, origin, strict=True)], shape)


def translated(word: Word, origin: Offset, shape: Shape) -> Word:
    """The same links, with their offsets counted from `origin`."""
    return tuple(
        one if one.fixed else one._replace(offset=seen_from(origin, one.offset, shape))
        for one in word
    )


def count_of(link: Letter, word: Word) -> int:
    return sum(letter.link == link for letter in word)


def opened_at(link: Letter, word: Word) -> Iterator[tuple[Word, bool]]:
    """A closed word, opened at each place where it holds the link; and whether that is inverted.

    It then begins with U, or ends with U⁻¹. As U goes to a·U, a or a⁻¹ appears at that end.
    """
    for place, letter in enumerate(word):
        if letter.link == link:
            cut = place + letter.inverted
            yield word[cut:] + word[:cut], letter.inverted

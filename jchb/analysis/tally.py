"""Running sums of a fixed size, however long the run."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from jchb._arrays import pytree, static
from jchb.analysis.layout import Layout, size_of

MOST_BINS = 256


@pytree
class Tally:
    """Sums over bins of `width` sweeps; the last bin may be partly filled."""

    bins: Any  # (bins, chains, columns), complex
    squares: Any  # (chains, columns): Σ(Re)² + i·Σ(Im)² over all sweeps
    counters: Any  # (chains, counters), real
    width: int = static()
    sweeps: int = static()
    # The same squares for O − origin, which lose no digits to an observable's offset.
    origin: Any = None  # a plain row, from the first sweep
    centred: Any = None

    @property
    def counts(self) -> np.ndarray:
        """The number of sweeps in each bin."""
        return np.minimum(self.sweeps - self.width * np.arange(len(self.bins)), self.width)

    @property
    def weighted(self) -> bool:
        """Whether any configuration had a weight other than 1."""
        return bool(np.any(self.bins[..., 0] != self.counts[:, None]))


def empty_tally(chains: int, layout: Layout) -> Tally:
    zeros, origin = np.zeros((chains, layout.size), complex), np.zeros(layout.plain_size, complex)
    counters = np.zeros((chains, size_of(layout.counters)))
    return Tally(zeros[None][:0], zeros, counters, 1, 0, origin, zeros)


def _summed(rows: np.ndarray) -> np.ndarray:
    """Add one sweep after another, so that the bits do not depend on how a run was cut up."""
    return np.add.reduce(rows, axis=0) if rows[0].size > 1 else np.cumsum(rows, axis=0)[-1]


def _continued(total: np.ndarray, terms: np.ndarray) -> np.ndarray:
    return _summed(np.concatenate([total[None], terms]))


def _with_squares(total: np.ndarray, terms: np.ndarray) -> np.ndarray:
    rows = np.empty((1 + len(terms), *total.shape), complex)
    rows[0] = total
    np.square(terms.view(float), out=rows[1:].view(float))
    return _summed(rows)


def extended(
    tally: Tally, layout: Layout, blocks: Iterable[tuple[np.ndarray, np.ndarray]]
) -> Tally:
    """The tally after blocks of (rows, counters) as measured, a row a sweep, in float64.

    When the bins run out, neighbours merge.
    """
    bins = np.zeros((MOST_BINS, *tally.squares.shape), complex)
    width, done = tally.width, tally.sweeps
    bins[: len(tally.bins)] = tally.bins
    squares, counted, origin, centred = tally.squares, tally.counters, tally.origin, tally.centred
    for rows, counters in blocks:
        terms = np.ascontiguousarray(rows, complex)
        plain = not layout.derivatives and np.all(terms[..., 0] == 1)  # the same, but quicker
        terms = terms if plain else layout.summands(terms)
        origin = origin if done else layout.origin(terms[0])
        squares = _with_squares(squares, terms)
        centred = _with_squares(centred, terms - origin if plain else layout.centred(terms, origin))
        counted = _continued(counted, counters)
        while len(terms):
            if done == width * MOST_BINS:
                merged, width = bins[::2] + bins[1::2], 2 * width
                bins = np.concatenate([merged, np.zeros_like(merged)])
            at, filled = divmod(done, width)
            whole = 0 if filled else min(len(terms) // width, MOST_BINS - at)
            count = whole * width or min(width - filled, len(terms))
            if whole:
                grouped = terms[:count].reshape(whole, width, *squares.shape)
                bins[at : at + whole] = _summed(grouped.swapaxes(0, 1))
            else:
                bins[at] = _continued(bins[at], terms[:count])
            done, terms = done + count, terms[count:]
    return Tally(bins[: -(-done // width)], squares, counted, width, done, origin, centred)

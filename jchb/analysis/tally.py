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


def _squared(terms: np.ndarray) -> np.ndarray:
    return np.square(np.ascontiguousarray(terms).view(float)).view(complex)


def _continued(total: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """Add one sweep after another, so that the bits do not depend on how a run was cut up."""
    terms = np.concatenate([total[None], terms])
    return np.add.reduce(terms, axis=0) if total.size > 1 else np.cumsum(terms, axis=0)[-1]


def extended(
    tally: Tally, layout: Layout, blocks: Iterable[tuple[np.ndarray, np.ndarray]]
) -> Tally:
    """The tally after blocks of (terms, counters), a row a sweep, in float64.

    When the bins run out, neighbours merge.
    """
    bins, width, done = list(tally.bins), tally.width, tally.sweeps
    squares, counted, origin, centred = tally.squares, tally.counters, tally.origin, tally.centred
    for terms, counters in blocks:
        origin = origin if done else layout.origin(terms[0])
        squares = _continued(squares, _squared(terms))
        centred = _continued(centred, _squared(layout.centred(terms, origin)))
        counted = _continued(counted, counters)
        while len(terms):
            if done == width * MOST_BINS:
                bins, width = list(map(np.add, bins[::2], bins[1::2])), 2 * width
            if done % width == 0:
                bins.append(np.zeros_like(squares))
            count = min(width - done % width, len(terms))
            bins[-1] = _continued(bins[-1], terms[:count])
            done, terms = done + count, terms[count:]
    return Tally(np.array(bins), squares, counted, width, done, origin, centred)

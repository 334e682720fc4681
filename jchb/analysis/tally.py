"""Running sums of a fixed size, however long the run."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from jchb._arrays import pytree, static

MOST_BINS = 256


@pytree
class Tally:
    """Sums over bins of `width` sweeps; the last bin may be partly filled."""

    bins: Any  # (bins, chains, columns), complex
    squares: Any  # (chains, columns): Σ(Re)² + i·Σ(Im)² over all sweeps
    counters: Any  # (chains, counters), real
    width: int = static()
    sweeps: int = static()

    @property
    def counts(self) -> np.ndarray:
        """The number of sweeps in each bin."""
        return np.minimum(self.sweeps - self.width * np.arange(len(self.bins)), self.width)


def empty_tally(chains: int, columns: int, counters: int) -> Tally:
    bins = np.zeros((0, chains, columns), complex)
    return Tally(bins, np.zeros((chains, columns), complex), np.zeros((chains, counters)), 1, 0)


def _continued(total: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """Add one sweep after another, so that the bits do not depend on how a run was cut up."""
    terms = np.concatenate([total[None], terms])
    return np.add.reduce(terms, axis=0) if total.size > 1 else np.cumsum(terms, axis=0)[-1]


def extended(tally: Tally, blocks: Iterable[tuple[np.ndarray, np.ndarray]]) -> Tally:
    """The tally after blocks of (terms, counters), a row a sweep, in float64.

    When the bins run out, neighbours merge.
    """
    bins, width, done = list(tally.bins), tally.width, tally.sweeps
    squares, counted = tally.squares, tally.counters
    for terms, counters in blocks:
        squares = _continued(
            squares, np.square(np.ascontiguousarray(terms).view(float)).view(complex)
        )
        counted = _continued(counted, counters)
        while len(terms):
            if done == width * MOST_BINS:
                bins, width = list(map(np.add, bins[::2], bins[1::2])), 2 * width
            if done % width == 0:
                bins.append(np.zeros_like(squares))
            count = min(width - done % width, len(terms))
            bins[-1] = _continued(bins[-1], terms[:count])
            done, terms = done + count, terms[count:]
    return Tally(np.array(bins), squares, counted, width, done)

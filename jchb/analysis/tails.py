"""The law of tails: an error bar that rests on a few events says nothing of a larger one."""

from typing import NamedTuple

import numpy as np

# Above this shape a tail has no variance, and an error bar is void (Vehtari and others, 2024).
INFINITE_VARIANCE = 0.5
INFINITE_MEAN = 1.0  # above this it has no mean either: moments exist below the order 1/shape
# Of fewer events than this, a count is five of its errors too low more than once in 10⁴ runs.
FEWEST_EVENTS = 10.0
# A tail without a variance puts it into a few events. If there are more, it is cut off.
MANY_EVENTS = 50.0
_FEWEST_DRAWS = 100  # below that a tail cannot be told from chance
_TRIALS = 24  # of the fit's one parameter


def tail_shape(excess: np.ndarray) -> np.ndarray:
    """The shape k of a generalised Pareto distribution, as Zhang and Stephens (2009) estimate it.

    Moments exist only below the order 1/k. A normal distribution has k a little below 0.

    Args:
        excess: (draws, columns): by how much the largest values pass a threshold, ascending.
    """
    count = len(excess)
    quartile = excess[int(count / 4 + 0.5) - 1]
    largest = excess[-1]
    spread = 1 - np.sqrt(_TRIALS / (np.arange(_TRIALS) + 0.5))
    rates = 1 / largest + spread[:, None] / (3 * quartile)  # each is −k over the scale
    shapes = np.array([np.log1p(-rate * excess).mean(axis=0) for rate in rates])
    likelihoods = count * (np.log(-rates / shapes) - shapes - 1)
    weights = np.exp(likelihoods - likelihoods.max(axis=0))
    rate = np.sum(weights * rates, axis=0) / weights.sum(axis=0)
    return np.log1p(-rate * excess).mean(axis=0)


class Tails(NamedTuple):
    """Each has an entry for each column."""

    shape: np.ndarray
    events: np.ndarray  # the number of bins that would hold the variance, if all held as much
    no_variance: np.ndarray
    few_events: np.ndarray
    no_mean: np.ndarray

    @property
    def heavy(self) -> np.ndarray:
        return self.no_variance | self.few_events


def tails_of(series: np.ndarray) -> Tails:
    """Of real (chains, bins, columns). Call it under `np.errstate(all="ignore")`."""
    draws = series.reshape(series.shape[0] * series.shape[1], -1)
    count = len(draws)
    nothing = np.zeros(draws.shape[1])
    if count < _FEWEST_DRAWS:
        return Tails(nothing, nothing + count, nothing > 0, nothing > 0, nothing > 0)
    distances = abs(draws - np.median(draws, axis=0))
    distances /= distances.max(axis=0)
    size = int(min(count / 5, 3 * count**0.5))
    largest = np.sort(np.partition(distances, -size - 1, axis=0)[-size - 1 :], axis=0)
    # A tail that is small beside the bulk is a step of an observable with a few distinct values.
    spread_out = largest[size // 4] > (1 + 1e-6) * largest[0]
    shape = np.where(spread_out, np.nan_to_num(tail_shape(largest[1:] - largest[0])), 0)
    shape_error = (1 + INFINITE_VARIANCE) / size**0.5
    squares = distances**2
    events = squares.sum(axis=0) ** 2 / np.sum(squares**2, axis=0)
    stands_out = events < count / 12  # a normal series has a third as many events as bins
    no_variance = (shape > INFINITE_VARIANCE + shape_error) & (events < MANY_EVENTS)
    no_variance &= stands_out
    no_mean = no_variance & (shape > INFINITE_MEAN + (1 + INFINITE_MEAN) / size**0.5)
    return Tails(shape, events, no_variance, (events < FEWEST_EVENTS) & stands_out, no_mean)

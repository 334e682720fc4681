"""The laws of bias: how far a sampler's known faults may move each observable, in its own errors.

Both give an observable's bias from its own scale alone, so that no doubt depends on what else is
measured. σ√V is its fluctuation at one site, if σ is that of its value for the whole lattice.
"""

import math
from typing import NamedTuple

import numpy as np

from jchb.analysis.estimates import Analysis, both_parts, parts

# Control variates take bias away with the noise, and perfect ones leave neither. They can also
# shorten the autocorrelation, which takes no bias away, so only a gain beyond this is relied on.
_MOST_GAIN = 5.0


class Scales(NamedTuple):
    """Of one observable, each with a row for each element and a column for each part."""

    deviation: np.ndarray  # σ
    lifetime: np.ndarray  # 2τ
    error: np.ndarray


def scales_of(
    analysis: Analysis, at: np.ndarray, reported: np.ndarray, derivative: bool, shrinkage: float
) -> Scales:
    """Of the columns `at`, whose errors are printed as `reported`."""
    plain = parts(analysis.plain.error[at])
    deviation = analysis.deviation[both_parts(at)]
    lifetime = np.maximum(2 * analysis.times[both_parts(at)], 1)
    if derivative:  # its summands hold the mean of ∂S, which cancels in the derivative
        deviation = (deviation > 0) * plain * np.sqrt(analysis.sweeps / lifetime)
    error = np.maximum(parts(reported), plain / _MOST_GAIN) / shrinkage
    return Scales(*(one.reshape(-1, 2) for one in (deviation, lifetime, error)))


def _in_errors(bias: np.ndarray, scales: Scales) -> float:
    """A part that never fluctuates is held by a symmetry, and has no bias."""
    ratios = np.nan_to_num(bias / scales.error, posinf=0)
    return float(ratios.max(initial=0, where=scales.deviation > 0))


def from_changed_action(scales: Scales, change: float, volume: int) -> float:
    """If the sampler is exact for an action that is off by `change` at each site.

    The bias is the observable's covariance with that, and so at most change·σ√V.
    """
    return _in_errors(change * math.sqrt(volume) * scales.deviation, scales)


def from_faulty_updates(
    scales: Scales, harm: float, volume: int, delay: float = 0, any_phase: bool = True
) -> float:
    """If updates now and then go wrong: `harm` is their fraction, times the size of one's error.

    Each error lives for the observable's autocorrelation time, so the bias is harm·σ√V·2τ. If
    the error has `any_phase`, a part that hardly fluctuates still gets its share of the other's.
    Over a `delay` of unmeasured sweeps it decays as exp(−delay/τ).
    """
    lasting = scales.lifetime * np.exp(-2 * delay / scales.lifetime)
    size = scales.deviation * lasting
    size = np.linalg.norm(size, axis=1, keepdims=True) if any_phase else size
    return _in_errors(harm * math.sqrt(volume) * size, scales)

"""The laws of bias: how far a sampler's known faults may move each observable, in its own errors.

Both give an observable's bias from its own scale alone, so that no doubt depends on what else is
measured. σ√V is its fluctuation at one site, if σ is that of its value for the whole lattice.
"""

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jchb.analysis.estimates import both_parts, parts

if TYPE_CHECKING:
    from jchb.analysis.evidence import Evidence

# Control variates take bias away with the noise, and perfect ones leave neither. They can also
# shorten the autocorrelation, which takes no bias away, so only a gain beyond this is relied on.
_MOST_GAIN = 5.0


class Bias(NamedTuple):
    """By observable: the bias of its worst element and part, in errors."""

    ratios: dict[str, float]

    @property
    def worst(self) -> float:
        return max(self.ratios.values(), default=0.0)

    def in_words(self, errors: float) -> str:
        """The worst and its bias, and then the others that may be so many errors off."""
        first, *others = sorted(self.ratios, key=self.ratios.__getitem__, reverse=True) or ["all"]
        also = ", ".join(name for name in others if self.ratios[name] > errors)
        return f"{first} by {self.worst:.1f} errors" + f", and also {also}" * bool(also)


def _scales(evidence: "Evidence", name: str, at: np.ndarray) -> tuple[np.ndarray, ...]:
    """σ, 2τ and the error, each with a row for each element and a column for each part."""
    analysis = evidence.analysis
    plain, reported = parts(analysis.plain.error[at]), parts(evidence.reported.error[at])
    deviation = analysis.deviation[both_parts(at)]
    lifetime = np.maximum(2 * analysis.times[both_parts(at)], 1)
    if name.endswith("′"):  # its summands hold the mean of ∂S, which cancels in the derivative
        deviation = (deviation > 0) * plain * np.sqrt(analysis.sweeps / lifetime)
    error = np.maximum(reported, plain / _MOST_GAIN) / evidence.shrinkage
    return tuple(one.reshape(-1, 2) for one in (deviation, lifetime, error))


def _in_errors(bias: np.ndarray, deviation: np.ndarray, error: np.ndarray) -> float:
    """A part that never fluctuates is held by a symmetry, and has no bias."""
    return float(np.nan_to_num(bias / error, posinf=0).max(initial=0, where=deviation > 0))


def from_changed_action(evidence: "Evidence", change: float) -> Bias:
    """If the sampler is exact for an action that is off by `change` at each site.

    The bias is the observable's covariance with that, and so at most change·σ√V.
    """
    ratios = {}
    for name, at in evidence.measured():
        deviation, _, error = _scales(evidence, name, at)
        ratios[name] = _in_errors(change * math.sqrt(evidence.volume) * deviation, deviation, error)
    return Bias(ratios)


def from_faulty_updates(evidence: "Evidence", harm: float) -> Bias:
    """If updates now and then go wrong: `harm` is their fraction, times the size of one's error.

    Each error lives for the observable's autocorrelation time, so the bias is harm·σ√V·2τ. The
    error has any phase: a part that hardly fluctuates still gets its share of the other's.
    """
    ratios = {}
    for name, at in evidence.measured():
        deviation, lifetime, error = _scales(evidence, name, at)
        size = np.linalg.norm(deviation * lifetime, axis=1, keepdims=True)
        ratios[name] = _in_errors(harm * math.sqrt(evidence.volume) * size, deviation, error)
    return Bias(ratios)

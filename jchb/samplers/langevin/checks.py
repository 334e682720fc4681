"""Langevin's part in the verdict: the step, and the known criteria for a wrong convergence."""

import dataclasses
import math
from collections.abc import Iterator

import numpy as np

from jchb.samplers.checks import (
    COMPARE,
    FAILED_BIAS,
    FAILED_PULL,
    SUSPECT_BIAS,
    Check,
    Finding,
    Run,
    off_by,
)
from jchb.samplers.langevin.records import CORRELATED, CUTOFFS, DRIFT_EDGES, EXCURSIONS, PEAKS

_REFERENCE_PEAK = 24.0  # an excursion with this imaginary drift leaves a skipped update's error
# For a file that did not count excursions: the bins from the median drift to 16 times that, and
# how many excursions there were for each one that was seen beyond.
_FAR_BINS = 15
_UNSEEN = 10.0
_DOUBT = f"Complex Langevin is not to be trusted here without a check. {COMPARE}"


@dataclasses.dataclass(frozen=True)
class LangevinCheck(Check):
    name = "Langevin"
    counters = "runaway", "drift"
    judged = "boundary", "cycle"
    vanishing = ("cycle",)
    residual_advice = "Halve the step; if that changes nothing, complex Langevin is wrong here."

    def breakdown(self, run: Run) -> Finding | None:
        lost = run.counters["runaway"] > 0
        reason = (
            f"{lost.sum()} of {len(lost)} chains ran away. Try a smaller step; if they still do, "
            f"complex Langevin does not work here. {COMPARE}"
        )
        return Finding(True, reason) if lost.any() else None

    def findings(self, run: Run, intact: bool) -> Iterator[Finding]:
        if intact:
            yield from step_too_large(run, run.fraction("step_bias"))
            yield from _excursions(run)
        for check in (_poles, _drift, _boundary, _cycle):
            yield from check(run)

    def diagnostics(self, run: Run) -> dict[str, np.ndarray]:
        lost = run.counters["runaway"] > 0
        return {"drift_edges": DRIFT_EDGES.copy(), "cutoffs": CUTOFFS.copy(), "runaway": lost}


def step_too_large(run: Run, change: float) -> Iterator[Finding]:
    """`change` is what the step does to the action of a site."""
    bias = run.bias_from_changed_action(change)
    if bias.worst > SUSPECT_BIAS:
        yield Finding(bias.worst > FAILED_BIAS, (
            "The step is too large for errors this small: it may bias "
            f"{bias.in_words(SUSPECT_BIAS)}. Use a smaller one, or measure the bias with "
            "jchb.step_size_bias."
        ))  # fmt: skip


def _excursion_rate(run: Run) -> float:
    """For each sweep. Excursions are counted from four times the usual peak of the imaginary drift.

    Their number halves as that threshold doubles, so any threshold tells that at the reference.
    """
    if EXCURSIONS not in run.fractions:  # an old file has only those that a sweep ended in
        above = np.cumsum(run.fractions["drift"][::-1])[::-1]
        far = min(int(np.sum(above > 0.5)) + _FAR_BINS, len(above) - 1)
        return 0.0 if run.on_axis else _UNSEEN * float(above[far])
    above = run.fractions[EXCURSIONS]
    level = min(int(np.sum(above > 0.5)) + 2, len(above) - 1)
    return float(above[level] * PEAKS[level] / _REFERENCE_PEAK)


def _excursions(run: Run) -> Iterator[Finding]:
    """A site that is thrown far into the plane comes back elsewhere: that is the boundary term.

    Long before that term is resolved, the slowest mode can have gathered a bias from it. Under a
    kernel it is a mode that is thrown, and all the sites that it spans. That moves an average over
    the lattice by more, as the root of their number.
    """
    rate = _excursion_rate(run)
    extent = math.sqrt(max(run.fraction(CORRELATED), 1))
    bias = run.bias_from_faulty_updates(run.skip_bias * extent * rate / run.volume)
    if bias.worst > SUSPECT_BIAS:
        yield Finding(False, (
            f"The process makes excursions far into the plane, {rate:.1e} in a sweep, which may "
            f"bias {bias.in_words(SUSPECT_BIAS)}. {_DOUBT}"
        ))  # fmt: skip


def _poles(run: Run) -> Iterator[Finding]:
    if run.near_zeros:
        yield Finding(False, (
            "The process comes near a zero of the weight, where the drift has a pole, or passes "
            f"beyond one. {_DOUBT}"
        ))  # fmt: skip


def drift_exponent(counts: np.ndarray) -> float:
    """Hill's estimate of α in P(drift > u) ∝ u^(−α), from the top 0.5% and at least 30 events."""
    above = np.cumsum(counts[::-1])[::-1]
    first = int(np.sum(above >= max(30, above[0] / 200))) - 1
    if first < 1 or above[first] > above[0] / 3:
        return math.inf
    # In logarithmic bins a power law is a geometric distribution.
    excess = np.average(np.arange(len(counts) - first), weights=counts[first:])
    width = math.log(DRIFT_EDGES[1] / DRIFT_EDGES[0])
    return math.log1p(1 / excess) / width if excess else math.inf


def _drift(run: Run) -> Iterator[Finding]:
    exponent = drift_exponent(run.counters["drift"].sum(axis=0) * run.sweeps)
    if exponent < 3:
        yield Finding(exponent < 1.5, (
            f"The drift has a power-law tail, with exponent {exponent:.1f}, where it must fall "
            f"faster than any power. {_DOUBT}"
        ))  # fmt: skip


def _boundary(run: Run) -> Iterator[Finding]:
    found = run.checks["boundary"]
    clear = run.check_pulls("boundary") > FAILED_PULL
    terms = found.mean
    noise = abs(found.error)
    for i in range(len(CUTOFFS) - 1):
        flat = clear[i] and clear[i + 1] and abs(terms[i + 1] - terms[i]) < 0.25 * abs(terms[i])
        if flat and np.all(abs(terms[i:]) + 3 * noise[i:] > abs(terms[i]) / 2):
            yield Finding(False, (
                f"The boundary term levels off at {abs(terms[i]):.2g} instead of vanishing. Halve "
                f"the step; if it stays, the field spreads too far into the plane. {_DOUBT}"
            ))  # fmt: skip
            break


def _cycle(run: Run) -> Iterator[Finding]:
    pull = run.check_pulls("cycle").max()
    yield from off_by(pull, (
        f"A site's averages differ by {pull:.1f} errors from its integral over the real axis: "
        f"the process has settled on another contour, or the step is too large. {_DOUBT}"
    ))  # fmt: skip


LANGEVIN = LangevinCheck()

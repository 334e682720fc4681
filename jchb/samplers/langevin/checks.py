"""Langevin's part in the verdict: the step, and the known criteria for a wrong convergence."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from jchb.samplers.checks import (
    COMPARE,
    FAILED_BIAS,
    FAILED_PULL,
    SUSPECT_BIAS,
    Examiner,
    Finding,
    off_by,
)
from jchb.samplers.langevin.records import CUTOFFS, DRIFT_EDGES, EXCURSIONS, PEAKS

_REFERENCE_PEAK = (
    24.0  # an excursion with this imaginary drift leaves the error of a skipped update
)
_FAR_BINS, _UNSEEN = (
    15,
    10.0,
)  # to 16 times the median drift; and excursions for each one seen there
_DOUBT = f"Complex Langevin is not to be trusted here without a check. {COMPARE}"


class LangevinExaminer(Examiner):
    samples_axis = True
    residual_advice = "Halve the step; if that changes nothing, complex Langevin is wrong here."
    judged, vanishing = ("boundary", "cycle"), ("cycle",)

    def recognises(self, counters: Mapping[str, Any], checks: Mapping[str, Any]) -> bool:
        return counters.get("drift") == (len(DRIFT_EDGES) + 1,) and (
            {*self.judged, "runaway"} <= {*checks, *counters}
        )

    def breakdown(self, evidence: Any) -> Finding | None:
        lost = evidence.counters["runaway"] > 0
        reason = (
            f"{lost.sum()} of {len(lost)} chains ran away. Try a smaller step; if they still do, "
            f"complex Langevin does not work here. {COMPARE}"
        )
        return Finding(True, reason) if lost.any() else None

    def findings(self, evidence: Any, intact: bool) -> Iterator[Finding]:
        for check in (*[_step_size, _excursions] * intact, _poles, _drift, _boundary, _cycle):
            yield from check(evidence)

    def diagnostics(self, evidence: Any) -> dict[str, Any]:
        lost = evidence.counters["runaway"] > 0
        return {"drift_edges": DRIFT_EDGES.copy(), "cutoffs": CUTOFFS.copy(), "runaway": lost}


def _step_size(evidence: Any) -> Iterator[Finding]:
    bias = evidence.bias_from_changed_action(evidence.fraction("step_bias"))
    if bias.worst > SUSPECT_BIAS:
        yield Finding(bias.worst > FAILED_BIAS, (
            "The step is too large for errors this small: it may bias "
            f"{bias.in_words(SUSPECT_BIAS)}. Use a smaller one, or measure the bias with "
            "jchb.step_size_bias."
        ))  # fmt: skip


def _excursion_rate(evidence: Any) -> float:
    """For each sweep. Excursions are counted from four times the usual peak of the imaginary drift.

    Their number halves as that threshold doubles, so any threshold tells that at the reference.
    """
    if (
        EXCURSIONS not in evidence.fractions
    ):  # an old file: only some were under way at a measurement
        above = np.cumsum(evidence.fractions["drift"][::-1])[::-1]
        far = min(int(np.sum(above > 0.5)) + _FAR_BINS, len(above) - 1)
        return 0.0 if evidence.on_axis else _UNSEEN * float(above[far])
    above = evidence.fractions[EXCURSIONS]
    level = min(np.sum(above > 0.5) + 2, len(above) - 1)
    return float(above[level] * PEAKS[level] / _REFERENCE_PEAK)


def _excursions(evidence: Any) -> Iterator[Finding]:
    """A site that is thrown far into the plane comes back elsewhere: that is the boundary term.

    Long before that term is resolved, the slowest mode can have gathered a bias from it.
    """
    rate = _excursion_rate(evidence)
    bias = evidence.bias_from_faulty_updates(evidence.domain.skip_bias * rate / evidence.volume)
    if bias.worst > SUSPECT_BIAS:
        yield Finding(False, (
            f"The process makes excursions far into the plane, {rate:.1e} in a sweep, which may "
            f"bias {bias.in_words(SUSPECT_BIAS)}. {_DOUBT}"
        ))  # fmt: skip


def _poles(evidence: Any) -> Iterator[Finding]:
    if evidence.met.cleared:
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


def _drift(evidence: Any) -> Iterator[Finding]:
    exponent = drift_exponent(evidence.counters["drift"].sum(axis=0) * evidence.record.tally.sweeps)
    if exponent < 3:
        yield Finding(exponent < 1.5, (
            f"The drift has a power-law tail, with exponent {exponent:.1f}, where it must fall "
            f"faster than any power. {_DOUBT}"
        ))  # fmt: skip


def _boundary(evidence: Any) -> Iterator[Finding]:
    found, clear = evidence.checks["boundary"], evidence.check_pulls("boundary") > FAILED_PULL
    terms, noise = found.mean, abs(found.error)
    for i in range(len(CUTOFFS) - 1):
        flat = clear[i] and clear[i + 1] and abs(terms[i + 1] - terms[i]) < 0.25 * abs(terms[i])
        if flat and np.all(abs(terms[i:]) + 3 * noise[i:] > abs(terms[i]) / 2):
            yield Finding(False, (
                f"The boundary term levels off at {abs(terms[i]):.2g} instead of vanishing. Halve "
                f"the step; if it stays, the field spreads too far into the plane. {_DOUBT}"
            ))  # fmt: skip
            break


def _cycle(evidence: Any) -> Iterator[Finding]:
    pull = evidence.check_pulls("cycle").max()
    yield from off_by(pull, (
        f"A site's averages differ by {pull:.1f} errors from its integral over the real axis: "
        f"the process has settled on another contour, or the step is too large. {_DOUBT}"
    ))  # fmt: skip

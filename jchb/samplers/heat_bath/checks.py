"""The heat bath's part in the verdict: updates that were not exact, and unmatched moments."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from jchb.samplers.checks import FAILED_BIAS, SUSPECT_BIAS, Examiner, Finding

# The error that one inexact update leaves, in the units of `Domain.skip_bias`. Against exact values
# a softened one leaves up to twice these, so a run is doubted before its bias reaches 4 errors. A
# tethered site moves only part of the way; where it does more harm, its strays show that.
SOFTENED_BIAS, TETHERED_BIAS = 1.3, 0.4
# A site that strays out of a tethered table is the tip of many shorter excursions past the poles.
# The residuals miss their bias, which against exact values is 100 to 600 for each stray.
STRAY_BIAS = 1000.0
LOWERED_BIAS = 2.0  # three atoms miss the fourth moment by about its fluctuation
HARMONIC = "harmonic table"
# Its dither leaves the fourth moment of the rounding. This is the most seen on a grid of π/14, in a
# strong field, scaled by the fourth power of the step.
_GRID_BIAS = 1.5e-5
_MOST_HARM = 0.05  # beyond it no run is right, however large its errors
_POLES = (
    "The conditionals come near the zeros of their norm: try {} or a weaker coupling, and compare "
    "with jchb.langevin."
)


class HeatBathExaminer(Examiner):
    marks = "outside", "unrepresentable", "softened"
    residual_advice = "Try a lazier schedule, a weaker coupling, or a longer warm-up."

    def summary(self, fractions: Mapping[str, Any]) -> dict[str, Any]:
        skipped = fractions.get("outside", 0.0) + fractions.get("unrepresentable", 0.0)
        return {"skipped_fraction": skipped, "softened_fraction": fractions.get("softened", 0.0)}

    def harm(self, domain: Any, fractions: Mapping[str, Any]) -> Any:
        skipped, softened = self.summary(fractions).values()
        strays = STRAY_BIAS * fractions.get("strayed", 0.0)
        each = SOFTENED_BIAS + (TETHERED_BIAS - SOFTENED_BIAS) * fractions.get("tethered", 0.0)
        lowered = (LOWERED_BIAS - each) * fractions.get("lowered", 0.0)
        return domain.skip_bias * skipped + each * softened + strays + lowered

    def notes(self, evidence: Any) -> list[str]:
        skipped, softened = self.summary(evidence.fractions).values()
        return [f"fraction of updates skipped: {skipped:.2g}, softened: {softened:.2g}"]

    def findings(self, evidence: Any, intact: bool) -> Iterator[Finding]:
        if intact:
            yield from _truncation(evidence)
            yield from _resolution(evidence)
        skipped, softened = self.summary(evidence.fractions).values()
        harm, outside = self.harm(evidence.domain, evidence.fractions), evidence.fraction("outside")
        bias = evidence.bias_from_faulty_updates(harm)
        if bias.worst > SUSPECT_BIAS or harm > _MOST_HARM:
            cures = evidence.record.setup.get("advice", {})
            advice = _POLES.format(cures.get("poles", "jchb.samplers.tether, a lazier schedule"))
            if evidence.domain.skip_bias * outside > harm / 2 and softened < outside:
                advice = cures.get("outside", advice)
            if STRAY_BIAS * evidence.fraction("strayed") > harm / 2:
                advice = (
                    "Tethered sites make long excursions along the imaginary axis, which the "
                    "residuals do not see: try a weaker tether or a weaker coupling."
                )
            if evidence.fraction("lowered") > harm / 2 / LOWERED_BIAS:
                advice = (
                    "The softened ones matched only three moments: try a weaker coupling, "
                    "jchb.samplers.tether or update=jchb.samplers.fft()."
                )
            yield Finding(bias.worst > FAILED_BIAS or harm > _MOST_HARM, (
                f"A fraction {skipped:.1e} of the updates was skipped and {softened:.1e} softened, "
                f"which may bias {bias.in_words(SUSPECT_BIAS)}. {advice}"
            ))  # fmt: skip


def _resolution(evidence: Any) -> Iterator[Finding]:
    setup = evidence.record.setup
    if setup["sampler"]["path"] != HARMONIC:
        return
    bias = evidence.bias_from_changed_action(_GRID_BIAS)
    if bias.worst > SUSPECT_BIAS:
        yield Finding(False, (
            "The errors are so small that the table's grid may bias "
            f"{bias.in_words(SUSPECT_BIAS)}. Enlarge them by that factor, or use a method without "
            "a table."
        ))  # fmt: skip


def unmatched_moments(name: str, ratio: float) -> Finding:
    """For an average whose bias from the atoms may be `ratio` errors."""
    if not math.isfinite(ratio):
        return Finding(False, (
            f"How much the atoms bias the observable {name} could not be estimated. "
            "Compare with update=jchb.samplers.fft()."
        ))  # fmt: skip
    return Finding(False, (
        f"The observable {name} depends on higher moments of a site than the atoms match, which "
        f"may bias it by {ratio:.2g} errors. Raise their order, or use update=jchb.samplers.fft()."
    ))  # fmt: skip


def _truncation(evidence: Any) -> Iterator[Finding]:
    columns = dict(evidence.observed())
    for name, bias in evidence.record.truncation.items():
        if np.any(np.isinf(bias)):
            yield unmatched_moments(name, math.inf)
        elif name in columns:
            errors = abs(evidence.reported.error[columns[name]]) / evidence.shrinkage
            errors = errors if np.ndim(bias) else errors.max(initial=0)
            if (ratio := np.nan_to_num(np.ravel(bias) / errors).max(initial=0)) > 1:
                yield unmatched_moments(name, ratio)

"""The heat bath's part in the verdict: updates that were not exact, and unmatched moments."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from jchb.samplers.checks import Examiner, Finding

SOFTENED_BIAS = 0.8  # in the units of `Domain.skip_bias`, and also twice what is seen
# Under a tether 0.2 to 0.4 is seen while softened updates are rare, and about 1 from a fraction
# 10⁻³ on, where sites also pass beyond the poles.
_RARE_BIAS, _COMMON_BIAS, _COMMON = 0.4, 1.6, 7e-4
# Real couplings hand a site's error on to its neighbours. On rings in an imaginary field the bias
# rises with `models.profile.feedback`, to 3.7 from 0.7 on. This brings the estimate to twice that.
_ECHO_BIAS, _FULL_FEEDBACK = 6.6, 0.7
# A site that strays out of a tethered table is the tip of many shorter excursions past the poles.
# The residuals miss their bias, which against exact values is 100 to 600 for each stray.
STRAY_BIAS = 1000.0
LOWERED_BIAS = 2.0  # three atoms miss the fourth moment by about its fluctuation
HARMONIC = "harmonic table"
# Its dither leaves the fourth moment of the rounding. This is the most seen on a grid of π/14, in a
# strong field, scaled by the fourth power of the step.
_GRID_BIAS = 1.5e-5
_MOST_GAIN = 5.0  # in error, of control variates: beyond it, weak couplings gave only false alarms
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

    def harm(self, domain: Any, fractions: Mapping[str, Any], feedback: float = 0.0) -> Any:
        skipped, softened = self.summary(fractions).values()
        strays = STRAY_BIAS * fractions.get("strayed", 0.0)
        tethered = _COMMON_BIAS - (_COMMON_BIAS - _RARE_BIAS) / (1 + (softened / _COMMON) ** 4)
        each = SOFTENED_BIAS + (tethered - SOFTENED_BIAS) * fractions.get("tethered", 0.0)
        each += _ECHO_BIAS * min(feedback / _FULL_FEEDBACK, 1) ** 2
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
        feedback, outside = evidence.record.setup.get("feedback", 0.0), evidence.fraction("outside")
        harm = self.harm(evidence.domain, evidence.fractions, feedback)
        worst, culprit = evidence.bias_in_errors(harm)
        if worst > 2 or harm > 0.05:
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
            yield Finding(worst > 20 or harm > 0.05, (
                f"A fraction {skipped:.1e} of the updates was skipped and {softened:.1e} softened, "
                f"which may bias {culprit} by {worst:.1f} errors. {advice}"
            ))  # fmt: skip


def _resolution(evidence: Any) -> Iterator[Finding]:
    setup = evidence.record.setup
    if setup["sampler"]["path"] != HARMONIC:
        return
    updates = evidence.volume * setup["chains"] * evidence.record.tally.sweeps
    worst, culprit = evidence.bias_in_errors(_GRID_BIAS)
    worst = min(worst, _GRID_BIAS * _MOST_GAIN * math.sqrt(updates) * evidence.shrinkage)
    if worst > 2:
        yield Finding(False, (
            f"The errors are so small that the table's grid may bias {culprit} by {worst:.1f} of "
            "them. Enlarge them by that factor, or use a method without a table."
        ))  # fmt: skip


def _truncation(evidence: Any) -> Iterator[Finding]:
    for name, bias in evidence.record.truncation.items():
        if bias == math.inf:
            yield Finding(False, (
                f"How much the atoms bias the observable {name} could not be estimated. "
                "Compare with update=jchb.samplers.fft()."
            ))  # fmt: skip
        elif bias * evidence.shrinkage > np.max(
            abs(evidence.reported.error[evidence.columns()[name]])
        ):
            yield Finding(False, (
                f"The observable {name} depends on higher moments of a site than the atoms "
                f"match, which may bias it by {bias:.1g}. Raise their order, or use "
                "update=jchb.samplers.fft()."
            ))  # fmt: skip

"""Reweighting's part in the verdict. The average phase is checked for any sampler with weights."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from jchb.samplers.checks import DRAWN, FAILED_BIAS, Examiner, Finding, off_by

OVERSHOOT, TAIL, PARTS = "norm overshoot", "norm tail", "partial phases"
_MOST_OVERSHOOT = 1.0  # Σ(log |Z|/R)² over the sites where R is too small


def part_sizes(volume: int) -> np.ndarray:
    """The numbers of sites in the parts of a lattice whose phases are measured by themselves."""
    return np.ceil(volume / 2.0 ** np.arange(1, 9))


def phase_rate(evidence: Any) -> float:
    """−∂ log(average phase)/∂V, from the two largest parts of the lattice whose phase is resolved.

    A part's surface adds to its phase, and cancels in the difference.
    """
    phase = evidence.phase
    if abs(phase.mean) > 4 * abs(phase.error):
        return -math.log(abs(phase.mean)) / evidence.volume
    if PARTS not in evidence.fractions:
        return math.nan
    phases, sizes = np.hypot(*evidence.fractions[PARTS]), part_sizes(evidence.volume)
    sizes, first = np.unique(sizes, return_index=True)
    count = int(np.cumprod(phases[first] > 4 * abs(phase.error)).sum())
    sizes, logs = np.append(0, sizes[:count]), np.append(0, np.log(phases[first][:count]))
    # The whole is not resolved, so the rate is at least what that takes.
    least = -math.log(min(4 * abs(phase.error), 1)) / evidence.volume
    return max((logs[-2] - logs[-1]) / (sizes[-1] - sizes[-2]), least) if count else math.nan


class ReweightingExaminer(Examiner):
    samples_axis = feels_jumps = True
    residual_advice = "The sampled weight misses the region that matters: try a smaller lattice."

    def recognises(self, counters: Mapping[str, Any], checks: Mapping[str, Any]) -> bool:
        return counters.get("modulus") == () and OVERSHOOT not in counters

    def summary(self, fractions: Mapping[str, Any]) -> dict[str, Any]:
        return {"mean_modulus": fractions["modulus"]}

    def phase_advice(self, evidence: Any, least: float) -> str:
        settings, rate = evidence.record.setup["sampler"], phase_rate(evidence)
        remedies = ["integrate=True"] * (
            "I2" in evidence.residuals and "integrated" not in settings
        )
        remedies += ["a contour from jchb.fit_contour"] * ("contour" not in settings)
        advice = f" Reweighting may reach further with {' or '.join(remedies)}." * bool(remedies)
        if not (rate > 0 and 0 < least < 1):
            return advice
        return (
            f" It falls about as exp(−{rate:.2g}·V), so the largest volume that would work in a "
            f"run this long is about {int(-math.log(least) / rate):,} sites, and "
            f"{math.log(10) / rate:,.0f} more in one a hundred times as long.{advice}"
        )


class IntegratedExaminer(ReweightingExaminer):
    samples_axis = feels_jumps = False  # the draws are complex
    judged = (DRAWN,)

    def recognises(self, counters: Mapping[str, Any], checks: Mapping[str, Any]) -> bool:
        return counters.get("modulus") == () and OVERSHOOT in counters

    def harm(self, domain: Any, fractions: Mapping[str, Any]) -> Any:
        """The ends of the rule are some ten widths out, and an observable is large there."""
        return 100 * fractions[TAIL]

    def findings(self, evidence: Any, intact: bool) -> Iterator[Finding]:
        if not intact:
            return
        if evidence.fraction(OVERSHOOT) > _MOST_OVERSHOOT:
            yield Finding(evidence.fraction(OVERSHOOT) > 10 * _MOST_OVERSHOOT, (
                "The norms that Metropolis samples, by interpolation or by a fixed rule, are far "
                "from the measured ones, so a few sweeps may hold all the weight. Raise `nodes`."
            ))  # fmt: skip
        bias = evidence.bias_from_changed_action(self.harm(evidence.domain, evidence.fractions))
        if bias.worst > 1:
            yield Finding(bias.worst > FAILED_BIAS, (
                "The conditionals reach the ends of their quadrature, which may bias "
                f"{bias.in_words(1)}. The field goes far beyond a single "
                "site's range: use plain reweighting, or another method."
            ))  # fmt: skip
        if DRAWN in evidence.checks and not (evidence.replaced or evidence.met.unchecked):
            yield from off_by(pull := evidence.check_pulls(DRAWN).max(), (
                f"The draws of the integrated sites miss their conditionals, by {pull:.1f} errors "
                "in a residual. Use plain reweighting, or another method."
            ))  # fmt: skip

    def notes(self, evidence: Any) -> list[str]:
        count = evidence.record.setup["sampler"].get("integrated", 0)
        checked = "the others" if DRAWN in evidence.checks else "the draws, and check no chain"
        return [
            f"{count:,} of {evidence.volume:,} sites integrated out; residuals are of {checked}"
        ]

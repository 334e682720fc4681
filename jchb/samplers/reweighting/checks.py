"""Reweighting's part in the verdict. The average phase is checked for any sampler with weights."""

import dataclasses
import math
from collections.abc import Iterator
from typing import ClassVar

import numpy as np

from jchb._types import Real
from jchb.samplers.checks import DRAWN, FAILED_BIAS, Check, Finding, Fractions, Run, off_by

MODULUS = "modulus"  # of a sweep's weight
OVERSHOOT = "norm overshoot"
TAIL = "norm tail"
PARTS = "partial phases"
_TAIL_BIAS = 100  # the ends of a rule are some ten widths out, and an observable is large there
_MOST_OVERSHOOT = 1.0  # Σ(log |Z|/R)² over the sites where R is too small


def part_sizes(volume: int) -> np.ndarray:
    """The numbers of sites in the parts of a lattice whose phases are measured by themselves."""
    return np.ceil(volume / 2.0 ** np.arange(1, 9))


def phase_rate(run: Run) -> float:
    """−∂ log(average phase)/∂V, from the two largest parts of the lattice whose phase is resolved.

    A part's surface adds to its phase, and cancels in the difference.
    """
    phase = run.phase
    assert phase is not None
    if abs(phase.mean) > 4 * abs(phase.error):
        return -math.log(abs(phase.mean)) / run.volume
    if PARTS not in run.fractions:
        return math.nan
    phases = np.hypot(*run.fractions[PARTS])
    sizes = part_sizes(run.volume)
    sizes, first = np.unique(sizes, return_index=True)
    count = int(np.cumprod(phases[first] > 4 * abs(phase.error)).sum())
    sizes = np.append(0, sizes[:count])
    logs = np.append(0, np.log(phases[first][:count]))
    # The whole is not resolved, so the rate is at least what that takes.
    least = -math.log(min(4 * float(np.abs(phase.error)), 1.0)) / run.volume
    return max((logs[-2] - logs[-1]) / (sizes[-1] - sizes[-2]), least) if count else math.nan


@dataclasses.dataclass(frozen=True)
class ReweightingCheck(Check):
    name = "reweighting"
    counters: ClassVar[tuple[str, ...]] = (MODULUS,)
    vital = False
    residual_advice = "The sampled weight misses the region that matters: try a smaller lattice."

    def summary(self, fractions: Fractions) -> dict[str, Real]:
        return {"mean_modulus": fractions[MODULUS]}

    def remedies(self, run: Run) -> list[str]:
        remedies = []
        if "I2" in run.residuals and "integrated" not in run.settings:
            remedies.append("integrate=True")
        if "contour" not in run.settings and run.continuous:
            remedies.append("a contour from jchb.fit_contour")
        return remedies

    def phase_advice(self, run: Run, least: float) -> str:
        remedies = self.remedies(run)
        advice = f" Reweighting may reach further with {' or '.join(remedies)}." if remedies else ""
        rate = phase_rate(run)
        if not (rate > 0 and 0 < least < 1):
            return advice
        return (
            f" It falls about as exp(−{rate:.2g}·V), so the largest volume that would work in a "
            f"run this long is about {int(-math.log(least) / rate):,} sites, and "
            f"{math.log(10) / rate:,.0f} more in one a hundred times as long.{advice}"
        )


@dataclasses.dataclass(frozen=True)
class IntegratedCheck(ReweightingCheck):
    name = "integrated sites"
    counters = MODULUS, OVERSHOOT, TAIL
    vital = True

    def harm(self, skip_bias: float, fractions: Fractions) -> Real:
        return _TAIL_BIAS * fractions[TAIL]

    def findings(self, run: Run, intact: bool) -> Iterator[Finding]:
        if not intact:
            return
        if run.fraction(OVERSHOOT) > _MOST_OVERSHOOT:
            yield Finding(run.fraction(OVERSHOOT) > 10 * _MOST_OVERSHOOT, (
                "The norms that Metropolis samples, by interpolation or by a fixed rule, are far "
                "from the measured ones, so a few sweeps may hold all the weight. Raise `nodes`."
            ))  # fmt: skip
        bias = run.bias_from_changed_action(float(self.harm(run.skip_bias, run.fractions)))
        if bias.worst > 1:
            yield Finding(bias.worst > FAILED_BIAS, (
                "The conditionals reach the ends of their quadrature, which may bias "
                f"{bias.in_words(1)}. The field goes far beyond a single "
                "site's range: use plain reweighting, or another method."
            ))  # fmt: skip
        if DRAWN in run.checks and not run.residuals_void:
            yield from off_by(pull := run.check_pulls(DRAWN).max(), (
                f"The draws of the integrated sites miss their conditionals, by {pull:.1f} errors "
                "in a residual. Use plain reweighting, or another method."
            ))  # fmt: skip

    def notes(self, run: Run) -> list[str]:
        count = run.settings.get("integrated", 0)
        checked = "the others" if DRAWN in run.checks else "the draws, and check no chain"
        return [f"{count:,} of {run.volume:,} sites integrated out; residuals are of {checked}"]


REWEIGHTING = ReweightingCheck()
INTEGRATED = IntegratedCheck()

"""The part in the verdict of the samplers on a group.

A complex sampler is right if its fields stay within a bounded distance of the real group, and away
from the zeros of the weight. What lies beyond is a boundary term, which the residuals may not show.
"""

import dataclasses
from collections.abc import Iterator
from typing import ClassVar

import numpy as np

from jchb._types import Real
from jchb.samplers.checks import (
    COMPARE,
    CROSSING,
    FAILED_BIAS,
    SUSPECT_BIAS,
    Check,
    Finding,
    Fractions,
    Run,
)
from jchb.samplers.langevin.checks import step_too_large
from jchb.samplers.reweighting.checks import ReweightingCheck

ACCEPTED = "accepted"
RAN_AWAY = "links ran away"
SETTLING = "settling"  # whether a sweep was still held on the real group
RESTARTS = "restarts"
NORM = "unitarity norm"  # the mean of tr U·U†/N − 1
TAIL = "unitarity tail"  # the shares of the links whose norm is above each of NORM_EDGES
ZEROS = "near zeros"  # the share of the action's terms that are
SKIPPED = "weak conditionals"
UNMATCHED = "unmatched factors"
TAMED = "tamed drifts"
STEP_BIAS = "step bias"
NORM_EDGES = 2.0 ** np.arange(-5, 7)

# At this norm a link's entries, and so the forces on its neighbours, have about doubled. It is then
# thrown, and comes back elsewhere.
_FAR = int(np.searchsorted(NORM_EDGES, 1.0))
# The errors that are left, in an observable's fluctuations at a site, for each link that is far,
# each term near a zero, and each update that is inexact. They are measured against exact values.
_FAR_BIAS = 20.0
_ZERO_BIAS = 10.0
_INEXACT_BIAS = 5.0
# A restart moves every link, by about the root of the norm; a link fluctuates by about a half.
_RESTART_BIAS = 2.0
_MOST_NORM = 0.1  # beyond this mean no run is trusted, however large its errors
_MOST_HARM = 0.05  # likewise
_DOUBT = f"A complex sampler is not to be trusted here without a check. {COMPARE}"
ADVICE = (
    (
        CROSSING,
        "On a group, a jchb.move can lead from one to the other, as a flip of the centre does.",
    ),
)


def _restarts(run: Run) -> Iterator[Finding]:
    harm = _RESTART_BIAS * max(run.fraction(NORM), 0) ** 0.5 * run.fraction(RESTARTS)
    sweeps = run.settings.get("restart", 0)
    if (bias := run.bias_from_faulty_updates(harm, delay=sweeps)).worst > SUSPECT_BIAS:
        yield Finding(bias.worst > FAILED_BIAS, (
            f"Chains were restarted on the real group, and {sweeps} sweeps are too few to forget "
            f"that, which may bias {bias.in_words(SUSPECT_BIAS)}. Pass a larger restart=, or 0."
        ))  # fmt: skip


def _biased(
    run: Run, harm: float, intact: bool, fault: str, cure: str, any_phase: bool = False
) -> Iterator[Finding]:
    """A link that is thrown far is a part of the fluctuations, of the real and the imaginary part.

    So its error goes with each part's own. That of a zero may have any phase.
    """
    bias = run.bias_from_faulty_updates(harm, any_phase=any_phase)
    if intact and (bias.worst > SUSPECT_BIAS or harm > _MOST_HARM):
        reason = f"{fault}, which may bias {bias.in_words(SUSPECT_BIAS)}. {cure}"
        yield Finding(bias.worst > FAILED_BIAS, reason)


@dataclasses.dataclass(frozen=True)
class GroupReweightingCheck(ReweightingCheck):
    name = "reweighting on a group"

    def remedies(self, run: Run) -> list[str]:
        return []


@dataclasses.dataclass(frozen=True)
class UnitarityCheck(Check):
    name = "unitarity"
    counters = RAN_AWAY, NORM, TAIL, ZEROS
    residual_advice = f"Try a stronger tether, or a smaller step. {COMPARE}"

    def breakdown(self, run: Run) -> Finding | None:
        lost = run.counters[RAN_AWAY] > 0
        reason = f"{lost.sum()} of {len(lost)} chains ran away from the real group. {_DOUBT}"
        return Finding(True, reason) if lost.any() else None

    def harm(self, skip_bias: float, fractions: Fractions) -> Real:
        wide = _MOST_HARM * (fractions[NORM] > _MOST_NORM)
        return _FAR_BIAS * fractions[TAIL][_FAR] + _ZERO_BIAS * fractions[ZEROS] + wide

    def findings(self, run: Run, intact: bool) -> Iterator[Finding]:
        cure = _DOUBT
        if "tether" in run.settings:
            cure = f"Try a stronger tether. {cure}"
        if not run.settings.get("cooling", 1):
            cure = f"If the action has a symmetry, cool along it. {cure}"
        if intact and (norm := run.counters[NORM].max()) > _MOST_NORM:
            yield Finding(False, (
                f"The unitarity norm of a chain is {norm:.2g} on average, and must stay below "
                f"{_MOST_NORM:g}: its fields are far from the real group. {cure}"
            ))  # fmt: skip
        far = float(run.fractions[TAIL][_FAR])
        fault = f"The unitarity norm has a tail: a share {far:.1e} of the links is above 1"
        yield from _biased(run, _FAR_BIAS * far, intact, fault, cure)
        near = run.fraction(ZEROS)
        fault = (
            f"A share {near:.1e} of the action's terms comes near a zero of the weight, such as "
            "of a determinant, or a pole or a cut"
        )
        yield from _biased(run, _ZERO_BIAS * near, intact, fault, _DOUBT, any_phase=True)
        if intact:
            yield from _restarts(run)

    def too_short(self, run: Run) -> Iterator[Finding]:
        if held := round(run.fraction(SETTLING) * run.sweeps):
            yield Finding(False, (
                f"A new chain is first held on the real group, and {held} of those sweeps were "
                "measured. Warm up longer: the default is enough."
            ))  # fmt: skip

    def diagnostics(self, run: Run) -> dict[str, np.ndarray]:
        return {"unitarity_edges": NORM_EDGES.copy()}

    def notes(self, run: Run) -> list[str]:
        along = f", cooled along the {run.settings.get('symmetry')} symmetry"
        norm = max(round(run.fraction(NORM), 6), 0.0)
        words = f"unitarity norm: {norm:.2g}{along if run.settings.get('cooling') else ''}"
        restarts = run.fraction(RESTARTS)
        return [words + (f"; a restart in {1 / restarts:,.0f} sweeps" if restarts else "")]


@dataclasses.dataclass(frozen=True)
class SubgroupsCheck(Check):
    """The complex heat bath's draws are series, in 1/α and in the change of a factor."""

    name = "subgroups"
    counters: ClassVar[tuple[str, ...]] = SKIPPED, UNMATCHED

    def harm(self, skip_bias: float, fractions: Fractions) -> Real:
        return _INEXACT_BIAS * (fractions[SKIPPED] + fractions[UNMATCHED])

    def summary(self, fractions: Fractions) -> dict[str, Real]:
        return {"skipped_fraction": fractions[SKIPPED]}

    def findings(self, run: Run, intact: bool) -> Iterator[Finding]:
        fault = (
            f"A share {run.fraction(SKIPPED):.1e} of the updates was skipped, and the factors of "
            f"the weight were matched to {run.fraction(UNMATCHED):.1e}"
        )
        harm = float(self.harm(0, run.fractions))
        yield from _biased(run, harm, intact, fault, "Use a stronger tether.")


@dataclasses.dataclass(frozen=True)
class GroupStepCheck(Check):
    name = "step on a group"
    counters: ClassVar[tuple[str, ...]] = TAMED, STEP_BIAS

    def harm(self, skip_bias: float, fractions: Fractions) -> Real:
        return _INEXACT_BIAS * fractions[TAMED]

    def findings(self, run: Run, intact: bool) -> Iterator[Finding]:
        if intact:
            yield from step_too_large(run, run.fraction(STEP_BIAS))
        fault = f"A share {run.fraction(TAMED):.1e} of the drifts was too long, and was shortened"
        harm = float(self.harm(0, run.fractions))
        yield from _biased(run, harm, intact, fault, "Use a smaller step.")


GROUP_REWEIGHTING = GroupReweightingCheck()
UNITARITY = UnitarityCheck()
SUBGROUPS = SubgroupsCheck()
GROUP_STEP = GroupStepCheck()

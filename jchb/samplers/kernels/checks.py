"""A kernel's part in the verdict: what it can do wrong that leaves no boundary term."""

import dataclasses
import math
from collections.abc import Iterator

from jchb.samplers.checks import COMPARE, Check, Finding, Run

RELAXATION = "slowest relaxation"  # of any mode of the Gaussian, in one sweep
TURN = "turn of the rates"  # the largest phase of a mode's rate
NOISE_TURN = "turn of the kernel"  # the largest phase of K, and twice that of its noise

_RELAXATIONS = 60  # that a chain needs, as of any autocorrelation time
# The valleys of a quartic are a right angle apart. Noise that is turned by half of that, with K
# turned by a right angle, lies on the ridge between the real axis and the next contour.
_RIDGE = math.pi / 2
_MOST_TURN = _RIDGE / 2
_SLACK = 0.05  # in real time K is turned almost to the ridge, and the Gaussian has some noise
_REAL = 0.01  # a K that is turned by less is plain Langevin in other real variables


@dataclasses.dataclass(frozen=True)
class KernelCheck(Check):
    name = "kernel"
    counters = RELAXATION, TURN, NOISE_TURN

    def findings(self, run: Run, intact: bool) -> Iterator[Finding]:
        noise_turn = run.fraction(NOISE_TURN)
        turn = run.fraction(TURN)
        if noise_turn > _RIDGE + _SLACK:
            yield Finding(False, (
                f"The kernel has a phase of {math.degrees(noise_turn):.0f}° in some direction, so "
                "its noise is nearer to the imaginary axis than to the real one. The process can "
                f"then sample another contour, with no boundary term to show it. {COMPARE}"
            ))  # fmt: skip
        elif noise_turn > _REAL and turn > _MOST_TURN:
            yield Finding(False, (
                f"The kernel is complex, and its phase is {math.degrees(turn):.0f}° from that of "
                "the action's own Gaussian. The process can then sample another contour, with no "
                f"boundary term to show it. Try kernel='auto'. {COMPARE}"
            ))  # fmt: skip

    def too_short(self, run: Run) -> Iterator[Finding]:
        """A mode that stands still shows no autocorrelation, and no sign of where it should be."""
        relaxation = run.fraction(RELAXATION)
        if relaxation * run.sweeps < _RELAXATIONS:
            yield Finding(False, (
                "The run is too short for its kernel, under which a mode takes "
                f"{1 / relaxation:.2g} sweeps to relax. Run {_RELAXATIONS / relaxation:.2g} sweeps "
                "or more, or use a kernel that is nearer to the covariance of the field."
            ))  # fmt: skip


KERNEL = KernelCheck()

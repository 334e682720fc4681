"""What follows from the poles and cuts that a run has met.

A complex sampler gives the average of a function only if no singularity of the function lies
between the real axis and the fields.
"""

from types import ModuleType
from typing import NamedTuple

from jchb._functions.singular import Encounter
from jchb._types import AnyArray, Truth
from jchb.analysis.setup import Singularities
from jchb.samplers.checks import Fractions

ACTION = "singular action"  # the counter of what the action met
CLEARED = "cleared residuals"  # the check that stands in for residuals with poles
# An average over the sites is spoiled if this share of them meets a pole. A smaller share leaves
# an error like that of faulty updates, of about SHARE_BIAS fluctuations at each such site.
_MOST_SHARE = 1e-3
SHARE_BIAS = 10.0


def counter_of(observable: str) -> str:
    return f"singular observable {observable}"


class Exposure(NamedTuple):
    """What a run has met. Each entry is a truth value, on the host or traced."""

    action: Encounter
    real_fields: AnyArray

    @property
    def unchecked(self) -> AnyArray:
        """The Schwinger-Dyson equations have extra terms, or their residuals have cuts."""
        return self.action.jump | (self.action.rift & ~self.real_fields)

    @property
    def cleared(self) -> AnyArray:
        """The residuals have poles within reach, and the cleared ones take their place."""
        return self.action.pole & ~self.unchecked

    @property
    def action_in_reach(self) -> AnyArray:
        """Averages of S, and of what is singular where S is, are wrong."""
        return (self.action.pole | self.action.cut) & ~self.real_fields


def exposure(singular_action: bool, met: Fractions, real_fields: Truth, xp: ModuleType) -> Exposure:
    """`met` has the counters, summed over chains. A run that was not watched may have met all."""
    counts = met.get(ACTION, xp.full(len(Encounter._fields), singular_action))
    return Exposure(Encounter(*(counts > 0)), xp.asarray(real_fields))


def spoiled(
    about: Singularities, met: Exposure, fractions: Fractions, on_axis: Truth
) -> dict[str, Truth]:
    """For each observable with a pole or a cut, whether its average is wrong for that."""
    off_axis = on_axis ^ True
    limits = dict.fromkeys(about.by_share or (), _MOST_SHARE)
    found = {
        name: off_axis & (fractions.get(counter_of(name), 0) > limits.get(name, 0))
        for name in about.observables
    }
    found |= dict.fromkeys(about.unwatched or (), off_axis)
    if about.action_has_cut:
        found["action"] = met.action_in_reach
    return found

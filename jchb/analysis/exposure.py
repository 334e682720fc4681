"""What follows from the poles and cuts that a run has met.

A complex sampler gives the average of a function only if no singularity of the function lies
between the real axis and the fields.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

from jchb._functions.singular import Encounter

ACTION, CLEARED = "singular action", "cleared residuals"


def counter_of(observable: str) -> str:
    return f"singular observable {observable}"


class Exposure(NamedTuple):
    """What a run has met. Each entry is a truth value, on the host or traced."""

    action: Encounter
    real_fields: Any

    @property
    def unchecked(self) -> Any:
        """The Schwinger-Dyson equations have extra terms, or their residuals have cuts."""
        return self.action.jump | (self.action.rift & ~self.real_fields)

    @property
    def cleared(self) -> Any:
        """The residuals have poles within reach, and the cleared ones take their place."""
        return self.action.pole & ~self.unchecked

    @property
    def action_in_reach(self) -> Any:
        """Averages of S, and of what is singular where S is, are wrong."""
        return (self.action.pole | self.action.cut) & ~self.real_fields


def exposure(singular_action: bool, met: Mapping[str, Any], real_fields: Any, xp: Any) -> Exposure:
    """`met` has the counters, summed over chains. A run that was not watched may have met all."""
    counts = met.get(ACTION, xp.full(len(Encounter._fields), singular_action))
    return Exposure(Encounter(*(counts > 0)), xp.asarray(real_fields))

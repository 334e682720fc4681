"""What a run records about the poles and cuts of a user's functions, and what follows from it.

A complex sampler gives the average of a function only if no singularity of the function lies
between the real axis and the fields. Whether one does depends on the run, so each sweep looks.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jchb._arrays import pytree, static
from jchb._functions import singular
from jchb._functions.frozen import Frozen
from jchb._functions.holomorphy import spoilers
from jchb._functions.singular import SINGULAR, Encounter
from jchb.models.profile import Profile, profile
from jchb.models.singular import NEAR
from jchb.samplers.base import Info, Sampler

ACTION, CLEARED = "singular action", "cleared residuals"


def counter_of(observable: str) -> str:
    return f"singular observable {observable}"


@pytree
class Watch:
    profile: Profile
    observables: tuple[tuple[str, Frozen], ...] = static()
    integrates_action: bool = static()  # whether `action` is measured on the real axis

    def added_to(self, info: Info, model: Any, field: Array, table: Array) -> Info:
        counters, checks = dict(info.counters), dict(info.checks)
        if model.singular:
            counters[ACTION] = jnp.stack(model.encounter(field, table, self.profile))
            checks[CLEARED] = model.cleared_residuals(field, table)
        reach = NEAR * jnp.broadcast_to(self.profile.deviation, field.shape)
        points = tuple([point] for point in singular.probes(field, reach))
        for name, function in self.observables:
            met = singular.encounter(function.program(), points)
            counters[counter_of(name)] = met.pole | met.cut
        return Info(info.weight, counters, checks)


def _singular(sampler: Sampler, extras: Any) -> tuple[tuple[str, Frozen], ...]:
    if getattr(sampler, "real_fields", False):
        return ()
    return tuple((name, f) for name, f in extras if f.program().of_kind(*SINGULAR))


def watch_for(sampler: Sampler, extras: tuple[tuple[str, Frozen], ...]) -> Watch | None:
    """None if the action and the observables are entire."""
    model: Any = sampler.model
    observables = _singular(sampler, extras)
    if not (model.singular or observables):
        return None
    # A conditional average has poles where its norm vanishes, which only the heat bath watches.
    conditionals = not model.offsets or getattr(sampler, "draws_conditionals", False)
    complex_fields = not getattr(sampler, "real_fields", False)
    integrates = model.singular and model.singular_on_site and conditionals and complex_fields
    return Watch(profile(model), observables, bool(integrates))


def describe_singular(sampler: Sampler, extras: Any, watch: Watch | None, wrt: str) -> Any:
    """Plain values for a run's setup, from which `exposure` works."""
    model: Any = sampler.model
    names = [name for name, _ in _singular(sampler, extras)]
    if not (model.singular or names):
        return None
    moves, derivative = model.singular_in(wrt) if model.singular and wrt else (False, False)
    steps = model.singular and model.program.of_kind("step")
    return {
        "watched": watch is not None,
        "action": model.singular,
        "steps": spoilers(model.program) if steps else "",
        "integrates_action": watch is not None and watch.integrates_action,
        "observables": names,
        "wrt_moves": moves,
        "wrt_singular": bool(derivative),
    }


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

"""Each sweep looks whether the fields meet a pole or a cut of a user's function."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jchb._arrays import pytree, static
from jchb._functions import singular
from jchb._functions.frozen import Frozen
from jchb._functions.holomorphy import spoilers
from jchb._functions.survey import SINGULAR
from jchb.analysis.exposure import ACTION, CLEARED, counter_of
from jchb.models.profile import Profile, profile
from jchb.models.removable import cancels_poles
from jchb.models.singular import NEAR
from jchb.run.observables import users_observables
from jchb.samplers.base import Info, Sampler, Snapshot


@pytree
class Watch:
    profile: Profile
    observables: tuple[tuple[str, Frozen], ...] = static()
    integrates_action: bool = static()  # whether `action` is measured on the real axis
    harmless: bool = static(default=False)  # whether the zeros of the weight are

    def added_to(self, info: Info, model: Any, seen: Snapshot, table: Array) -> Info:
        field = seen.field if seen.others is None else seen.others[0][-1]  # the furthest out
        counters, checks = dict(info.counters), dict(info.checks)
        if model.singular:
            met = model.encounter(field, table, self.profile)
            # A zero repels a drift, which misses what lies behind it long before touching it. The
            # counter also comes through a sampler that wraps another.
            if "drift" in counters:
                met = met._replace(pole=met.pole | model.skirts_zero(field, table, self.profile))
            counters[ACTION] = jnp.stack(met) & (not self.harmless)
        if model.singular and not model.weighted:  # whose residuals are cleared already
            checks[CLEARED] = seen.blend(lambda one: model.cleared_residuals(one.field, table))
        reach = NEAR * jnp.broadcast_to(self.profile.deviation, field.shape)
        for name, function in self.observables:
            points = (
                function.arguments([one], model.couplings) for one in singular.probes(field, reach)
            )
            met = singular.encounter(function.program(model.couplings), tuple(points))
            counters[counter_of(name)] = met.pole | met.cut
        return Info(info.weight, counters, checks)


def _harmless(sampler: Sampler) -> bool:
    """A sampler that gives each field the model's own weight needs only weight × f to be entire."""
    return sampler.model.weighted and getattr(sampler, "weighs_fields", False)


def _singular(sampler: Sampler, extras: Any) -> tuple[tuple[str, Frozen], ...]:
    if getattr(sampler, "real_fields", False):
        return ()
    model = sampler.model
    users = users_observables(model, extras)
    found = ((name, f) for name, f in users if f.program(model.couplings).of_kind(*SINGULAR))
    return tuple(one for one in found if not (_harmless(sampler) and cancels_poles(model, one[1])))


def watch_for(sampler: Sampler, extras: tuple[tuple[str, Frozen], ...]) -> Watch | None:
    """None if the action and the observables are entire."""
    model: Any = sampler.model
    observables = _singular(sampler, extras)
    if not (model.singular or observables):
        return None
    # A conditional average has poles where its norm vanishes, which only some samplers allow for.
    conditionals = not model.offsets or getattr(sampler, "draws_conditionals", False)
    complex_fields = not getattr(sampler, "real_fields", False)
    integrates = model.singular and model.singular_on_site and conditionals and complex_fields
    shape = getattr(sampler, "profile", None)
    shape = shape if isinstance(shape, Profile) else profile(model)
    return Watch(shape, observables, bool(integrates), _harmless(sampler))


def describe_singular(sampler: Sampler, extras: Any, watch: Watch | None, wrt: Any) -> Any:
    """Plain values for a run's setup, from which `exposure` works."""
    model: Any = sampler.model
    names = [name for name, _ in _singular(sampler, extras)]
    if not (model.singular or names):
        return None
    slopes = [model.singular_in(name) for name in wrt if model.singular]
    steps = model.singular and model.program.of_kind("step")
    return {
        "watched": watch is not None,
        "action": model.singular,
        "steps": spoilers(model.program) if steps else "",
        "integrates_action": watch is not None and watch.integrates_action,
        "own_observables": model.weighted or any(one.given for one in model.own_observables),
        "observables": names,
        "wrt_moves": any(moves for moves, _ in slopes),
        "wrt_singular": any(singular for _, singular in slopes),
    }

"""The complex heat bath: a schedule, over a site update, from a representation."""

import dataclasses
import functools
import json
import zlib
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jchb._arrays import pytree, real_dtype, standard, static
from jchb._text import warn
from jchb.lattice import colouring, wavefronts
from jchb.models.base import Model, checked_model
from jchb.models.profile import Profile, profile, pushes, setup
from jchb.samplers.base import Info, State, plain_init, sweep_method
from jchb.samplers.discrete import drawn_from, is_discrete
from jchb.samplers.heat_bath.alias import Memo
from jchb.samplers.heat_bath.cache import cached, once
from jchb.samplers.heat_bath.comb import REAL, CombUpdate
from jchb.samplers.heat_bath.direct import DirectUpdate
from jchb.samplers.heat_bath.fft import FFT, fft
from jchb.samplers.heat_bath.general import general
from jchb.samplers.heat_bath.harmonic_table import harmonic_table
from jchb.samplers.heat_bath.ladder import tethered_table
from jchb.samplers.heat_bath.shift import shift
from jchb.samplers.heat_bath.table import table
from jchb.samplers.heat_bath.truncation import truncation_bias
from jchb.samplers.neighbours import Gathers
from jchb.samplers.schedules import Plan, Schedule, coloured, lay_out, lazy
from jchb.samplers.slices import Slices
from jchb.samplers.sweep import LAZY_BITS, SiteUpdate, Sweep, lazy_threshold, way_for

# The default is the first that `suits` the model. Each has `bind(model, memo)`, giving an update.
_TUNED: tuple[Any, ...] = shift(), DirectUpdate, harmonic_table(), table()


@pytree
class HeatBath:
    model: Model
    update: SiteUpdate
    plan: Plan
    probability: Array
    profile: Profile
    way: Gathers | Slices
    order: str = static()
    stages: str = static(default="")  # a checksum of a user's schedule, whose name may say nothing
    chosen: bool = static(default=False)  # whether the update is the default
    tethers: bool = static(
        default=False
    )  # whether the default may have one: with no schedule given

    draws_conditionals = typed_states = True
    init, truncation_bias = plain_init, truncation_bias

    @property
    def advice(self) -> dict[str, str]:
        return getattr(self.update, "advice", {})

    @property
    def real_fields(self) -> bool:
        return getattr(self.update, "stays_real", False) and self.model.turn is None

    def continuing(self, stored: dict[str, Any]) -> "HeatBath":
        """The sampler for a run with the `stored` settings, perhaps of an older default."""
        now = self.settings()
        if not self.chosen:
            return self
        if now["path"] == REAL != stored.get("path"):
            update = _complex_update(self.model, self.profile, cached, self.tethers)
            way = way_for(self.plan, self.model, update)
            earlier = dataclasses.replace(self, update=update, way=way)
            if not _agrees(stored, earlier):
                return earlier.continuing(stored)
            change = "with complex atoms for a real action"
        elif "tether" in now and "tether" not in stored:
            earlier, change = heat_bath(self.model, update=table()), "without a tether"
        elif stored.get("path") == FFT != now["path"] and "tether" not in stored:
            update, change = fft().bind(self.model, cached), "with an FFT at each update"
            earlier = dataclasses.replace(self, update=update, way=Gathers(self.plan))
        else:
            return self
        if not _agrees(stored, earlier):
            return self
        warn(
            f"this checkpoint was made {change}, as the default then was, and continues so. A new "
            "run would be quicker, or more accurate at this coupling"
        )
        return earlier

    def stepper(self) -> Sweep:
        return Sweep(self.model, self.update, self.way, self.probability)

    @sweep_method
    def step(self, key: Array, state: State) -> tuple[State, Info]:
        new, info = self.stepper().once(key, state)
        if is_discrete(self.update):
            new = State(drawn_from(new.field, (self.model, state)))
        return new, info

    def settings(self) -> dict[str, Any]:
        probability = int(lazy_threshold(self.probability)) / 2**LAZY_BITS
        own = {"order": self.order, "probability": probability}
        if self.stages:
            own["stages"] = self.stages
        update = {
            f"update_{key}" if key in (*own, "method") else key: value
            for key, value in self.update.settings().items()
        }
        return {"method": "heat-bath", **update, **own}


def _agrees(stored: dict[str, Any], sampler: HeatBath) -> bool:
    return stored.items() <= json.loads(json.dumps(sampler.settings())).items()


def _complex_update(model: Model, shape: Profile, memo: Memo, tethers: bool) -> SiteUpdate:
    recipe = next((recipe for recipe in _TUNED if recipe.suits(model)), general())
    if tethers and recipe == table():
        return tethered_table(model, shape, memo)
    return recipe.bind(model, memo)


@setup
def default_probability(model: Model, deviation: Array) -> Array:
    """No damping at weak imaginary coupling, and more as a plain checkerboard nears instability.

    Damping also narrows the cloud of sources b. With few neighbours that cloud reaches the zeros
    of the conditional's norm first, and its width goes as the square root of their number.
    """
    each = pushes(model, deviation)
    turn, width = each.sum(), each.sum() / len(each) ** 0.5
    return jnp.minimum(
        jnp.interp(turn, jnp.array([0.4, 0.7, 1.0, 1.4]), jnp.array([1.0, 0.88, 0.62, 0.3])),
        jnp.interp(width, jnp.array([0.35, 0.42, 0.5]), jnp.array([1.0, 0.6, 0.3])),
    )


@standard()
def heat_bath(
    model: Model,
    *,
    update: Any = None,
    schedule: Schedule | None = None,
    progress: bool | None = None,
) -> HeatBath:
    """The complex heat bath: `schedule`, over the site `update`; both are in `jchb.samplers`.

    A real action stays on the real axis, with an exact update. For any other the default update is
    the fastest that the model allows. The schedule is coloured, and
    lazier the stronger the imaginary coupling. Where that no longer suffices, and if neither is
    given, a table gets a tether instead. A table is built once for each potential, with `progress`
    as for `sample`, and cached in `$JCHB_CACHE_DIR`, or else `~/.cache/jchb`. The sampler itself is
    a pure pytree.
    """
    lattice = checked_model(model).field_shape, model.shape, model.offsets, model.local
    usual = functools.partial(lay_out, coloured(), model)
    plan = once(lattice, usual) if schedule is None else lay_out(schedule, model)
    shape, memo = profile(model), functools.partial(cached, progress=progress)
    chosen, tethers = update is None, schedule is None
    if chosen and not shift().suits(model) and CombUpdate.suits(model, shape):
        update = CombUpdate.made(model, shape)
    elif chosen:
        update = _complex_update(model, shape, memo, tethers)
    elif hasattr(update, "bind"):
        update = update.bind(model, memo)
    if not (callable(update) and hasattr(update, "settings")):
        raise TypeError(f"expected a site update, such as jchb.samplers.table(), not {update!r}")
    if schedule is None:
        damps = getattr(update, "damps", False)
        damped = jnp.where(damps, 1.0, default_probability(model, shape.deviation))
        schedule = lazy(coloured(), damped)
    probability = jnp.asarray(schedule.probability, real_dtype())
    kind: Any = plan, type(model), model.uniform, type(update)
    way = once(kind, lambda: way_for(plan, model, update))
    own = getattr(schedule.stages, "func", schedule.stages) not in (colouring, wavefronts)
    stages = f"{zlib.crc32(np.asarray(plan.slots, '<i4').tobytes()):08x}" if own else ""
    parts = model, update, plan, probability, shape, way
    return HeatBath(*parts, schedule.name, stages, chosen, tethers)

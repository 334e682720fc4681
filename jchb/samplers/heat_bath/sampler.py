"""The complex heat bath: a schedule, over a site update, from a representation."""

import dataclasses
import functools
import json
import zlib
from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jax import Array

from jchb._arrays import pytree, real_dtype, standard, static
from jchb._text import warn
from jchb._types import Json, Number, Real
from jchb.actions.groups.model import GroupModel, off_groups
from jchb.actions.model import Model, packed
from jchb.actions.profile import Profile, profile, pushes, setup, site_profile
from jchb.actions.sites import SiteModel, checked_model
from jchb.lattice import colouring, wavefronts
from jchb.samplers.base import (
    FullSampler,
    HasField,
    Info,
    Named,
    State,
    Stepper,
    require_continuous,
    sweep_method,
)
from jchb.samplers.groups import making as on_group
from jchb.samplers.groups.base import GroupSampler
from jchb.samplers.heat_bath.alias import Memo
from jchb.samplers.heat_bath.blocks import block_models, for_each_block
from jchb.samplers.heat_bath.cache import cached, once
from jchb.samplers.heat_bath.checks import ATOMS, REAL, SITE_UPDATES
from jchb.samplers.heat_bath.comb import comb_update, is_real
from jchb.samplers.heat_bath.direct import DirectRecipe
from jchb.samplers.heat_bath.fft import FFT, fft
from jchb.samplers.heat_bath.general import general
from jchb.samplers.heat_bath.harmonic_table import harmonic_table
from jchb.samplers.heat_bath.ladder import tethered_table
from jchb.samplers.heat_bath.recipes import Given, Recipe, as_recipe, require_fitting
from jchb.samplers.heat_bath.shift import shift
from jchb.samplers.heat_bath.table import has_fixed_potential, table
from jchb.samplers.heat_bath.truncation import truncation_bias
from jchb.samplers.redraw import Redraw, lazy_threshold
from jchb.samplers.schedules import Plan, Schedule, coloured, lay_out, lazy
from jchb.samplers.snapshot import Snapshot
from jchb.samplers.starting import FieldSampler
from jchb.samplers.sweep import Access, Carried, Sweep, access_for
from jchb.samplers.traits import Traits
from jchb.samplers.undifferentiable import drawn_from
from jchb.samplers.updates import LAZY_BITS, SiteUpdate, Update

# The default is the first of these that has no obstacle; then the table, and then `general`.
_TUNED = shift(), DirectRecipe(), harmonic_table()

# The probability that a site moves, against how far one update turns the longest waves, and against
# the width of the cloud of sources. These are the best values found for φ⁴ in 1 to 4 dimensions.
_BY_TURN = [0.4, 0.7, 1.0, 1.4], [1.0, 0.88, 0.62, 0.3]
_BY_WIDTH = [0.35, 0.42, 0.5], [1.0, 0.6, 0.3]


@pytree
class HeatBath(FieldSampler):
    model: SiteModel
    update: Update
    plan: Plan
    probability: Array
    profile: Profile
    access: Access
    order: str = static()
    stages: str = static(default="")  # a checksum of a user's schedule, whose name may say nothing
    chosen: bool = static(default=False)  # whether the update is the default
    tethers: bool = static(default=False)  # whether the default may have one: with no schedule

    @property
    def traits(self) -> Traits:
        exact = self.update.stays_real
        atoms = () if exact else (ATOMS,)
        return Traits(
            samples="weight",
            on_real_axis=exact and self.model.turn is None,
            checks=(*atoms, *self.update.checks, SITE_UPDATES),
            exact_if_real=exact,
            feels_jumps=exact,
            draws_conditionals=True,
            advice=tuple(self.update.advice.items()),
        )

    @property
    def sweep(self) -> Sweep:
        return Sweep(Redraw(self.model, self.update, self.probability), self.access)

    def stepper(self) -> Stepper:
        """Going to values and back rounds. Where that happens must not depend on chunks."""
        return _Loop(self) if self.model.space.plain else Stepper(self)

    @sweep_method
    def step(self, key: Array, state: HasField) -> tuple[State, Info]:
        new, info = self.sweep.once(key, packed(self.model, state.field))
        if self.update.discrete:
            new = drawn_from(new, (self.model, state))
        return State(self.model.space.value(new)), info

    def truncation_bias(
        self, users: Named, field: np.ndarray, rates: Mapping[str, Number], order: int
    ) -> dict[str, Real]:
        return truncation_bias(self.model, self.update, users, field, rates, order)

    def _with_update(self, update: Update) -> "HeatBath":
        access = access_for(self.plan, self.model, update)
        return dataclasses.replace(self, update=update, access=access)

    def continuing(self, settings: Json, traits: Traits | None) -> FullSampler:
        if not self.chosen:
            return self
        now = self.settings()
        if now["path"] == REAL != settings.get("path"):
            update = _complex_update(self.model, self.profile, cached, self.tethers)
            earlier = self._with_update(update)
            if not _agrees(settings, earlier):
                return earlier.continuing(settings, traits)
            change = "with complex atoms for a real action"
        elif "tether" in now and "tether" not in settings:
            earlier = _on_sites(self.model, table(), None, None)
            change = "without a tether"
        elif settings.get("path") == FFT != now["path"] and "tether" not in settings:
            earlier = self._with_update(for_each_block(self.model, lambda m: fft().bind(m, cached)))
            change = "with an FFT at each update"
        else:
            return self
        if not _agrees(settings, earlier):
            return self
        warn(
            f"this checkpoint was made {change}, as the default then was, and continues so. A new "
            "run would be quicker, or more accurate at this coupling"
        )
        return earlier

    def settings(self) -> Json:
        probability = int(lazy_threshold(self.probability)) / 2**LAZY_BITS
        own = {"order": self.order, "probability": probability}
        if self.stages:
            own["stages"] = self.stages
        update = {
            f"update_{key}" if key in (*own, "method") else key: value
            for key, value in self.update.settings().items()
        }
        return {"method": "heat-bath", **update, **own}


@dataclasses.dataclass(frozen=True)
class _Loop(Stepper):
    """It keeps the field in the sweep's own form, whose sums over neighbours it measures from."""

    sampler: HeatBath

    def enter(self, state: HasField) -> Carried:
        return self.sampler.sweep.enter(packed(self.sampler.model, state.field))

    def leave(self, carried: Carried) -> State:
        return State(self.sampler.sweep.leave(carried))

    def step(self, key: Array, carried: Carried) -> tuple[Carried, Info]:
        return self.sampler.sweep.step(key, carried)

    def snapshot(self, carried: Carried) -> Snapshot:
        sweep = self.sampler.sweep
        return Snapshot(sweep.leave(carried), sweep.means(carried))


def _agrees(stored: Json, sampler: HeatBath) -> bool:
    return stored.items() <= json.loads(json.dumps(sampler.settings())).items()


def _complex_update(model: SiteModel, shape: Profile, memo: Memo, tethers: bool) -> Update:
    def make(part: SiteModel) -> Update:
        for recipe in _TUNED:
            if not recipe.obstacle(part):
                return recipe.bind(part, memo)
        if table().obstacle(part) or not has_fixed_potential(part):
            return general().bind(part, memo)
        if tethers and part is model:
            return tethered_table(model, shape, memo)
        return table().bind(part, memo)

    return for_each_block(model, make)


def _default_update(model: SiteModel, shape: Profile, memo: Memo, tethers: bool) -> Update:
    if shift().obstacle(model) and is_real(model, shape):
        return for_each_block(
            model, lambda part: comb_update(part, shape if part is model else site_profile(part))
        )
    return _complex_update(model, shape, memo, tethers)


def _bound(recipe: Recipe, model: SiteModel, memo: Memo) -> Update:
    if isinstance(recipe, Given):
        return recipe.bind(model, memo)
    return for_each_block(model, lambda part: recipe.bind(part, memo))


def _between(x: Array, places: list[float], values: list[float]) -> Array:
    """`jnp.interp`, without the search that it would have to compile."""
    shares = jnp.clip((x - np.array(places[:-1])) / np.diff(places), 0, 1)
    return values[0] + jnp.sum(shares * np.diff(values))


@setup
def default_probability(model: SiteModel, deviation: Array) -> Array:
    """No damping at weak imaginary coupling, and more as a plain checkerboard nears instability.

    Damping also narrows the cloud of sources b. With few neighbours that cloud reaches the zeros
    of the conditional's norm first, and its width goes as the square root of their number.
    """
    each = pushes(model, deviation)
    turn = each.sum()
    width = turn / len(each) ** 0.5
    return jnp.minimum(_between(turn, *_BY_TURN), _between(width, *_BY_WIDTH))


def _checksum(schedule: Schedule, plan: Plan) -> str:
    """Of a user's own stages; empty for jchb's."""
    stages = schedule.stages
    function = stages.func if isinstance(stages, functools.partial) else stages
    if function in (colouring, wavefronts):
        return ""
    return f"{zlib.crc32(np.asarray(plan.slots, '<i4').tobytes()):08x}"


@standard()
def heat_bath(
    model: Model,
    *,
    update: Recipe | SiteUpdate | None = None,
    schedule: Schedule | None = None,
    tether: Real | None = None,
    cooling: int | None = None,
    restart: int | None = None,
    progress: bool | None = None,
) -> HeatBath | GroupSampler:
    """The complex heat bath: redraw each site from a positive representation of its conditional.

    A real action stays on the real axis, with an exact update. For any other the default update is
    the fastest that the model allows, and each kind of variable has its own. A table is built once
    for each potential, and cached in `$JCHB_CACHE_DIR`, or else `~/.cache/jchb`.

    On SU(N) it redraws each link in its SU(2) subgroups, under a tether, and cools.

    Args:
        model: with continuous variables. On a group, a complex action must be linear in each link
            and its inverse, apart from the logarithms of such factors.
        update: a site update from `jchb.samplers`, or your own.
        schedule: the order of the sites, from `jchb.samplers`. By default it is coloured, and
            lazier the stronger the imaginary coupling. Where that no longer suffices, and if no
            update is given either, a table gets a tether instead.
        tether: on a group, the strength k of the tether exp(k·tr ξ/2), from 7 up. A stronger one
            makes shorter moves, and a sweep then has more passes.
        cooling: on a group, the passes of cooling after each pass of updates; 0 for none. By
            default 3, if the action has a symmetry.
        restart: on a group, a chain whose unitarity norm has grown is put back on the real group,
            and then makes so many sweeps that are not measured; by default 18. With 0 none is.
        progress: of the building of a table, as for `sample`.

    Returns:
        A sampler, which is a pure pytree.

    Raises:
        ValueError: for discrete variables, or if the update or the schedule does not fit the model.
        TypeError: if a table is asked for, and a coupling of its potential is traced.
    """
    model = checked_model(model)
    if isinstance(model, GroupModel) and update is None and schedule is None:
        return on_group.heat_bath(model, tether, cooling, restart)
    model = off_groups(model, "a choice of the update or of the schedule")
    if any(option is not None for option in (tether, cooling, restart)):
        raise ValueError(
            "tether=, cooling= and restart= are for a model on a group. For this one, use "
            "update=jchb.samplers.tether(...) and jchb.cooled"
        )
    return _on_sites(model, update, schedule, progress)


def _on_sites(
    model: SiteModel,
    update: Recipe | SiteUpdate | None,
    schedule: Schedule | None,
    progress: bool | None,
) -> HeatBath:
    require_continuous(model, "the complex heat bath")
    recipe = None if update is None else as_recipe(update)
    if recipe:
        for part in block_models(model):
            require_fitting(recipe, part)
    if schedule is None:
        lattice = (model.packed_shape, model.shape, model.offsets, model.local)
        plan = once(lattice, functools.partial(lay_out, coloured(), model))
    else:
        plan = lay_out(schedule, model)
    shape = profile(model)
    memo = functools.partial(cached, progress=progress)
    tethers = schedule is None
    bound = _bound(recipe, model, memo) if recipe else _default_update(model, shape, memo, tethers)
    if schedule is None:
        damped = jnp.where(bound.damps, 1.0, default_probability(model, shape.deviation))
        schedule = lazy(coloured(), damped)
    kind = (plan, type(model), model.uniform, type(bound))
    return HeatBath(
        model=model,
        update=bound,
        plan=plan,
        probability=jnp.asarray(schedule.probability, real_dtype()),
        profile=shape,
        access=once(kind, lambda: access_for(plan, model, bound)),
        order=schedule.name,
        stages=_checksum(schedule, plan),
        chosen=recipe is None,
        tethers=tethers,
    )

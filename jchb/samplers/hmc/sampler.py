"""`jchb.hmc`: hybrid Monte Carlo on the modulus of the weight, with the phase in the averages."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jchb._arrays import pytree, real_dtype, standard, static
from jchb._compiled import jit
from jchb._inputs import as_positive
from jchb._random import key_words
from jchb._types import Field, Json
from jchb.actions.groups.model import GroupModel, off_groups
from jchb.actions.model import Model
from jchb.actions.profile import Profile
from jchb.actions.sites import SiteModel, checked_model
from jchb.samplers.base import Info, require_continuous, sweep_method
from jchb.samplers.groups import making as on_group
from jchb.samplers.groups.hmc import GroupHmc
from jchb.samplers.hmc import dynamics
from jchb.samplers.hmc.checks import ACCEPTANCE, DIVERGENCES, STIFF, TRAJECTORIES
from jchb.samplers.hmc.dynamics import Tuning
from jchb.samplers.modulus import Modulus
from jchb.samplers.on_contour import ContourSampler, Ground, ground_for
from jchb.samplers.reweighting.contour import Contour
from jchb.samplers.starting import initial_field
from jchb.samplers.traits import Traits

_PROBES = 4  # hot fields, at which the first masses are guessed
_NUDGE = 0.1  # of the difference of forces there, in widths of an isolated site
_WIDEST = 1000.0  # of an unbounded variable's scale, in the same widths


class HmcState(NamedTuple):
    field: Field
    position: Array  # where that is along the contour
    tuning: Tuning


class RealAction(NamedTuple):
    """The `dynamics.Potential` of a modulus."""

    modulus: Modulus
    table: Array

    def terms(self, position: Array) -> Array:
        return self.modulus.terms(position, self.table)

    def force(self, position: Array) -> Array:
        return self.modulus.force(position, self.table)

    def wrapped(self, position: Array) -> Array:
        return self.modulus.model.space.wrapped(position)


def widest_scales(model: SiteModel, shape: Profile) -> Array:
    factor = np.where(model.space.unbounded, _WIDEST, 1).reshape(model.space.shape)
    return jnp.broadcast_to(factor.astype(real_dtype()) * shape.deviation, model.packed_shape)


@jit
@standard()
def first_scales(potential: RealAction, shape: Profile) -> Array:
    """A guess at (∂²S)^−½ for each variable, which serves even if no warm-up tunes it."""
    potential, shape = jax.lax.stop_gradient((potential, shape))
    model = potential.modulus.sampled
    keys = jax.random.split(jax.random.key(0, impl="threefry2x32"), _PROBES)
    fields = jax.vmap(lambda key: initial_field(key, model, shape, "hot").real)(keys)
    width = jnp.broadcast_to(shape.deviation, fields.shape)
    signs = np.random.default_rng(0).choice([-1, 1], fields.shape).astype(real_dtype())
    nudges = _NUDGE * width * signs
    points = jnp.stack([fields + nudges, fields - nudges]).reshape(-1, *model.packed_shape)
    ahead, behind = jnp.split(jax.vmap(potential.force)(points), 2)
    bends = jnp.median(abs((ahead - behind) / (2 * nudges)), axis=0)
    scale = jnp.fmin(bends**-0.5, width[0])
    return jnp.where(scale > 0, scale, width[0])


@pytree
class Hmc(ContourSampler):
    model: SiteModel
    ground: Ground
    first_scale: Array
    length: float = static()
    fixed_step: float | None = static()
    follows_force = True

    @property
    def traits(self) -> Traits:
        return self.traits_with(TRAJECTORIES)

    def first_state(self, key: Array, field: Field, position: Array) -> HmcState:
        tuning = dynamics.first_tuning(self.first_scale)
        return HmcState(field, position, self._with_fixed_step(tuning))

    def _with_fixed_step(self, tuning: Tuning) -> Tuning:
        if self.fixed_step is None:
            return tuning
        return tuning._replace(step=jnp.full_like(tuning.step, self.fixed_step))

    @sweep_method
    def step(self, key: Array, state: HmcState) -> tuple[HmcState, Info]:
        if not isinstance(state, HmcState):  # another sampler's
            state = self.init_at(key, state.field)
        still, start = jax.lax.stop_gradient((self, state))
        end = dynamics.trajectory(
            key_words(key),
            RealAction(still.modulus, still.ground.table),
            still.position(start),
            start.tuning,
            widest_scales(still.model, still.ground.profile),
            self.length,
        )
        counters = {
            ACCEPTANCE: end.acceptance,
            DIVERGENCES: end.divergent,
            STIFF: (end.divergent & end.short) / dynamics.SHORT_SHARE,
            "leapfrog steps": end.steps,
            "leapfrog step": start.tuning.step,
        }
        field, info = self.arrived(end.position, end.terms, counters, state)
        return HmcState(field, end.position, end.tuning), info

    @standard()
    def adapt(self, state: HmcState, info: Info) -> HmcState:  # type: ignore[override]
        tuning = dynamics.tuned(state.tuning, info.counters[ACCEPTANCE], self.length)
        return state._replace(tuning=self._with_fixed_step(tuning))

    def settings(self) -> Json:
        path = "leapfrog" if self.ground.path is None else "leapfrog, on a contour"
        own = {"length": self.length, "step": self.fixed_step or "tuned"}
        return {"method": "hmc", "path": path, **own, **self.contour_settings()}


@standard()
def hmc(
    model: Model,
    contour: Contour | None = None,
    *,
    length: float = dynamics.LENGTH,
    step: float | None = None,
) -> Hmc | GroupHmc:
    """Hybrid Monte Carlo on exp(−Re S), with the phase as `info.weight`. A sweep is a trajectory.

    It moves all variables at once, for one force a step, so it suits an action that is not local.
    Each chain tunes its step, and a mass for each variable, in the warm-up and never later. In a
    loop of your own, call `sampler.adapt(state, info)` after each sweep of yours.

    Args:
        model: with continuous variables, or on a group.
        contour: sample on this one, from `jchb.fit_contour` or `jchb.contour`.
        length: of a trajectory, in units where one site oscillates with a period of 2π. Each is
            drawn between a half of this and one and a half. Slow, long waves gain from more.
        step: of the leapfrog, in the same units; by default tuned for an acceptance of 0.85.

    Returns:
        A sampler.

    Raises:
        ValueError: for discrete variables, a length or a step that is not positive, or a contour
            that would change the integral (under `jit` that gives NaN).
    """
    model = checked_model(model)
    require_continuous(model, "hybrid Monte Carlo")
    length = as_positive(length, "length")
    if step is not None:
        step = as_positive(step, "step")
        if length > dynamics.MOST_STEPS * step:
            raise ValueError(
                f"a trajectory would take {length / step:.3g} steps, and the limit is "
                f"{dynamics.MOST_STEPS}: use a larger step or a shorter length"
            )
    if isinstance(model, GroupModel) and contour is None:
        return on_group.hmc(model, length, step)
    ground = ground_for(off_groups(model, "a contour"), contour)
    scale = first_scales(RealAction(Modulus(model, ground.path), ground.table), ground.profile)
    return Hmc(model, ground, scale, length, step)

"""Which sampler each method is on a group, and its defaults.

They follow from the `stiffness` of a link: about the largest that ∇²S gets along a generator.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jchb._arrays import is_traced, real_dtype
from jchb._inputs import as_count, as_positive
from jchb._limits import MOST_STEPS
from jchb._types import Real
from jchb.actions.groups import probing
from jchb.actions.groups.model import GroupModel
from jchb.representations.quaternions import LEAST_STRENGTH
from jchb.samplers.groups.base import GroupSampler
from jchb.samplers.groups.cooling import USUAL_PASSES
from jchb.samplers.groups.heat_bath import ComplexHeatBath
from jchb.samplers.groups.hmc import GroupHmc
from jchb.samplers.groups.langevin import GroupLangevin
from jchb.samplers.groups.metropolis import GroupMetropolis, colours_of
from jchb.samplers.groups.off_the_group import checked_cooling
from jchb.samplers.groups.real_heat_bath import RealHeatBath
from jchb.samplers.groups.subgroups import stages_of
from jchb.samplers.schedules import neighbour_table

# The Langevin time of a sweep. A pass of the heat bath is worth about 4/tether.
_HEAT_BATH_SPAN = 0.33
_LANGEVIN_SPAN = 0.2
_RESTART = 6.0  # the time in which a restart is forgotten: in QCD, 5 to 15 autocorrelation times
# A subgroup's source is at most 4 times the stiffness, and the tether is this many times that. A
# weaker one is hardly quicker, and lets ten times as many links stray far from the group.
_TETHER = 2.0
_STEP = 0.07  # Langevin's, times the stiffness
_LEAST_STIFFNESS = 4.0  # the curvature of the group itself counts as about this much
_ROUGHNESS = 0.07  # the step changes a site's action by this times (step·stiffness)²; measured
_LANGEVIN_COOLING = 1
# A Metropolis proposal is best about 2.4 widths of the conditional long, over all generators.
# A uniform one within ±reach is √3 shorter than that, and a link is wider than `stiffness` says.
_REACH = 5.0


def _real(value: Real) -> Array:
    return jnp.asarray(value, real_dtype())


def _rounded(value: Array) -> Array:
    """To two digits, so that a checkpoint finds the same default on any processor."""
    if is_traced(value):
        return value
    return _real(float(f"{float(value):.2g}"))


def _stiffness(model: GroupModel) -> Array:
    found = probing.stiffness(model)
    return (jnp if is_traced(found) else np).maximum(found, _LEAST_STIFFNESS)


def _has_real_powers(model: GroupModel) -> bool:
    """The modulus of a complex power would depend on the branch of its logarithm."""
    return not any(map(np.iscomplexobj, probing.powers_of_factors(model)))


def reweighting(model: GroupModel, reach: Real | None, positive: bool = False) -> GroupSampler:
    table = neighbour_table(model)
    if reach is None and model.is_linear and _has_real_powers(model):
        return RealHeatBath(model, table, stages_of(model), positive)
    if reach is None:
        reach = _rounded(_REACH / ((model.size**2 - 1) * _stiffness(model)) ** 0.5)
    elif not is_traced(reach):
        reach = as_positive(reach, "reach")
    return GroupMetropolis(model, table, colours_of(model), _real(reach), positive)


def _require_linear(model: GroupModel) -> None:
    if model.is_linear:
        return
    cause = "a term of this one is of higher degree in a link"
    if not model.local:
        cause = "a field_model hides that: write it with local_model"
    elif model.formula is None:
        cause = "jchb cannot read this one as a formula in traces of products of links"
    raise ValueError(
        "on a group, the complex heat bath needs an action that is linear in each link and its "
        f"inverse, apart from logarithms or a weight made of such factors; {cause}. "
        "jchb.langevin, jchb.hmc and jchb.reweighting take any action"
    )


def _checked_restart(given: int | None) -> int | None:
    return given if given is None else as_count(given, "restart", least=0, most=MOST_STEPS)


def _restart(given: int | None, span: Real) -> Array:
    return _real(jnp.ceil(_RESTART / span - 0.5) if given is None else given)


def heat_bath(
    model: GroupModel, tether: Real | None, cooling: int | None, restart: int | None
) -> GroupSampler:
    restart = _checked_restart(restart)
    passes = checked_cooling(model, cooling, USUAL_PASSES)
    if tether is not None and not is_traced(tether):
        tether = as_positive(tether, "tether")
        if tether < LEAST_STRENGTH:
            raise ValueError(
                f"the tether must be at least {LEAST_STRENGTH:g}, not {tether:g}: the conditional "
                "is represented by a series in its inverse"
            )
    if probing.is_real(model):
        return reweighting(model, None, positive=True)
    _require_linear(model)
    stiffness = _stiffness(model)
    if tether is None:
        tether = _rounded(_TETHER * 4 * stiffness)
    return ComplexHeatBath(
        model=model,
        table=neighbour_table(model),
        plan=stages_of(model),
        tether=_real(tether),
        passes=jnp.ceil(_real(_HEAT_BATH_SPAN * tether / 4)),
        restart=_restart(restart, _HEAT_BATH_SPAN),
        cooling=passes,
    )


def langevin(
    model: GroupModel,
    step: Array | None,
    span: Array | None,
    cooling: int | None,
    restart: int | None,
) -> GroupLangevin:
    restart = _checked_restart(restart)
    span = _real(_LANGEVIN_SPAN) if span is None else span
    passes = checked_cooling(model, cooling, _LANGEVIN_COOLING)
    stiffness = _rounded(_stiffness(model))
    real = probing.is_real(model)
    return GroupLangevin(
        model=model,
        table=neighbour_table(model),
        step_size=_rounded(_STEP / stiffness) if step is None else step,
        span=span,
        roughness=_real(_ROUGHNESS * stiffness**2),
        restart=_restart(restart, span),
        cooling=0 if real else passes,
        real=real,
    )


def hmc(model: GroupModel, length: float, step: float | None) -> GroupHmc:
    scale = _rounded(_stiffness(model) ** -0.5)
    return GroupHmc(model, neighbour_table(model), scale, length, step)

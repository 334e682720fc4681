"""Whether a field on a group comes near a zero of the weight, or a pole or a cut of a function.

A complex sampler is right only if none lies between its fields and the real group.
"""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jchb._arrays import real_dtype, take
from jchb._elementary import scaled, times_i
from jchb._functions import singular
from jchb._functions.frozen import Frozen, Program
from jchb._types import Offset
from jchb.actions.groups import layout
from jchb.actions.groups.model import GroupModel
from jchb.spaces import algebra

_NEAR = 0.1  # the largest angle, along each generator, by which a probe moves a link
# A look at a local function takes in so many sites. What a run of N sweeps then misses happens at
# fewer than one site in 64·N, and an average over the lattice hardly feels it.
_SITES = 64

Look = Callable[[Program, tuple[list[Array], ...]], singular.Encounter]


def _probes(values: Array, size: int) -> list[Array]:
    """The points of a `singular.encounter`: beside the values, and beside real ones near those."""
    elements = values.reshape(-1, size, size).transpose(1, 2, 0)
    real = algebra.unitarised(elements)
    index = np.arange((size**2 - 1) * elements.shape[-1]).reshape(size**2 - 1, -1)
    step = algebra.tangent_of(jnp.asarray(_NEAR * np.cos(2.4 * index), real_dtype()))
    own, aside = (algebra.product(step, one) for one in (elements, real))
    turned_own, turned_aside = (scaled(one + times_i(one), 0.5**0.5) for one in (own, aside))
    points = elements + turned_own, real - turned_aside, real + aside, real - aside
    return [one.transpose(2, 0, 1).reshape(values.shape) for one in points]


def encounter(
    model: GroupModel,
    function: Frozen,
    order: Sequence[Offset] | None,
    field: Array,
    chance: Array | None,
    look: Look = singular.encounter,
) -> singular.Encounter:
    """Of a local function of the sites at `order`; or with None, of one of the whole packed field.

    Its entries are for each of the sites that the uniform `chance` picks, or are one number.
    """
    program = function.program(model.couplings)

    def at(points: Sequence[Array], place: Array) -> singular.Encounter:
        others = function.arguments([], model.couplings, place)
        return look(program, tuple([*fields, *others] for fields in points))

    if order is None:
        return at(_probes(field[None], model.size), jnp.uint32(0))
    first = jnp.uint32(0 if chance is None else chance * model.volume)
    places = (first + jnp.arange(min(model.volume, _SITES), dtype=jnp.uint32)) % model.volume
    sites = jnp.stack([take(layout.sites_at(one, model.shape), places) for one in order], axis=1)
    around = take(field.reshape(model.volume, -1), sites)
    return jax.vmap(at)(_probes(around, model.size), places)


def share_near_zeros(model: GroupModel, field: Array, chance: Array) -> Array:
    """Of the action's terms. A logarithm's cut does not count where the weight does not feel it."""
    if not model.program.irregular:
        return jnp.zeros((), real_dtype())
    order = model.form.order if model.local else None
    met = encounter(model, model.function, order, field, chance, singular.action_encounter)
    return jnp.mean(met.pole | met.rift | met.jump, dtype=real_dtype())

"""The real heat bath on SU(2) subgroups, with overrelaxation: for reweighting and real actions.

With the real part W of the source, α = |W| and q = X·W/α, the weight is exp(α·X_0). A Möbius map of
a uniform point on the sphere has nearly that distribution, for any α (Wood, 1994). One Metropolis
test corrects for the difference and for any factors of the weight, so no draw needs a loop.
"""

import dataclasses
import functools
import operator

import jax.numpy as jnp
import numpy as np
from jax import Array

from jchb._arrays import materialised, pytree, real_dtype, static
from jchb._elementary import cos_sin, square_modulus
from jchb._loops import repeated
from jchb._random import child_key, key_words, threefry, uniform
from jchb._types import Json
from jchb.actions.groups.model import GroupModel
from jchb.representations import quaternions
from jchb.representations.quaternions import Quaternion
from jchb.samplers.base import Info, State, unit_weight
from jchb.samplers.groups import subgroups
from jchb.samplers.groups.base import GroupSampler, on_the_group, weighed
from jchb.samplers.groups.checks import ACCEPTED
from jchb.samplers.groups.subgroups import Conditional, Stages
from jchb.samplers.traits import Traits
from jchb.spaces import algebra

_PASSES = 2  # of a sweep: one of overrelaxation, and then one of the heat bath
_FLAT = 1e-10  # below this α the source has no direction


def _on_the_sphere(chances: list[Array]) -> list[Array]:
    """Uniform on the unit sphere in four dimensions, from three uniform numbers."""
    radii = jnp.sqrt(chances[0]), jnp.sqrt(1 - chances[0])
    circles = (cos_sin(2 * np.pi * one) for one in chances[1:])
    return [radius * x for radius, circle in zip(radii, circles, strict=True) for x in circle]


def _update(words: Array, reflects: Array, given: Conditional) -> tuple[Quaternion, Array]:
    streams = 2 * given.subgroup + jnp.arange(2, dtype=jnp.uint32)[:, None]
    first, second = materialised(threefry(words, streams, given.links[None]))
    level, *chances = map(uniform, (*first, *second))

    source = [one.real for one in given.source]
    strength = jnp.sqrt(quaternions.dot(source, source))
    flat = strength < _FLAT
    direction = [jnp.where(flat, n == 0, one / strength) for n, one in enumerate(source)]
    # The map's density is (1 − speed·X_0)⁻³, and this speed fits that best to exp(α·X_0).
    speed = 2 * strength / (3 + jnp.sqrt(4 * strength**2 + 9))
    point = _on_the_sphere(chances)
    shrink = 1 / (1 + speed * point[0])
    sideways = jnp.sqrt((1 - speed) * (1 + speed)) * shrink
    drawn = [(point[0] + speed) * shrink, *(sideways * one for one in point[1:])]
    # Now X is the inverse of the direction. Overrelaxation inverts that, which keeps X_0.
    new = [jnp.where(reflects, a, b) for a, b in zip(direction, drawn, strict=True)]
    old = direction[0]
    q = materialised(quaternions.multiplied(new, direction))

    odds = jnp.exp(strength * (new[0] - old)) * ((1 - speed * new[0]) / (1 - speed * old)) ** 3
    logs = [
        one.power.real / 2 * jnp.log(square_modulus(one.after(q)) / square_modulus(one.value))
        for one in given.factors
    ]
    accepted = level < (odds * jnp.exp(functools.reduce(operator.add, logs)) if logs else odds)
    chosen = [jnp.where(accepted, one, n == 0) for n, one in enumerate(q)]
    return chosen, (accepted & ~reflects).astype(real_dtype())[None]


@pytree
class RealHeatBath(GroupSampler):
    model: GroupModel
    table: Array
    plan: tuple[Stages, ...]
    positive: bool = static()  # whether the weight was found to be, so that this is the heat bath

    @property
    def traits(self) -> Traits:
        if not self.positive:
            return on_the_group()
        return dataclasses.replace(on_the_group(), samples="weight", checks=())

    def sweep(self, words: Array, links: Array, state: State) -> tuple[Array, State, Info]:
        def one_pass(number: Array, carried: tuple[Array, Array]) -> tuple[Array, Array]:
            own = key_words(child_key(words, number))
            update = functools.partial(_update, own, number < _PASSES - 1)
            return subgroups.one_pass(self.model, self.plan, update, 1, carried[0])

        links, (accepted,) = repeated(_PASSES, one_pass, (links, jnp.zeros(1, real_dtype())))
        links = algebra.unitarised(links)
        counters = {ACCEPTED: accepted}
        if self.positive and not self.model.program.irregular:
            return links, state, Info(unit_weight(), counters, {})
        info = weighed(self.model.terms(links, self.table), counters)
        if self.positive:  # as far as trials showed: a factor may yet change its sign somewhere
            info = Info(jnp.where(info.weight.real < 0, -1, 1) * unit_weight(), counters, {})
        return links, state, info

    def settings(self) -> Json:
        method = "heat-bath" if self.positive else "reweighting"
        return {"method": method, "path": "real SU(2) subgroups"}

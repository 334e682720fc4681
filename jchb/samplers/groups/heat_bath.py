"""The complex heat bath on SU(2) subgroups.

Salcedo proposes the method for gauge groups. This form of it is jchb's:

1. Each factor uⁿ of a link's conditional is made linear, by a draw of ζ with
   ⟨exp(ζδ)⟩ = (1 + δ)ⁿ. The conditional is then exp(q·W), with a complex W.
2. Where W is small and complex, its direction is far from the real group, and so would a draw be.
   So the link is tethered: a real ξ is drawn with the weight exp(k·ξ_0), and k·ξ is added to W.
   That is a heat bath for the joint weight of ξ and the link, which leaves the link's own as it is.
3. q is drawn from a positive representation of exp(q·W), in `representations/quaternions.py`.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jchb._arrays import materialised, pytree, real_dtype, static
from jchb._elementary import square_modulus
from jchb._loops import repeated
from jchb._random import child_key, key_words, threefry
from jchb._types import Field, Json
from jchb.actions.groups.model import GroupModel
from jchb.representations import quaternions
from jchb.representations.quaternions import Quaternion
from jchb.samplers.groups import subgroups
from jchb.samplers.groups.checks import ADVICE, SKIPPED, SUBGROUPS, UNITARITY, UNMATCHED
from jchb.samplers.groups.off_the_group import ComplexSampler, Course
from jchb.samplers.groups.subgroups import Conditional, Stages
from jchb.samplers.traits import Traits

_NORMALS = 6  # three for the tether, and three for the link
_STREAMS = 2**16  # of random words, for each subgroup


class TetheredState(NamedTuple):
    field: Field
    course: Course


def _linearised(given: Conditional, words: list[Array], real: Array) -> list[Array]:
    """The source, with ζ/u times each factor's slope. A `real` update takes the mean of ζ."""
    source = list(given.source)
    for factor, word in zip(given.factors, words, strict=False):
        drawn = quaternions.power_atoms(factor.power, word)
        share = materialised(jnp.where(real, factor.power, drawn) / factor.value)
        source = [own + share * slope for own, slope in zip(source, factor.slope, strict=True)]
    return source


def _update(
    words: Array, tether: Array, real: Array, given: Conditional
) -> tuple[Quaternion, Array]:
    rows = jnp.arange((_NORMALS + len(given.factors) + 1) // 2, dtype=jnp.uint32)[:, None]
    both = materialised(threefry(words, _STREAMS * given.subgroup + rows, given.links[None]))
    random = [word for pair in zip(*both, strict=True) for word in pair]
    normals = materialised(list(map(quaternions.normal_atoms, random[:_NORMALS])))

    anchor = quaternions.around_one(1 / tether, normals[:3])
    source = _linearised(given, random[_NORMALS:], real)
    source = [jnp.where(real, one.real, one) for one in source]
    source = materialised([own + tether * x for own, x in zip(source, anchor, strict=True)])
    q, strength = quaternions.draw(source, normals[3:])

    drawn = strength.real >= quaternions.LEAST_STRENGTH
    q = materialised([jnp.where(drawn, one, n == 0) for n, one in enumerate(q)])
    unmatched = jnp.zeros(drawn.shape, real_dtype())
    for factor in given.factors:
        change = square_modulus(factor.after(q) - factor.value) / square_modulus(factor.value)
        unmatched += jnp.minimum(quaternions.power_error(factor.power, change), 1)
    return q, jnp.stack([(~drawn).astype(real_dtype()), unmatched])


@pytree
class ComplexHeatBath(ComplexSampler):
    model: GroupModel
    table: Array
    plan: tuple[Stages, ...]
    tether: Array
    passes: Array  # through all links, in a sweep
    restart: Array
    cooling: int = static()
    state_type = TetheredState

    @property
    def traits(self) -> Traits:
        return Traits(samples="weight", checks=(UNITARITY, SUBGROUPS), advice=ADVICE)

    def first_state(self, field: Field, fresh: bool) -> TetheredState:
        return TetheredState(field, self.first_course(fresh))

    def advanced(
        self, words: Array, links: Array, state: TetheredState, sweeps: Array, real: Array
    ) -> tuple[Array, TetheredState, dict[str, Array]]:
        def one_pass(number: Array, carried: tuple[Array, Array]) -> tuple[Array, Array]:
            links, totals = carried
            own, other = (key_words(child_key(words, 2 * number + n)) for n in (0, 1))
            update = functools.partial(_update, own, self.tether, real)
            links, counted = subgroups.one_pass(self.model, self.plan, update, 2, links)
            links = self.cooled(links, self.cooling) if self.cooling else links
            return self.shuffled(links, other), totals + counted

        passes = sweeps * self.passes
        links, totals = repeated(passes, one_pass, (links, jnp.zeros(2, real_dtype())))
        skipped, unmatched = totals / passes
        return links, state, {SKIPPED: skipped, UNMATCHED: unmatched}

    def settings(self) -> Json:
        own = {"tether": float(f"{float(self.tether):.6g}"), "passes": int(self.passes)}
        return {"method": "heat-bath", "path": "SU(2) subgroups", **own, **self.shared_settings()}

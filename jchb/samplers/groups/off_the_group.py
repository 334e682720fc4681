"""What the two complex samplers on a group share: cooling, a real start, and what they record."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from jchb._arrays import real_dtype
from jchb._inputs import as_count
from jchb._random import threefry, uniform
from jchb._types import Index, Json
from jchb.actions.groups import layout, zeros
from jchb.actions.groups.model import GroupModel
from jchb.samplers.groups import cooling
from jchb.samplers.groups.base import GroupSampler
from jchb.samplers.groups.checks import NORM, NORM_EDGES, RAN_AWAY, SETTLING, TAIL, ZEROS
from jchb.spaces import algebra

# A disordered field has no restoring force off the real group, and drifts away from it. So a new
# chain spends its first sweeps on the real group, with the real part of the force: so many for each
# root of the number of links, but no more than half the usual warm-up.
_SETTLING = 2.5
_MOST_SETTLING = 100
_LOST = 1e6  # a link with this norm has run away, and no digit of its inverse is left in float32
_MOST_PASSES = 100


def checked_cooling(model: GroupModel, given: int | None, usual: int) -> int:
    if given is None:
        return usual if model.form.invariance else 0
    passes = as_count(given, "cooling", least=0, most=_MOST_PASSES)
    if passes and model.form.invariance is None:
        raise ValueError(
            "jchb finds no symmetry of this action to cool along: it tries gauge and chiral "
            "symmetry, and conjugation, at each site and everywhere at once"
        )
    return passes


class ComplexSampler(GroupSampler):
    """Its state has `settling`: the number of sweeps that it has yet to spend on the real group."""

    cooling: int  # passes after each update of all links

    def admitted(self, links: Array) -> Array:
        return algebra.special(links)

    def first_settling(self, fresh: bool) -> Array:
        sweeps = math.ceil(_SETTLING * math.sqrt(self.model.volume * self.model.components))
        return jnp.asarray(min(sweeps, _MOST_SETTLING) if fresh else 0, real_dtype())

    def cooled(self, links: Array, passes: Index) -> Array:
        invariance = self.model.form.invariance
        return cooling.cooled(invariance, self.model.shape, links, passes) if invariance else links

    def shuffled(self, links: Array, words: Array) -> Array:
        invariance = self.model.form.invariance
        if not (self.cooling and invariance):
            return links
        return cooling.shuffled(invariance, self.model.shape, links, words)

    def arrived(
        self, words: Array, links: Array, state: Any
    ) -> tuple[Array, Any, dict[str, Array]]:
        """The end of a sweep: the links without their rounding, the state, and the records."""
        links = algebra.special(links)
        norms = algebra.square_norm(links).ravel() / self.model.size - 1
        lost = ~(norms.max() < _LOST)
        norms = jnp.where(lost, _LOST, norms)
        field = layout.packed_of(self.model, links)
        chance = uniform(threefry(words, 1, 0)[0])
        counters = {
            RAN_AWAY: lost,
            SETTLING: state.settling > 0,
            NORM: norms.mean(),
            TAIL: jnp.mean(norms[None] > NORM_EDGES.astype(real_dtype())[:, None], axis=1),
            ZEROS: zeros.share_near_zeros(self.model, field, chance),
        }
        state = state._replace(settling=jnp.maximum(state.settling - 1, 0))
        return jnp.where(lost, jnp.nan, links), state, counters

    def cooling_settings(self) -> Json:
        invariance = self.model.form.invariance
        along = {"symmetry": invariance.name} if self.cooling and invariance else {}
        return {"cooling": self.cooling, **along}

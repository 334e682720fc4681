"""What the two complex samplers on a group share: cooling, real starts, and what they record.

Holomorphic averages settle within a few units of Langevin time. The distance from the real group
need not: in a gauge theory it creeps up over hundreds, along directions that no cooling reaches,
until links are thrown far and the averages go wrong. So a chain whose unitarity norm has grown is
*restarted*: put on the real group nearby, and run on unmeasured until it has forgotten that. The
restart comes as long after the sweep that called for it, so that the call is forgotten too. The
verdict weighs what is left of both against each observable's autocorrelation time.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jchb._arrays import real_dtype
from jchb._inputs import as_count
from jchb._loops import repeated
from jchb._random import threefry, uniform
from jchb._types import Index, Json
from jchb.actions.groups import layout, zeros
from jchb.actions.groups.model import GroupModel
from jchb.samplers.base import Info, unit_weight
from jchb.samplers.groups import checks, cooling
from jchb.samplers.groups.base import GroupSampler
from jchb.spaces import algebra

# A disordered field has no restoring force off the real group, and drifts away from it. So a new
# chain spends its first sweeps on the real group, with the real part of the force: so many for each
# root of the number of links, but no more than half the usual warm-up.
_SETTLING = 2.5
_MOST_SETTLING = 100
_RESTART_NORM = 0.005  # below this mean, hardly a link in a million is thrown far
_PAUSE = 3  # after a restart none is called for in so many times its length, which bounds the cost
_LOST = 1e6  # a link with this norm has run away, and no digit of its inverse is left in float32
_MOST_PASSES = 100


class Course(NamedTuple):
    """Counts of sweeps."""

    settling: Array  # that the chain has yet to spend on the real group
    waiting: Array  # until a restart; or if negative, until one may be called for again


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
    """A subclass gives `advanced`. Its state has a `course`."""

    cooling: int  # passes after each update of all links
    restart: Array  # the unmeasured sweeps after one; 0 if there are no restarts

    def advanced(
        self, words: Array, links: Array, state: Any, sweeps: Array, real: Array
    ) -> tuple[Array, Any, dict[str, Array]]:
        """The links after so many sweeps, which may be `real`; the state; and its own counters."""
        raise NotImplementedError

    def admitted(self, links: Array) -> Array:
        return algebra.special(links)

    def first_course(self, fresh: bool) -> Course:
        sweeps = math.ceil(_SETTLING * math.sqrt(self.model.volume * self.model.components))
        settling = min(sweeps, _MOST_SETTLING) if fresh else 0
        return Course(jnp.asarray(settling, real_dtype()), jnp.zeros((), real_dtype()))

    def cooled(self, links: Array, passes: Index) -> Array:
        invariance = self.model.form.invariance
        return cooling.cooled(invariance, self.model.shape, links, passes) if invariance else links

    def shuffled(self, links: Array, words: Array) -> Array:
        invariance = self.model.form.invariance
        if not (self.cooling and invariance):
            return links
        return cooling.shuffled(invariance, self.model.shape, links, words)

    def _next_course(self, course: Course, norm: Array) -> Course:
        settling, waiting = course
        called = (waiting == 0) & (norm > _RESTART_NORM)
        later = jnp.where(called, self.restart, waiting - jnp.sign(waiting))
        later = jnp.where(waiting == 1, -_PAUSE * self.restart, later)
        return Course(jnp.maximum(settling - 1, 0), later)

    def sweep(self, words: Array, links: Array, state: Any) -> tuple[Array, Any, Info]:
        course = state.course
        restarts = course.waiting == 1
        links = repeated(restarts, lambda _, links: algebra.unitarised(links), links)
        sweeps = 1 + restarts * self.restart
        links, state, counters = self.advanced(words, links, state, sweeps, course.settling > 0)
        links = algebra.special(links)

        norms = algebra.square_norm(links).ravel() / self.model.size - 1
        lost = ~(norms.max() < _LOST)
        norms = jnp.where(lost, _LOST, norms)
        edges = checks.NORM_EDGES.astype(real_dtype())
        field = layout.packed_of(self.model, links)
        chance = uniform(threefry(words, 1, 0)[0])
        counters |= {
            checks.RAN_AWAY: lost,
            checks.SETTLING: course.settling > 0,
            checks.RESTARTS: restarts,
            checks.NORM: norms.mean(),
            checks.TAIL: jnp.mean(norms[None] > edges[:, None], axis=1, dtype=real_dtype()),
            checks.ZEROS: zeros.share_near_zeros(self.model, field, chance),
        }
        state = state._replace(course=self._next_course(course, norms.mean()))
        return jnp.where(lost, jnp.nan, links), state, Info(unit_weight(), counters, {})

    def shared_settings(self) -> Json:
        invariance = self.model.form.invariance
        along = {"symmetry": invariance.name} if self.cooling and invariance else {}
        return {"cooling": self.cooling, **along, "restart": int(self.restart)}

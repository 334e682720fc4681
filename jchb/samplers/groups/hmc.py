"""Hybrid Monte Carlo on a group: the momenta are tangents, and a drift is a product."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jchb._arrays import pytree, standard, static
from jchb._elementary import scaled
from jchb._loops import repeated
from jchb._random import threefry, uniform
from jchb._types import Field, Json
from jchb.actions.groups.model import GroupModel
from jchb.samplers.base import Info
from jchb.samplers.groups.base import GroupSampler, on_the_group, weighed
from jchb.samplers.hmc import dynamics
from jchb.samplers.hmc.checks import ACCEPTANCE, DIVERGENCES, TRAJECTORIES
from jchb.samplers.hmc.dynamics import Tuning
from jchb.samplers.traits import Traits
from jchb.spaces import algebra

_LONGEST = 4.0  # √tr X·X† of one drift; beyond it the exponential has not converged


class GroupHmcState(NamedTuple):
    field: Field
    tuning: Tuning  # of the step; all links keep one mass


@pytree
class GroupHmc(GroupSampler):
    model: GroupModel
    table: Array
    scale: Array  # the angle that is the unit of steps and lengths
    length: float = static()
    fixed_step: float | None = static()
    follows_force = True
    state_type = GroupHmcState

    @property
    def traits(self) -> Traits:
        return on_the_group(TRAJECTORIES)

    def _with_fixed_step(self, tuning: Tuning) -> Tuning:
        if self.fixed_step is None:
            return tuning
        return tuning._replace(step=jnp.full_like(tuning.step, self.fixed_step))

    def first_state(self, field: Field, fresh: bool) -> GroupHmcState:
        tuning = dynamics.first_tuning(self.scale, self.model.volume * self.model.space.width)
        return GroupHmcState(field, self._with_fixed_step(tuning))

    def _momentum(self, words: Array, links: Array) -> Array:
        count = self.model.size**2 - 1
        numbers = jnp.arange(links[0, 0].size, dtype=jnp.uint32).reshape(links.shape[2:])
        pairs = algebra.complex_normals(words, 1, numbers, -(-count // 2))
        return algebra.tangent_of(jnp.concatenate([pairs.real, pairs.imag])[:count])

    def _leapfrog(
        self, links: Array, momentum: Array, step: Array, count: Array
    ) -> tuple[Array, Array, Array]:
        """Half drifts at the ends take one force less than half kicks. Also: the longest drift."""

        def drifted(links: Array, momentum: Array, time: Array) -> Array:
            move = algebra.exponential(scaled(momentum, time), largest=_LONGEST)
            return algebra.product(move, links)

        def leap(number: Array, now: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            links, momentum, largest = now
            force = algebra.real_tangent(self.model.gradient(links, self.table))
            momentum += scaled(force, step / 2)
            links = drifted(links, momentum, jnp.where(number + 1 == count, step / 2, step))
            return links, momentum, jnp.maximum(largest, algebra.square_norm(momentum).max())

        start = drifted(links, momentum, step / 2), momentum, algebra.square_norm(momentum).max()
        links, momentum, largest = repeated(count, leap, start)
        return algebra.unitarised(links), momentum, step * jnp.sqrt(largest)

    def sweep(
        self, words: Array, links: Array, state: GroupHmcState
    ) -> tuple[Array, GroupHmcState, Info]:
        jitter, chance = map(uniform, threefry(words, 0, 0))
        step, count = dynamics.jittered(state.tuning, self.length, jitter)
        first = self._momentum(words, links)
        proposal, last, longest = self._leapfrog(links, first, step * self.scale, count)

        old, new = (self.model.terms(one, self.table) for one in (links, proposal))
        kinetic = algebra.square_norm(last) - algebra.square_norm(first)
        error = jnp.sum((new - old).real) + kinetic.sum()
        error = jnp.where(jnp.isnan(error) | (longest > _LONGEST), jnp.inf, error)
        accepted = jnp.log(chance) < -error
        divergent = error > dynamics.DIVERGENT
        counters = {
            ACCEPTANCE: jnp.exp(-jnp.maximum(error, 0)),
            DIVERGENCES: divergent,
            "leapfrog steps": count,
            "leapfrog step": state.tuning.step,
        }
        state = state._replace(tuning=state.tuning._replace(last_divergent=divergent))
        info = weighed(jnp.where(accepted, new, old), counters)
        return jnp.where(accepted, proposal, links), state, info

    @standard()
    def adapt(self, state: GroupHmcState, info: Info) -> GroupHmcState:  # type: ignore[override]
        tuning = dynamics.tuned(state.tuning, info.counters[ACCEPTANCE], self.length)
        return state._replace(tuning=self._with_fixed_step(tuning))

    def settings(self) -> Json:
        own = {"length": self.length, "step": self.fixed_step or "tuned"}
        return {"method": "hmc", "path": "leapfrog", **own}

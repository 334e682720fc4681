"""Complex Langevin on SL(N, ℂ), of second order in the step, with one force a step.

It is Leimkuhler and Matthews's scheme, with products in place of sums. With a step ε, the drift F
and a fresh normal tangent η of variance ε/2:

    midpoint = exp(η_before + ε·F(U))·U,    U = exp(η)·midpoint

Each η acts twice, once on either side of a force. In flat space that cancels the bias of order ε.
On a group one term of that order is left, which only rescales the drift: `CURVATURE` undoes it.
Cooling acts on the midpoint, which remembers no noise.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jchb._arrays import materialised, pytree, real_dtype, static
from jchb._elementary import scaled
from jchb._loops import repeated
from jchb._random import child_key, key_words, threefry
from jchb._types import Field, Json
from jchb.actions.groups.model import GroupModel
from jchb.representations.quaternions import normal_atoms
from jchb.samplers.groups.checks import ADVICE, GROUP_STEP, STEP_BIAS, TAMED, UNITARITY
from jchb.samplers.groups.off_the_group import ComplexSampler, Course
from jchb.samplers.traits import Traits
from jchb.spaces import algebra

CURVATURE = 1 / 24  # the drift is multiplied by 1 + this·N·ε
_LONGEST = 1.5  # the eigenvalue of a move up to which its exponential is exact


class LangevinState(NamedTuple):
    field: Field
    course: Course
    noise: Array  # the angles of the last η, with a row for each generator
    # False if the field did not come from a step. A quarter of the drift, with no noise, then
    # leads to the midpoint's distribution.
    stepped: Array


class _Walk(NamedTuple):
    links: Array
    noise: Array
    stepped: Array
    tamed: Array


@pytree
class GroupLangevin(ComplexSampler):
    model: GroupModel
    table: Array
    step_size: Array
    span: Array
    roughness: Array  # the action of one link that the step changes, over step²
    restart: Array
    cooling: int = static()
    real: bool = static()  # whether the action is, so that the fields stay so
    state_type = LangevinState
    order = 2

    @property
    def traits(self) -> Traits:
        checks = UNITARITY, GROUP_STEP
        return Traits(
            samples="weight", checks=checks, exact_if_real=True, follows_drift=True, advice=ADVICE
        )

    def admitted(self, links: Array) -> Array:
        return algebra.unitarised(links) if self.real else algebra.special(links)

    def first_state(self, field: Field, fresh: bool) -> LangevinState:
        model = self.model
        noise = jnp.zeros((model.size**2 - 1, model.components, model.volume), real_dtype())
        return LangevinState(
            field, self.first_course(fresh and not self.real), noise, jnp.zeros((), bool)
        )

    def placed(self, key: Array, state: Any, field: Field, position: Array) -> LangevinState:
        return self.first_state(field, False)._replace(course=state.course)

    def _noise(self, words: Array, like: Array, step: Array) -> Array:
        rows = jnp.arange(-(-len(like) // 2), dtype=jnp.uint32)[:, None]
        numbers = jnp.arange(like[0].size, dtype=jnp.uint32)[None]
        random = jnp.concatenate(materialised(threefry(words, rows, numbers)))[: len(like)]
        return materialised(jnp.sqrt(step / 2) * normal_atoms(random).reshape(like.shape))

    def _to_midpoint(self, walk: _Walk, step: Array, real: Array) -> tuple[Array, Array]:
        """And the share of the links whose drift was too long."""
        gradient = self.model.gradient(walk.links, self.table)
        gradient = jnp.where(real, algebra.real_tangent(gradient), gradient)
        share = jnp.where(walk.stepped, 1 + CURVATURE * self.model.size * step, 0.25)
        drift = materialised(scaled(gradient, share * step / 2))
        # A drift longer than the noise is that of a link that was thrown far, or is at a pole. It
        # would overshoot, and throw the link further.
        excess = jnp.sqrt(algebra.square_norm(drift) / (step * len(walk.noise)))
        move = algebra.times(drift, 1 / jnp.maximum(excess, 1)) + algebra.tangent_of(walk.noise)
        moved = algebra.product(algebra.exponential(move, largest=_LONGEST), walk.links)
        return moved, jnp.mean(excess > 1, dtype=real_dtype())

    def advanced(
        self, words: Array, links: Array, state: LangevinState, sweeps: Array, real: Array
    ) -> tuple[Array, LangevinState, dict[str, Array]]:
        count = jnp.maximum(jnp.ceil(self.span / self.step_size - 1e-3), 1)
        step = self.span / count
        real |= self.real
        shuffle = key_words(child_key(words, 0))

        def one_step(number: Array, walk: _Walk) -> _Walk:
            links, tamed = self._to_midpoint(walk, step, real)
            if self.cooling and not self.real:
                links = self.cooled(links, self.cooling)
                links = repeated(number == 0, lambda _, one: self.shuffled(one, shuffle), links)
            noise = self._noise(key_words(child_key(words, number + 1)), walk.noise, step)
            links = algebra.product(algebra.exponential(algebra.tangent_of(noise)), links)
            return _Walk(links, noise, jnp.ones((), bool), walk.tamed + tamed)

        start = _Walk(links, state.noise, state.stepped, jnp.zeros((), real_dtype()))
        walk = repeated(sweeps * count, one_step, start)
        links = algebra.unitarised(walk.links) if self.real else walk.links
        counters = {TAMED: walk.tamed / (sweeps * count), STEP_BIAS: self.roughness * step**2}
        return links, state._replace(noise=walk.noise, stepped=walk.stepped), counters

    def settings(self) -> Json:
        step, span = (float(f"{float(one):.6g}") for one in (self.step_size, self.span))
        own = {"step": step, "span": span, **self.shared_settings()}
        return {"method": "langevin", "path": "second-order", **own}

"""How a sweep holds a field and reaches a site's neighbours: by gathers, unless slices fit.

Either *access* carries the field from sweep to sweep in a form of its own, which `enter` makes and
`leave` undoes. Its `means` are those of the model's `site_observables`, if they come cheaply. Both
number the sites stage by stage, so a sweep makes the same draws with either.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jchb._arrays import pytree, take
from jchb._random import per_chain, site_words
from jchb.samplers.redraw import Redraw, parts
from jchb.samplers.schedules import Plan

_Stage = tuple[Array, Array, Array, Array]


@pytree
class Gathers:
    """For any lattice, stencil and order. A sweep sorts the field into slots, and back."""

    plan: Plan

    def enter(self, redraw: Redraw, flat: Array) -> Array:
        return flat

    def sweep(self, redraw: Redraw, words: Array, flat: Array) -> tuple[Array, list[Array]]:
        plan = self.plan
        stages, size = plan.sites.shape
        width = redraw.model.space.width

        def stage(values: Array, inputs: _Stage) -> tuple[Array, Array]:
            first, places, neighbours, count = inputs
            noise = site_words(words, numbers + first.astype(jnp.uint32) * width)
            sites = jax.lax.dynamic_slice_in_dim(values, first, size, allow_negative_indices=False)
            # In a model that is not local, slots are sites.
            around = list(take(values, neighbours)) if redraw.model.local else [values[None]]
            new, outcomes = redraw(parts(sites), around, noise, places)
            values = jax.lax.dynamic_update_slice_in_dim(
                values, jax.lax.complex(*new), first, 0, allow_negative_indices=False
            )
            filled = jnp.arange(size, dtype=jnp.int32) < count
            return values, jnp.where(filled[None], outcomes, 0)

        numbers = jax.lax.iota(jnp.uint32, width * size).reshape(width, size)
        firsts = size * jnp.arange(stages, dtype=jnp.int32)
        inputs = (firsts, plan.sites, plan.neighbours, plan.counts)
        values = take(flat, per_chain(plan.sites.ravel(), words))
        values, outcomes = jax.lax.scan(stage, values, inputs)
        return take(values, per_chain(plan.slots, words)), [outcomes]

    def leave(self, flat: Array) -> Array:
        return flat

    def means(self, flat: Array) -> None:
        return None

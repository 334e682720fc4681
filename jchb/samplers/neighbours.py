"""How a sweep holds a field and reaches a site's neighbours: by gathers, unless slices fit.

A way carries the field from sweep to sweep in a form of its own, which `enter` makes and `leave`
undoes. Its `means` are those of the model's `site_observables`, if they come cheaply.
Both ways number the sites stage by stage, so a sweep makes the same draws in either.
"""

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
from jax import Array

from jchb._arrays import pytree, take
from jchb._random import per_chain, site_words
from jchb.samplers.schedules import Plan

if TYPE_CHECKING:
    from jchb.samplers.sweep import Sweep

Parts = tuple[Array, Array]  # real and imaginary


def parts(values: Array) -> Parts:
    return values.real, values.imag


@pytree
class Gathers:
    """For any lattice, stencil and order. A sweep sorts the field into slots, and back."""

    plan: Plan

    def enter(self, sweep: "Sweep", flat: Array) -> Array:
        return flat

    def sweep(self, sweep: "Sweep", words: Array, flat: Array) -> tuple[Array, list[Array]]:
        (stages, size), width = self.plan.sites.shape, sweep.model.width

        def stage(values: Array, inputs: Any) -> tuple[Array, Array]:
            first, places, neighbours, count, noise = inputs
            where = {"start_index": first, "axis": 0, "allow_negative_indices": False}
            sites = jax.lax.dynamic_slice_in_dim(values, slice_size=size, **where)
            around = list(take(values, neighbours))
            around = around if sweep.model.local else [values[None]]  # slots are then sites
            new, outcomes = sweep.redraw(parts(sites), around, noise, places)
            values = jax.lax.dynamic_update_slice_in_dim(values, jax.lax.complex(*new), **where)
            filled = jnp.arange(size, dtype=jnp.int32) < count
            return values, jnp.where(filled[None], outcomes, 0)

        numbers = jax.lax.iota(jnp.uint32, stages * width * size).reshape(stages, width, size)
        firsts = size * jnp.arange(stages, dtype=jnp.int32)
        plan = self.plan
        inputs = firsts, plan.sites, plan.neighbours, plan.counts, site_words(words, numbers)
        values = take(flat, per_chain(self.plan.sites.ravel(), words))
        values, outcomes = jax.lax.scan(stage, values, inputs)
        return take(values, per_chain(self.plan.slots, words)), [outcomes]

    def leave(self, flat: Array) -> Array:
        return flat

    def means(self, flat: Array) -> None:
        return None

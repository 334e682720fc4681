"""How a sweep holds a field and reaches a site's neighbours: by gathers, unless slices fit.

Both ways number the sites stage by stage, so a sweep makes the same draws in either.
"""

from typing import Any, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from jchb._arrays import pytree, take
from jchb._random import per_chain, site_words
from jchb.models.base import Model
from jchb.samplers.schedules import Plan

Parts = tuple[Array, Array]  # real and imaginary


class Stages(Protocol):
    """What a sweep does with the sites of one stage; see `sweep.Sweep`."""

    @property
    def model(self) -> Model: ...

    def locate(
        self, model: Model, component: int, sites: Array, around: Any, places: Any
    ) -> Any: ...

    def redraw(
        self, sites: Parts, around: Any, words: Any, places: Any, located: Any = None
    ) -> Any: ...


class Way(Protocol):
    """It carries the field from sweep to sweep in a form of its own."""

    def enter(self, sweep: Stages, flat: Array) -> Any: ...

    def sweep(self, sweep: Stages, words: Array, carried: Any) -> tuple[Any, list[Array]]: ...

    def leave(self, carried: Any) -> Array: ...

    def means(self, carried: Any) -> dict[str, Array] | None:
        """Of the model's `site_observables`, if they come cheaply with the sweep."""


def parts(values: Array) -> Parts:
    return values.real, values.imag


@pytree
class Gathers:
    """For any lattice, stencil and order. A sweep sorts the field into slots, and back."""

    plan: Plan

    def enter(self, sweep: Stages, flat: Array) -> Array:
        return flat

    def sweep(self, sweep: Stages, words: Array, flat: Array) -> tuple[Array, list[Array]]:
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

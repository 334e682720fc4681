"""One sweep of single-site updates, in any order."""

import enum
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from jchb._arrays import real_dtype, take
from jchb._random import key_words, per_chain, site_words
from jchb.models.base import Model, Neighbours, total
from jchb.samplers.schedules import Plan

LAZY_BITS = 6
SPARE_BITS = 32 - LAZY_BITS


class Noise(NamedTuple):
    """The randomness of one update, as uint32: 32 bits in `word`, and 26 in `spare`."""

    word: Array
    spare: Array


class Outcome(enum.IntEnum):
    """How an update went. All but DRAWN can bias a run, so their fractions are counted."""

    DRAWN = 0
    SOFTENED = 1  # drawn from a conditional whose pole nearby was smoothed away
    OUTSIDE = 2  # skipped: the conditional lies beyond the table
    UNREPRESENTABLE = 3  # skipped: it has no positive representation within the limits set


class Draw(NamedTuple):
    """A new value, and an `Outcome` as an integer. A skipped site keeps its old value."""

    value: Array
    outcome: Any = 0


def unless(representable: Array, value: Array) -> Draw:
    return Draw(value, jnp.where(representable, 0, Outcome.UNREPRESENTABLE.value))


class SiteUpdate(Protocol):
    """A pytree that redraws one component of one site, given scalars; the sweep vmaps it."""

    def __call__(
        self, model: Model, component: int, site: Array, neighbours: Neighbours, noise: Noise
    ) -> Draw: ...

    def settings(self) -> dict[str, Any]:
        """Plain values that say what runs; "path" at least."""


@jax.jit
def lazy_threshold(probability: Any) -> Array:
    return jnp.maximum(jnp.round(probability * 2**LAZY_BITS), 1).astype(jnp.uint32)


def noise_from(high: Array, low: Array) -> Noise:
    """An update gets 64 random bits, less the lowest, which decide whether a lazy site sits out."""
    return Noise(high, low >> LAZY_BITS)


def moves(draw: Draw, low: Array, probability: Any) -> Array:
    chosen = (low & (2**LAZY_BITS - 1)) < lazy_threshold(probability)
    return chosen & (draw.outcome < Outcome.OUTSIDE.value)


def count_outcomes(outcomes: Sequence[Array], updates: int) -> dict[str, Array]:
    """The fraction of each counted outcome. Each has ten bits of an integer, so one sum serves."""
    packed = total([(1 << (10 * each.ravel().astype(jnp.int32))) >> 10 for each in outcomes])
    block = min(packed.size, 512 // len(outcomes))
    totals = (
        jnp.pad(packed, (0, -packed.size % block)).reshape(-1, block).sum(axis=1, dtype=jnp.int32)
    )
    counts = jnp.stack([((totals >> shift) & 1023).sum() for shift in (0, 10, 20)])
    fractions = counts.astype(real_dtype()) / updates
    return {outcome.name.lower(): fractions[outcome - 1] for outcome in list(Outcome)[1:]}


def sweep(
    key: Array, field: Array, model: Model, plan: Plan, update: SiteUpdate, probability: Any
) -> tuple[Array, dict[str, Array]]:
    """The new field, and the fraction of the sites that had each counted `Outcome`."""
    stages, size = plan.sites.shape
    own = functools.partial(per_chain, words=key_words(key))

    def stage(values: Array, inputs: Any) -> tuple[Array, Array]:
        first, neighbours, count, words = inputs
        around = [take(values, row) for row in neighbours]
        sites = jax.lax.dynamic_slice_in_dim(values, first, size, allow_negative_indices=False)
        outcomes = []
        for component in range(model.width):
            high, low = (word[component] for word in words)
            noise = noise_from(high, low)
            draw = jax.vmap(lambda *at, c=component: update(model, c, *at))(sites, around, noise)
            moved = moves(draw, low, probability)
            if model.components:
                new = jnp.where(moved, draw.value, sites[:, component])
                sites = sites.at[:, component].set(new)
            else:
                sites = jnp.where(moved, draw.value, sites)
            outcomes.append(jnp.where(jnp.arange(size, dtype=jnp.int32) < count, draw.outcome, 0))
        values = jax.lax.dynamic_update_slice_in_dim(
            values, sites, first, 0, allow_negative_indices=False
        )
        return values, jnp.stack(outcomes)

    values = take(model.flattened(field), own(plan.sites.ravel()))
    numbers = jax.lax.iota(jnp.uint32, stages * model.width * size)
    words = site_words(key_words(key), numbers.reshape(stages, model.width, size))
    inputs = size * jnp.arange(stages, dtype=jnp.int32), plan.neighbours, plan.counts, words
    values, outcomes = jax.lax.scan(stage, values, inputs)
    counters = count_outcomes([outcomes], model.volume * model.width)
    return take(values, own(plan.slots)).reshape(field.shape), counters

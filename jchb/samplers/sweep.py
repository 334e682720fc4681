"""One sweep of single-site updates, in any order."""

import enum
import functools
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from jchb._arrays import by_precision, real_dtype, take
from jchb._random import key_words, per_chain, threefry
from jchb.models.base import Model, Neighbours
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


def lazy_threshold(probability: Any) -> Array:
    return jnp.maximum(jnp.round(probability * 2**LAZY_BITS), 1).astype(jnp.uint32)


def _random_words(key: Array, shape: tuple[int, ...]) -> tuple[Array, ...]:
    """64 bits a variable. XLA gives a kernel one output, so two arrays would cost two kernels."""
    count = jax.lax.iota(jnp.uint32, shape[0] * shape[1] * shape[2]).reshape(shape)
    high, low = threefry(key_words(key), 0, count)
    if by_precision(True, False):
        return ((high.astype(jnp.uint64) << 32) | low.astype(jnp.uint64),)
    return high, low


def _unpack(words: tuple[Array, ...]) -> tuple[Array, ...]:
    if len(words) == 2:
        return words
    return (words[0] >> 32).astype(jnp.uint32), words[0].astype(jnp.uint32)


def _count_outcomes(outcomes: Array) -> Array:
    """How many of each counted outcome. Each has ten bits of one integer, so one sum counts all."""
    packed = (1 << (10 * outcomes.ravel().astype(jnp.int32))) >> 10
    block = min(packed.size, 512)
    totals = (
        jnp.pad(packed, (0, -packed.size % block)).reshape(-1, block).sum(axis=1, dtype=jnp.int32)
    )
    return jnp.stack([((totals >> shift) & 1023).sum() for shift in (0, 10, 20)])


def sweep(
    key: Array, field: Array, model: Model, plan: Plan, update: SiteUpdate, probability: Any
) -> tuple[Array, dict[str, Array]]:
    """The new field, and the fraction of the sites that had each counted `Outcome`."""
    if field.shape != model.field_shape:
        raise ValueError(f"the field must have shape {model.field_shape}, not {field.shape}")
    stages, size = plan.sites.shape
    threshold = lazy_threshold(probability)
    own = functools.partial(per_chain, words=key_words(key))

    def stage(values: Array, inputs: Any) -> tuple[Array, Array]:
        first, neighbours, count, words = inputs
        around = [take(values, own(row)) for row in neighbours]
        sites = jax.lax.dynamic_slice_in_dim(values, first, size, allow_negative_indices=False)
        outcomes = []
        for component in range(model.width):
            high, low = _unpack(tuple(word[component] for word in words))
            noise = Noise(high, low >> LAZY_BITS)
            draw = jax.vmap(lambda *at, c=component: update(model, c, *at))(sites, around, noise)
            chosen = (low & (2**LAZY_BITS - 1)) < threshold
            moves = chosen & (draw.outcome < Outcome.OUTSIDE.value)
            if model.components:
                new = jnp.where(moves, draw.value, sites[:, component])
                sites = sites.at[:, component].set(new)
            else:
                sites = jnp.where(moves, draw.value, sites)
            outcomes.append(jnp.where(jnp.arange(size, dtype=jnp.int32) < count, draw.outcome, 0))
        values = jax.lax.dynamic_update_slice_in_dim(
            values, sites, first, 0, allow_negative_indices=False
        )
        return values, jnp.stack(outcomes)

    values = take(field.reshape(model.volume, *model.components), own(plan.sites.ravel()))
    words = _random_words(key, (stages, model.width, size))
    inputs = size * jnp.arange(stages, dtype=jnp.int32), plan.neighbours, plan.counts, words
    values, outcomes = jax.lax.scan(stage, values, inputs)
    fractions = _count_outcomes(outcomes).astype(real_dtype()) / (model.volume * model.width)
    counters = {outcome.name.lower(): fractions[outcome - 1] for outcome in list(Outcome)[1:]}
    return take(values, own(plan.slots)).reshape(field.shape), counters

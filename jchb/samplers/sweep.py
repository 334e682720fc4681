"""One sweep of single-site updates, in any order."""

import enum
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from jchb._arrays import complex_dtype, materialised, pytree, real_dtype
from jchb._compiled import jit
from jchb._random import key_words
from jchb.models.base import Model, Neighbours, total
from jchb.models.places import FEW_COMPONENTS
from jchb.samplers.base import Info, Snapshot, State, declared, unit_weight
from jchb.samplers.neighbours import Gathers, Parts
from jchb.samplers.schedules import Plan
from jchb.samplers.slices import Slices, slices_for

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


def located_and_drawn(
    self: Any, model: Model, component: int, site: Array, neighbours: Neighbours, noise: Noise
) -> Draw:
    """The `__call__` of an update that has split itself in two; see `Sweep`."""
    located = materialised(self.locate(model, component, site, neighbours))
    return self.draw(component, site.ravel()[component], located, noise)


@jax.jit
def lazy_threshold(probability: Any) -> Array:
    return jnp.maximum(jnp.round(probability * 2**LAZY_BITS), 1).astype(jnp.uint32)


def count_outcomes(outcomes: Sequence[Array], updates: int) -> dict[str, Array]:
    """The fraction of each counted outcome. Each has ten bits of an integer, so one sum serves."""
    packed = total([(1 << (10 * each.ravel().astype(jnp.int32))) >> 10 for each in outcomes])
    block = min(packed.size, 512 // len(outcomes))
    blocks = jnp.pad(packed, (0, -packed.size % block)).reshape(-1, block)
    totals = blocks.sum(axis=1, dtype=jnp.int32)
    counts = jnp.stack([((totals >> shift) & 1023).sum() for shift in (0, 10, 20)])
    fractions = counts.astype(real_dtype()) / updates
    return {outcome.name.lower(): fractions[outcome - 1] for outcome in list(Outcome)[1:]}


@pytree
class Sweep:
    """A `Stepper` that updates every site once, stage by stage.

    An update may split itself in two, for speed: `locate(model, component, site, neighbours)` for
    one site, and `draw(component, old, located, noise)` for whole arrays. One that takes a traced
    component has `loops`, and is compiled once for all of them; with `may_loop`, if they are many.
    """

    model: Model
    update: Any
    way: Gathers | Slices
    probability: Any

    def locate(self, model: Model, component: int, sites: Array, around: Any, places: Any) -> Any:
        """`model` is the sweep's own, or its `pooling`."""

        at = places, sites, around
        return model.for_sites(lambda here, *x: self.update.locate(here, component, *x), *at)

    def redraw(
        self, sites: Parts, around: Any, words: Any, places: Any, located: Any = None
    ) -> Any:
        """The new sites, and an `Outcome` for each. `located` is for the first component."""
        width, recovers = self.model.width, getattr(self.update, "recovers", False)

        def one(sites: Parts, component: Any) -> tuple[Parts, Array]:
            old, (high, low) = jax.lax.complex(*sites), (word[component] for word in words)
            # An update gets 64 random bits, less the lowest, which decide on a lazy site.
            noise = Noise(high, low >> LAZY_BITS)
            if declared(self.update, "locate"):
                at = located
                if component or at is None:
                    at = materialised(self.locate(self.model, component, old, around, places))
                draw = self.update.draw(component, old.reshape(-1, width)[:, component], at, noise)
            else:
                at = places, old, around, noise
                draw = self.model.for_sites(lambda m, *x: self.update(m, component, *x), *at)
            moved = (low & (2**LAZY_BITS - 1)) < lazy_threshold(self.probability)
            moved &= (draw.outcome < Outcome.OUTSIDE.value) | recovers
            new = draw.value.real, draw.value.imag
            if self.model.components:
                moved = moved[:, None] & (jnp.arange(width) == component)[None]
                new = new[0][:, None], new[1][:, None]
            return jax.tree.map(functools.partial(jnp.where, moved), new, sites), draw.outcome

        many = width > FEW_COMPONENTS and declared(self.update, "may_loop")
        if many or (width > 1 and declared(self.update, "loops")):
            return jax.lax.scan(one, sites, jnp.arange(width))
        outcomes = []
        for component in range(width):
            sites, outcome = one(sites, component)
            outcomes.append(outcome)
        return sites, jnp.stack(outcomes)

    def enter(self, state: State) -> Any:
        return self.way.enter(self, self.model.flattened(state.field).astype(complex_dtype()))

    @jit
    def step(self, key: Array, carried: Any) -> tuple[Any, Info]:
        carried, outcomes = self.way.sweep(self, key_words(key), carried)
        counters = count_outcomes(outcomes, self.model.volume * self.model.width)
        counters = getattr(self.update, "counted", dict)(counters)
        return carried, Info(unit_weight(), counters, {})

    @jit
    def leave(self, carried: Any) -> State:
        return State(self.model.turned(self.way.leave(carried).reshape(self.model.field_shape)))

    def snapshot(self, carried: Any) -> Snapshot:
        return Snapshot(self.leave(carried).field, self.way.means(carried))

    def once(self, key: Array, state: State) -> tuple[State, Info]:
        carried, info = self.step(key, self.enter(state))
        return self.leave(carried), info


def way_for(plan: Plan, model: Model, update: Any) -> Gathers | Slices:
    """Slices where the shape and the model allow, if the update is quick enough to gain.

    They compile the update once for each colour, and a slow one takes long to compile.
    """
    worth = declared(update, "locate") and (len(plan.sites) == 2 or model.volume > 32)
    return (slices_for(plan, model) if worth and model.uniform else None) or Gathers(plan)

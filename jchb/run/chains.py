"""The pure core of every run: many chains, which may differ in their couplings.

Random numbers depend only on the key, the chain's number and the sweep.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jchb._arrays import is_key, pytree, static
from jchb._random import child_key, threefry, uniform
from jchb.run.meter import Meter
from jchb.run.starts import state_at
from jchb.samplers.base import Info, Snapshot, Stepper, declared

_START = np.uint32(2**32 - 1)  # the "sweep" whose key makes the initial field


@dataclasses.dataclass(frozen=True)
class Chain:
    sampler: Any
    meter: Meter
    words: Array

    @property
    def stepper(self) -> Stepper:
        own = declared(self.sampler, "stepper")
        return own() if own else Stepper(self.sampler)

    def start(self, hot: Array) -> Any:
        key = child_key(self.words, _START)
        both = self.sampler.init(key, start="hot"), self.sampler.init(key, start="cold")
        return self._typed(key, jax.tree.map(lambda a, b: jnp.where(hot, a, b), *both))

    def start_at(self, field: Array) -> Any:
        key = child_key(self.words, _START)
        return self._typed(key, state_at(self.sampler, key, field))

    def _typed(self, key: Array, state: Any) -> Any:
        if declared(self.sampler, "typed_states"):
            return state
        # A real start, or a Python number, takes the type that a sweep gives it.
        later = jax.eval_shape(self.sampler.step, key, state)[0]

        def promoted(leaf: Array, like: Any) -> Array:
            return leaf if is_key(leaf) else leaf.astype(jnp.result_type(leaf, like.dtype))

        return jax.tree.map(promoted, state, later)

    def enter(self, state: Any) -> Any:
        return self.stepper.enter(state)

    def leave(self, carried: Any) -> Any:
        return self.stepper.leave(carried)

    def seen(self, carried: Any, sweep: Any) -> Snapshot:
        chance = uniform(threefry(self.words, 1, sweep)[0])
        return self.stepper.snapshot(carried)._replace(chance=chance)

    def sweep(self, carried: Any, sweep: Any) -> tuple[Any, Snapshot, Info, tuple[Array, Array]]:
        """One sweep, and its measurement. What the caller drops is never computed."""
        carried, info = self.stepper.step(child_key(self.words, sweep), carried)
        seen = self.seen(carried, sweep)
        return carried, seen, info, self.meter.row(self.sampler.model, seen, info)


@pytree
class Chains:
    """The leaves of a (sampler, meter): each is `shared`, or in `own` with a row a chain."""

    streams: Array
    shared: tuple[Any, ...]
    own: tuple[Any, ...]
    structure: Any = static()

    def map(self, method: Callable[..., Any], each: Any, *common: Any) -> Any:
        """A method of `Chain` for all of them: `each` has a row a chain."""

        def one(words: Array, own: tuple[Any, ...], each: Any) -> Any:
            leaves = [a if b is None else b for a, b in zip(self.shared, own, strict=True)]
            sampler, meter = jax.tree.unflatten(self.structure, leaves)
            return method(Chain(sampler, meter, words), each, *common)

        return jax.vmap(one)(self.streams, self.own, each)


def alike(streams: Array, sampler: Any, meter: Meter) -> Chains:
    leaves, structure = jax.tree.flatten((sampler, meter))
    return Chains(streams, tuple(leaves), (None,) * len(leaves), structure)

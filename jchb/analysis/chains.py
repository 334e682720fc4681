"""Many chains at once. Random numbers depend only on the key, the chain's number and the sweep."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jchb._arrays import complex_dtype, real_dtype
from jchb._inputs import as_choice, as_count
from jchb._random import chain_words, child_key, threefry, uniform
from jchb.analysis.measuring import Layout, Meter, size_of
from jchb.analysis.tally import MOST_BINS, Tally
from jchb.models.base import Model
from jchb.samplers.base import Info, Sampler, Snapshot, Stepper
from jchb.samplers.gibbs import HeatBath

WARMUP = 200
_START = np.uint32(2**32 - 1)  # the "sweep" whose key makes the initial field


@dataclasses.dataclass(frozen=True)
class Effort:
    """How much to run. With the "mixed" start, even chains start hot and odd ones cold."""

    chains: int
    sweeps: int
    warmup: int
    start: str

    def hot(self, chain: Any) -> Any:
        return chain % 2 == 0 if self.start == "mixed" else (chain >= 0) == (self.start == "hot")


def checked_effort(chains: Any, sweeps: Any, warmup: Any, start: str = "mixed") -> Effort:
    effort = Effort(
        as_count(chains, "chains"),
        as_count(sweeps, "sweeps"),
        as_count(warmup, "warmup", least=0),
        as_choice("start", start, ("mixed", "hot", "cold")),
    )
    if effort.sweeps + effort.warmup >= _START:
        raise ValueError("sweeps are numbered in 32 bits: use more chains and under 4·10⁹ sweeps")
    return effort


def start_chains(sampler: Sampler, streams: Array, hot: Array) -> Any:
    def start(words: Array, hot: Array) -> Any:
        key = child_key(words, _START)
        both = sampler.init(key, start="hot"), sampler.init(key, start="cold")
        state = jax.tree.map(lambda a, b: jnp.where(hot, a, b), *both)
        # A real start, or a Python number, takes the type that a sweep gives it.
        later = jax.eval_shape(sampler.step, key, state)[0]
        return jax.tree.map(lambda a, b: a.astype(jnp.result_type(a, b.dtype)), state, later)

    return jax.vmap(start)(streams, hot)


def step_chains(
    sampler: Sampler | Stepper, streams: Array, states: Any, sweep: Any
) -> tuple[Any, Info]:
    return jax.vmap(lambda words, state: sampler.step(child_key(words, sweep), state))(
        streams, states
    )


def snapshots(stepper: Stepper, streams: Array, states: Any, sweep: Any) -> Snapshot:
    def one(words: Array, state: Any) -> Snapshot:
        return stepper.snapshot(state)._replace(chance=uniform(threefry(words, 1, sweep)[0]))

    return jax.vmap(one)(streams, states)


def measure_chains(meter: Meter, model: Model, seen: Snapshot, info: Info) -> tuple[Array, Array]:
    return jax.vmap(functools.partial(meter.row, model))(seen, info)


@dataclasses.dataclass(frozen=True)
class _Plain:
    """Any sampler, as a `Stepper` that carries its own state."""

    sampler: Sampler

    def enter(self, state: Any) -> Any:
        return state

    leave = enter

    def step(self, key: Array, state: Any) -> tuple[Any, Info]:
        return self.sampler.step(key, state)

    def snapshot(self, state: Any) -> Snapshot:
        return Snapshot(jnp.asarray(state.field, complex_dtype()))


def stepper_for(sampler: Sampler) -> Stepper:
    # A subclass may have another `step`.
    return (type(sampler) is HeatBath and sampler.checkerboard()) or _Plain(sampler)


def _compensated(total: tuple[Any, Any], term: Any) -> tuple[Any, Any]:
    """Kahan's sum, on pytrees: without it a float32 total stops feeling its terms."""
    term = jax.tree.map(jnp.subtract, term, total[1])
    new = jax.tree.map(jnp.add, total[0], term)
    return new, jax.tree.map(lambda new, old, term: (new - old) - term, new, total[0], term)


Extra = Callable[[Snapshot], Callable[[Snapshot, Info], Any]]


def run_traced(
    words: Array,
    sampler: Sampler,
    meter: Meter,
    layout: Layout,
    effort: Effort,
    extra: Extra = lambda warm: lambda seen, info: (),
) -> tuple[Tally, Any, Array]:
    """A whole run as one traceable loop, in constant memory: the tally, an extra sum, the fields.

    `extra`, given the warm chains, returns a function of each sweep, which is summed over the run.
    """
    numbers = jnp.arange(effort.chains, dtype=jnp.uint32)
    streams = chain_words(words, numbers)
    stepper = stepper_for(sampler)
    seen_at = functools.partial(snapshots, stepper, streams)
    states = jax.vmap(stepper.enter)(start_chains(sampler, streams, effort.hot(numbers)))
    first, last = jnp.uint32(effort.warmup), jnp.uint32(effort.warmup + effort.sweeps)
    states = jax.lax.fori_loop(
        jnp.uint32(0), first, lambda t, states: step_chains(stepper, streams, states, t)[0], states
    )
    further, width = extra(seen_at(states, first)), -(-effort.sweeps // (MOST_BINS // 2))

    def sweep(t: Array, carry: Any) -> Any:
        states, origin, in_bin, overall = carry
        states, info = step_chains(stepper, streams, states, t)
        seen = seen_at(states, t)
        rows, counters = measure_chains(meter, sampler.model, seen, info)
        terms = layout.summands(rows)
        origin = jnp.where(t == first, layout.origin(jax.lax.stop_gradient(terms)), origin)
        both = jnp.stack([terms, layout.centred(terms, origin)])
        squares = jax.lax.complex(both.real**2, both.imag**2)
        overall = _compensated(overall, (squares, counters, further(seen, info)))
        return states, origin, _compensated(in_bin, terms), overall

    def one_bin(carry: Any, start: Any) -> tuple[Any, Array]:
        stop = start + jnp.minimum(jnp.uint32(width), last - start)
        states, origin, in_bin, overall = jax.lax.fori_loop(
            start, stop, sweep, (*carry[:2], (empty, empty), carry[2])
        )
        return (states, origin, overall), in_bin[0]

    empty = jnp.zeros((effort.chains, layout.size), complex_dtype())
    shapes = jax.eval_shape(
        lambda s: further(seen_at(s, first), step_chains(stepper, streams, s, 0)[1]), states
    )
    counters = jnp.zeros((effort.chains, size_of(layout.counters)), real_dtype())
    zeros = jnp.stack([empty, empty]), counters, jax.tree.map(jnp.zeros_like, shapes)
    starts = np.arange(effort.warmup, effort.warmup + effort.sweeps, width, dtype=np.uint32)
    carry = states, empty[0, : layout.plain_size], (zeros, zeros)
    (states, origin, ((squares, counters, summed), _)), bins = jax.lax.scan(one_bin, carry, starts)
    tally = Tally(bins, squares[0], counters, width, effort.sweeps, origin, squares[1])
    return tally, summed, seen_at(states, last).field

"""The time of one site update, with the default observables measured, for 20 chains on one core."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from common import conclude, configure, sample, seconds_of, table

import jchb
from jchb import samplers

ROUNDS = 20  # the timers take turns, so that a slow spell falls on all of them


def per_update(sampler: Any, sweeps: int) -> float:
    result = sample(sampler, sweeps=sweeps, warmup=0)
    return result.seconds["sampling"] / (sweeps * result.chains * sampler.model.volume)


def draw_timer(count: int, repeats: int = 8000) -> Callable[[], float]:
    """One uint64 of `jax.random.bits`, drawn a sweep's worth at a time inside a compiled loop."""

    @jax.jit
    def draws(key: jax.Array) -> jax.Array:
        def draw(i: jax.Array, total: jax.Array) -> jax.Array:
            return total ^ jax.random.bits(jax.random.fold_in(key, i), (count,), jnp.uint64)

        return jax.lax.fori_loop(0, repeats, draw, jnp.zeros(count, jnp.uint64))

    return lambda: seconds_of(lambda: draws(jax.random.key(0))) / (count * repeats)


def main() -> None:
    configure(cores=1)
    phi4, xy = jchb.phi4((8, 8, 8), 0.5j), jchb.xy((6, 6, 6), 0.2, 0.316)
    cases = {
        "φ⁴ on 8³, table": (jchb.heat_bath(phi4), 5000),
        "φ⁴ on 7³, table": (jchb.heat_bath(jchb.phi4((7, 7, 7), 0.5j)), 1500),
        "φ⁴ on 8³, paper's FFT": (jchb.heat_bath(phi4, update=samplers.paper()), 1),
        "XY on 6³, harmonic table": (jchb.heat_bath(xy), 100),
        "XY on 6³, FFT": (jchb.heat_bath(xy, update=samplers.fft()), 3),
    }
    draw = draw_timer(20 * phi4.volume)
    timers = {"`jax.random.bits`, one uint64": draw} | {
        name: functools.partial(per_update, *case) for name, case in cases.items()
    }
    rounds = np.array([[timer() for timer in timers.values()] for _ in range(ROUNDS + 1)][1:])
    times = bits, tuned, _, paper, harmonic, fft = rounds.min(axis=0)
    draws = np.median(rounds / rounds[:, :1], axis=0)
    table(
        ["update", "ns, at best", "draws, at best", "draws, median"],
        (
            [name, f"{1e9 * best:,.1f}", f"{best / bits:,.2f}", f"{median:,.2f}"]
            for name, best, median in zip(timers, times, draws, strict=True)
        ),
    )
    conclude({
        f"the table is 300 times faster than the paper: {paper / tuned:.0f}": paper > 300 * tuned,
        f"the XY table is 20 times faster than an FFT: {fft / harmonic:.0f}": fft > 20 * harmonic,
        "an update on 8³ takes at most 2 draws": max(tuned / bits, draws[1]) <= 2,
    })  # fmt: skip


if __name__ == "__main__":
    main()

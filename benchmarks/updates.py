"""The time of one site update, with the default observables measured, for 20 chains on one core."""

from typing import Any

import jax
import jax.numpy as jnp
from common import best_seconds, conclude, configure, sample, table

import jchb
from jchb import samplers


def per_update(sampler: Any, sweeps: int) -> float:
    result = sample(sampler, sweeps=sweeps, warmup=0)
    return result.seconds["sampling"] / (sweeps * result.chains * sampler.model.volume)


def per_draw(count: int, repeats: int = 2000) -> float:
    """One uint64 of `jax.random.bits`, drawn a sweep's worth at a time inside a compiled loop."""

    @jax.jit
    def draws(key: jax.Array) -> jax.Array:
        def draw(i: jax.Array, total: jax.Array) -> jax.Array:
            return total ^ jax.random.bits(jax.random.fold_in(key, i), (count,), jnp.uint64)

        return jax.lax.fori_loop(0, repeats, draw, jnp.zeros(count, jnp.uint64))

    return best_seconds([lambda: draws(jax.random.key(0))], 1)[0] / (count * repeats)


def main() -> None:
    configure(cores=1)
    phi4, xy = jchb.phi4((8, 8, 8), 0.5j), jchb.xy((6, 6, 6), 0.2, 0.316)
    timers = {
        "`jax.random.bits`, one uint64": lambda: per_draw(20 * phi4.volume),
        "φ⁴ on 8³, table": lambda: per_update(jchb.heat_bath(phi4), 3000),
        "φ⁴ on 8³, paper's FFT": lambda: per_update(
            jchb.heat_bath(phi4, update=samplers.paper()), 3
        ),
        "XY on 6³, harmonic table": lambda: per_update(jchb.heat_bath(xy), 200),
        "XY on 6³, FFT": lambda: per_update(jchb.heat_bath(xy, update=samplers.fft()), 5),
    }
    rounds = [[timer() for timer in timers.values()] for _ in range(5)]
    times = bits, tuned, paper, harmonic, fft = [min(each) for each in zip(*rounds, strict=True)]
    table(["update", "ns"], zip(timers, [f"{1e9 * t:,.1f}" for t in times], strict=True))
    conclude({
        f"the table is 300 times faster than the paper: {paper / tuned:.0f}": paper > 300 * tuned,
        f"the XY table is 20 times faster than an FFT: {fft / harmonic:.0f}": fft > 20 * harmonic,
        f"an update takes at most 2 draws: {tuned / bits:.2f}": tuned <= 2 * bits,
    })  # fmt: skip


if __name__ == "__main__":
    main()

"""The time of one variable's update, with the default observables, for 20 chains on one core."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from common import conclude, configure, sample, seconds_of, table
from users_models import anisotropic, rotors

import jchb
from jchb import samplers

ROUNDS = 12  # the timers take turns, so that a slow spell falls on all of them


def per_update(sampler: Any, sweeps: int) -> float:
    result = sample(sampler, sweeps=sweeps, warmup=0)
    return result.seconds["sampling"] / (sweeps * result.fields.size)


def draw_timer(count: int, repeats: int = 8000) -> Callable[[], float]:
    """One uint64 of `jax.random.bits`, drawn a sweep's worth at a time inside a compiled loop."""

    @jax.jit
    def draws(key: jax.Array) -> jax.Array:
        def draw(i: jax.Array, total: jax.Array) -> jax.Array:
            return total ^ jax.random.bits(jax.random.fold_in(key, i), (count,), jnp.uint64)

        return jax.lax.fori_loop(0, repeats, draw, jnp.zeros(count, jnp.uint64))

    return lambda: seconds_of(lambda: draws(jax.random.key(0))) / (count * repeats)


def toda(phi: Any, coupling: Any) -> Any:
    """No polynomial: its conditional must be evaluated at every node."""
    links = sum(jnp.cosh(phi.here - phi.along(axis)) for axis in range(phi.ndim))
    return phi.here**4 + phi.here**2 + coupling * links


def main() -> None:
    configure(cores=1)
    cube, fft = (8, 8, 8), samplers.fft()
    phi4, bose = jchb.phi4(cube, 0.5j), jchb.bose_gas((4,) * 4, 1.0)
    wavy = rotors((6, 6, 6), 0.2, 0.316, lambda x: 0.2j * jnp.cos(2 * x))
    stiff = jchb.local_model(toda, shape=(6, 6, 6), couplings=0.1 + 0.05j)
    cases = {
        "φ⁴ on 8³, table": (jchb.heat_bath(phi4), 3000),
        "φ⁴ on 7³, table": (jchb.heat_bath(jchb.phi4((7, 7, 7), 0.5j)), 3000),
        "own, a coupling for each axis of 8³, table": (
            jchb.heat_bath(anisotropic(cube, [0.5j, 0.4j, 0.1 + 0.3j])),
            3000,
        ),
        "XY on 8³, harmonic table": (jchb.heat_bath(jchb.xy(cube, 0.2, 0.316)), 600),
        "own XY on 8³, harmonic table": (jchb.heat_bath(rotors(cube, 0.2, 0.316)), 600),
        "own Bose gas on 4⁴, atoms": (jchb.heat_bath(bose), 150),
        "the same, FFT": (jchb.heat_bath(bose, update=fft), 2),
        "own links of cosh on 6³, atoms": (jchb.heat_bath(stiff), 30),
        "own XY with cos 2φ on 6³, two branches": (jchb.heat_bath(wavy), 60),
        "the same, by FFT": (jchb.heat_bath(wavy, update=fft), 3),
        "φ⁴ on 8³, paper's FFT": (jchb.heat_bath(phi4, update=samplers.paper()), 1),
    }
    timers = {"`jax.random.bits`, one uint64": draw_timer(20 * phi4.volume)} | {
        name: functools.partial(per_update, *case) for name, case in cases.items()
    }
    rounds = np.array([[timer() for timer in timers.values()] for _ in range(ROUNDS + 1)][1:])
    bits, tuned, odd, linear, xy, own_xy, atoms, line, _, branches, circle, paper = rounds.T
    table(
        ["update", "ns, at best", "against φ⁴ on 8³"],
        (
            [name, f"{1e9 * times.min():,.1f}", f"{np.median(times / tuned):,.2f}"]
            for name, times in zip(timers, rounds.T, strict=True)
        ),
    )
    limits = {
        "an update on 8³, in draws": (tuned / bits, 0, 2),
        "a user's linear model, against φ⁴": (linear / tuned, 0, 1.5),
        "odd extents, against even ones": (odd / tuned, 0, 2),
        "XY, against φ⁴": (np.maximum(xy, own_xy) / tuned, 0, 7.7),
        "a polynomial on the line, against φ⁴": (atoms / tuned, 0, 30),
        "any conditional on the circle, against φ⁴": (branches / tuned, 0, 100),
        "the FFT, against the general update on the line": (line / atoms, 30, np.inf),
        "the FFT, against the general update on the circle": (circle / branches, 15, np.inf),
        "the paper's update, against the table": (paper / tuned, 300, np.inf),
    }
    conclude({
        f"{name}: {ratio:,.2f}, within [{least}, {most}]": least <= ratio <= most
        for name, (ratios, least, most) in limits.items() for ratio in [np.median(ratios)]
    })  # fmt: skip


if __name__ == "__main__":
    main()

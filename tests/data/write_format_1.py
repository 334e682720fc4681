"""The runs behind the fixtures. To write them, run this with the release first on the path."""

import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jchb
from jchb import samplers


def lee_yang(phi, c):
    return phi.here**4 + 0.9 * phi.here**2 + c["beta"] * phi.here * phi(1) + 0.3j * phi.here


def link(phi, kappa):
    return -jnp.cos(phi.here) - jnp.log(1 + kappa * jnp.cos(phi.here - 1j))


def _own():
    return jchb.heat_bath(jchb.local_model(lee_yang, shape=4, couplings={"beta": 0.4j}))


def _clock():
    def clock(phi, c):
        return -jnp.cos(phi(1) - phi.here - 0.1j) - 2 * jnp.cos(3 * phi.here)

    return jchb.local_model(clock, shape=4, domain="circle")


def _ring():
    return jchb.phi4(4, 0.5j)


OWN_OPTIONS = {"observables": {"m": lambda f: 0.1 * jnp.mean(f) ** 2}, "derivatives": 1}
# name: (float64, sampler, further options of `sample`)
RUNS = {
    "langevin": (True, lambda: jchb.langevin(_ring()), {}),
    "reweighting": (True, lambda: jchb.reweighting(_ring()), {"keep_every": 10}),
    "harmonic": (True, lambda: jchb.heat_bath(jchb.xy(4, 0.3, 0.2)), {}),
    "shift": (True, lambda: jchb.heat_bath(jchb.gaussian(4, 0.5j)), {}),
    "fft": (True, lambda: jchb.heat_bath(_ring(), update=samplers.fft()), {}),
    "lazy": (True, lambda: jchb.heat_bath(jchb.phi4((4, 4), 1.1j)), {}),
    "own": (True, _own, OWN_OPTIONS),
    "own-float32": (False, _own, OWN_OPTIONS),
    "determinant": (
        True,
        lambda: jchb.heat_bath(jchb.local_model(link, couplings=2.0, domain="circle")),
        {},
    ),
}

# These were written by the second release, whose defaults for them have changed since.
RUNS |= {
    "real": (True, lambda: jchb.heat_bath(jchb.phi4(4, -0.4)), {}),
    "wells": (True, lambda: jchb.reweighting(_clock(), integrate=True), {"start": np.zeros(4)}),
}


def run(name, path, sweeps):
    double, make, options = RUNS[name]
    with jax.enable_x64(double):
        effort = {"chains": 2, "sweeps": sweeps, "warmup": 10, "devices": jax.devices()[:1]}
        return jchb.sample(jax.random.key(0), make(), checkpoint=path, **effort, **options)


if __name__ == "__main__":
    for name in sys.argv[2:] or RUNS:
        run(name, Path(sys.argv[1]) / f"format-1-{name}.npz", 20)

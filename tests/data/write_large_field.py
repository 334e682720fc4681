"""A run of the release 37567eb whose default step came from finer grids than today's.

To write it, run this with that release first on the path, and give it the file's name.
"""

import sys

import jax
import jax.numpy as jnp

import jchb


def _action(x, c):
    return jnp.sum(x**4 + c * x * jnp.roll(x, 1) + 0.7 * x) - jnp.log(9 + jnp.mean(x**2))


def sampler():
    return jchb.langevin(jchb.field_model(_action, shape=66, couplings=0.2j))


def run(path, sweeps):
    effort = {"chains": 2, "warmup": 10, "sweeps": sweeps, "devices": jax.devices()[:1]}
    return jchb.sample(jax.random.key(0), sampler(), checkpoint=path, **effort)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    run(sys.argv[1], 20)

"""The size and place of a site's fluctuations, from which samplers take their scales."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jchb._arrays import complex_dtype
from jchb.models.base import Model
from jchb.representations.grid import extent


class Profile(NamedTuple):
    """Of |P| for one variable with all others at zero; each entry has the shape of a site."""

    lower: Array
    upper: Array
    peak: Array
    mean: Array
    deviation: Array


@jax.jit
def profile(model: Model) -> Profile:
    def one(component: int) -> Array:
        if model.domain == "circle":
            return jnp.array([-np.pi, np.pi, 0, 0, np.pi / np.sqrt(3)])
        action = model.isolated(component)
        lower, upper, _ = extent(lambda x: -action(x), 25.0)
        x = jnp.linspace(lower, upper, 129)
        size = jax.nn.softmax(-action(x).real)
        mean, peak = size @ x, x[jnp.argmax(size)]
        peak = jnp.where(abs(peak) < x[1] - x[0], 0, peak)
        return jnp.stack([lower, upper, peak, mean, jnp.sqrt(size @ (x - mean) ** 2)])

    model = jax.lax.stop_gradient(model)
    rows = jnp.stack([one(component) for component in range(model.width)], axis=1)
    return Profile(*(row.reshape(model.components) for row in rows))


def rotation(model: Model, deviation: Array) -> Array:
    """How far one update turns the longest waves: 2d·|Im β|·⟨φ²⟩ for φ⁴.

    A plain checkerboard goes unstable where this reaches 1.
    """
    if not model.offsets:
        return jnp.zeros(())
    model = jax.lax.stop_gradient(model)
    site = jnp.full(model.components, 1e-3, complex_dtype())
    around = jnp.stack([site] * len(model.offsets))
    mixed = jax.jacfwd(lambda other: model.site_force(site, list(other)), holomorphic=True)(around)
    return jnp.sum(abs(mixed.imag)) / model.width * jnp.mean(deviation**2)

"""The derivatives of an action from which Langevin takes its step, and the bias of that."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jchb._arrays import derivative
from jchb.actions.interfaces import regular
from jchb.actions.places import over_places
from jchb.actions.profile import Profile, setup
from jchb.actions.sites import SiteModel, patterned, unit_vectors


@setup
def site_scales(model: SiteModel, shape: Profile) -> tuple[Array, Array]:
    """A typical ∂²S/∂φ² and ∂⁴S/∂φ⁴ of one variable, in a uniform field.

    Where a probe hits a zero of the weight, the regular part of the action stands in.
    """
    model = jax.lax.stop_gradient(model)
    peak = shape.peak + 0j
    apart = 0.2  # in widths: the step of the second difference of ∂²S
    steps = np.array([-1.5, -0.5, 0, 0.5, 1.5])[:, None] + [-apart, 0, apart]

    def largest(model: SiteModel, site: Array) -> Array:
        def one(here: SiteModel, unit: Array) -> Array:
            width = jnp.sum(unit * shape.deviation)
            slope = derivative(lambda t: here.site_action(site + t * unit, patterned(here, site)))
            second = derivative(slope)
            bends = jax.vmap(second)(width * steps.ravel().astype(site.dtype)).reshape(steps.shape)
            fourth = jnp.mean(abs(jnp.diff(bends, 2))) / (apart * width) ** 2
            return jnp.stack([jnp.maximum(width**-2, abs(bends[2, 1])), fourth])

        def along_axes(here: SiteModel) -> Array:
            return jax.vmap(functools.partial(one, here))(jnp.asarray(unit_vectors(model)))

        return over_places(model, along_axes).max(axis=(0, 1))

    centres = peak[None]
    if shape.wells is not None:
        centres = jnp.concatenate([centres, shape.wells.points[:, 0].reshape(-1, *peak.shape)])
    entire = jax.vmap(lambda site: largest(regular(model), site))(centres)
    found = entire[0]
    if model.singular:
        found = largest(model, peak)
        found = jnp.where(found < 1e6 * (1 + entire[0]), found, entire[0] + jnp.array([2, 8]))
    stiffness, fourth = found
    if shape.wells is not None:
        fourth = jnp.maximum(fourth, jnp.where(shape.wells.chances > 0, entire[1:, 1], 0).max())
    return stiffness, fourth

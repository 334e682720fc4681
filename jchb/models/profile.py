"""The size and place of a site's fluctuations, from which samplers take their scales."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jchb._arrays import complex_dtype, standard
from jchb.domains import Domain
from jchb.models.base import Model
from jchb.models.stencil import wrapped
from jchb.models.wells import Wells, find_wells


class Profile(NamedTuple):
    """Of |P| for one variable with all others at rest; each array has the shape of a site."""

    lower: Array
    upper: Array
    peak: Array
    mean: Array
    deviation: Array
    wells: Wells | None = None

    def grid(self, component: int, points: int, domain: Domain, offset: Any = 0.0) -> Array:
        """Even points over all that the variable can reach, moved by `offset` steps."""
        lower, upper = self.lower.ravel()[component], self.upper.ravel()[component]
        if self.wells is not None:
            centres = self.wells.centres.reshape(len(self.wells.chances), -1)[:, component]
            far = jnp.max(jnp.where(self.wells.chances > 0, abs(centres), 0))
            room = (upper - lower) / 2
            lower = jnp.where(far > 0, jnp.minimum(lower, -far - room), lower)
            upper = jnp.where(far > 0, jnp.maximum(upper, far + room), upper)
        span = (jnp.arange(points) + offset) / points - 0.5
        return (lower + upper) / 2 + (upper - lower) * span * domain.room


@jax.jit
@standard()
def profile(model: Model) -> Profile:
    model = jax.lax.stop_gradient(model)
    actions = map(model.isolated, range(model.width))
    rows = jnp.stack(
        [model.domain.scales(one, model.vanishes_at_zero()) for one in actions], axis=1
    )
    lower, upper, peak, mean, deviation = (row.reshape(model.components) for row in rows)
    wells = find_wells(model, peak, deviation) if model.may_trap() else None
    return Profile(lower, upper, peak, mean, deviation, wells)


def pushes(model: Model, deviation: Array) -> Array:
    """For each distinct neighbour, |Im ∂²S/∂φ∂φ′|·σ²: how far off the axis it pushes a site.

    Their sum is how far one update turns the longest waves, 2d·|Im β|·⟨φ²⟩ for φ⁴. A plain
    checkerboard goes unstable where that reaches 1.
    """
    if not model.offsets:
        return jnp.zeros(1)
    model = jax.lax.stop_gradient(model)
    site, around = model.rest()
    mixed = jax.jacfwd(lambda other: model.site_force(site + 1e-3, list(other)), holomorphic=True)(
        jnp.stack(around).astype(complex_dtype()) + 1e-3
    )
    each = abs(mixed.imag).reshape(model.width, len(around), -1).sum(axis=(0, 2))
    sites = [wrapped(offset, model.shape) for offset in model.offsets]
    merged = jax.ops.segment_sum(each, np.array([sites.index(one) for one in sites]), len(sites))
    return merged / model.width * jnp.mean(deviation**2)

"""The size and place of a site's fluctuations, from which samplers take their scales."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jchb import _traces
from jchb._arrays import complex_dtype, standard
from jchb._functions.host import interpreted
from jchb.domains import Domain
from jchb.models.base import Model
from jchb.models.places import over_components, over_places
from jchb.models.stencil import wrapped
from jchb.models.wells import Wells, find_wells


class Profile(NamedTuple):
    """Of |P| for one variable with all others at rest; each array has the shape of a site.

    Where sites differ, the range holds those of several, and the rest is typical.
    """

    lower: Array
    upper: Array
    peak: Array
    mean: Array
    deviation: Array
    wells: Wells | None = None

    def ends(self, component: Any) -> tuple[Array, Array]:
        return jnp.ravel(self.lower)[component], jnp.ravel(self.upper)[component]

    def ends_with_wells(self, component: Any) -> tuple[Array, Array]:
        """On the line, widened to hold the wells in which chains start."""
        lower, upper = self.ends(component)
        if self.wells is None:
            return lower, upper
        centres = abs(jnp.asarray(self.wells.points)[..., component]).max(axis=1)
        far = jnp.max(jnp.where(self.wells.chances > 0, centres, 0))
        room = (upper - lower) / 2
        lower = jnp.where(far > 0, jnp.minimum(lower, -far - room), lower)
        return lower, jnp.where(far > 0, jnp.maximum(upper, far + room), upper)

    def grid(self, component: Any, points: int, domain: Domain, offset: Any = 0.0) -> Array:
        """Even points over all that the variable can reach, moved by `offset` steps."""
        lower, upper = (self.ends if domain.periodic else self.ends_with_wells)(component)
        span = (jnp.arange(points) + offset) / points - 0.5
        return (lower + upper) / 2 + (upper - lower) * span * domain.room


def setup(function: Callable[..., Any]) -> Callable[..., Any]:
    """`jax.jit`, for what runs once a model. A user's local one would take long to compile."""
    compiled = _traces.Jitted(function, (function.__module__, function.__name__))
    direct = interpreted(function)

    @functools.wraps(function)
    def call(model: Model, *arguments: Any) -> Any:
        return (compiled if model.built_in or not model.local else direct)(model, *arguments)

    return call


@setup
@standard()
def site_profile(model: Model) -> Profile:
    """The profile without the search for wells."""
    model = jax.lax.stop_gradient(model)

    def scales(here: Model) -> Array:
        def of(component: Any) -> Array:
            return here.domain.scales(here.isolated(component), here.vanishes_at_zero())

        return over_components(model, of).T.reshape(5, *model.components)

    lower, upper, peak, mean, deviation = jnp.swapaxes(over_places(model, scales, 32), 0, 1)
    lower, upper, peak = lower.min(axis=0), upper.max(axis=0), peak[0]
    mean, deviation = mean.mean(axis=0), deviation.mean(axis=0)
    return Profile(lower, upper, peak, mean, deviation)


@interpreted
@standard()
def wells_of(model: Model, shape: Profile) -> Wells:
    return find_wells(jax.lax.stop_gradient(model), shape.peak, shape.deviation)


def profile(model: Model) -> Profile:
    shape = site_profile(model)
    return shape._replace(wells=wells_of(model, shape)) if model.may_trap() else shape


def pushes(model: Model, deviation: Array) -> Array:
    """For each distinct neighbour, |Im ∂²S/∂φ∂φ′|·σ²: how far off the axis it pushes a site.

    Their sum is how far one update turns the longest waves, 2d·|Im β|·⟨φ²⟩ for φ⁴. A plain
    checkerboard goes unstable where that reaches 1.
    """
    model = jax.lax.stop_gradient(model)
    site, around = model.rest()
    if not around:
        return jnp.zeros(1)

    def mixed(here: Model) -> Array:
        start = jnp.stack(around).astype(complex_dtype()) + 1e-3
        slope = jax.jacfwd if model.local else jax.jacrev
        bends = slope(lambda other: here.site_force(site + 1e-3, list(other)), holomorphic=True)
        found = jnp.nan_to_num(abs(bends(start).imag), posinf=0)
        return found.reshape(model.width, -1, model.width).sum(axis=(0, 2))

    each = over_places(model, mixed)
    each = each[jnp.argmax(each.sum(axis=1))]
    if model.local:
        sites = [wrapped(offset, model.shape) for offset in model.offsets]
        each = jax.ops.segment_sum(each, np.array([sites.index(one) for one in sites]), len(sites))
    return each / model.width * jnp.mean(deviation**2)

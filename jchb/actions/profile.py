"""The size and place of a site's fluctuations, from which samplers take their scales."""

import functools
from collections.abc import Callable
from typing import Concatenate, NamedTuple, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jchb import _traces
from jchb._arrays import complex_dtype, standard
from jchb._functions.host import interpreted
from jchb._types import Index, Real
from jchb.actions.interfaces import vanishes_at_zero
from jchb.actions.places import is_costly, over_components, over_places
from jchb.actions.sites import SiteModel, isolated
from jchb.actions.stencil import wrapped
from jchb.actions.wells import Wells, find_wells
from jchb.spaces.base import Space, Variable
from jchb.spaces.continuous import Continuous, for_continuous

T = TypeVar("T")
P = ParamSpec("P")

_PLACES = 32  # where sites differ, so many are looked at
_ROUGH_PLACES = 2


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

    def ends(self, component: Index) -> tuple[Array, Array]:
        return jnp.ravel(self.lower)[component], jnp.ravel(self.upper)[component]

    def ends_with_wells(self, component: Index) -> tuple[Array, Array]:
        """Widened to hold the wells in which chains start."""
        lower, upper = self.ends(component)
        if self.wells is None:
            return lower, upper
        centres = abs(jnp.asarray(self.wells.points)[..., component]).max(axis=1)
        far = jnp.max(jnp.where(self.wells.chances > 0, centres, 0))
        room = (upper - lower) / 2
        lower = jnp.where(far > 0, jnp.minimum(lower, -far - room), lower)
        return lower, jnp.where(far > 0, jnp.maximum(upper, far + room), upper)

    def grid(self, component: Index, points: int, space: Space, offset: Real = 0.0) -> Array:
        """Even points over all that a continuous variable can reach, moved by `offset` steps."""

        def of(variable: Continuous) -> Array:
            ends = self.ends_with_wells if variable.runs_to_infinity else self.ends
            lower, upper = ends(component)
            span = (jnp.arange(points) + offset) / points - 0.5
            return (lower + upper) / 2 + (upper - lower) * span * variable.room

        return for_continuous(space, component, of)


def setup(
    function: Callable[Concatenate[SiteModel, P], T],
) -> Callable[Concatenate[SiteModel, P], T]:
    """`jax.jit`, for what runs once a model. A user's takes longer to compile than to run."""
    compiled = _traces.Jitted(function, (function.__module__, function.__name__))
    direct = interpreted(function)

    @functools.wraps(function)
    def call(model: SiteModel, /, *arguments: P.args, **named: P.kwargs) -> T:
        return (compiled if model.built_in or is_costly(model) else direct)(
            model, *arguments, **named
        )

    return call


def _site_profile(model: SiteModel, rough: bool) -> Profile:
    model = jax.lax.stop_gradient(model)

    def scales(here: SiteModel) -> Array:
        def of(variable: Variable, component: Index) -> Array:
            find = variable.rough_scales if rough else variable.scales
            return find(isolated(here, component), vanishes_at_zero(here))

        return over_components(model, of).T.reshape(-1, *model.space.shape)

    each = over_places(model, scales, _ROUGH_PLACES if rough else _PLACES)
    lower, upper, peak, mean, deviation = jnp.swapaxes(each, 0, 1)
    return Profile(
        lower.min(axis=0), upper.max(axis=0), peak[0], mean.mean(axis=0), deviation.mean(axis=0)
    )


@setup
@standard()
def site_profile(model: SiteModel) -> Profile:
    """The profile without the search for wells."""
    return _site_profile(model, rough=False)


@setup
@standard()
def _rough_site_profile(model: SiteModel) -> Profile:
    return _site_profile(model, rough=True)


@interpreted
@standard()
def wells_of(model: SiteModel, shape: Profile) -> Wells:
    return find_wells(jax.lax.stop_gradient(model), shape.peak, shape.deviation)


@interpreted
@standard()
def _rough_wells(model: SiteModel, shape: Profile) -> Wells:
    return find_wells(jax.lax.stop_gradient(model), shape.peak, shape.deviation, rough=True)


def profile(model: SiteModel) -> Profile:
    shape = site_profile(model)
    return shape._replace(wells=wells_of(model, shape)) if model.may_trap else shape


def sparing_profile(model: SiteModel) -> Profile:
    """For a sampler whose sweep is a few forces. If the model `is_costly`, from coarser grids.

    The fine ones would take as long as thousands of its sweeps.
    """
    if not is_costly(model):
        return profile(model)
    shape = _rough_site_profile(model)
    return shape._replace(wells=_rough_wells(model, shape))


def pushes(model: SiteModel, deviation: Array) -> Array:
    """For each distinct neighbour, |Im ∂²S/∂φ∂φ′|·σ²: how far off the axis it pushes a site.

    Their sum is how far one update turns the longest waves, 2d·|Im β|·⟨φ²⟩ for φ⁴. A plain
    checkerboard goes unstable where that reaches 1.
    """
    model = jax.lax.stop_gradient(model)
    site, around = model.rest()
    if not around:
        return jnp.zeros(1)

    def mixed(here: SiteModel) -> Array:
        start = jnp.stack(around).astype(complex_dtype()) + 1e-3
        slope = jax.jacfwd if model.local else jax.jacrev
        bends = slope(lambda other: here.site_force(site + 1e-3, list(other)), holomorphic=True)
        found = jnp.nan_to_num(abs(bends(start).imag), posinf=0)
        return found.reshape(model.space.width, -1, model.space.width).sum(axis=(0, 2))

    each = over_places(model, mixed)
    each = each[jnp.argmax(each.sum(axis=1))]
    if model.local:
        sites = [wrapped(offset, model.shape) for offset in model.offsets]
        each = jax.ops.segment_sum(each, np.array([sites.index(one) for one in sites]), len(sites))
    return each / model.space.width * jnp.mean(deviation**2)

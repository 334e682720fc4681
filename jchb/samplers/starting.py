"""Where a chain starts."""

import jax
import jax.numpy as jnp
from jax import Array

from jchb._arrays import complex_dtype, poison, standard, working
from jchb._compiled import jit_with
from jchb._inputs import as_choice
from jchb._random import key_words, threefry, uniform
from jchb.actions.fermions.model import SliceModel
from jchb.actions.landscape import field_at
from jchb.actions.model import turned
from jchb.actions.profile import Profile
from jchb.actions.singular import SingularModel
from jchb.actions.sites import SiteModel
from jchb.samplers.base import Aids, FullSampler, State

_ASIDE = 0.2  # in widths: how far a cold start steps aside from a zero of the weight


def filled(model: SliceModel, field: Array, profile: Profile, words: Array) -> Array:
    """A continuous field, moved to where a random uniform filling of each species would hold it.

    The empty and the full lattice can both be wells, and a field at rest may lie in one of them.
    """
    if not model.space.continuous:
        return field
    powers = jnp.array(model.structure.powers)
    pulls = powers * uniform(threefry(words, 2, jnp.arange(len(powers)))[0])

    def gain(field: Array) -> Array:
        return pulls @ model.slices(field).potential.real.sum(axis=(1, 2))

    return field + jnp.broadcast_to(profile.deviation**2, field.shape) * jax.grad(gain)(field.real)


@standard()
def initial_field(key: Array, model: SiteModel, profile: Profile, start: str) -> Array:
    """A packed field on the contour; NaN if the integral diverges, which `jit` cannot raise.

    A hot chain starts in any well that may matter. A cold one starts at the peak of an isolated
    site, or in the deepest well if that peak's own does not matter.
    """
    model, profile = working((model, profile))
    words = key_words(key)
    shape = model.packed_shape
    hot = as_choice("start", start, ("hot", "cold")) == "hot"
    sites = jax.lax.iota(jnp.uint32, model.volume * model.space.width).reshape(shape)
    chance = uniform(threefry(words, 0, sites)[0])
    scatter = jnp.broadcast_to(profile.deviation, shape) * (3**0.5 * (2 * chance - 1))
    field = jnp.broadcast_to(profile.mean if hot else profile.peak, shape)
    if hot:
        field = model.space.by_block(
            lambda one, x, u: one.disordered(x, u), field + scatter, chance
        )
        if isinstance(model, SliceModel):
            field = filled(model, field, profile, words)
    if (wells := profile.wells) is not None:
        reached = jnp.cumsum(wells.chances)
        level = uniform(threefry(words, 1, 0)[0]) if hot else 1e-3 + (reached[-1] < 0.999)
        well = jnp.argmax(reached > level)
        inside = field_at(model, wells.points[well])
        if hot:
            inside += jnp.minimum(wells.widths[well], 1) * scatter
        field = jnp.where(reached[-1] > level, inside, field)
    if isinstance(model, SingularModel) and model.singular and not hot:
        clear = model.straight.clear_of_zeros(field + 0j)
        field = jnp.where(clear, field, field + _ASIDE * scatter)
    return turned(model, poison(field, model.converges()).astype(complex_dtype()))


class FieldSampler(FullSampler):
    """One that has a `profile`, and carries nothing but its field."""

    profile: Profile

    @jit_with(static_argnames="start")
    def init(self, key: Array, start: str = "hot") -> State:
        return State(self.model.space.value(initial_field(key, self.model, self.profile, start)))

    @property
    def has_plain_start(self) -> bool:
        return type(self).init is FieldSampler.init

    @property
    def aids(self) -> Aids:
        return Aids(self.profile)

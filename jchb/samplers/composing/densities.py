"""Whether samplers draw from one density, as they must if they are to share a chain."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jchb._arrays import known, on_host, real_dtype
from jchb._functions.dependence import depends
from jchb._types import PyTree, Truth
from jchb.actions.groups import probing
from jchb.actions.groups.model import GroupModel
from jchb.actions.model import packed, straightened
from jchb.actions.profile import site_profile
from jchb.actions.sites import SiteModel
from jchb.actions.trials import concrete, probe_field, variants
from jchb.samplers.base import FullSampler, HasField, Info
from jchb.samplers.heat_bath.comb import is_real
from jchb.samplers.modulus import Modulus

_ASTRAY = 1e-3  # from the contour, or of a phase from the unit circle: far beyond any rounding


def is_positive(model: SiteModel) -> bool:
    """Whether the weight is its own modulus, so that a complex sampler draws from that too."""
    if isinstance(model, GroupModel):
        return probing.is_real(model)
    if model.space.continuous:
        return is_real(model, site_profile(model))
    straight = concrete(model).straight
    with on_host():
        fields = np.stack(variants(model.space, probe_field(model).real + 0j))
        phases = np.exp(-1j * np.asarray(jax.vmap(straight.packed_action)(fields)).imag)
    return bool(np.allclose(phases, phases[0]))


def gives_weights(sampler: FullSampler) -> bool:
    """Whether its `Info.weight` is computed from the field, and is not just a constant."""

    def weight(key: Array, sampler: FullSampler) -> Array:
        return sampler.step(key, sampler.init(key))[1].weight

    return any(depends(weight, jax.random.key(0), sampler))


def modulus_of(sampler: FullSampler, what: str) -> Modulus | None:
    """The positive weight that it draws from; None if it draws from the complex weight itself.

    One that says nothing of itself is taken to draw from the modulus if it gives weights.
    """
    if (modulus := sampler.modulus) is not None:
        return modulus
    samples = sampler.traits.samples
    if samples == "unknown":
        return Modulus(sampler.model) if gives_weights(sampler) else None
    if samples != "weight":
        raise ValueError(
            f"{what} says that it samples {samples!r}, and jchb does not know which density that "
            "is. It knows the contours and integrated sites of its own samplers, and of wrappers "
            "round one of those"
        )
    return None


def in_words(modulus: Modulus | None) -> str:
    if modulus is None:
        return "the complex weight itself"
    words = "the modulus of the weight"
    if modulus.auxiliary is not None:
        words = "the modulus of an auxiliary weight"
    if modulus.path is not None:
        words += " on a contour"
    if modulus.integration is not None:
        words += " with sites integrated out"
    return words


def equal(first: PyTree, second: PyTree) -> Truth:
    """Of two pytrees. The answer is traced only if it rests on values that are."""
    if len({jax.tree.structure(first), jax.tree.structure(second)}) > 1:
        return False
    same: Truth = True
    for a, b in zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True):
        if np.shape(a) != np.shape(b):
            return False
        if a is b:
            continue
        if (ours := known(a)) is None or (theirs := known(b)) is None:
            same &= jnp.all(a == b)
        elif not np.array_equal(ours, theirs, equal_nan=True):
            return False
    return same


def astray(model: SiteModel, state: HasField, info: Info) -> Array:
    """1 if a sweep belies that it samples the plain modulus: by its field, or by its weight."""
    field = straightened(model, packed(model, state.field))
    off = jnp.any(model.space.distance(field) > _ASTRAY * (1 + abs(field)))
    return (off | (abs(abs(info.weight) - 1) > _ASTRAY)).astype(real_dtype())

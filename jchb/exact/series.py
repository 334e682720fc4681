"""Closed forms: the Gaussian model, and the leading terms at strong coupling (small β)."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array

from jchb._arrays import real_dtype, standard
from jchb._limits import require_memory
from jchb.exact.rules import factorise
from jchb.models.base import Model
from jchb.models.free import Gaussian
from jchb.models.scalar import Hopping


def _cosines(model: Model) -> Array:
    """Σ_μ cos k_μ for every momentum."""
    require_memory(64 * model.volume, "the sum over momenta", "Use a smaller lattice.")
    axes = [jnp.cos(jnp.arange(n, dtype=real_dtype()) * (2 * np.pi / n)) for n in model.shape]
    return functools.reduce(lambda a, b: a[..., None] + jnp.expand_dims(b, range(a.ndim)), axes)


def gaussian_log_z(model: Gaussian, source: Array | None) -> Array:
    """½·Σ log(π/M_k) + ¼·J·M⁻¹·J, with M_k = 1 + β·Σ cos k."""
    mass = 1 + model.beta * _cosines(model)
    value = jnp.sum(jnp.log(jnp.pi) - jnp.log(mass)) / 2
    if source is None:
        return value
    return value + jnp.sum(source * jnp.fft.ifftn(jnp.fft.fftn(source) / mass)) / 4


def gaussian_expectations(model: Gaussian) -> dict[str, Array]:
    hop = 2 * _cosines(model)
    power = 1 / (2 + model.beta * hop)  # ⟨φ_k·φ_−k⟩
    link, square = jnp.mean(hop * power), jnp.mean(power)
    means = {"link": link, "around": jnp.mean(hop**2 * power), "square": square}
    return model.combined(means | {"fourth": 3 * square**2, "cubed": 3 * square * link})


@standard()
def strong_coupling(model: Model) -> dict[str, Array]:
    """The leading terms in β of O1 and O2, with those of paths that wind round the lattice.

    With m = ⟨φ²⟩ at β = 0 and extents N: O1 = −2d·(βm)² − 2·Σ(−βm)^N and
    O2 = βm − Σ(−βm)^(N−1)/d. The winding parts alone are "O1_winding" and "O2_winding"; on odd
    extents and at imaginary β they lead Im O1 and Re O2.
    """
    if not isinstance(model, Hopping):
        raise TypeError("strong_coupling takes jchb.phi4 or jchb.gaussian")
    factors = factorise(model, 128, gauss=False, room=1.2)
    weights = jnp.exp(factors.site - jnp.max(factors.site.real))
    hop, ndim = model.beta * (weights @ factors.nodes**2) / weights.sum(), len(model.shape)
    o1 = -2 * sum((-hop) ** length for length in model.shape)
    o2 = -sum((-hop) ** (length - 1) for length in model.shape) / ndim
    terms = {"O1": -2 * ndim * hop**2 + o1, "O2": hop + o2, "O1_winding": o1, "O2_winding": o2}
    return {name: jnp.asarray(term) for name, term in terms.items()}

"""The Thirring model in 0+1 dimensions, with its fermions integrated out."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jchb._arrays import known
from jchb._inputs import as_scalars, as_shape
from jchb.models.base import Model
from jchb.models.bessel import bessel
from jchb.models.field_model import field_model


def _action(unit: float, angles: Array, c: Any) -> Array:
    return -c["beta"] * jnp.sum(jnp.cos(angles)) - unit


def _determinant(unit: float, angles: Array, c: Any) -> Array:
    """In units of exp(`unit`), so that it does not overflow."""
    both = len(angles) * c["mu"] + 1j * angles.sum(), len(angles) * jnp.arcsinh(c["mass"])
    return jnp.asarray(sum(jnp.exp(x - unit) + jnp.exp(-x - unit) for x in both)) / 2


def _density(angles: Array, c: Any) -> Array:
    """μ only shifts the angles, so ∂log Z/∂μ can be taken from the action, which has no poles."""
    return -1j * c["beta"] * jnp.mean(jnp.sin(angles))


def _exact(sites: int, c: Any) -> dict[str, Array]:
    """Z = (2π)^L·[I₁(β)^L·cosh Lμ + I₀(β)^L·cosh(L·asinh m)]."""
    (even, odd), scale = bessel(2, c["beta"])
    mu, mass = jnp.exp(c["mu"]), jnp.exp(jnp.arcsinh(c["mass"]))
    terms = jnp.stack([odd * mu, odd / mu, even * mass, even / mass])
    largest = jax.lax.stop_gradient(abs(terms).max())
    terms = (terms / largest) ** sites / 2
    return {
        "log_z": jnp.log(terms.sum()) + sites * (scale + jnp.log(2 * math.pi * largest)),
        "density": (terms[0] - terms[1]) / terms.sum(),
    }


def thirring(sites: Any, beta: Any, mass: Any, mu: Any) -> Model:
    """The weight exp(β·Σcos A)·[cosh(Lμ + i·ΣA) + cosh(L·asinh m)] on L = `sites` angles.

    It measures `density` = (∂log Z/∂μ)/L. Near the onset in μ it needs `jchb.fit_contour`.
    """
    shape, couplings = as_shape(sites, least=1), as_scalars(beta=beta, mass=mass, mu=mu)
    if len(shape) != 1:
        raise ValueError(f"this model has one dimension: give a number of sites, not {sites!r}")
    mass, mu = (known(couplings[name]) for name in ("mass", "mu"))
    rate = max(0 if mass is None else abs(np.arcsinh(mass).real), 0 if mu is None else abs(mu.real))
    unit = 40.0 * (shape[0] * float(rate) // 40)  # round, so that nearby couplings compile once
    return field_model(
        functools.partial(_action, unit),
        name="thirring",
        shape=shape,
        couplings=couplings,
        domain="circle",
        weight=functools.partial(_determinant, unit),
        observables={"density": _density},
        exact=functools.partial(_exact, shape[0]),
    )

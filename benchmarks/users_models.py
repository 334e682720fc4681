"""Models as a user would write them. This Thirring model's density has the determinant's poles."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy.special import iv

import jchb


def thirring(
    sites: int, beta: float, mass: float, mu: float, with_density: bool = False
) -> jchb.Model:
    def thirring(angles: Any, c: Any) -> Any:
        return -c["beta"] * jnp.sum(jnp.cos(angles))

    def determinant(angles: Any, c: Any) -> Any:
        return jnp.cosh(sites * c["mu"] + 1j * angles.sum()) + jnp.cosh(
            sites * jnp.arcsinh(c["mass"])
        )

    def density(angles: Any, c: Any) -> Any:
        return jnp.sinh(sites * c["mu"] + 1j * angles.sum()) / determinant(angles, c)

    couplings = {"beta": beta, "mass": mass, "mu": mu}
    options = {"domain": "circle", "observables": {"density": density} if with_density else None}
    return jchb.field_model(
        thirring, weight=determinant, shape=sites, couplings=couplings, **options
    )


def thirring_density(sites: int, beta: float, mass: float, mu: float) -> float:
    rest = (iv(0, beta) / iv(1, beta)) ** sites * np.cosh(sites * np.arcsinh(mass))
    return np.sinh(sites * mu) / (np.cosh(sites * mu) + rest)


def anisotropic(shape: Any, betas: Any) -> jchb.Model:
    def anisotropic(phi: Any, betas: Any) -> Any:
        pull = sum(beta * phi.along(axis) for axis, beta in enumerate(betas))
        return phi.here**4 + phi.here**2 + phi.here * pull

    return jchb.local_model(anisotropic, shape=shape, couplings=betas)


def rotors(
    shape: Any, beta: float, mu: float, on_site: Callable[[Any], Any] = lambda x: 0
) -> jchb.Model:
    def rotors(phi: Any, c: Any) -> Any:
        links = (
            phi.here - phi.along(axis) - 1j * c["mu"] * (axis == 0) for axis in range(phi.ndim)
        )
        return on_site(phi.here) - c["beta"] * sum(map(jnp.cos, links))

    return jchb.local_model(
        rotors, shape=shape, couplings={"beta": beta, "mu": mu}, domain="circle"
    )

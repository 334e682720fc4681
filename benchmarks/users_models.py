"""The field's standard models, as a user would write them."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy.special import iv

import jchb


def _hopping(phi: Any, mu: Any) -> tuple[Any, Any]:
    """The Bose gas's link along axis 0, and its derivative in μ."""
    (a, b), (next_a, next_b) = phi.here, phi.along(0)
    even, odd = a * next_a + b * next_b, -1j * (a * next_b - b * next_a)
    return jnp.cosh(mu) * even + jnp.sinh(mu) * odd, jnp.sinh(mu) * even + jnp.cosh(mu) * odd


def bose_gas(shape: Any, mu: float) -> jchb.Model:
    def square(phi: Any, c: Any) -> Any:
        return phi.here @ phi.here / 2

    def bose_gas(phi: Any, c: Any) -> Any:
        space, size = sum(phi.here @ phi.along(axis) for axis in range(1, phi.ndim)), square(phi, c)
        return (2 * phi.ndim + 1) * size + size**2 - space - _hopping(phi, c["mu"])[0]

    def rotate(field: Any, angle: Any) -> Any:
        return jnp.cos(angle) * field + jnp.sin(angle) * jnp.stack(
            [-field[..., 1], field[..., 0]], -1
        )

    observables = {"phi2": square, "density": lambda phi, c: _hopping(phi, c["mu"])[1]}
    options = {"components": 2, "observables": observables, "symmetry": rotate}
    return jchb.local_model(bose_gas, shape=shape, couplings={"mu": mu}, **options)


def su3_spins(shape: Any, tau: float, kappa: float, mu: float) -> jchb.Model:
    def loop(angles: Any, sign: int) -> Any:
        return jnp.sum(jnp.exp(sign * 1j * jnp.append(angles, -angles.sum())))

    def su3_spins(phi: Any, c: Any) -> Any:
        def pull(sign: int) -> Any:
            ahead = sum(loop(phi.along(axis), -sign) for axis in range(phi.ndim))
            return c["tau"] * ahead + c["kappa"] * jnp.exp(sign * c["mu"])

        return -sum(loop(phi.here, sign) * pull(sign) for sign in (1, -1))

    def haar(phi: Any, c: Any) -> Any:
        a, b = phi.here
        return jnp.prod(jnp.sin(jnp.stack([a - b, 2 * a + b, a + 2 * b]) / 2)) ** 2

    couplings = {"tau": tau, "kappa": kappa, "mu": mu}
    options = {"domain": "circle", "components": 2, "weight": haar}
    return jchb.local_model(su3_spins, shape=shape, couplings=couplings, **options)


def u1_gauge(shape: Any, beta: complex) -> jchb.Model:
    def u1_gauge(phi: Any, beta: Any) -> Any:
        return -beta * jnp.cos(phi.here[0] + phi(1, 0)[1] - phi(0, 1)[0] - phi.here[1])

    return jchb.local_model(u1_gauge, shape=shape, couplings=beta, domain="circle", components=2)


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


def oscillator(steps: Any) -> jchb.Model:
    def oscillator(phi: Any, c: Any) -> Any:
        step, potential = phi.at(c["steps"]), sum(x**2 / 2 + x**4 for x in (phi.here, phi(1))) / 2
        return -1j * ((phi(1) - phi.here) ** 2 / (2 * step) - step * potential)

    return jchb.local_model(oscillator, shape=len(steps), couplings={"steps": steps})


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


STANDARD: dict[str, Callable[[], jchb.Model]] = {
    "Bose gas on 4⁴": lambda: bose_gas((4,) * 4, 1.0),
    "SU(3) spins on 6³": lambda: su3_spins((6,) * 3, 0.125, 0.02, 1.0),
    "U(1) on 6²": lambda: u1_gauge((6, 6), 0.3j),
    "Thirring, 16 sites": lambda: thirring(16, 1.0, 1.0, 0.5),
    "oscillator, 20 steps": lambda: oscillator(
        np.repeat([0.1 - 0.01j, -0.1 - 0.01j, -0.09j], [5, 5, 10])
    ),
}

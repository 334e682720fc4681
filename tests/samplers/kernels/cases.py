"""Actions that call for a kernel, with answers that owe nothing to jchb."""

import functools

import jax.numpy as jnp
import numpy as np

import jchb

SITES = 64
# ⟨h⟩ on three sites by the transfer matrix, for each number of slices.
BOSE_HUBBARD = {8: 3.5220, 32: 2.8985}


def oscillator(steps):
    """Out to the real time steps/10 and back, at the inverse temperature 1."""
    down = -1j * (0.1 - 0.002 * steps)
    return jchb.oscillator(np.repeat([0.1 - 0.01j, -0.1 - 0.01j, down], [steps, steps, 10]))


def _light_potential(x, c):
    return 0.004 * x**2 + c["quartic"] * x**4 + c["source"] * x


def _light(phi, c):
    return _light_potential(phi.here, c) + (phi(1) - phi.here) ** 2 / 2


def light(source=0.01j, quartic=0.0003):
    return jchb.local_model(_light, shape=SITES, couplings={"source": source, "quartic": quartic})


@functools.cache
def light_answers(source=0.01j, quartic=0.0003):
    x = np.linspace(-2.2, 2.2, 161) / quartic**0.25
    half = np.exp(-_light_potential(x, {"source": source, "quartic": quartic}) / 2)
    transfer = half[:, None] * np.exp(-((x[:, None] - x) ** 2) / 2) * half
    weights = np.diag(np.linalg.matrix_power(transfer / abs(transfer).sum(axis=1).max(), SITES))
    return {"phi": weights @ x / weights.sum(), "phi2": weights @ x**2 / weights.sum()}


def laplacian(sites=SITES):
    """Of a ring, in Fourier space."""
    return 2 - 2 * np.cos(2 * np.pi * np.fft.fftfreq(sites))


def _hopping(phi, epsilon):
    earlier = phi(-1, 0)[0] + 0.3 * epsilon * (phi(-1, 1)[0] + phi(-1, -1)[0])
    return jnp.exp(0.3 * epsilon) * phi.here[1] * earlier


def _bosons(phi, epsilon):
    psi, bar = phi.here
    return bar * psi - _hopping(phi, epsilon) + 0.1 * epsilon * (bar * psi) ** 2


def bose_hubbard(slices):
    return jchb.local_model(
        _bosons,
        shape=(slices, 3),
        couplings=1 / slices,
        domain="complex",
        observables={"h": _hopping},
        symmetry=lambda field, angle: field * jnp.exp(1j * angle * np.array([[[1, -1]]])),
    )


def matrix(operator):
    """Column by column, from what it does to fields."""
    shape = operator.cells.shape
    units = np.eye(np.prod(shape), dtype=complex).reshape(-1, *shape)
    return np.array(jnp.stack([operator(unit).ravel() for unit in units], axis=1))

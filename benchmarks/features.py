"""For the calibration: users' models that use each feature, from easy to hopeless.

The exact values are `jchb.exact`'s, which the tests hold to NumPy for each feature. The methods
that ought to work are fixed from theory.
"""

from collections.abc import Callable, Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from own_models import HEAT_BATH, LANGEVIN, REWEIGHTING
from users_models import rotors, thirring

import jchb

BOTH, EVERYONE = {HEAT_BATH, REWEIGHTING}, {HEAT_BATH, LANGEVIN, REWEIGHTING}


def _ring(potential: Callable[[Any], Any], beta: complex, **options: Any) -> jchb.Model:
    """No table fits, since neighbours change each other's mass."""

    def term(phi: Any, _couplings: Any) -> Any:
        link = phi.here * phi(1)
        return potential(phi.here) + 0.05 * link**2 + beta * link

    return jchb.local_model(term, shape=4, **options)


def _disordered(strength: float, masses: Any) -> jchb.Model:
    def term(phi: Any, c: Any) -> Any:
        return phi.here**4 + phi.at(masses) * phi.here**2 + phi.here * (phi.at(c) * phi(1) + 0.3j)

    return jchb.local_model(
        term, shape=6, couplings=strength * np.array([1j, 0.5, 0.3 + 1j, -1j, 0.6j, 0])
    )


def features() -> Iterator[tuple[str, jchb.Model, set[str]]]:
    def quartic(x: Any) -> Any:
        return x**4 + x**2

    masses = np.array([1, 2.5, 0.3, 1, -0.5, 1.5])
    yield "arrays", _disordered(0.5, np.ones(6)), EVERYONE
    yield "arrays", _disordered(0.5, masses), BOTH  # Langevin fails in a double well with a source
    yield "arrays", _disordered(1.6, masses), {REWEIGHTING}
    for potential, beta, expected in [
        (lambda x: x**6 + x**2, 0.4j, EVERYONE),
        (quartic, 1.5j, {REWEIGHTING}),
        (lambda x: x**4 - 2.5 * x**2, -0.6, {REWEIGHTING}),
        (lambda x: x**4 - 2 * x**2, 0.3j, {REWEIGHTING}),
    ]:
        yield "general updates", _ring(potential, beta), expected
    for beta in (0.2, 0.7):
        model = rotors(4, beta, 0.3, lambda x: 0.4j * jnp.cos(2 * x))
        yield "general updates", model, BOTH if beta < 0.3 else {REWEIGHTING}
    for weight, expected in [
        (lambda phi, c: phi.here + 3j, EVERYONE),
        (lambda phi, c: phi.here**2, {REWEIGHTING}),
        (lambda phi, c: 1 + 2 * phi.here + 0.2j, {REWEIGHTING}),
        (lambda phi, c: 2.5j + phi.here - phi(1), {REWEIGHTING}),
    ]:
        yield "weights", _ring(quartic, 0.3j, weight=weight), expected
    for mu, expected in [(0.2, BOTH), (0.9, {REWEIGHTING})]:
        yield "whole fields", thirring(3, 1.0, 1.0, mu), expected
    for turn, expected in [(-np.pi / 8, EVERYONE), (-0.1, {REWEIGHTING})]:
        yield "turned contours", _ring(lambda x: 1j * x**4 + x**2, 0.3, turn=turn), expected
    for mu, expected in [(0.4, EVERYONE), (1.2, set())]:
        yield "cooling, own observables", jchb.bose_gas(3, mu), expected

"""A complex field: `domain="complex"`."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array

from jchb._types import AnyArray, Field
from jchb.spaces.base import Basis, Space, Variable, namespace
from jchb.spaces.line import LINE


@dataclasses.dataclass(frozen=True)
class ComplexPlane(Space):
    """A value is the pair ψ = x + iy and ψ̄ = x − iy, and the measure is dx·dy.

    Once x and y are complex, ψ̄ is no longer the conjugate of ψ. That is why it is supplied.
    """

    kind = "complex"
    holomorphy_advice = "take `psi, bar = phi.here`, and write bar for ψ* and bar·psi for |ψ|²"

    @property
    def variables(self) -> tuple[Variable, ...]:
        return LINE, LINE

    @property
    def times_i(self) -> np.ndarray:
        return np.array([[0.0, -1.0], [1.0, 0.0]])

    def value(self, x: AnyArray) -> Field:
        real = x[..., 0]
        imaginary = 1j * x[..., 1]
        return namespace(x).stack([real + imaginary, real - imaginary], axis=-1)

    def coordinates(self, value: Field) -> AnyArray:
        assert not isinstance(value, dict)
        psi = value[..., 0]
        bar = value[..., 1]
        return namespace(value).stack([0.5 * (psi + bar), -0.5j * (psi - bar)], axis=-1)

    def swapped(self, value: AnyArray) -> AnyArray:
        """The pair comes first, so that `psi, bar = phi.here` gives two vectors."""
        return value.swapaxes(-1, -2)

    def observables(self, value: Field, basis: Basis = ()) -> dict[str, Array]:
        psi, bar = jnp.asarray(value)
        return {"phi": jnp.mean(psi), "phi_bar": jnp.mean(bar), "phi2": jnp.sum(bar * psi)}

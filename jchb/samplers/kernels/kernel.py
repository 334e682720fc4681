"""A kernel K = H·Hᵀ, ready to run: the process dz = −K·∂S·dt + √2·H·dW.

That is plain Langevin in the variables u of z = m + H·u.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jchb._arrays import pytree
from jchb.actions.sites import SiteModel
from jchb.samplers.kernels.operators import Operator

_PROBE = 0.5  # in widths: the step of the differences that give a third derivative


@pytree
class Kernel:
    mean: Array  # m
    whole: Operator  # K
    root: Operator  # H
    back: Operator  # Hᵀ
    inverse: Operator  # H⁻¹
    rate: Array  # at which the modes with the most variance relax
    # Each is shaped like a field.
    diagonal: Array  # of K
    spread: Array  # of z about m
    typical_drift: Array  # the size of K·∂S
    # For the verdict; see `checks.py`.
    correlated_sites: Array
    slowest: Array
    turn: Array
    noise_turn: Array

    def field(self, position: Array) -> Array:
        return self.mean + self.root(position)

    def position(self, field: Array) -> Array:
        return self.inverse(field - self.mean)

    def anharmonicity(self, model: SiteModel, table: Array, field: Array, noise: Array) -> Array:
        """The norm of the tensor ∂³S/∂u³ at a field, from its product with two fields of noise."""
        length = _PROBE / jnp.sqrt(self.rate)
        first, second = jax.vmap(self.root)(length * noise)
        corners = jnp.stack([first + second, -first - second, first - second, second - first]) / 2
        forces = jax.vmap(lambda move: model.packed_force(field + move, table))(corners)
        third = self.back(forces[0] + forces[1] - forces[2] - forces[3]) / length**2
        return jnp.sqrt(jnp.sum(abs(third) ** 2))

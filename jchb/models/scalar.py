"""What φ⁴ and the Gaussian model share: a real scalar with nearest-neighbour hopping β."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jchb._arrays import pytree
from jchb.lattice import Offset, Shape, nearest
from jchb.models.base import Model, Neighbours, total


@pytree
class Hopping(Model):
    """S = Σ V(φ_x) + β·Σ φ_x·φ_{x+μ}.

    With φ̂ the sum over the 2d neighbours and averages over sites: O1 = β·φφ̂, O2 = β·φ̂²/2d,
    phi2 = φ², and the residuals I1 = φ·∂S/∂φ − 1 and I2 = φ̂·(∂S/∂φ)/2d.
    """

    def potential(self, x: Array) -> Array:
        raise NotImplementedError

    def slope(self, x: Array) -> Array:
        """V′(x), written out because it is measured at every site of every sweep."""
        raise NotImplementedError

    @property
    def beta(self) -> Array:
        return self.couplings["beta"]

    @property
    def offsets(self) -> tuple[Offset, ...]:
        return nearest(len(self.shape))

    @property
    def conditional(self) -> str:
        return "linear"

    def source(self, component: int, site: Array, neighbours: Neighbours) -> Array:
        return self.beta * total(neighbours)

    def density(self, site: Array, neighbours: Neighbours) -> Array:
        return self.potential(site) + self.beta * site * total(neighbours[::2])

    def site_action(self, site: Array, neighbours: Neighbours) -> Array:
        return self.potential(site) + site * self.source(0, site, neighbours)

    def site_observables(self, site: Array, neighbours: Neighbours) -> dict[str, Array]:
        around = total(neighbours)
        source, mean = self.beta * around, around * (1 / len(neighbours))
        force = self.slope(site) + source
        return {
            "O1": site * source,
            "O2": mean * source,
            "I1": site * force - 1,
            "I2": mean * force,
            "phi2": site * site,
        }


def softest_mode(shape: Shape, beta: Any) -> Any:
    """The least of Re β·Σ cos k over the lattice's momenta: how far hopping lowers the action."""
    lowest = sum(np.cos(2 * np.pi * (length // 2) / length) for length in shape)
    minimum = np.minimum if isinstance(beta, np.ndarray | np.generic) else jnp.minimum
    return minimum(beta.real * len(shape), beta.real * float(lowest))

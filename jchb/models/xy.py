"""The XY model at finite chemical potential."""

from collections.abc import Sequence
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from jchb._arrays import pytree
from jchb._elementary import from_waves
from jchb._inputs import as_complex_scalar, as_shape
from jchb.domains import CIRCLE
from jchb.lattice import Offset, nearest
from jchb.models.base import Model, Neighbours, total
from jchb.models.symmetry import Symmetry, read_symmetry


@pytree
class XY(Model):
    """`action` is S/V and `density` is (∂log Z/∂μ)/V.

    The residuals use test functions that are periodic and invariant under a global rotation:
    sin(φ_x − φ_y) for I1, averaged over the neighbours y, and cos(φ_x − φ_y) for I2, with y along
    axis 0 and odd in its direction.
    """

    name, domain, conditional, built_in = "xy", CIRCLE, "harmonic", True
    slopes_of_log_z: ClassVar[dict[str, str]] = {"density": "mu"}

    @property
    def offsets(self) -> tuple[Offset, ...]:
        return nearest(len(self.shape))

    def _links(self, site: Array, neighbours: Neighbours) -> list[Array]:
        """φ_x − φ_y for each neighbour, less iμ forward along axis 0 and plus iμ backward."""
        links = [site - other for other in neighbours]
        twist = 1j * self.couplings["mu"]
        return [links[0] - twist, links[1] + twist, *links[2:]]

    def density(self, site: Array, neighbours: Neighbours) -> Array:
        forward = self._links(site, neighbours)[::2]
        return -self.couplings["beta"] * total([jnp.cos(a) for a in forward])

    def site_action(self, site: Array, neighbours: Neighbours) -> Array:
        return -self.couplings["beta"] * total([jnp.cos(a) for a in self._links(site, neighbours)])

    @property
    def pooling(self) -> "PooledXY":
        return PooledXY(self.couplings, self.shape)

    @property
    def symmetry(self) -> Symmetry:  # type: ignore[override]
        return read_symmetry(self, jnp.add)

    def _pooled(self, neighbours: Neighbours) -> list[Array]:
        return self.pooling.pool(list(map(CIRCLE.letters, neighbours)))

    def amplitudes(self, component: int, site: Array, neighbours: Neighbours) -> Any:
        return self.pooling.amplitudes(component, site, self._pooled(neighbours))

    def powers(self, component: int, site: Array, neighbours: Neighbours) -> dict[int, Any]:
        up, down = self.amplitudes(component, site, neighbours)
        return {1: -up, -1: -down}

    def site_observables(self, site: Array, neighbours: Neighbours) -> dict[str, Array]:
        """A link's terms are shared between its ends."""
        return self.pooling.site_observables(site, self._pooled(neighbours))


@pytree
class PooledXY(XY):
    """The pool is exp(±iφ) summed over all neighbours, then forward less backward along axis 0.

    Last come the same for forward and backward together.
    """

    def pool(self, letters: Sequence[Sequence[Array]]) -> list[Array]:
        kinds = list(zip(*letters, strict=True))
        return [*map(total, kinds), *(x[0] - x[1] for x in kinds), *(x[0] + x[1] for x in kinds)]

    def _twisted(self, pooled: Neighbours) -> tuple[Array, Array]:
        """Σ exp(∓iφ) over the neighbours, with the fugacity of each link."""
        (up, down, odd_up, odd_down, even_up, even_down), mu = pooled, self.couplings["mu"]
        cosh, sinh = jnp.cosh(mu) - 1, jnp.sinh(mu)
        return down + cosh * even_down + sinh * odd_down, up + cosh * even_up - sinh * odd_up

    def amplitudes(self, component: int, site: Array, neighbours: Neighbours) -> Any:
        return tuple(self.couplings["beta"] / 2 * one for one in self._twisted(neighbours))

    def site_observables(self, site: Array, neighbours: Neighbours) -> dict[str, Array]:
        (u, v), beta, mu = CIRCLE.letters(site), self.couplings["beta"], self.couplings["mu"]
        up, down, odd_up, odd_down, even_up, even_down = neighbours
        a, b = self._twisted(neighbours)
        energy, force = from_waves(u * a, v * b)
        cos, sin = from_waves(u * down, v * up)
        odd_cos, odd_sin = from_waves(u * odd_down, v * odd_up)
        even_cos = from_waves(u * even_down, v * even_up)[0]
        return {
            "action": -beta / 2 * energy,
            "density": beta / 2 * (jnp.sinh(mu) * even_cos + 1j * jnp.cosh(mu) * odd_sin),
            "I1": (sin * force * beta - cos) / len(self.offsets),
            "I2": (odd_cos * force * beta + odd_sin) / 2,
        }


def xy(shape: Any, beta: Any, mu: Any = 0.0) -> XY:
    """S = −β·Σ_x Σ_ν cos(φ_x − φ_{x+ν} − iμ·δ_{ν,0}), periodic; μ acts along axis 0."""
    couplings = {"beta": as_complex_scalar(beta, "beta"), "mu": as_complex_scalar(mu, "mu")}
    return XY(couplings, as_shape(shape, least=2))

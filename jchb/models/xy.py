"""The XY model at finite chemical potential."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from jchb._arrays import pytree
from jchb._inputs import as_complex_scalar, as_shape
from jchb.domains import CIRCLE, Domain
from jchb.lattice import Offset, nearest
from jchb.models.base import Model, Neighbours, total


@pytree
class XY(Model):
    """`action` is S/V and `density` is (∂log Z/∂μ)/V.

    The residuals use test functions that are periodic and invariant under a global rotation:
    sin(φ_x − φ_y) for I1, averaged over the neighbours y, and cos(φ_x − φ_y) for I2, with y along
    axis 0 and odd in its direction.
    """

    slopes_of_log_z: ClassVar[dict[str, str]] = {"density": "mu"}

    @property
    def name(self) -> str:
        return "xy"

    @property
    def offsets(self) -> tuple[Offset, ...]:
        return nearest(len(self.shape))

    @property
    def domain(self) -> Domain:
        return CIRCLE

    @property
    def conditional(self) -> str:
        return "harmonic"

    def _links(self, site: Array, neighbours: Neighbours) -> list[Array]:
        """φ_x − φ_y for each neighbour, less iμ forward along axis 0 and plus iμ backward."""
        links = [site - other for other in neighbours]
        twist = 1j * self.couplings["mu"]
        return [links[0] - twist, links[1] + twist, *links[2:]]

    def density(self, site: Array, neighbours: Neighbours) -> Array:
        return -self.couplings["beta"] * total(
            [jnp.cos(a) for a in self._links(site, neighbours)[::2]]
        )

    def site_action(self, site: Array, neighbours: Neighbours) -> Array:
        return -self.couplings["beta"] * total([jnp.cos(a) for a in self._links(site, neighbours)])

    def amplitudes(
        self, component: int, site: Array, neighbours: Neighbours
    ) -> tuple[Array, Array]:
        half, fugacity = self.couplings["beta"] / 2, jnp.exp(self.couplings["mu"])
        turns = [jnp.exp(-1j * other) for other in neighbours]
        turns = [turns[0] * fugacity, turns[1] / fugacity, *turns[2:]]
        return half * total(turns), half * total([1 / turn for turn in turns])

    def site_observables(self, site: Array, neighbours: Neighbours) -> dict[str, Array]:
        beta, fugacity = self.couplings["beta"], jnp.exp(self.couplings["mu"])
        plain = [jnp.exp(1j * (site - other)) for other in neighbours]
        turns = [plain[0] * fugacity, plain[1] / fugacity, *plain[2:]]

        def cos(turn: Array) -> Array:
            return (turn + 1 / turn) / 2

        def sin(turn: Array) -> Array:
            return (turn - 1 / turn) * -0.5j

        force = beta * total([sin(turn) for turn in turns])
        return {
            "action": -beta * total([cos(turn) for turn in turns[::2]]),
            "density": 1j * beta * sin(turns[0]),
            "I1": total([sin(turn) * force - cos(turn) for turn in plain]) / len(plain),
            "I2": ((cos(plain[0]) - cos(plain[1])) * force + sin(plain[0]) - sin(plain[1])) / 2,
        }


def xy(shape: Any, beta: Any, mu: Any = 0.0) -> XY:
    """S = −β·Σ_x Σ_ν cos(φ_x − φ_{x+ν} − iμ·δ_{ν,0}), periodic; μ acts along axis 0."""
    couplings = {"beta": as_complex_scalar(beta, "beta"), "mu": as_complex_scalar(mu, "mu")}
    return XY(couplings, as_shape(shape, least=2))

"""Actions as users write them, with answers from quadrature and transfer matrices in NumPy.

Each is given once, for any array library, as an on-site action and a link between neighbours.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

import jchb

HEAT_BATH, LANGEVIN, REWEIGHTING = "heat bath", "Langevin", "reweighting"


class Own(NamedTuple):
    name: str
    domain: str
    sites: int  # of a ring; 0 for a single variable
    on_site: Callable[[Any, Any], Any]  # of (xp, x)
    expected: set[str]  # the methods that ought to work, fixed from theory before any run
    link: Callable[[Any, Any, Any], Any] = lambda xp, x, y: 0 * x * y

    def model(self) -> jchb.Model:
        def term(phi: Any, _couplings: Any) -> Any:
            on_site = self.on_site(jnp, phi.here)
            return on_site + self.link(jnp, phi.here, phi(1)) if self.sites else on_site

        term.__name__ = self.name
        return jchb.local_model(term, shape=(self.sites,) if self.sites else (), domain=self.domain)

    def exact(self) -> dict[str, complex]:
        """By the midpoint rule; `action` only where that is far better than any error bar."""
        half, points = np.pi if self.domain == "circle" else 9.0, 1501 if self.sites else 2**22
        x = half * ((2 * np.arange(points) + 1.1) / points - 1) + 0j
        action = self.on_site(np, x)
        weights = np.exp(action.real.min() - action)
        if self.sites:
            transfer = weights[:, None] * np.exp(-self.link(np, x[:, None], x[None, :]))
            transfer /= abs(transfer).sum(axis=1).max()
            weights = np.diagonal(np.linalg.matrix_power(transfer, self.sites))
        values = {"phi": x, "phi2": x * x}
        values = {"cos": np.cos(x), "sin": np.sin(x)} if self.domain == "circle" else values
        values |= {} if self.sites else {"action": action}
        return {name: weights @ value / weights.sum() for name, value in values.items()}


def _determinant(beta: float, kappa: float, mu: float) -> Callable[[Any, Any], Any]:
    return lambda xp, x: -beta * xp.cos(x) - xp.log(1 + kappa * xp.cos(x - 1j * mu))


def _haar(beta: complex) -> Callable[[Any, Any], Any]:
    return lambda xp, x: -beta * xp.cos(x) - xp.log(xp.sin(x) ** 2)


def _power(p: float, a: float) -> Callable[[Any, Any], Any]:
    return lambda xp, x: x * x / 2 - p * xp.log(x + 1j * a)


def _theta(beta: float, theta: float) -> Callable[[Any, Any, Any], Any]:
    return lambda xp, x, y: (
        -beta * xp.cos(y - x) - theta / (2 * np.pi) * xp.log(xp.exp(1j * (y - x)))
    )


def own_models() -> Iterator[Own]:
    """Langevin is expected to work only where its drift has no pole near the process."""
    both, everyone = {HEAT_BATH, REWEIGHTING}, {HEAT_BATH, LANGEVIN, REWEIGHTING}
    for numbers, expected in [((1, 0.2, 0.5), everyone), ((2, 1.2, 0), both), ((1, 2, 1), both)]:
        yield Own(f"U(1) link {numbers}", "circle", 0, _determinant(*numbers), expected)
    for beta in (1, 2j):
        yield Own(f"SU(2) link {beta}", "circle", 0, _haar(beta), both)
    for p, a, expected in [
        (4, 5, everyone),
        (4, 3, both),
        (1, 2, both),
        (2, 0.5, both),
        (0.5, 1, both),
    ]:
        yield Own(f"(x + {a}i)^{p}", "line", 0, _power(p, a), expected)
    yield Own(
        "rotor with θ", "circle", 8, lambda xp, x: -0.5 * xp.cos(x), {REWEIGHTING}, _theta(1, 2)
    )

    def hopping(beta: complex) -> Callable[[Any, Any, Any], Any]:
        return lambda xp, x, y: beta * x * y

    def quartic(xp: Any, x: Any) -> Any:
        return x**4 + x**2

    yield Own(
        "Lee-Yang ring", "line", 8, lambda xp, x: quartic(xp, x) + 0.5j * x, everyone, hopping(0.3j)
    )
    for name, factor, expected in [
        ("ring with a far zero", lambda xp, x: x + 3j, everyone),
        ("ring with a near zero", lambda xp, x: 1 + 2 * x + 0.2j, {REWEIGHTING}),
        ("ring with a Jacobian", lambda xp, x: x * x, {REWEIGHTING}),
    ]:

        def on_site(xp: Any, x: Any, factor: Any = factor) -> Any:
            return quartic(xp, x) - xp.log(factor(xp, x))

        yield Own(name, "line", 4, on_site, expected, hopping(0.3j))

    def first_order(xp: Any, x: Any) -> Any:
        return 0.1 * x**2 * (x**2 - 16) ** 2 - 0.2 * x**2 - 0.2 * x + 0.01j * x

    yield Own("false vacuum", "line", 8, first_order, set(), lambda xp, x, y: 2 * (x - y) ** 2)

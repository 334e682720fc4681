"""Actions on SU(2) and SU(3) with random couplings, and their exact answers by characters.

Nothing here uses jchb to find an answer. Each observable is a derivative of log Z.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

import jchb
from jchb.spaces import inverse

Couplings = dict[str, complex]
SIDE = 4  # of a ring or a square, and the number of slices
_NUDGE = 1e-5


class Classes(NamedTuple):
    """A rule for functions of a group element's eigenvalues, and the lowest representations."""

    trace: np.ndarray
    measure: np.ndarray
    characters: np.ndarray  # (representations, points)
    dimensions: np.ndarray

    def shares(self, weight: np.ndarray) -> np.ndarray:
        """The weight's character coefficients, each over its dimension."""
        return self.characters.conj() @ (self.measure * weight) / self.dimensions

    def between(self, weight: np.ndarray) -> np.ndarray:
        """The matrix of a product with the weight, between characters."""
        return (self.characters.conj() * self.measure * weight) @ self.characters.T


@functools.cache
def classes(size: int) -> Classes:
    count, highest = {2: (200, 40), 3: (60, 18)}[size]
    aside = np.array([0.31, 0.17])[: size - 1, None]  # so that no two eigenvalues coincide
    angles = 2 * np.pi * (np.indices([count] * (size - 1)).reshape(size - 1, -1) + aside) / count
    z = np.exp(1j * np.vstack([angles, -angles.sum(axis=0)])).T
    labels = [(*one, 0) for one in itertools.combinations(range(highest, 0, -1), size - 1)][::-1]
    numerators = np.array([np.linalg.det(z[:, :, None] ** np.array(one)) for one in labels])
    measure = abs(numerators[0]) ** 2
    pairs = list(itertools.combinations(range(size), 2))
    dimensions = [np.prod([(one[i] - one[j]) / (j - i) for i, j in pairs]) for one in labels]
    characters = numerators / numerators[0]
    return Classes(z.sum(axis=1), measure / measure.sum(), characters, np.array(dimensions))


def _determinant(h: Any, trace: Any, bar: Any) -> Any:
    return 1 + h * trace + h**2 * bar + h**3


def _ring(transfer: np.ndarray) -> complex:
    return np.trace(np.linalg.matrix_power(transfer, SIDE))


def _plane_z(size: int, c: Couplings) -> complex:
    group = classes(size)
    action = c["beta"] * group.trace.real / size + c.get("adjoint", 0) * abs(group.trace) ** 2
    return np.sum(group.shares(np.exp(action)) ** SIDE**2)


def _dense_z(flavours: int, c: Couplings) -> complex:
    """The gauge field between two Polyakov loops is diagonal in their characters."""
    group = classes(3)
    t = group.trace
    h, hbar = ((2 * c["kappa"] * np.exp(sign * c["mu"])) ** SIDE for sign in (1, -1))
    quarks = (_determinant(h, t, t.conj()) * _determinant(hbar, t.conj(), t)) ** (2 * flavours)
    strip = group.shares(np.exp(c["beta"] * t.real / 3)) ** SIDE
    sources = np.exp((c.get("source", 0) * t + c.get("source_bar", 0) * t.conj()) / 3)
    return _ring(strip[:, None] * group.between(quarks * sources))


def _chiral_z(size: int, c: Couplings) -> complex:
    group = classes(size)
    weight = np.exp((c["ahead"] * group.trace + c["behind"] * group.trace.conj()) / size)
    return np.sum(group.dimensions**2 * group.shares(weight) ** SIDE)


def _twisted_z(c: Couplings) -> complex:
    group = classes(2)
    n = group.dimensions[:10]  # beyond, the coefficients are only rounding
    holonomy = np.sinh(n * SIDE * c["mu"]) / np.sinh(SIDE * c["mu"])
    return np.sum(n * holonomy * group.shares(np.exp(c["beta"] * group.trace / 2))[:10] ** SIDE)


def _spins_z(c: Couplings) -> complex:
    """exp(τ·(t·t̄′ + t̄·t′)) is a power series in the traces t and t̄ of two neighbours."""
    group = classes(3)
    t = group.trace
    orders = [(m, n) for m in range(16) for n in range(16 - m)]
    roots = np.cumprod([1, *np.sqrt(c["tau"] / np.arange(1, 16) + 0j)])
    basis = np.array([t**m * t.conj() ** n * roots[m] * roots[n] for m, n in orders])
    mirrored = basis[[orders.index((n, m)) for m, n in orders]]
    site = _determinant(c["h"], t, t.conj()) ** 2 * np.exp(c.get("source", 0) * t / 3)
    return _ring((mirrored * group.measure * site) @ basis.T)


def _line_z(c: Couplings) -> complex:
    group = classes(3)
    t = group.trace
    weight = np.exp((c["ahead"] * t + c["behind"] * t.conj()) / 3)
    return group.measure @ (weight * _determinant(c["h"], t, t.conj()) ** 2)


def _adjoint_term(phi: Any, c: Any) -> Any:
    loop = phi.here[0] @ phi(1, 0)[1] @ inverse(phi.here[1] @ phi(0, 1)[0])
    return -c["beta"] * jnp.trace(loop) / 2 - c["adjoint"] * jnp.trace(loop) ** 2


def _hop(phi: Any, _: Any) -> Any:
    return jnp.trace(phi.here @ inverse(phi(1))) / len(phi.here)


def _chiral_term(phi: Any, c: Any) -> Any:
    back = jnp.einsum("ij,ji->", inverse(phi.here), phi(1)) / len(phi.here)
    return -c["ahead"] * _hop(phi, c) - c["behind"] * back


def _twisted_hop(phi: Any, c: Any) -> Any:
    twist = jnp.diag(jnp.exp(c["mu"] * jnp.array([1.0, -1.0])))
    return jnp.trace(inverse(phi.here) @ twist @ phi(1)) / 2


def _spins_term(phi: Any, c: Any) -> Any:
    here, there = ([jnp.trace(u), jnp.trace(inverse(u))] for u in (phi.here, phi(1)))
    return -c["tau"] * (here[0] * there[1] + here[1] * there[0])


def _line_term(phi: Any, c: Any) -> Any:
    line = jchb.gauge.transporter(phi, [(0, SIDE)])
    source = (c["ahead"] * jnp.trace(line) + c["behind"] * jnp.trace(inverse(line))) / 3
    return -(source + 2 * jnp.log(jnp.linalg.det(jnp.eye(3) + c["h"] * line))) / SIDE


def _own(term: Callable[..., Any], **options: Any) -> Callable[[Couplings], jchb.Model]:
    options = {"shape": (SIDE,), "domain": "SU(3)"} | options
    return lambda c: jchb.local_model(term, couplings=c, **options)


class Family(NamedTuple):
    name: str
    model: Callable[[Couplings], jchb.Model]
    z: Callable[[Couplings], complex]
    slopes: dict[str, tuple[str, int]]  # each observable is ∂log Z/∂coupling, over that number
    # From uniform numbers in [0, 1], and a hardness: near 0 the weight is nearly positive.
    couplings: Callable[[np.ndarray, float], Couplings]
    linear: bool = True

    def exact(self, couplings: Couplings) -> dict[str, complex]:
        def slope(name: str) -> complex:
            value = couplings.get(name, 0)
            up, down = (self.z(couplings | {name: value + by}) for by in (_NUDGE, -_NUDGE))
            return np.log(up / down) / (2 * _NUDGE)

        return {name: slope(coupling) / count for name, (coupling, count) in self.slopes.items()}


def _plane(size: int, most: float) -> Family:
    return Family(
        f"SU({size}) plane",
        lambda c: jchb.yang_mills((SIDE, SIDE), c["beta"], colours=size),
        functools.partial(_plane_z, size),
        {"plaquette": ("beta", SIDE**2)},
        lambda u, hard: {"beta": most * u[0] ** 2 + 1j * hard * size * (0.6 + 1.4 * u[0] ** 2)},
    )


def dense_plane(flavours: int) -> Family:
    return Family(
        f"heavy-dense plane, {flavours} flavour(s)",
        lambda c: jchb.heavy_dense((SIDE, SIDE), *c.values(), flavours=flavours),
        functools.partial(_dense_z, flavours),
        {
            "plaquette": ("beta", SIDE**2),
            "polyakov": ("source", SIDE),
            "polyakov_bar": ("source_bar", SIDE),
            "density": ("mu", SIDE**2),
        },
        lambda u, hard: {"beta": 2 + 12 * u[0], "kappa": 0.12, "mu": 1.5 + np.log(hard) / 2},
    )


def _chiral(size: int) -> Family:
    def couplings(u: np.ndarray, hard: float) -> Couplings:
        mean = size * (0.2 + 1.3 * u[0])
        return {
            "ahead": mean * (1 + hard * np.exp(2j * np.pi * u[1])),
            "behind": mean * (1 + hard * np.exp(2j * np.pi * u[2])),
        }

    return Family(
        f"SU({size}) chiral ring",
        _own(_chiral_term, domain=f"SU({size})", observables={"hop": _hop}),
        functools.partial(_chiral_z, size),
        {"hop": ("ahead", SIDE)},
        couplings,
    )


FAMILIES = [
    _plane(2, 6.0),
    _plane(3, 12.0),
    dense_plane(1),
    _chiral(2),
    _chiral(3),
    Family(
        "chiral ring at a chemical potential",
        _own(
            lambda phi, c: -c["beta"] * _twisted_hop(phi, c),
            domain="SU(2)",
            observables={"hop": _twisted_hop},
        ),
        _twisted_z,
        {"hop": ("beta", SIDE)},
        lambda u, hard: {"beta": 0.5 + 3 * u[0], "mu": 0.7 * hard},
    ),
    Family(
        "Polyakov spins",
        _own(
            _spins_term, weight=lambda phi, c: jnp.linalg.det(jnp.eye(3) + c["h"] * phi.here) ** 2
        ),
        _spins_z,
        {"trace": ("source", SIDE)},
        lambda u, hard: {"tau": 0.05 + 0.25 * u[0], "h": 1.3 * hard},
    ),
    Family(
        "Polyakov line",
        _own(
            _line_term,
            components=1,
            reach=SIDE // 2,
            observables={"polyakov": lambda phi, _: jchb.gauge.polyakov_loop(phi)},
        ),
        _line_z,
        {"polyakov": ("ahead", 1)},
        lambda u, hard: {
            "ahead": 6 * u[0] * (1 + 0.6j * hard * u[1]),
            "behind": 6 * u[0] * (1 - hard * u[2]),
            "h": 1.3 * hard,
        },
    ),
    Family(
        "SU(2) plane with an adjoint term",
        _own(
            _adjoint_term,
            shape=(SIDE, SIDE),
            domain="SU(2)",
            components=2,
            observables={"plaquette": lambda phi, _: jchb.gauge.plaquette(phi)},
        ),
        functools.partial(_plane_z, 2),
        {"plaquette": ("beta", SIDE**2)},
        lambda u, hard: {"beta": 3 * u[0] + 1j * hard, "adjoint": 0.5 * u[1] - 0.4j * hard * u[2]},
        linear=False,
    ),
]
_EASIEST = 0.02
_WITHIN_REACH = 0.08


class Action(NamedTuple):
    family: Family
    couplings: Couplings
    hardness: float

    @property
    def within_reach(self) -> bool:
        """An adjoint term gives a plaquette a second well, and Langevin is thrown between them."""
        return self.hardness < _WITHIN_REACH and self.family.linear


def action(seed: int) -> Action:
    family = FAMILIES[seed % len(FAMILIES)]
    share, *others = np.random.default_rng(seed).uniform(size=4)
    hardness = _EASIEST ** (share**1.5)
    return Action(family, family.couplings(np.array(others), hardness), hardness)

"""Seeded actions that call for a kernel, with exact answers that owe nothing to jchb.

A seed picks a family, its couplings, and a kernel: "auto", or one that is spoiled on purpose.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from chance import in_box, log_uniform, pick
from scipy.linalg import expm, logm
from scipy.special import gammaln

import jchb
from jchb.samplers.kernels.operators import Cells

Couplings = dict[str, Any]
Exact = dict[str, np.ndarray]

KERNELS = {"auto": 0.45, "real": 0.1, "turned": 0.1, "one mode turned": 0.15}
KERNELS |= {"one mode frozen": 0.05, "uneven": 0.15}
SWEEPS = {500: 0.25, 2000: 0.45, 6000: 0.3}  # of each of 20 chains
BRANCH, THERMAL = 12, 10  # steps of a contour in time: out, and as many back; and down
RING = 32
SLICES, MOST_BOSONS = 10, 60


class Family(NamedTuple):
    name: str
    couplings: Callable[[np.random.Generator], Couplings]
    model: Callable[[Couplings], jchb.Model]
    exact: Callable[[Couplings, int], Exact]  # on a grid, or in a basis, of that size
    sizes: tuple[int, int]
    is_mild: Callable[[Couplings], bool]  # whether "auto" ought to be "ok"


def contour(time: float, inverse_temperature: float, branch: int = BRANCH) -> np.ndarray:
    """Each branch sinks by a tenth of its length."""
    step = time / branch
    down = (inverse_temperature - 0.2 * time) / THERMAL
    return np.repeat([step * (1 - 0.1j), -step * (1 + 0.1j), -1j * down], [branch, branch, THERMAL])


def _real_time_couplings(rng: np.random.Generator) -> Couplings:
    steps = contour(rng.uniform(0.4, 2.2), rng.uniform(0.7, 2))
    return {"steps": steps, "mass2": rng.uniform(-1, 3), "quartic": log_uniform(rng, 0.1, 2)}


def oscillator_exact(c: Couplings, points: int = 160) -> Exact:
    """The kinetic factor of each step is applied in momenta."""
    x = np.linspace(-7, 7, points, endpoint=False)
    waves = np.fft.fft(np.eye(points))
    momenta = 2 * np.pi * np.fft.fftfreq(points, x[1] - x[0])
    factors = []
    for step in c["steps"]:
        half = np.exp(-0.5j * step * (c["mass2"] * x**2 / 2 + c["quartic"] * x**4))
        kinetic = waves.conj() * np.exp(-0.5j * step * momenta**2) @ waves / points
        factors.append(half[:, None] * kinetic * half)
    after = [np.eye(points)]
    for factor in factors[::-1]:
        after.insert(0, factor @ after[0])
    before, pairs = np.eye(points), []
    for factor, rest in zip(factors, after, strict=False):
        pairs.append(x @ (before * rest.T) @ x)
        before = before @ factor
    return {"correlator": np.array(pairs) / np.trace(before)}


def _potential(x: Any, c: Couplings) -> Any:
    return c["source"] * x + c["mass"] * x**2 + c["quartic"] * x**4 + c["sextic"] * x**6


def ring(c: Couplings, sites: int) -> jchb.Model:
    def light_field(phi: Any, c: Couplings) -> Any:
        return _potential(phi.here, c) + (phi(1) - phi.here) ** 2 / 2

    return jchb.local_model(light_field, shape=(sites,), couplings=c)


def ring_exact(c: Couplings, points: int, sites: int) -> Exact:
    scale = min(abs(c["quartic"].real) ** -0.25, (c["sextic"].real + 1e-30) ** (-1 / 6))
    x = np.linspace(-3.2, 3.2, points) * scale
    half = np.exp(-_potential(x, c) / 2)
    transfer = half[:, None] * np.exp(-((x[:, None] - x) ** 2) / 2) * half
    weights = np.diag(np.linalg.matrix_power(transfer / abs(transfer).sum(axis=1).max(), sites))
    return {"phi": weights @ x / weights.sum(), "phi2": weights @ x**2 / weights.sum()}


def _ring_couplings(sites: int, rng: np.random.Generator) -> Couplings:
    """In units in which the field's width is 1: `soft` is the mass of its slowest modes."""
    quartic = log_uniform(rng, 1e-4, 1e-2)
    soft = max(quartic ** (2 / 3), (quartic / sites) ** 0.5)
    width = (quartic / soft) ** -0.5
    strength = log_uniform(rng, 0.1, 1.5)
    return {
        "source": strength * in_box(rng, 0.5, 2) * soft * width,
        "mass": soft * (rng.uniform(-1.5, 2) + 1j * strength * rng.uniform(-2, 2)),
        "quartic": quartic * np.exp(0.8j * strength * rng.uniform(-1, 1)),
        "sextic": complex(rng.integers(2) * 0.3 * quartic / width**2),
        "strength": strength,
    }


def _hopping(phi: Any, c: Couplings) -> Any:
    earlier = phi(-1, 0)[0] + c["epsilon"] * c["t"] * (phi(-1, 1)[0] + phi(-1, -1)[0])
    return jnp.exp(c["epsilon"] * c["mu"]) * phi.here[1] * earlier


def _bose_hubbard(phi: Any, c: Couplings) -> Any:
    psi, bar = phi.here
    return bar * psi - _hopping(phi, c) + c["epsilon"] * c["U"] / 2 * (bar * psi) ** 2


def _rotated(field: Any, angle: Any) -> Any:
    return field * jnp.exp(1j * angle * np.array([[[1, -1]]]))


def bosons(c: Couplings, slices: int = SLICES, sites: int = 2) -> jchb.Model:
    """Bose-Hubbard on a ring, in coherent states."""
    return jchb.local_model(
        _bose_hubbard,
        shape=(slices, sites),
        couplings=c,
        domain="complex",
        observables={"density": _hopping},
        symmetry=_rotated,
    )


def _boson_couplings(rng: np.random.Generator) -> Couplings:
    epsilon = rng.uniform(0.5, 2) / SLICES
    hopping, repulsion = rng.uniform(0.05, 0.5), log_uniform(rng, 0.1, 1.5)
    mu = -2 * hopping + repulsion * rng.uniform(-1, 5)
    return {"epsilon": epsilon, "mu": mu, "t": hopping, "U": repulsion}


def _bosons_exact(c: Couplings, most: int) -> Exact:
    """On two sites, by the transfer matrix for each number of bosons, which is what h counts."""
    square = np.linspace(1e-6, 200, 20_001)
    own = square + c["epsilon"] * c["U"] / 2 * square**2
    numbers = np.arange(most + 1)[:, None]
    overlaps = np.trapezoid(np.exp(numbers * np.log(square) - own - gammaln(numbers + 1)), square)
    link = 2 * c["epsilon"] * c["t"]
    stay, cross = logm(np.exp(c["epsilon"] * c["mu"]) * np.array([[1, link], [link, 1]]))[0].real
    traces = []
    for total in range(most + 1):
        left = np.arange(total + 1)
        moves = np.diag(np.sqrt((left[:-1] + 1) * (total - left[:-1])), 1)
        transfer = expm(stay * total * np.eye(total + 1) + cross * (moves + moves.T))
        weighted = transfer * (overlaps[left] * overlaps[total - left])
        traces.append(np.trace(np.linalg.matrix_power(weighted, SLICES)))
    return {"density": np.average(np.arange(most + 1), weights=traces) / 2 + 0j}


def _ring_family(name: str, sites: int) -> Family:
    return Family(
        name,
        functools.partial(_ring_couplings, sites),
        functools.partial(ring, sites=sites),
        functools.partial(ring_exact, sites=sites),
        (400, 320),
        lambda c: c["strength"] < 0.3 and c["mass"].real > 0,
    )


FAMILIES = (
    Family(
        "real time",
        _real_time_couplings,
        lambda c: jchb.oscillator(**c),
        oscillator_exact,
        (160, 128),
        lambda c: c["steps"][:BRANCH].real.sum() < 0.9,
    ),
    _ring_family("light field", RING),
    # Here the uniform mode holds all that is not Gaussian, and no one site shows it.
    _ring_family("one soft mode", 6),
    Family(
        "bosons",
        _boson_couplings,
        bosons,
        _bosons_exact,
        (MOST_BOSONS, MOST_BOSONS - 10),
        lambda c: c["U"] * c["epsilon"] * SLICES < 0.3,
    ),
)


class Action(NamedTuple):
    seed: int
    couplings: Couplings
    kernel: str
    sweeps: int

    @property
    def family(self) -> Family:
        return FAMILIES[self.seed % len(FAMILIES)]

    @property
    def within_reach(self) -> bool:
        """Whether a run ought to be "ok". This is fixed by the seed, before any verdict is seen."""
        return self.kernel == "auto" and self.sweeps >= 2000 and self.family.is_mild(self.couplings)


def action(seed: int) -> Action:
    rng = np.random.default_rng(seed)
    couplings = FAMILIES[seed % len(FAMILIES)].couplings(rng)
    return Action(seed, couplings, pick(rng, KERNELS), pick(rng, SWEEPS))


def exact(chosen: Action) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Each average, with its distance from that on a coarser grid as an error."""
    fine, coarse = (chosen.family.exact(chosen.couplings, size) for size in chosen.family.sizes)
    return {name: (value, abs(value - coarse[name]) + 1e-9) for name, value in fine.items()}


def matrix_of_auto(model: jchb.Model) -> np.ndarray:
    kernel = jchb.langevin(model, kernel="auto").kernel.whole
    return np.asarray(kernel.on(Cells(model.packed_shape, ())).blocks)


def spoiled(good: np.ndarray, how: str, rng: np.random.Generator) -> np.ndarray:
    """The kernel is U·Σ·Uᵀ, with U unitary. Each way of spoiling it multiplies Σ."""
    size = len(good)
    values, vectors = np.linalg.eigh(np.block([[good.real, good.imag], [good.imag, -good.real]]))
    sizes, modes = values[size:], vectors[:size, size:] + 1j * vectors[size:, size:]
    if how == "real":
        return (modes * sizes @ modes.conj().T).real
    turn = np.exp(1j * rng.choice([-1, 1]) * rng.uniform(0.3, 1.5))
    softest = np.arange(size) == size - 1
    factors = {
        "turned": turn,
        "one mode turned": np.where(softest, turn, 1),
        "one mode frozen": np.where(softest, log_uniform(rng, 1e-7, 1e-3), 1),
        "uneven": np.exp(rng.normal(size=size) + 0.6j * rng.uniform(-1, 1, size)),
    }[how]
    return modes * (sizes * factors) @ modes.T


def sampler(model: jchb.Model, kernel: str, seed: int) -> Any:
    rng = np.random.default_rng([seed, 2])
    given = "auto" if kernel == "auto" else spoiled(matrix_of_auto(model), kernel, rng)
    made = jchb.langevin(model, kernel=given)
    return made if model.symmetry is None else jchb.cooled(made)

"""Where each method is right: `maps.py phi4` in Im β and d, `maps.py xy` in β and μ.

A cell holds the verdict and, where there is an exact answer, the worst distance from it in errors.
"""

import argparse
import functools
from pathlib import Path
from typing import Any

import jax
import numpy as np
from common import conclude, configure, label, sample, table, worst_pull
from large_lattices import PHI4
from scipy.special import ive

import jchb

IM_BETA = [0.5, 0.8, 1.0, 1.2, 1.3, 1.5, 2.0, 3.0]
PHI4_SHAPES = [(64,), (4, 4), (32, 32), (2, 2, 2), (8, 8, 8), (2, 2, 2, 2), (8, 8, 8, 8)]
XY_BETA, XY_MU = [0.2, 0.3, 0.5, 0.7, 1.0, 2.0], [0.1, 0.3, 0.5, 1.0, 2.0]


@functools.cache
def charge_sectors(beta: float) -> np.ndarray:
    """Z of the 3×3 XY model at μ = 0, for each total current 0, 1, 2, … along axis 0.

    In terms of integer currents every weight is positive, so this holds at couplings where the
    quadrature of `jchb.exact` does not converge.
    """
    sectors, spread, loops = [], np.arange(-11, 12), np.arange(-12, 13)
    bessel = ive(np.arange(-200, 201), beta)
    for charge in range(60):
        a, b = (grid.ravel() + charge // 3 for grid in np.meshgrid(spread, spread))
        along = np.sqrt(bessel[200 + a] * bessel[200 + b] * bessel[200 + charge - a - b])
        first, second = 200 + np.subtract.outer(a, a), 200 + np.subtract.outer(a + b, a + b)
        across = sum(bessel[200 + k] * bessel[first + k] * bessel[second + k] for k in loops)
        sectors.append(np.trace(np.linalg.matrix_power(np.outer(along, along) * across, 3)))
    return np.array(sectors) * np.exp(18 * beta)


def exact_xy(beta: float, mu: float) -> dict[str, float]:
    charges = np.arange(-59, 60)
    low, high = (
        charge_sectors(beta * (1 + h))[abs(charges)] * np.exp(3 * mu * charges)
        for h in (-1e-5, 1e-5)
    )
    action = -np.log(high.sum() / low.sum()) / 2e-5 / 9
    return {"action": action, "density": (low + high) @ charges / (low + high).sum() / 3}


def exact(model: Any) -> dict[str, Any]:
    if model.name == "xy":
        return exact_xy(*(float(model.couplings[name].real) for name in ("beta", "mu")))
    try:
        return jchb.exact.expectations(model)
    except ValueError:  # the lattice is too large
        return PHI4.get((model.shape, complex(model.beta)), {})


class Mapper:
    def __init__(self) -> None:
        self.misleading = 0

    def cell(self, sampler: Any, sweeps: int) -> str:
        result, known = sample(sampler, sweeps=sweeps), exact(sampler.model)
        if not known:
            return result.verdict
        pull = worst_pull(result, known)
        self.misleading += result.verdict == "ok" and not pull <= 5
        return f"{result.verdict} {pull:.0f}σ"

    def phi4(self) -> None:
        def row(shape: tuple[int, ...]) -> list[str]:
            models = [jchb.phi4(shape, 1j * value) for value in IM_BETA]
            sweeps = min(5_000_000 // models[0].volume, 50_000)
            return [label(shape), *(self.cell(jchb.heat_bath(model), sweeps) for model in models)]

        table(["lattice", *(f"{value}i" for value in IM_BETA)], map(row, PHI4_SHAPES))

    def figure(self) -> None:
        """The README's."""
        import matplotlib.pyplot as plt

        def scan(**options: Any) -> jchb.Scan:
            def make(beta: complex) -> Any:
                return jchb.heat_bath(jchb.phi4(20, beta), **options)

            return jchb.scan(jax.random.key(0), make, 0.25j * np.arange(1, 17), sweeps=5000)

        _, axes = plt.subplots(1, 2, figsize=(9, 3.4), sharey=True, layout="constrained")
        runs = {"without a tether": scan(update=jchb.samplers.table()), "the default": scan()}
        for ax, (title, one) in zip(axes, runs.items(), strict=True):
            jchb.plot.scan(one, "O1", exact=lambda beta: exact(jchb.phi4(20, beta))["O1"], ax=ax)
            ax.set(title=title, ylim=(-0.02, 0.72))
        plt.savefig(Path(__file__).parent.parent / "docs/scan.png", dpi=90)

    def xy(self) -> None:
        methods = {jchb.heat_bath: 10_000, jchb.langevin: 2000, jchb.reweighting: 20_000}
        for make, sweeps in methods.items():
            models = {beta: [jchb.xy((3, 3), beta, mu) for mu in XY_MU] for beta in XY_BETA}
            table(
                [make.__name__, *(f"μ = {mu}" for mu in XY_MU)],
                ([f"β = {b}", *(self.cell(make(m), sweeps) for m in models[b])] for b in XY_BETA),
            )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", choices=["phi4", "xy", "figure"])
    model, mapper = parser.parse_args().model, Mapper()
    configure()
    getattr(mapper, model)()
    conclude({"no ok run is 5σ off": not mapper.misleading})


if __name__ == "__main__":
    main()

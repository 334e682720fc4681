"""Where each method is right, and which is best: `maps.py phi4`, `complex`, `xy` or `thirring`.

A method's cell holds the verdict and, where there is an exact answer, the worst distance from it in
errors. The best method is the one with the least error² × seconds among those that are "ok".
"""

import argparse
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from common import conclude, configure, label, sample, table, worst_pull
from large_lattices import PHI4, PHI4_COMPLEX, XY
from scipy.special import ive
from users_models import thirring, thirring_density

import jchb
from jchb.analysis.report import short_complex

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
    real = {name: float(value.real) for name, value in model.named_couplings().items()}
    if model.name == "thirring":
        return {"density": thirring_density(model.volume, **real)}
    if model.name == "xy":
        point = real["beta"], real["mu"]
        return exact_xy(*point) if model.shape == (3, 3) else XY.get(point, {})
    try:
        return jchb.exact.expectations(model)
    except ValueError:  # the lattice is too large
        return (PHI4 | PHI4_COMPLEX).get((model.shape, complex(model.beta)), {})


def fitted(model: jchb.Model) -> Any:
    contour = jchb.fit_contour(jax.random.key(0), model, integrate=model.local, progress=False)
    return jchb.reweighting(model, integrate=model.local, contour=contour)


# Each with its chains, the updates for each of them, and the least and most sweeps.
METHODS: dict[str, Any] = {
    "heat bath": (jchb.heat_bath, 20, 5_000_000, 1, 50_000),
    "Langevin": (jchb.langevin, 8, 100_000, 300, 3000),
    "plain": (jchb.reweighting, 8, 1_000_000, 300, 20_000),
    "integrated": (functools.partial(jchb.reweighting, integrate=True), 8, 700_000, 300, 8000),
    "contour": (fitted, 8, 700_000, 300, 8000),
}
ON_THE_AXIS = list(METHODS)[:4]


class Mapper:
    def __init__(self) -> None:
        self.misleading = 0

    def cell(self, result: jchb.Result, known: dict[str, Any]) -> str:
        if not known:
            return result.verdict
        pull = worst_pull(result, known)
        self.misleading += result.verdict == "ok" and not pull <= 5
        return f"{result.verdict} {pull:.0f}σ"

    def cells(self, model: jchb.Model, methods: Sequence[str], most: int) -> dict[str, str]:
        known, found, costs = exact(model), {}, {}
        for name in methods:
            make, chains, updates, *limits = METHODS[name]
            sweeps = min(int(np.clip(updates // model.volume, *limits)), most)
            result = sample(make(model), chains=chains, sweeps=sweeps)
            found[name] = self.cell(result, known)
            if result.verdict == "ok":
                error = next(iter(result.values())).error
                costs[name] = abs(error) ** 2 * result.seconds["sampling"]
        return found | {"best": min(costs, key=costs.get, default="none")}

    def survey(
        self,
        rows: dict[str, Any],
        columns: dict[str, Any],
        make: Callable[[Any, Any], jchb.Model],
        methods: Sequence[str],
        most: int = 50_000,
    ) -> None:
        found = {}
        for name, row in rows.items():
            found[name] = [self.cells(make(row, one), methods, most) for one in columns.values()]
            if isinstance(row, tuple):  # a shape, with compilations of its own
                jax.clear_caches()
        for method in (*methods, "best"):
            table([method, *columns], ([n, *(one[method] for one in found[n])] for n in rows))

    def phi4(self) -> None:
        rows, columns = {label(one): one for one in PHI4_SHAPES}, {f"{b}i": 1j * b for b in IM_BETA}
        self.survey(rows, columns, jchb.phi4, ON_THE_AXIS)

    def complex(self) -> None:
        rows = {f"Re β = {value}": value for value in (0.15, 0.3, 0.6)}
        columns = {short_complex(value): value for value in (0.4j, 0.8j, 1.2j)}
        self.survey(rows, columns, lambda a, b: jchb.phi4((8, 8, 8), a + b), list(METHODS))

    def thirring(self) -> None:
        rows = {f"L = {length}": (length,) for length in (8, 16, 32)}
        columns = {f"μ = {mu}": mu for mu in (0.5, 1.0, 1.4, 1.7, 2.2)}
        methods = [name for name in METHODS if name != "integrated"]
        self.survey(rows, columns, lambda n, mu: thirring(*n, 1.0, 1.0, mu, True), methods, 2000)

    def xy(self) -> None:
        for shape, betas, mus, most in [
            ((3, 3), XY_BETA, XY_MU, 10_000),
            ((8, 8, 8), [0.2, 0.3, 0.45, 0.7, 1.0], [0.1, 0.5, 1.0, 2.0], 2000),
        ]:
            rows, columns = {f"β = {b}": b for b in betas}, {f"μ = {mu}": mu for mu in mus}
            self.survey(rows, columns, functools.partial(jchb.xy, shape), ON_THE_AXIS, most)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", choices=["phi4", "complex", "xy", "thirring"])
    model, mapper = parser.parse_args().model, Mapper()
    configure()
    getattr(mapper, model)()
    conclude({"no ok run is 5σ off": not mapper.misleading})


if __name__ == "__main__":
    main()

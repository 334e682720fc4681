"""Where each method is right: `maps.py phi4` in Im β and d, `maps.py xy` in β and μ.

A cell holds the verdict and, where there is an exact answer, the worst distance from it in errors.
"""

import argparse
from typing import Any

from common import conclude, configure, label, sample, table, worst_pull

import jchb

IM_BETA = [0.3, 0.5, 0.6, 0.7, 0.8, 0.9, 1.0, 1.2, 1.5]
PHI4_SHAPES = [(64,), (4, 4), (32, 32), (2, 2, 2), (8, 8, 8), (2, 2, 2, 2), (6, 6, 6, 6)]
XY_BETA, XY_MU = [0.2, 0.3, 0.5, 0.7, 1.0, 2.0], [0.1, 0.3, 0.5, 1.0, 2.0]


class Mapper:
    def __init__(self) -> None:
        self.misleading = 0

    def cell(self, sampler: Any, sweeps: int) -> str:
        result = sample(sampler, sweeps=sweeps)
        try:
            pull = worst_pull(result, jchb.exact.expectations(sampler.model))
        except ValueError:  # the lattice is too large, or the coupling too strong for the rule
            return result.verdict
        self.misleading += result.verdict == "ok" and not pull <= 5
        return f"{result.verdict} {pull:.0f}σ" if pull < 1000 else result.verdict

    def phi4(self) -> None:
        def row(shape: tuple[int, ...]) -> list[str]:
            models = [jchb.phi4(shape, 1j * value) for value in IM_BETA]
            sweeps = min(5_000_000 // models[0].volume, 100_000)
            return [label(shape), *(self.cell(jchb.heat_bath(model), sweeps) for model in models)]

        table(["lattice", *(f"{value}i" for value in IM_BETA)], map(row, PHI4_SHAPES))

    def xy(self) -> None:
        methods = {jchb.heat_bath: 5000, jchb.langevin: 2000, jchb.reweighting: 20_000}
        for make, sweeps in methods.items():
            models = {beta: [jchb.xy((4, 4), beta, mu) for mu in XY_MU] for beta in XY_BETA}
            table(
                [make.__name__, *(f"μ = {mu}" for mu in XY_MU)],
                ([f"β = {b}", *(self.cell(make(m), sweeps) for m in models[b])] for b in XY_BETA),
            )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", choices=["phi4", "xy"])
    model, mapper = parser.parse_args().model, Mapper()
    configure()
    getattr(mapper, model)()
    conclude({"no ok run is 5σ off": not mapper.misleading})


if __name__ == "__main__":
    main()

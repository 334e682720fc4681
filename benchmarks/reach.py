"""Long runs at the hardest couplings: φ⁴ near the limit of the heat bath, and XY on 6³."""

from common import conclude, configure, label, sample, table, worst_pull
from large_lattices import PHI4

import jchb
from jchb import samplers
from jchb.analysis.estimates import with_error

HARD = [  # shape, β, sweeps, the worst verdict allowed
    ((8, 8, 8), 0.8j, 20_000, "ok"),
    ((8, 8, 8), 1.0j, 20_000, "ok"),
    ((8, 8, 8), 1.2j, 20_000, "suspect"),
    ((8, 8, 8, 8), 1.0j, 2000, "ok"),
    ((4, 4), 1.1j, 400_000, "suspect"),
    ((4, 4), 1.3j, 400_000, "suspect"),
    ((20,), 2j, 400_000, "suspect"),
]
XY = [(0.2, 0.316), (0.2, 0.5), (0.2, 1.0), (0.3, 0.316)]


def real(estimate: jchb.Estimate) -> str:
    return with_error(estimate.mean.real, estimate.error.real)


def phi4_row(
    shape: tuple[int, ...], beta: complex, sweeps: int, allowed: str
) -> tuple[list[str], bool]:
    model = jchb.phi4(shape, beta)
    known = PHI4.get((shape, beta)) or jchb.exact.expectations(model)
    result = sample(jchb.heat_bath(model), sweeps=sweeps)
    plain = sample(jchb.heat_bath(model, update=samplers.table()), sweeps=sweeps // 10)
    pull, o1 = worst_pull(result, known), known["O1"]
    truth = with_error(*o1) if isinstance(o1, tuple) else f"{o1.real:.6f}"
    row = [f"{label(shape)}, {beta.imag}i", f"{sweeps:,}", f"{result.settings['tether']:g}", truth]
    row += [
        real(result["O1"]),
        f"{pull:.1f}σ",
        result.verdict,
        f"{real(plain['O1'])} {plain.verdict}",
    ]
    return row, pull < 4 and result["O1"].error.real <= 1e-4 and result.verdict in ("ok", allowed)


def gain_on_langevin() -> tuple[float, float]:
    """Langevin's error² × seconds over the heat bath's, with control variates and without."""
    model = jchb.phi4((8, 8, 8), 1j)
    runs = sample(jchb.langevin(model), sweeps=1000, warmup=30), sample(jchb.heat_bath(model))
    costs = [
        [of["O1"].error.real ** 2 * r.seconds["sampling"] for of in (r, r.plain)] for r in runs
    ]
    return costs[0][0] / costs[1][0], costs[0][1] / costs[1][1]


def xy_row(couplings: tuple[float, float]) -> list[str]:
    """The sign problem is still mild on 6³, so reweighting can judge the other two."""
    model = jchb.xy((6, 6, 6), *couplings)
    results = (
        sample(jchb.reweighting(model), sweeps=40_000),
        sample(jchb.heat_bath(model), sweeps=2000),
        sample(jchb.langevin(model), chains=4, sweeps=400, warmup=80),
    )
    return [*map(str, couplings), *(f"{real(one['action'])} {one.verdict}" for one in results)]


def main() -> None:
    configure()
    rows, met = zip(*(phi4_row(*case) for case in HARD), strict=True)
    table(
        ["φ⁴", "sweeps", "k", "true O1", "O1", "worst", "verdict", "no tether, a tenth as long"],
        rows,
    )
    table(["β", "μ", "reweighting", "heat bath", "Langevin"], map(xy_row, XY))
    gain, plain = gain_on_langevin()
    cheap = f"8³ at 1.0i costs 20 times less than Langevin: {gain:.0f}, or {plain:.0f} plain"
    conclude({row[0]: fine for row, fine in zip(rows, met, strict=True)} | {cheap: gain >= 20})


if __name__ == "__main__":
    main()

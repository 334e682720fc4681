"""Long runs at the hardest couplings: φ⁴ near the limit of the heat bath, and XY on 6³."""

from common import conclude, configure, label, sample, table

import jchb
from jchb import samplers
from jchb.analysis.estimates import with_error

PHI4 = [  # shape, β, sweeps, relaxation
    ((8, 8, 8), 0.7j, 100_000, 1),
    ((8, 8, 8), 0.8j, 400_000, 1),
    ((8, 8, 8), 0.8j, 400_000, 0.8),
    ((8, 8, 8), 0.9j, 100_000, 1),
    ((8, 8, 8), 0.9j, 100_000, 0.8),
    ((8, 8, 8), 1.0j, 20_000, 1),
    ((8, 8, 8), 1.0j, 20_000, 0.8),
    ((4, 4), 1.1j, 4_000_000, 1),
    ((4, 4), 1.1j, 4_000_000, 0.8),
    ((4, 4), 1.3j, 400_000, 1),
    ((4, 4), 1.3j, 400_000, 0.8),
]
XY = [(0.2, 0.316), (0.2, 0.5), (0.2, 1.0), (0.3, 0.316)]


def real(estimate: jchb.Estimate) -> str:
    return with_error(estimate.mean.real, estimate.error.real)


def phi4_run(shape: tuple[int, ...], beta: complex, sweeps: int, relaxation: float) -> jchb.Result:
    update = samplers.table(samplers.atoms(relaxation=relaxation))
    return sample(jchb.heat_bath(jchb.phi4(shape, beta), update=update), sweeps=sweeps)


def phi4_row(case: tuple[tuple[int, ...], complex, int, float], result: jchb.Result) -> list[str]:
    i2 = with_error(result["I2"].mean.imag, result["I2"].error.imag)
    fractions = f"{result.skipped_fraction:.0e}", f"{result.softened_fraction:.0e}"
    where = f"{label(case[0])}, {case[1].imag}i", f"{case[2]:,}", f"{case[3]}"
    return [*where, real(result["O1"]), real(result["I1"]), i2, *fractions, result.verdict]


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
    results = [phi4_run(*case) for case in PHI4]
    headings = ["φ⁴", "sweeps", "ω", "Re O1", "Re I1", "Im I2", "skipped", "softened", "verdict"]
    table(headings, map(phi4_row, PHI4, results))
    table(["β", "μ", "reweighting", "heat bath", "Langevin"], map(xy_row, XY))
    i1, i2 = results[1]["I1"], results[1]["I2"]
    residuals = (i1.mean.real, i1.error.real), (i2.mean.imag, i2.error.imag)
    exact = complex(jchb.exact.expectations(jchb.phi4((4, 4), 1.1j))["O1"])
    off = abs(results[7]["O1"].mean - exact)
    conclude({
        "8³ at 0.8i: I1 and I2 vanish": all(abs(mean) < 3 * error for mean, error in residuals),
        "8³ at 0.8i: their errors are below 2e-4": all(error < 2e-4 for _, error in residuals),
        f"4² at 1.1i: O1 is within 3e-4 of {exact.real:.5f}": off < 3e-4,
    })  # fmt: skip


if __name__ == "__main__":
    main()

"""The Bose gas as a user's model, with the cooled heat bath, against the worm algorithm."""

from common import conclude, configure, label, sample, table, worst_pull
from large_lattices import BOSE_GAS

import jchb

POINTS = [(4, 0.5), (4, 1.0), (4, 1.1), (4, 1.2), (4, 1.5), (8, 1.15)]


def main() -> None:
    configure()
    rows, right = [], []
    for extent, mu in POINTS:
        sampler, known = (
            jchb.cooled(jchb.heat_bath(jchb.bose_gas((extent,) * 4, mu))),
            BOSE_GAS[extent, mu],
        )
        result = sample(sampler, chains=8, sweeps=20_000 if extent == 4 else 16_000, warmup=1000)
        pull, (worm, error), density = (
            worst_pull(result, known),
            known["density"],
            result["density"],
        )
        rows.append([
            f"{label(sampler.model.shape)}, {mu}", f"{worm} ± {error:.1g}",
            f"{density.mean.real:.5f} ± {density.error.real:.1g}", f"{pull:.1f}σ", result.verdict,
            f"{result.seconds['sampling']:.0f}",
        ])  # fmt: skip
        right.append(pull <= 4 and result.verdict == "ok")
    table(["lattice, μ", "worm's density", "heat bath's", "worst", "verdict", "seconds"], rows)
    conclude({"every point is ok, and within 4σ": all(right)})


if __name__ == "__main__":
    main()

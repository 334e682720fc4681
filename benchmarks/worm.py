"""The Bose gas on 4⁴ against its exact specialist, the worm algorithm, with one core each.

The cost is (error of the density)² × seconds of sampling, averaged over seeds that alternate
between the two programs.
"""

import numpy as np
from common import conclude, configure, in_c, sample, table, worst_pull
from large_lattices import BOSE_GAS

import jchb

LIMITS = {1.0: 0.3, 1.5: 1 / 3}  # of the worm's cost
SEEDS, STEPS = range(1, 6), 3e8


def main() -> None:
    configure(cores=1)
    rows, targets = [], {}
    for mu, limit in LIMITS.items():
        sampler, worm, results = jchb.cooled(jchb.heat_bath(jchb.bose_gas("4^4", mu))), [], []
        for seed in SEEDS:
            worm.append(in_c("worm.c", 4, 4, 1, 1, mu, STEPS, seed)["cost"])
            results.append(sample(sampler, seed, chains=16, sweeps=4000, warmup=300))
        ours = [one["density"].error.real ** 2 * one.seconds["sampling"] for one in results]
        ratio = np.mean(ours) / np.mean(worm)
        pull = max(worst_pull(one, BOSE_GAS[4, mu]) for one in results)
        ok = sum(one.verdict == "ok" for one in results)
        costs = (
            f"{np.mean(x):.1e} ± {np.std(x, ddof=1) / len(x) ** 0.5:.0e}" for x in (worm, ours)
        )
        rows.append([mu, *costs, f"{ratio:.2g}", f"{ok} of {len(results)}", f"{pull:.1f}σ"])
        targets[f"μ = {mu}: at most {limit:.2g} of the worm's cost, and right"] = (
            ratio <= limit and pull <= 4
        )
    table(["μ", "worm", "cooled heat bath", "ratio", "ok", "worst"], rows)
    conclude(targets)


if __name__ == "__main__":
    main()

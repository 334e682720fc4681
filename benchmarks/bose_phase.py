"""The average phase of plain reweighting in the Bose gas on 4⁴, against the published values.

Those are −1000·log(phase)/V, of Francesconi, Holzmann, Lucini and Rago, arXiv:1910.11026, table 2.
"""

import numpy as np
from common import conclude, configure, sample, table

import jchb

PUBLISHED = {
    0.1: (0.1448, 0.0001),
    0.2: (0.5840, 0.0004),
    0.3: (1.337, 0.001),
    0.4: (2.423, 0.002),
    0.5: (3.883, 0.003),
    0.6: (5.761, 0.004),
    0.7: (8.10, 0.02),
    0.8: (11.00, 0.02),
    0.9: (14.55, 0.04),
    1.0: (18.7, 0.1),
}


def main() -> None:
    configure()
    rows, pulls = [], []
    for seed, (mu, (known, doubt)) in enumerate(PUBLISHED.items()):
        model = jchb.bose_gas("4^4", mu)
        sweeps = 60_000 if mu > 0.85 else 10_000
        phase = sample(jchb.reweighting(model), seed, chains=16, sweeps=sweeps).average_phase
        value = -1000 * np.log(phase.mean.real) / model.volume
        error = 1000 * phase.error.real / phase.mean.real / model.volume
        pulls.append(abs(value - known) / np.hypot(error, doubt))
        rows.append([mu, f"{known} ± {doubt}", f"{value:.4g} ± {error:.1g}", f"{pulls[-1]:.1f}σ"])
    table(["μ", "published", "jchb", "apart"], rows)
    conclude({"all within 4σ": max(pulls) <= 4})


if __name__ == "__main__":
    main()

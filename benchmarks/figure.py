"""The README's figure: the Bose gas on 4⁴ across its onset, beside the worm's exact values."""

from pathlib import Path
from typing import Any

import jax
import matplotlib.pyplot as plt
import numpy as np
from common import conclude, configure, in_c

import jchb

MUS = np.arange(6, 15) / 10


def main() -> None:
    configure()
    key, options = jax.random.key(0), {"chains": 8, "sweeps": 3000, "progress": False}

    def scan(method: Any) -> jchb.Scan:
        return jchb.scan(key, lambda mu: method(jchb.bose_gas("4^4", mu)), MUS, **options)

    ours, plain = scan(lambda model: jchb.cooled(jchb.heat_bath(model))), scan(jchb.reweighting)
    fine = np.arange(24, 57) / 40
    worm, doubt = np.transpose([in_c("worm.c", 4, 4, 1, 1, mu, 1e8, 1)["density"] for mu in fine])
    _, axes = plt.subplots(1, 2, figsize=(8.5, 3.1), sharey=True, layout="constrained")
    for ax, runs, title in zip(
        axes, (ours, plain), ("complex heat bath", "reweighting"), strict=True
    ):
        ax.plot(fine, worm, "k", linewidth=1, label="exact (worm)")
        jchb.plot.scan(runs, "density", ax=ax).set(title=title, ylim=(-0.4, 2.1), ylabel="density")
        ax.label_outer()
    plt.savefig(Path(__file__).parent.parent / "docs/onset.png", dpi=100)
    print(ours, plain, sep="\n")
    found = ours["density"]
    pulls = abs(found.mean.real - worm[::4]) / np.hypot(found.error.real, doubt[::4])
    conclude({f"the heat bath is within 4σ: {pulls.max():.1f}": pulls.max() <= 4})


if __name__ == "__main__":
    main()

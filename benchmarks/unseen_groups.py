"""Is "ok" ever wrong on a group, and is a sound run ever doubted?

Each generated action gets both complex samplers, and some get reweighting too. As in unseen.py,
every finished run is saved, and the same command goes on where it stopped.
"""

import sys
import time
import warnings
from pathlib import Path
from typing import NamedTuple

import generated_groups as generated
import jax
from common import conclude, sample, table, worst_pull
from unseen import RIGHT, runs_by_family, summary_row, targets

import jchb

# The verdict's constants were fixed on the tuning seeds. Nothing may be fixed on the others.
SEEDS = {"report": range(4300, 4408), "tuning": range(4500, 4590)}
METHODS = {"heat bath": jchb.heat_bath, "Langevin": jchb.langevin, "reweighting": jchb.reweighting}
_LINK_SWEEPS = 400_000  # of a run, so that all take about as long
_CHAINS = 16


class Run(NamedTuple):
    seed: int
    method: str
    ok: bool
    pull: float  # NaN if the chains ran away
    reasons: list[str]

    @property
    def sound(self) -> bool:
        return generated.action(self.seed).within_reach and self.pull <= RIGHT


def methods_of(seed: int) -> list[str]:
    linear = generated.action(seed).family.linear
    with_reweighting = seed // len(generated.FAMILIES) % 3 == 0
    return ["heat bath"] * linear + ["Langevin"] + ["reweighting"] * with_reweighting


def _runs_of_a_family(task: tuple[list[int], Path]) -> list[Run]:
    """In a process of its own, whose compilations all the seeds share."""
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    (seeds, folder), found = task, []
    model = None
    for seed in seeds:
        family, couplings, _ = generated.action(seed)
        exact = family.exact(couplings)
        for method in methods_of(seed):
            path, began = folder / f"{seed}-{method.replace(' ', '-')}.npz", time.perf_counter()
            if not path.exists():
                model = (model or family.model(couplings)).with_couplings(**couplings)
                sweeps = _LINK_SWEEPS // (_CHAINS * model.volume * model.components)
                jchb.save(sample(METHODS[method](model), seed, chains=_CHAINS, sweeps=sweeps), path)
            result = jchb.load(path)
            pull = worst_pull(result, exact)
            found.append(Run(seed, method, result.verdict == "ok", pull, result.reasons))
            print(f"{found[-1][:4]}, {time.perf_counter() - began:.1f} s", file=sys.stderr)
    return found


def main() -> None:
    every = runs_by_family(__doc__, SEEDS, len(generated.FAMILIES), _runs_of_a_family)

    for run in every:
        if (run.ok and not run.pull <= RIGHT) or (run.sound and not run.ok):
            print(run, generated.action(run.seed)[1:], sep="\n", end="\n\n")
    groups = {method: [run for run in every if run.method == method] for method in METHODS}
    table(
        ["method", "runs", "ok", "worst ok (σ)", "ok among those 5σ off", "sound runs doubted"],
        [summary_row(name, group) for name, group in (groups | {"all": every}).items()],
    )
    conclude(targets(every))


if __name__ == "__main__":
    main()

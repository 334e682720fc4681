"""Is "ok" ever wrong under a kernel, be it "auto" or one that is spoiled on purpose?

As in unseen.py, every finished run is saved, and the same command goes on where it stopped.
"""

import sys
import time
import warnings
from pathlib import Path
from typing import NamedTuple

import generated_kernels as generated
import jax
import numpy as np
from common import conclude, sample, table
from unseen import RIGHT, WRONG, runs_by_family, targets

import jchb

# The verdict's constants were fixed on the tuning seeds. Nothing may be fixed on the others.
SEEDS = {"report": range(3000, 3160), "tuning": range(3500, 3612)}


class Run(NamedTuple):
    seed: int
    ok: bool
    pull: float  # NaN if the kernel was refused, or the chains ran away
    reasons: list[str]

    @property
    def action(self) -> generated.Action:
        return generated.action(self.seed)

    @property
    def sound(self) -> bool:
        return self.action.within_reach and self.pull <= RIGHT


def _result(action: generated.Action) -> jchb.Result:
    sampler = generated.sampler(action.family.model(action.couplings), action.kernel, action.seed)
    start = "cold" if action.kernel == "one mode frozen" else "mixed"  # hot chains would show it
    return sample(sampler, action.seed, chains=20, sweeps=action.sweeps, start=start)


def _judged(seed: int, path: Path) -> Run:
    action = generated.action(seed)
    if not path.exists():
        try:
            jchb.save(_result(action), path)
        except ValueError as refusal:
            return Run(seed, False, np.nan, [str(refusal)])
    result = jchb.load(path)
    pulls = [
        abs(part(result[name].mean - value)) / np.hypot(part(result[name].error), own)
        for name, (value, own) in generated.exact(action).items()
        for part in (np.real, np.imag)
    ]
    worst = float(np.max([np.max(pull) for pull in pulls]))
    return Run(seed, result.verdict == "ok", worst, result.reasons)


def _runs_of_a_family(task: tuple[list[int], Path]) -> list[Run]:
    """In a process of its own, whose compilations all the seeds share."""
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    (seeds, folder), found = task, []
    for seed in seeds:
        began = time.perf_counter()
        found.append(run := _judged(seed, folder / f"{seed}-kernel.npz"))
        seconds = time.perf_counter() - began
        print(f"{run[:3]}, {run.action.kernel}, {seconds:.1f} s", file=sys.stderr)
    return found


def _row(name: str, group: list[Run]) -> list[object]:
    pulls = [run.pull for run in group if run.ok]
    wrong = [run.ok for run in group if run.pull > WRONG]
    doubted = [not run.ok for run in group if run.sound]
    broken = sum(np.isnan(run.pull) for run in group)
    counts = (f"{sum(some)} of {len(some)}" if some else "" for some in (wrong, doubted))
    return [name, len(group), broken, len(pulls), f"{max(pulls, default=0):.1f}", *counts]


def main() -> None:
    every = runs_by_family(__doc__, SEEDS, len(generated.FAMILIES), _runs_of_a_family)

    for run in every:
        if (run.ok and not run.pull <= RIGHT) or (run.sound and not run.ok):
            print(run, run.action, sep="\n", end="\n\n")
    groups = {how: [run for run in every if run.action.kernel == how] for how in generated.KERNELS}
    headings = ["kernel", "runs", "refused, or ran away", "ok", "worst ok (σ)"]
    table(
        [*headings, "ok among those 5σ off", "sound runs doubted"],
        [_row(name, group) for name, group in (groups | {"all": every}).items()],
    )
    conclude(targets(every))


if __name__ == "__main__":
    main()

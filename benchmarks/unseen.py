"""Is "ok" ever wrong on actions that nobody chose, and is a sound run of one ever doubted?

Each generated action gets one method, in turn, or with --every-method all that apply. Every
finished run is saved, so the same command goes on where it stopped. The default folder is named
after jchb's source, and never serves another.
"""

import argparse
import functools
import multiprocessing
import os
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import generated
import generated_kernels
import jax
from common import conclude, sample, table, worst_pull

import jchb
from jchb import _traces
from jchb.studies import methods


def _turned_over(key: jax.Array, field: Any) -> Any:
    return jax.tree.map(lambda x: -x, field)


METHODS = {
    "heat bath": jchb.heat_bath,
    "Langevin": jchb.langevin,
    "reweighting": jchb.reweighting,
    "integrated": functools.partial(jchb.reweighting, integrate=True),
}
COMPOSED = {
    "hmc": jchb.hmc,
    "tempering": lambda model: jchb.tempering(jchb.reweighting(model)),
    "with moves": lambda model: jchb.cycle(jchb.reweighting(model), jchb.move(model, _turned_over)),
    "heat bath and Langevin": lambda model: jchb.cycle(jchb.heat_bath(model), jchb.langevin(model)),
    "NUTS": lambda model: methods.NoUTurn().make(jax.random.key(0), model).sampler,
}
KERNELS = "Langevin, auto", "Langevin, spoiled kernel"
FOR_DISCRETE = "reweighting", "integrated"
# The verdict's constants were fixed on the tuning seeds. Nothing may be fixed on the others.
SEEDS = {
    "report": range(1000, 1304),
    "tuning": range(160),
    "fixed": range(1000, 1030),
    "spaces": range(2000, 2144),
    "spaces-tuning": range(2500, 2572),
    "composed": [*range(1000, 1120), *range(2000, 2060)],
    "composed-tuning": range(160),
    "kernels": [*range(1000, 1160), *range(2000, 2072)],
    "kernels-tuning": [*range(96), *range(2500, 2536)],
}
WRONG, RIGHT = 5.0, 4.0  # in errors
MOST_DOUBTED = 0.03


class Run(NamedTuple):
    seed: int
    method: str
    ok: bool
    pull: float
    reasons: list[str]

    @property
    def sound(self) -> bool:
        """Right and long enough, at couplings well within the method's reach."""
        within_reach = generated.action(self.seed).within_reach(self.method)
        return within_reach and self.pull <= RIGHT and self.method != KERNELS[1]


class Choice(NamedTuple):
    every_method: bool = False
    composed: bool = False
    kernels: bool = False


def methods_of(seed: int, choice: Choice) -> tuple[str, ...]:
    """The heat bath has half the actions of a family that it can run."""
    continuous = generated.family_of(seed).continuous
    turns = "heat bath", "Langevin", "heat bath", "reweighting", "heat bath", "Langevin"
    turns = turns if continuous else FOR_DISCRETE
    if choice.composed:
        turns = tuple(COMPOSED) if continuous else ("tempering",)
    if choice.kernels:
        if not continuous or generated.family_of(seed).has_angles:
            return ()
        turns = (KERNELS[0], *KERNELS)
    if choice.every_method:
        return tuple(dict.fromkeys(turns))
    families = generated.SPACE_FAMILIES if seed in generated.SPACE_SEEDS else generated.FAMILIES
    return (turns[seed // len(families) % len(turns)],)


def sampler_of(seed: int, method: str) -> Any:
    model = generated.model(generated.action(seed))
    if method not in KERNELS:
        return (METHODS | COMPOSED)[method](model)
    spoiled = [how for how in generated_kernels.KERNELS if how != "auto"]
    how = "auto" if method == KERNELS[0] else spoiled[seed % len(spoiled)]
    return generated_kernels.sampler(model, how, seed)


def result_of(seed: int, method: str) -> jchb.Result:
    action = generated.action(seed)
    effort = {"chains": action.chains, "sweeps": action.sweeps, "start": generated.start(action)}
    return sample(sampler_of(seed, method), seed, **effort)


@functools.cache
def _exact(seed: int) -> dict[str, tuple[complex, float]]:
    return generated.exact(generated.action(seed))


def judged(seed: int, method: str, result: jchb.Result) -> Run:
    pull = worst_pull(result, _exact(seed))
    return Run(seed, method, result.verdict == "ok", pull, result.reasons)


def _runs_of_a_family(task: tuple[list[int], Path, Choice]) -> list[Run]:
    """In a process of its own, whose compilations all the seeds share."""
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    (seeds, folder, choice), found = task, []
    for seed in seeds:
        for method in methods_of(seed, choice):
            path, began = folder / f"{seed}-{method.replace(' ', '-')}.npz", time.perf_counter()
            if not path.exists():
                try:
                    jchb.save(result_of(seed, method), path)
                except ValueError as refusal:
                    if method not in KERNELS:
                        raise
                    print(f"{seed}, {method}: {refusal}")
                    continue
            found.append(judged(seed, method, jchb.load(path)))
            print(f"{found[-1][:4]}, {time.perf_counter() - began:.1f} s", file=sys.stderr)
    return found


def runs(seeds: Iterable[int], folder: Path, processes: int, choice: Choice) -> Iterator[Run]:
    families: dict[str, list[int]] = {}
    for seed in seeds:
        families.setdefault(generated.family_of(seed).name, []).append(seed)
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # the processes fill the cores
    slowest_first = list(families.values())[::-1]
    with multiprocessing.get_context("spawn").Pool(processes, maxtasksperchild=1) as pool:
        for some in pool.imap(_runs_of_a_family, [(own, folder, choice) for own in slowest_first]):
            yield from some


def runs_by_family(
    about: str, seeds: dict[str, range], families: int, work: Callable[..., list[Any]]
) -> list[Any]:
    """Read the command line of a calibration, and give `work` each family's seeds and a folder."""
    parser = argparse.ArgumentParser(description=about)
    parser.add_argument("seeds", nargs="?", choices=seeds, default="report")
    parser.add_argument("--folder", type=Path, help="of the saved runs, which are judged anew")
    parser.add_argument("--processes", type=int, default=2)
    arguments = parser.parse_args()
    folder = arguments.folder or Path(tempfile.gettempdir(), f"jchb-{_traces._source().hex()[:12]}")
    folder.mkdir(parents=True, exist_ok=True)
    chosen = list(seeds[arguments.seeds])
    tasks = [(chosen[first::families], folder) for first in reversed(range(families))]
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # the processes fill the cores
    with multiprocessing.get_context("spawn").Pool(arguments.processes, maxtasksperchild=1) as pool:
        return [run for some in pool.imap(work, tasks) for run in some]


def summary_row(name: str, group: list[Any]) -> list[object]:
    pulls = [run.pull for run in group if run.ok]
    wrong = [run.ok for run in group if not run.pull <= WRONG]
    doubted = [not run.ok for run in group if run.sound]
    counts = (f"{sum(some)} of {len(some)}" for some in (wrong, doubted))
    return [name, len(group), len(pulls), f"{max(pulls, default=0):.1f}", *counts]


def targets(every: list[Any]) -> dict[str, bool]:
    """Of any calibration, whose runs say whether they are `ok` and `sound`, and have a `pull`."""
    doubted = [not run.ok for run in every if run.sound]
    return {
        "no ok run is 5σ off": all(run.pull <= WRONG for run in every if run.ok),
        "at most 3% of the sound runs are doubted": sum(doubted) <= MOST_DOUBTED * len(doubted),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("seeds", nargs="?", choices=SEEDS, default="report")
    parser.add_argument(
        "--family",
        choices=[family.name for family in (*generated.FAMILIES, *generated.SPACE_FAMILIES)],
    )
    parser.add_argument("--folder", type=Path, help="of the saved runs, which are judged anew")
    parser.add_argument("--every-method", action="store_true")
    parser.add_argument("--processes", type=int, default=2)
    arguments = parser.parse_args()
    folder = arguments.folder or Path(tempfile.gettempdir(), f"jchb-{_traces._source().hex()[:12]}")
    folder.mkdir(parents=True, exist_ok=True)
    seeds = [
        s for s in SEEDS[arguments.seeds] if arguments.family in (None, generated.family_of(s).name)
    ]
    choice = Choice(
        arguments.every_method, *map(arguments.seeds.startswith, ("composed", "kernels"))
    )
    every = list(runs(seeds, folder, arguments.processes, choice))

    for run in every:
        if (run.ok and not run.pull <= RIGHT) or (run.sound and not run.ok):
            print(run, generated.action(run.seed), sep="\n", end="\n\n")
    groups = {
        method: [run for run in every if run.method == method]
        for method in (*METHODS, *COMPOSED, *KERNELS)
    }
    table(
        ["method", "runs", "ok", "worst ok (σ)", "ok among those 5σ off", "sound runs doubted"],
        [summary_row(name, group) for name, group in (groups | {"all": every}).items() if group],
    )
    conclude(targets(every))


if __name__ == "__main__":
    main()

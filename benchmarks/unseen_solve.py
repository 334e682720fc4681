"""Is `jchb.solve` ever wrong on actions that nobody chose, and does it miss what one method solves?

Each action gets a new process on one core, 40 s, and no `jchb.exact`. Half of them are also told
a wanted error. Where the result is not "ok", each method is then run alone. As in unseen.py,
whatever is finished is saved, and the same command goes on where it stopped.
"""

import argparse
import json
import multiprocessing
import os
import sys
import tempfile
import time
import warnings
from collections import Counter
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import generated
import generated_fermions
import generated_groups
import generated_kernels
import jax
import numpy as np
from common import conclude, table, worst_pull
from unseen import WRONG

import jchb
from jchb import _budget, _traces
from jchb._random import key_words
from jchb.studies import methods
from jchb.studies.solve.pilots import Bench

SECONDS = 40
FIRST_LOOK, ALONE = 2, 30  # seconds of sampling for one method; the second unless the first failed
# `solve` was tuned on the tuning seeds. Nothing may be fixed on the others.
SEEDS = {
    "report": {
        "line and circle": range(6000, 6032),
        "other spaces": range(2200, 2212),
        "in need of a kernel": range(3200, 3204),
        "groups": range(4200, 4209),
        "fermions": range(5202, 5208),
    },
    "tuning": {
        "line and circle": range(10),
        "other spaces": range(2500, 2506),
        "in need of a kernel": range(3500, 3502),
        "groups": (4500, 4505),
        "fermions": (5508, 5519),
    },
}
Exact = dict[str, Any]


class Run(NamedTuple):
    kind: str
    seed: int
    ok: bool
    pull: float
    seconds: float
    method: str
    confirmed_by: str | None
    alone: str | None  # if it is not "ok": a method that is, and is right


def problem(kind: str, seed: int) -> tuple[jchb.Model, Exact]:
    if kind in ("groups", "fermions"):
        family, couplings, _ = (
            generated_groups if kind == "groups" else generated_fermions
        ).action(seed)
        return family.model(couplings), family.exact(couplings)
    if kind == "in need of a kernel":
        chosen = generated_kernels.action(seed)
        return chosen.family.model(chosen.couplings), generated_kernels.exact(chosen)
    action = generated.action(seed)
    return generated.model(action), generated.exact(action)


def solved_alone(model: jchb.Model, exact: Exact, seed: int) -> str | None:
    """The first method that is "ok" and right. Set-up that would take `SECONDS` is given up."""
    key = jax.random.key(seed)
    bench = Bench(key, key_words(key), 16, None, lambda _: None)
    for method in methods.in_order(model):
        now = time.perf_counter()
        try:
            with _budget.within(_budget.Budget(_budget.Prices(), now + SECONDS, now + 2 * SECONDS)):
                pilot = bench.pilot(method, model, None, FIRST_LOOK)
                hopeless = any(one.failed for one in pilot.doubts)
                if pilot.result.verdict != "ok" and not hopeless:
                    pilot = bench.longer(pilot, None, min(ALONE, SECONDS - pilot.seconds))
        except (ValueError, _budget.OutOfTime):
            continue
        if pilot.result.verdict == "ok" and worst_pull(pilot.result, exact) <= WRONG:
            return method.name
    return None


def one_action(task: tuple[str, int, Path, Any, bool]) -> Run:
    kind, seed, folder, cores, alone = task
    path = folder / f"solve-{seed}.json"
    os.sched_setaffinity(0, [core := cores.get()])
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    try:
        model, exact = problem(kind, seed)
        if not path.exists():
            values = (one[0] if isinstance(one, tuple) else one for one in exact.values())
            size = max(float(np.max(np.abs(value))) for value in values)
            error = 2e-3 * size if np.random.default_rng([seed, 2]).random() < 0.5 else None
            began = time.perf_counter()
            with mock.patch("jchb.studies.solve.comparison.exactly", return_value=None):
                result = jchb.solve(jax.random.key(seed), model, seconds=SECONDS, error=error)
            seconds = time.perf_counter() - began
            (folder / f"solve-{seed}.txt").write_text(str(result), encoding="utf-8")
            chosen = [one for one in result.attempts if one.outcome.startswith(("chosen", "comes"))]
            ok, pull = result.verdict == "ok", worst_pull(result, exact)
            run = Run(kind, seed, ok, pull, seconds, chosen[0].method, result.confirmed_by, "?")
            path.write_text(json.dumps(run))
        run = Run(*json.loads(path.read_text()))
        if alone and run.alone == "?":
            run = run._replace(alone=None if run.ok else solved_alone(model, exact, seed))
            path.write_text(json.dumps(run))
    finally:
        cores.put(core)
    print(run, file=sys.stderr, flush=True)
    return run


def row(name: str, runs: list[Run]) -> list[object]:
    ok = [run for run in runs if run.ok]
    return [
        name,
        len(runs),
        len(ok),
        sum(run.confirmed_by is not None for run in ok),
        f"{max((run.pull for run in ok), default=0):.1f}",
        sum(not run.ok and run.alone is not None for run in runs),
        f"{max(run.seconds for run in runs):.1f}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("seeds", nargs="?", choices=SEEDS, default="report")
    parser.add_argument("--folder", type=Path, help="of the saved runs")
    parser.add_argument("--only-solve", action="store_true", help="count every doubt as a miss")
    arguments = parser.parse_args()
    folder = arguments.folder or Path(tempfile.gettempdir(), f"jchb-{_traces._source().hex()[:12]}")
    folder.mkdir(parents=True, exist_ok=True)
    kinds = SEEDS[arguments.seeds]
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    context = multiprocessing.get_context("spawn")
    with context.Manager() as manager:
        cores = manager.Queue()
        for core in os.sched_getaffinity(0):
            cores.put(core)
        alone = not arguments.only_solve
        tasks = [(kind, seed, folder, cores, alone) for kind in kinds for seed in kinds[kind]]
        with context.Pool(cores.qsize(), maxtasksperchild=1) as pool:
            every = pool.map(one_action, tasks, chunksize=1)

    groups = {kind: [run for run in every if run.kind == kind] for kind in kinds} | {"all": every}
    table(
        ["actions", "runs", "ok", "confirmed", "worst ok (σ)", "missed", "longest (s)"],
        [row(name, group) for name, group in groups.items()],
    )
    print("It chose:", dict(Counter(run.method for run in every if run.ok)))
    solvable = [run.ok for run in every if run.ok or run.alone]
    conclude({
        "no ok result is 5σ off": all(run.pull <= WRONG for run in every if run.ok),
        "it solves nine in ten of what a single method solves": np.mean(solvable) >= 0.9,
        "at most a tenth over its time": all(run.seconds <= 1.1 * SECONDS for run in every),
    })  # fmt: skip


if __name__ == "__main__":
    main()

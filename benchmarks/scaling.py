"""Time and peak memory against sweeps and volume: two chains on one core, a process for each."""

import multiprocessing
import resource
from concurrent.futures import ProcessPoolExecutor
from contextlib import redirect_stdout
from typing import NamedTuple

from common import conclude, configure, label, sample, table

import jchb

CHAINS = 2
CASES = [
    ((8, 8, 8), 10**4),
    ((8, 8, 8), 10**6),
    ((32, 32, 32), 2000),
    ((64, 64, 64), 250),
    ((128, 128, 128), 32),
    ((8, 8, 8, 8), 10**4),
    ((16, 16, 16, 16), 1000),
    ((32, 32, 32, 32), 64),
]


class Usage(NamedTuple):
    setup: float
    nanoseconds: float
    megabytes: float


def usage(case: tuple[tuple[int, ...], int]) -> Usage:
    with redirect_stdout(None):
        configure(cores=1)
    model, sweeps = jchb.phi4(case[0], 0.5j), case[1]
    seconds = sample(jchb.heat_bath(model), chains=CHAINS, sweeps=sweeps, warmup=0).seconds
    each = 1e9 * seconds["sampling"] / (CHAINS * sweeps * model.volume)
    return Usage(seconds["setup"], each, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)


def main() -> None:
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
        found = list(pool.map(usage, [CASES[0], *CASES]))[1:]  # the first fills the table cache
    table(
        ["lattice", "sweeps", "compilation (s)", "ns an update", "peak memory (MiB)"],
        (
            [label(shape), f"{sweeps:,}", f"{setup:.1f}", f"{each:.0f}", f"{memory:.0f}"]
            for (shape, sweeps), (setup, each, memory) in zip(CASES, found, strict=True)
        ),
    )
    short, long, _, middle, large, _, middle_4, large_4 = found
    targets = {"memory is flat in sweeps": long.megabytes < 1.1 * short.megabytes}
    for name, a, b, growth in (("128³", middle, large, 8), ("32⁴", middle_4, large_4, 16)):
        targets[f"time is linear up to {name}"] = b.nanoseconds < 2 * a.nanoseconds
        targets[f"memory is linear up to {name}"] = b.megabytes - short.megabytes < growth * max(
            2 * (a.megabytes - short.megabytes), 10
        )
        targets[f"compilation is flat up to {name}"] = b.setup < 2 * short.setup
    conclude(targets)


if __name__ == "__main__":
    main()

"""From defining a user's model to the end of its first sweep, each in a new process on one core.

Given the path of another checkout, the two take turns. Tables are built beforehand.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import jax
import jax.extend
import numpy as np
from common import conclude, sample, seconds_of, table

import jchb
from jchb.models.oscillator import STEPS

METHODS = "heat_bath", "langevin", "reweighting"
MOST_SECONDS = 15
MOST_SHARE = 0.7  # of the time of the commit 37567eb
STANDARD = {
    "Bose gas on 4⁴": lambda: jchb.bose_gas((4,) * 4, 1.0),
    "SU(3) spins on 6³": lambda: jchb.su3_spins((6,) * 3, 0.125, 0.02, 1.0),
    "U(1) on 6²": lambda: jchb.u1_gauge((6, 6), 0.3j),
    "Thirring, 16 sites": lambda: jchb.thirring(16, 1.0, 1.0, 0.5),
    "oscillator, 20 steps": lambda: jchb.oscillator(STEPS),
}


class Wait(NamedTuple):
    seconds: float
    programs: int
    kernels: int

    def __str__(self) -> str:
        return f"{self.seconds:.1f} s, {self.programs:.0f}, {self.kernels:.0f}"


def in_this_process(model: str, method: str) -> Wait:
    jax.config.update("jax_enable_x64", True)
    events, held = [], []
    jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: events.append(name))

    def first_sweep() -> np.ndarray:
        held.append(getattr(jchb, method)(STANDARD[model]()))
        return sample(held[0], sweeps=1, warmup=0).fields

    seconds = seconds_of(first_sweep)
    programs = sum("backend_compile" in name for name in events)
    alive = jax.extend.backend.get_backend().live_executables()
    kernels = sum(one.hlo_modules()[0].to_string().count(" fusion(") for one in alive)
    return Wait(seconds, programs, kernels)


def in_a_new_process(checkout: Path, cache: Path, model: str, method: str) -> Wait:
    environment = os.environ | {"PYTHONPATH": str(checkout), "JCHB_CACHE_DIR": str(cache)}
    command = [sys.executable, __file__, "--only", model, method]
    return Wait(*json.loads(subprocess.check_output(command, env=environment)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("other", nargs="?", type=Path)
    parser.add_argument("--only", nargs=2, metavar=("MODEL", "METHOD"))
    arguments = parser.parse_args()
    if arguments.only:
        print(json.dumps(in_this_process(*arguments.only)))
        return
    os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
    checkouts = [Path(__file__).resolve().parent.parent, *filter(None, [arguments.other])]
    with tempfile.TemporaryDirectory() as folder:
        places = [(one, Path(folder, str(n))) for n, one in enumerate(checkouts)]
        for place in places:
            in_a_new_process(*place, "U(1) on 6²", "heat_bath")
        waits = np.array([
            [[in_a_new_process(*place, model, method) for place in places] for method in METHODS]
            for model in STANDARD
        ])  # fmt: skip
    totals = [Wait(*one) for one in waits.sum(axis=(0, 1))]
    for number, checkout in enumerate(checkouts):
        print(f"{checkout}: seconds, programs and kernels; in all {totals[number]}")
        cells = [[Wait(*one) for one in row] for row in waits[:, :, number]]
        table(["model", *METHODS], ([n, *row] for n, row in zip(STANDARD, cells, strict=True)))
    targets = {f"each takes at most {MOST_SECONDS} s": waits[:, :, 0, 0].max() <= MOST_SECONDS}
    if arguments.other:
        share = totals[0].seconds / totals[1].seconds
        targets[f"{share:.2f} of the other's time, at most {MOST_SHARE}"] = share <= MOST_SHARE
    conclude(targets)


if __name__ == "__main__":
    main()

"""This checkout against another: `python benchmarks/against.py path/to/other`.

The two take turns, with JAX's one CPU device. Each round has new processes, since the speed of one
depends on where its arrays happen to lie.
"""

import os
import subprocess
import sys
from pathlib import Path
from typing import Any

import jax
import numpy as np
from common import conclude, sample, seconds_of, table

import jchb

ROUNDS, CALLS = 3, 5
NAMES = {
    "update": "an update on 8³",
    "cost": "the cost on 8³ at 0.5i",
    "ring": "a scan of 16 values on 20¹",
    "square": "a scan of 16 values on 8²",
    "cube": "a scan of 16 values on 8³",
}
BETAS = 1j * np.linspace(0.1, 0.5, 16)


def scan(shape: tuple[int, ...], sweeps: int) -> float:
    def make(beta: complex) -> jchb.samplers.Sampler:
        return jchb.heat_bath(jchb.phi4(shape, beta))

    return seconds_of(lambda: jchb.scan(jax.random.key(0), make, BETAS, sweeps=sweeps).values)


def serve() -> None:
    """Answer each case's name with its measure."""
    jax.config.update("jax_enable_x64", True)
    cube, seeds = jchb.heat_bath(jchb.phi4((8, 8, 8), 0.5j)), iter(range(10**6))

    def cost() -> float:
        result = sample(cube, next(seeds), sweeps=20_000)
        return result["O1"].error.real ** 2 * result.seconds["sampling"]

    cases = {
        "update": lambda: sample(cube, sweeps=10_000, warmup=0).seconds["sampling"],
        "cost": cost,
        "ring": lambda: scan((20,), 10_000),
        "square": lambda: scan((8, 8), 4000),
        "cube": lambda: scan((8, 8, 8), 1000),
    }
    for line in sys.stdin:
        print(cases[line.strip()](), flush=True)


def one_round(roots: list[Any]) -> np.ndarray:
    """(case, call, checkout)"""
    pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    workers = [
        subprocess.Popen(
            [sys.executable, __file__], env=os.environ | {"PYTHONPATH": str(root)}, **pipes
        )
        for root in roots
    ]

    def ask(worker: Any, case: str) -> float:
        print(case, file=worker.stdin, flush=True)
        return float(worker.stdout.readline())

    found = [[[ask(worker, case) for worker in workers] for _ in range(CALLS)] for case in NAMES]
    for worker in workers:
        worker.communicate()
    return np.array(found)


def main(other: str) -> None:
    rounds = np.array([one_round([Path(__file__).parent.parent, other]) for _ in range(ROUNDS)])
    each = rounds[..., 0] / rounds[..., 1]
    first = np.median(each[..., 0], axis=0)
    low, later, high = np.quantile(each[..., 1:], [0.25, 0.5, 0.75], axis=(0, 2))
    table(
        ["this over the other, median", "first call", "later calls", "their quartiles"],
        (
            [name, f"{a:.2f}", f"{b:.2f}", f"{c:.2f} to {d:.2f}"]
            for name, a, b, c, d in zip(NAMES.values(), first, later, low, high, strict=True)
        ),
    )
    ratios = dict(zip(NAMES, later, strict=True))
    conclude({
        "the update and the cost are within 10%": max(ratios["update"], ratios["cost"]) <= 1.1,
        "no scan is slower": max(ratios[case] for case in ("ring", "square", "cube")) <= 1,
    })  # fmt: skip


if __name__ == "__main__":
    main(sys.argv[1]) if sys.argv[1:] else serve()

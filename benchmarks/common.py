"""What the benchmarks share. Each prints Markdown tables, and exits with 1 on a missed target."""

import json
import os
import platform
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jchb


def configure(cores: int | None = None) -> None:
    """Float64. Pinned to one core, seconds on the clock are CPU seconds."""
    available = sorted(os.sched_getaffinity(0))[:cores]
    os.sched_setaffinity(0, available)
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", 1 if cores == 1 else 2 * len(available))
    print(f"{len(available)} core(s), Python {platform.python_version()}, JAX {jax.__version__}\n")


def sample(sampler: Any, seed: int = 0, **options: Any) -> jchb.Result:
    return jchb.sample(jax.random.key(seed), sampler, progress=False, **options)


def in_c(source: str, *arguments: Any, flags: Sequence[str] = ("-fcx-limited-range",)) -> Any:
    """Compile and run a baseline from this folder. It prints JSON."""
    with tempfile.TemporaryDirectory() as folder:
        program = Path(folder, "baseline")
        path = Path(__file__).with_name(source)
        subprocess.run(
            ["cc", "-O3", "-march=native", *flags, path, "-o", program, "-lm"], check=True
        )
        return json.loads(subprocess.check_output([program, *map(str, arguments)]))


def seconds_of(call: Callable[[], Any]) -> float:
    began = time.perf_counter()
    jax.block_until_ready(call())
    return time.perf_counter() - began


def worst_pull(result: jchb.Result, exact: dict[str, Any]) -> float:
    """The largest distance from a known value, in errors, over observables and both parts.

    A value that has an error of its own is a pair.
    """
    pairs = {name: one if isinstance(one, tuple) else (one, 1e-7) for name, one in exact.items()}
    return float(
        np.max([
            np.max(abs(part(result[name].mean - value)) / np.hypot(part(result[name].error), own))
            for name, (value, own) in pairs.items()
            if name not in ("I0", "I1", "I2")
            for part in (np.real, np.imag)
        ])
    )  # fmt: skip


def label(shape: Sequence[int]) -> str:
    if len(set(shape)) > 1:
        return "×".join(map(str, shape))
    return f"{shape[0]}{'¹²³⁴'[len(shape) - 1]}"


def table(headings: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    print(f"| {' | '.join(headings)} |\n|{'---|' * len(headings)}")
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)
    print()


def conclude(targets: dict[str, Any]) -> None:
    for target, met in targets.items():
        print(f"{'met' if met else 'MISSED'}: {target}")
    sys.exit(0 if all(targets.values()) else 1)

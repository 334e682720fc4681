"""`jchb run` in fresh processes: cold and warm starts, and two cores against one."""

import json
import os
import subprocess
import sys
import tempfile
import time

import numpy as np
from common import conclude, table

NOTEBOOK = """
import json, os, jax, jchb
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 2 * len(os.sched_getaffinity(0)))
sampler = jchb.heat_bath(jchb.phi4((8, 8, 8), 0.5j))
print(json.dumps(jchb.sample(jax.random.key(0), sampler, sweeps=30_000).to_dict()))
"""
COMMAND = ["-m", "jchb", "run", "--json", "--sweeps"]
ROUNDS = 9
BARE = "import jax; jax.numpy.ones(3).block_until_ready(); print('{\"seconds\": {}}')"


def seconds(words: list[str], cache: str, cores: int = 2) -> dict[str, float]:
    began = time.perf_counter()
    output = subprocess.check_output(
        [sys.executable, *words],
        env=os.environ | {"JCHB_CACHE_DIR": cache},
        stderr=subprocess.DEVNULL,
        preexec_fn=lambda: os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:cores]),
    )
    return json.loads(output)["seconds"] | {"wall": time.perf_counter() - began}


def main() -> None:
    with tempfile.TemporaryDirectory() as cache:
        cold, warm = (seconds([*COMMAND, "10000"], cache) for _ in range(2))
        short = (
            [seconds(words, cache)["wall"] for words in ([*COMMAND, "100"], ["-c", BARE])]
            for _ in range(ROUNDS)
        )
        ratio = np.median([ours / bare for ours, bare in short])
        speedups = {}
        for name, words in {"command": [*COMMAND, "30000"], "Python": ["-c", NOTEBOOK]}.items():
            rounds = ([seconds(words, cache, n)["sampling"] for n in (1, 2)] for _ in range(ROUNDS))
            speedups[name] = np.percentile([one / two for one, two in rounds], [50, 25, 75])
    starts = {"cold": cold, "warm": warm}
    table(
        ["start", "setup (s)", "sampling (s)", "whole command (s)"],
        ([name, *(f"{t:.1f}" for t in times.values())] for name, times in starts.items()),
    )
    table(
        ["from", "two cores against one", "quartiles"],
        (
            [name, f"{x:.2f}", f"{low:.2f} to {high:.2f}"]
            for name, (x, low, high) in speedups.items()
        ),
    )
    cold_start, warm_start = (times["wall"] - times["sampling"] for times in starts.values())
    conclude({
        f"a cold start takes under 20 s: {cold_start:.1f}": cold_start < 20,
        f"100 warm sweeps take at most 2.2 times JAX's own start: {ratio:.2f}": ratio <= 2.2,
        f"a warm start takes under 6 s: {warm_start:.1f}": warm_start < 6,
        **{f"two cores are 1.7 times one ({name})": x[0] >= 1.7 for name, x in speedups.items()},
    })  # fmt: skip


if __name__ == "__main__":
    main()

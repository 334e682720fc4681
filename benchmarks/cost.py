"""Cost = (error of Re O1)² × CPU seconds of sampling, at β = 0.5i, for every method on one core."""

import math
from collections.abc import Iterator
from typing import Any

import jax
from common import conclude, configure, in_c, label, sample, seconds_of, table

import jchb
from jchb import samplers

SHAPES = [(8, 8, 8), (16, 16, 16), (8, 8, 8, 8)]
UPDATES = {"heat bath": 2e8, "Langevin": 3e7, "reweighting": 3e7, "paper's update": 2e7}


def baseline(shape: tuple[int, ...]) -> dict[str, float]:
    return in_c("langevin.c", shape[0], len(shape), 0.5, 0.005, 4e6 / math.prod(shape))


def papers_seconds_per_sweep(model: jchb.Model, fields: Any) -> float:
    """Timed in colours, which waste no work on the padding of lexicographic stages."""
    sampler = jchb.heat_bath(model, update=samplers.paper(), schedule=samplers.coloured())
    keys, step = jax.random.split(jax.random.key(0), len(fields)), jax.jit(jax.vmap(sampler.step))
    return min(seconds_of(lambda: step(keys, samplers.State(fields))) for _ in range(2))


def measured(method: str, shape: tuple[int, ...], chains: int) -> tuple[jchb.Result, float]:
    model = jchb.phi4(shape, 0.5j)
    effort = {"chains": chains, "sweeps": max(int(UPDATES[method] / chains / model.volume), 400)}
    if method == "paper's update":
        # It is too slow to measure its own variance, which a table of its branches supplies.
        update = samplers.table(samplers.two_branches(), step=0.25, extent=(5, 6))
        sampler = jchb.heat_bath(model, update=update, schedule=samplers.lexicographic())
        result = sample(sampler, warmup=30, **effort)
        return result, result.sweeps * papers_seconds_per_sweep(model, result.fields)
    makers = {"heat bath": jchb.heat_bath, "Langevin": jchb.langevin}
    result = sample(makers.get(method, jchb.reweighting)(model), warmup=30, **effort)
    return result, result.seconds["sampling"]


def main() -> None:
    configure(cores=1)
    gains = {}

    def rows() -> Iterator[list[Any]]:
        for shape in SHAPES:
            rival = baseline(shape)["cost"]
            yield [label(shape), "C baseline", 1, f"{rival:.1e}", "1", "1", ""]
            for method in UPDATES:
                for chains in (1, 20):
                    result, seconds = measured(method, shape, chains)
                    cost, plain = (
                        r["O1"].error.real ** 2 * seconds for r in (result, result.plain)
                    )
                    gains[method, shape, chains] = rival / cost
                    ratios = [f"{rival / value:.3g}" for value in (cost, plain)]
                    yield [label(shape), method, chains, f"{cost:.1e}", *ratios, result.verdict]

    gain = ["gain on the baseline", "without control variates"]
    table(["lattice", "method", "chains", "cost (s)", *gain, "verdict"], rows())
    conclude({"100 times below the baseline on 8³": gains["heat bath", SHAPES[0], 20] >= 100})


if __name__ == "__main__":
    main()

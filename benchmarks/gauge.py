"""Yang-Mills and heavy-dense QCD against reference values, and the speed against C.

The references are from reweighting in C with real heat-bath updates, with no part of jchb.
"""

import argparse
import json
import resource
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from common import conclude, configure, in_c, label, sample, table, worst_pull

import jchb

KAPPA = 0.12
SMALL, MEDIUM, LARGE = ((4, side, side, side) for side in (4, 8, 16))
NAMES = "plaquette", "polyakov", "polyakov_bar", "density"
# By shape, β and μ: each of NAMES, with its error.
REFERENCE = {
    (SMALL, 5.9, 1.0): [(0.593765, 1e-4), (0.3828, 3.6e-4), (0.405913, 3.1e-4), (0.459874, 3.5e-4)],
    (SMALL, 5.9, 1.25): [
        (0.600167, 8e-5),
        (0.482017, 3e-4),
        (0.496768, 2.6e-4),
        (1.577404, 3.7e-4),
    ],
    (SMALL, 5.9, 1.427): [(0.602098, 7e-5), (0.516961, 2e-4), (0.51697, 2e-4), (2.998956, 1e-6)],
    (SMALL, 5.4, 0.8): [(0.474651, 3e-4), (0.037217, 1.3e-3), (0.101523, 1e-3), (0.023084, 6.5e-4)],
    (MEDIUM, 5.9, 1.25): [(0.598738, 2e-4), (0.482364, 8e-4), (0.496573, 9e-4), (1.577642, 1.1e-3)],
}
PLAQUETTE = {"plaquette": (0.593953, 1.6e-4)}  # on 8⁴ at β = 6
COMPLEX = {"heat bath": jchb.heat_bath, "Langevin": jchb.langevin}
RIGHT = 4.0  # errors
HEADINGS = ["run", "method", "verdict", "worst (σ)", "plaquette", "polyakov", "unitarity norm", "s"]
Targets = dict[str, Any]


def _reference(*point: Any) -> dict[str, tuple[float, float]]:
    return dict(zip(NAMES, REFERENCE[point], strict=True))


def _as_reference(result: jchb.Result) -> dict[str, tuple[complex, float]]:
    return {name: (result[name].mean, abs(result[name].error)) for name in NAMES}


def _row(what: str, method: str, result: jchb.Result, pull: float) -> list[object]:
    norm = result.diagnostics.get("unitarity norm", np.zeros(1)).mean()
    values = (str(result[name]).split()[0] if name in result else "" for name in NAMES[:2])
    seconds = f"{result.seconds['sampling']:.0f}"
    row = [what, method, result.verdict, f"{pull:.1f}", *values, f"{norm:.1g}", seconds]
    print(row, *result.reasons, sep="\n  ", flush=True)
    return row


def pure_gauge() -> Targets:
    rows, targets = [], {}
    for beta, methods in {2.0: ("reweighting", "heat_bath"), 1.5 + 0.3j: ("reweighting",)}.items():
        model = jchb.yang_mills((4, 4), beta, colours=2)
        for method in methods:
            result = sample(getattr(jchb, method)(model))
            pull = worst_pull(result, jchb.exact.expectations(model))
            rows.append(_row(f"SU(2) on 4², β = {beta}", method, result, pull))
            targets[f"SU(2) at {beta} by {method}"] = result.verdict == "ok" and pull < RIGHT
    result = sample(
        jchb.heat_bath(jchb.yang_mills((8,) * 4, 6.0)), chains=2, sweeps=400, warmup=100
    )
    pull = worst_pull(result, PLAQUETTE)
    table(HEADINGS, [*rows, _row("SU(3) on 8⁴, β = 6", "heat_bath", result, pull)])
    return targets | {"the plaquette on 8⁴": pull < RIGHT}


def small(methods: dict[str, Callable[..., Any]]) -> Targets:
    rows, targets = [], {}
    for beta, mu in (5.9, 1.0), (5.9, 1.25), (5.9, 1.427), (5.4, 0.8):
        model = jchb.heavy_dense(SMALL, beta, KAPPA, mu)
        sound = beta == 5.9 and mu < 1.4
        for name, method in methods.items():
            result = sample(method(model), chains=8, sweeps=1000 if sound else 300)
            pull = worst_pull(result, _reference(SMALL, beta, mu))
            rows.append(_row(f"4⁴, β = {beta}, μ = {mu}", name, result, pull))
            ok, right = result.verdict == "ok", pull < RIGHT
            targets[f"{name} at β = {beta}, μ = {mu}"] = ok and right if sound else right or not ok
    model = jchb.heavy_dense(SMALL, 5.8, KAPPA, 1.1, flavours=2)
    unbiased = sample(jchb.reweighting(model), chains=8, sweeps=1000)
    what = "4⁴, β = 5.8, μ = 1.1, two flavours"
    rows.append(_row(what, "reweighting", unbiased, 0))
    for name, method in methods.items():
        result = sample(method(model), chains=8, sweeps=1000)
        pull = worst_pull(result, _as_reference(unbiased))
        rows.append(_row(what, name, result, pull))
        targets[f"{name} with two flavours"] = result.verdict == "ok" and pull < RIGHT
    table(HEADINGS, rows)
    return targets


def _cost_in_c() -> float:
    """From short runs: the baseline has no restarts, and in a long one it runs away."""
    costs = []
    for seed in (1, 2, 3):
        try:
            costs.append(
                in_c("heavy_dense.c", 4, 8, 5.9, KAPPA, 1.25, 1, 0.00625, 11, seed)["cost"]
            )
        except json.JSONDecodeError:  # it has printed NaN
            print(f"The baseline ran away with the seed {seed}.")
    return float(np.mean(costs))


def speed(methods: dict[str, Callable[..., Any]]) -> Targets:
    """The cost is error² × seconds of the Polyakov loop, without the warm-up and the set-up."""
    model = jchb.heavy_dense(MEDIUM, 5.9, KAPPA, 1.25)
    rows, costs, targets = [], {}, {}
    for name, method in methods.items():
        result = sample(method(model), chains=2, sweeps=600)
        pull = worst_pull(result, _reference(MEDIUM, 5.9, 1.25))
        rows.append(_row(label(MEDIUM), name, result, pull))
        seconds = result.seconds["sampling"] * 600 / 800
        costs[name] = result["polyakov"].error.real ** 2 * seconds
        costs[f"{name}, no control variates"] = result.plain["polyakov"].error.real ** 2 * seconds
        targets[f"{name} is right on {label(MEDIUM)}"] = pull < RIGHT
    table(HEADINGS, rows)
    baseline = _cost_in_c()
    every = costs | {"Langevin in C": baseline}
    table(
        ["", "cost", "over C's"], ([n, f"{x:.1e}", f"{x / baseline:.2f}"] for n, x in every.items())
    )
    return targets | {"no dearer than C": min(costs.values()) <= baseline}


def large(methods: dict[str, Callable[..., Any]]) -> Targets:
    model = jchb.heavy_dense(LARGE, 5.9, KAPPA, 1.25)
    found = {n: sample(one(model), chains=2, sweeps=100, warmup=130) for n, one in methods.items()}
    first, *others = found.values()
    pull = max((worst_pull(one, _as_reference(first)) for one in others), default=0)
    table(HEADINGS, [_row(label(LARGE), name, result, pull) for name, result in found.items()])
    return {f"the methods agree on {label(LARGE)}": pull < RIGHT}


def memory(methods: dict[str, Callable[..., Any]]) -> Targets:
    """The peak is that of the process, so run this part alone."""
    rows, targets = [], {}
    for name, method in methods.items():
        began = time.perf_counter()
        sampler = method(jchb.heavy_dense((16,) * 4, 5.9, KAPPA, 1.25))
        made = time.perf_counter() - began
        seconds = sample(sampler, chains=2, sweeps=2, warmup=0).seconds
        wait = made + seconds["setup"] + seconds["sampling"] / 2
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
        rows.append([name, f"{wait:.0f}", f"{seconds['sampling'] / 2:.0f}", f"{peak:.1f}"])
        targets[f"{name}: a first sweep on 16⁴ within a minute"] = wait < 60
        targets[f"{name}: 4 GB"] = peak < 4
    table(["two chains on 16⁴", "seconds to the end of the first sweep", "a sweep", "GB"], rows)
    return targets


PARTS = {one.__name__: one for one in (memory, small, speed, large)} | {
    "pure": lambda _: pure_gauge()
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(PARTS), help=", ".join(PARTS))
    parser.add_argument("--method", choices=COMPLEX, help="only this complex sampler")
    arguments = parser.parse_args()
    configure(cores=1)
    methods = {name: one for name, one in COMPLEX.items() if arguments.method in (None, name)}
    conclude({k: v for part in arguments.parts for k, v in PARTS[part](methods).items()})


if __name__ == "__main__":
    main()

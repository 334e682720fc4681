"""Does ten times the size cost about ten times as much?

Each row is the CPU time of a whole call, from the model to the printed result, at two sizes. Fixed
costs such as compiling are in both, so a ratio can be far below 10. A quadratic cost gives 100.
"""

import argparse
import functools
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from common import conclude, configure, sample, table

import jchb

MOST_RATIO = 15


def free(size: int = 4, beta: complex = 0.3j) -> Any:
    return jchb.heat_bath(jchb.gaussian(size, beta))


def correlator(field: jax.Array) -> jax.Array:
    return jnp.fft.ifft(jnp.fft.fft(field) * jnp.fft.ifft(field))


def with_correlator(length: int) -> jchb.Result:
    return sample(free(length), chains=8, sweeps=256, warmup=20, observables={"C": correlator})


_kept = functools.cache(with_correlator)


def derived(length: int) -> Any:
    return _kept(length).derive(lambda m: jnp.log(2 + m["C"][1:] / m["C"][0]))


def vectors(components: int) -> jchb.Result:
    def term(phi: Any, _: Any) -> Any:
        return jnp.sum(phi.here**4) + 0.2j * phi.here @ phi(1)

    model = jchb.local_model(term, shape=4, components=components)
    return sample(jchb.reweighting(model), sweeps=200)


def by_fft(points: int) -> jchb.Result:
    update = jchb.samplers.fft(points=points)
    return sample(jchb.heat_bath(jchb.phi4(4, 0.3j), update=update), sweeps=200, warmup=0)


def integrated(nodes: int) -> jchb.Result:
    model = jchb.local_model(lambda p, _: p.here**4 + 0.3j * (p.here * p(1)) ** 2, shape=8)
    return sample(jchb.reweighting(model, integrate=True, nodes=nodes), sweeps=1000)


def scanned(values: int) -> jchb.Scan:
    betas = np.linspace(0.1j, 0.3j, values)
    return jchb.scan(jax.random.key(0), functools.partial(free, 4), betas, sweeps=100, warmup=0)


SIZES: dict[str, tuple[Callable[[int], Any], int]] = {
    "sites": (lambda sites: sample(free(sites), sweeps=200), 10_000),
    "components": (vectors, 4),
    "nodes": (integrated, 50),
    "points": (by_fft, 200),
    "chains": (lambda chains: sample(free(), chains=chains, sweeps=256, warmup=0), 500),
    "values": (scanned, 60),
    "numbers in an observable": (with_correlator, 300),
    "numbers in `derive`": (derived, 300),
}


def cpu_seconds(call: Callable[[int], Any], size: int) -> float:
    if call is derived:
        _kept(size)
    began = time.process_time()
    str(call(size))
    return time.process_time() - began


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("only", nargs="?", default="", help="the rows whose names hold this")
    only, rows, ratios = parser.parse_args().only, [], []
    configure(1)
    for name, (call, size) in SIZES.items():
        if only in name:
            small, large = cpu_seconds(call, size), cpu_seconds(call, 10 * size)
            ratios.append(large / small)
            rows.append([name, f"{size:,}", f"{small:.1f}", f"{ratios[-1]:.1f}"])
    table(["size", "from", "seconds", "ratio at ten times that"], rows)
    conclude({f"no ratio is above {MOST_RATIO}": max(ratios) <= MOST_RATIO})


if __name__ == "__main__":
    main()

"""`jchb.solve` on the standard models, told only the wanted error, against known answers.

Each point starts with nothing compiled. Arguments keep the points whose names hold one of them.
"""

import functools
import itertools
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import gauge
import hubbard
import jax
import numpy as np
from common import conclude, configure, label, table, worst_pull
from large_lattices import BOSE_GAS, PHI4, PHI4_COMPLEX, SU3_SPINS, XY

import jchb
from jchb.analysis.report import short_complex
from jchb.models.oscillator import STEPS


class Point(NamedTuple):
    name: str
    make: Callable[[], jchb.Model]
    observable: str
    error: float
    known: dict[str, Any] | None = None  # by default from `jchb.exact`
    seconds: float = 100
    hopeless: bool = False  # then it need only be right or doubted


def points() -> Iterator[Point]:
    bind = functools.partial
    for (extent, mu), known in BOSE_GAS.items():
        shape = (extent,) * 4
        if (extent, mu) != (8, 1.15):
            make = bind(jchb.bose_gas, shape, mu)
            yield Point(f"Bose gas on {label(shape)}, μ = {mu}", make, "density", 0.01, known)
    for point, known in XY.items():
        make, hopeless = bind(jchb.xy, (8, 8, 8), *point), point == (0.3, 1.0)
        yield Point(f"XY on 8³, {point}", make, "action", 0.01, known, hopeless=hopeless)
    for (shape, beta), known in (PHI4 | PHI4_COMPLEX).items():
        name = f"φ⁴ on {label(shape)}, {short_complex(beta)}"
        yield Point(name, bind(jchb.phi4, shape, beta), "O1", 1e-3, known)
    for mu, known in SU3_SPINS.items():
        make = bind(jchb.su3_spins, (10, 10, 10), 0.125, 0.02, mu)
        yield Point(f"SU(3) spins on 10³, μ = {mu}", make, "P", 0.005, known, 600)
    for extent, beta in itertools.product((6, 8), (0.3j, 1 + 0.3j, 1 + 0.5j)):
        make = bind(jchb.u1_gauge, (extent, extent), beta)
        yield Point(f"U(1) on {extent}², {short_complex(beta)}", make, "plaquette", 0.005)
    for sites, beta, mus in [(16, 1, (1.4, 1.7, 2.0)), (32, 3, (0.9, 1.1, 1.3))]:
        for mu in mus:
            make = bind(jchb.thirring, sites, beta, 1, mu)
            yield Point(f"Thirring ({sites}, {beta}, 1), μ = {mu}", make, "density", 0.02)
    yield Point("oscillator", bind(jchb.oscillator, STEPS), "x2", 0.01)
    for beta in (2.0, 1.5 + 0.3j):
        make = bind(jchb.yang_mills, (4, 4), beta, colours=2)
        yield Point(f"SU(2) on 4², {short_complex(beta)}", make, "plaquette", 1e-3)
    for mu in (1.0, 1.25):
        known = dict(zip(gauge.NAMES, gauge.REFERENCE[gauge.SMALL, 5.9, mu], strict=True))
        make = bind(jchb.heavy_dense, gauge.SMALL, 5.9, gauge.KAPPA, mu)
        yield Point(f"heavy-dense QCD on 4⁴, μ = {mu}", make, "polyakov", 0.002, known, 200)
    for point in (hubbard.SMALL, hubbard.STRONG):
        known = dict(zip(hubbard.NAMES, hubbard.REFERENCE[point], strict=True))
        make = bind(jchb.hubbard, (point.side,) * 2, *point[1:4], slices=point.slices)
        yield Point(f"Hubbard on {point}", make, "density", 0.002, known)


def main() -> None:
    configure()
    met: dict[str, list[bool]] = {}

    def row(point: Point) -> list[Any]:
        jax.clear_caches()
        model, wanted, began = point.make(), {point.observable: point.error}, time.perf_counter()
        result = jchb.solve(jax.random.key(0), model, seconds=point.seconds, error=wanted)
        seconds, found = time.perf_counter() - began, result[point.observable]
        known = point.known or {point.observable: jchb.exact.expectations(model)[point.observable]}
        pull, ok = worst_pull(result, known), result.verdict == "ok"
        print(result, file=sys.stderr, flush=True)
        targets = {
            "ok": ok or point.hopeless,
            "within 4σ": pull <= 4 or (point.hopeless and not ok),
            "the wanted error": np.max([found.error.real, found.error.imag]) <= point.error
            or point.hopeless,
            "at most 10% over its time": seconds <= 1.1 * point.seconds,
        }
        for target, holds in targets.items():
            met.setdefault(target, []).append(holds)
        chosen = next(one for one in result.attempts if one.outcome.startswith(("chosen", "comes")))
        confirmation = result.to_dict()["confirmation"]
        witness = confirmation and f"{confirmation['method']}, {label(confirmation['shape'])}"
        figures = found, f"{pull:.1f}σ", result.verdict, witness or "", f"{seconds:.0f}"
        return [point.name, chosen.method, *figures]

    chosen = (one for one in points() if any(word in one.name for word in sys.argv[1:] or [""]))
    headings = "model", "method", "value", "worst", "verdict", "confirmed by", "seconds"
    table(headings, map(row, chosen))
    conclude({target: all(each) for target, each in met.items()})


if __name__ == "__main__":
    main()

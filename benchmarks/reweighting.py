"""Reweighting with a colour integrated out, and on fitted contours, with default settings.

Seconds are on the clock, on all cores, with the fit and a fresh compilation. The rate is
−log|average phase|/V. Arguments limit it to "large" (8³ and Thirring) or "smaller" (6³ and 7³).
"""

import sys
import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from common import conclude, configure, label, sample, table, worst_pull
from large_lattices import PHI4, PHI4_COMPLEX, XY
from users_models import thirring, thirring_density

import jchb
from jchb.analysis.report import short_complex

CUBE = (8, 8, 8)


class Point(NamedTuple):
    name: str
    model: jchb.Model
    observable: str
    known: dict[str, Any] | None = None
    error: float = np.inf
    fitted: bool = False


def large() -> Iterator[Point]:
    for beta in (1j, 2j, 3j, 0.3 + 0.8j):
        known, name = (PHI4 | PHI4_COMPLEX)[CUBE, beta], f"φ⁴ on 8³, {short_complex(beta)}"
        yield Point(name, jchb.phi4(CUBE, beta), "O1", known, 5e-4)
    yield Point(name, jchb.phi4(CUBE, beta), "O1", known, 5e-4, fitted=True)
    for point in list(XY)[1:]:
        yield Point(f"XY on 8³, {point}", jchb.xy(CUBE, *point), "action", XY[point], 5e-3)
    known = {"density": thirring_density(16, 1.0, 1.0, 1.7)}
    model = thirring(16, 1.0, 1.0, 1.7, with_density=True)
    yield Point("Thirring, L = 16, μ = 1.7", model, "density", known, 0.02, fitted=True)


def smaller() -> Iterator[Point]:
    yield Point("φ⁴ on 6³, 3i", jchb.phi4((6, 6, 6), 3j), "O1")
    for length, point in [(6, (0.45, 0.5)), (6, (0.7, 1.0)), (6, (0.3, 2.0)), (7, (0.5, 0.5))]:
        shape = (length,) * 3
        yield Point(f"XY on {label(shape)}, {point}", jchb.xy(shape, *point), "action")


def main() -> None:
    configure()
    met: dict[str, list[bool]] = {}

    def row(point: Point) -> list[Any]:
        jax.clear_caches()
        began, options = time.perf_counter(), {"integrate": point.model.local}
        if point.fitted:
            options["contour"] = jchb.fit_contour(jax.random.key(0), point.model, **options)
        result = sample(jchb.reweighting(point.model, **options))
        seconds, phase = time.perf_counter() - began, abs(result.average_phase.mean)
        pull, found = point.known and worst_pull(result, point.known), result[point.observable]
        targets = {
            "ok": result.verdict == "ok",
            "within 4σ": not point.known or pull <= 4,
            "the wanted error": max(found.error.real, found.error.imag) <= point.error,
            "two minutes": seconds <= 120,
        }
        for target, holds in targets.items():
            met.setdefault(target, []).append(holds)
        return [
            point.name + ", fitted" * point.fitted,
            found,
            f"{pull:.1f}σ" if point.known else "",
            result.verdict,
            f"{phase:.3f}",
            f"{abs(np.log(phase)) / point.model.volume:.2g}",
            f"{seconds:.0f}",
        ]

    parts = {"large": large, "smaller": smaller}
    points = (point for part in sys.argv[1:] or parts for point in parts[part]())
    table(["model", "value", "worst", "verdict", "phase", "rate", "seconds"], map(row, points))
    conclude({target: all(each) for target, each in met.items()})


if __name__ == "__main__":
    main()

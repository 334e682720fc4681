"""Residuals cannot prove a complex sampler right, so it is compared with an unbiased method."""

import time
import warnings
from typing import NamedTuple

import numpy as np

from jchb import exact
from jchb._arrays import by_precision, rounding
from jchb.actions.interfaces import formulas_of
from jchb.actions.resizing import smaller
from jchb.actions.sites import SiteModel
from jchb.analysis.attempts import Values, distance
from jchb.analysis.estimates import complex_with_error
from jchb.analysis.report import shape_text
from jchb.analysis.setup import Attempt, Pairs, pair
from jchb.samplers.checks import Finding, off_by
from jchb.studies.methods import PLAIN
from jchb.studies.solve.pilots import Bench, Pilot

# Numbers of sites: for a comparison, and up to which an exact sum is quick.
_SMALL = 32
_SMALL_EXACT = 9
_SMALL_DISCRETE = 32
_UNEVEN_RING = 64


class Reference(NamedTuple):
    source: str
    values: Values
    attempt: Attempt | None = None

    def stored(self) -> tuple[str, dict[str, Pairs]]:
        return self.source, {name: pair(np.array(both)) for name, both in self.values.items()}

    def judge(self, pilot: Pilot, where: str = "") -> tuple[Finding | None, str]:
        """A finding if they disagree, and the comparison in words."""
        pull, name = distance(pilot.values, self.values, rounding())
        words = f"{name} is {pull:.1f} errors from its value by {self.source}{where}"
        if found := off_by(pull, f"In a pilot run, {words}, which has no bias."):
            return found[0], words
        return None, f"agrees with {self.source}{where}, within {pull:.1f} errors"


def _quick(model: SiteModel) -> bool:
    """Whether `jchb.exact` takes a few seconds at most, if it has an answer at all."""
    if formulas_of(model).has_formulas:
        return True
    ring = model.local and len(model.shape) == 1 and len(model.offsets) <= 2
    ring = ring and (model.uniform or model.volume <= _UNEVEN_RING)
    small = _SMALL_DISCRETE if model.space.finite.all() else _SMALL_EXACT
    return model.space.width == 1 and (model.volume <= small or ring)


def exactly(model: SiteModel) -> Reference | None:
    began = time.perf_counter()
    try:
        with warnings.catch_warnings(action="ignore"):
            found = exact.expectations(model) if _quick(model) else {}
    except ValueError:  # it is too large, or has not converged
        return None
    means = {name: np.asarray(one) for name, one in found.items() if name not in model.vanishing}
    doubt = by_precision(1e-5, 3e-4) * (1 + 1j)
    values = {
        n: (x, doubt * np.maximum(abs(x), 1)) for n, x in means.items() if np.isfinite(x).all()
    }
    texts = {
        n: complex_with_error(complex(x), complex(e)) for n, (x, e) in values.items() if not x.ndim
    }
    seconds = round(time.perf_counter() - began, 2)
    attempt = Attempt("jchb.exact", model.shape, "exact", seconds, texts, "the reference")
    return Reference("jchb.exact", values, attempt) if values else None


def from_pilots(pilots: list[Pilot]) -> Reference | None:
    """The most precise that has no bias and no doubt."""
    sound = [one for one in pilots if one.method.unbiased and one.result.verdict == "ok"]
    best = min(sound, key=lambda one: one.error({}), default=None)
    return Reference(f"a pilot run of {best.method.name}", best.values) if best else None


class Smaller:
    """A smaller lattice, with its reference. The first use makes them."""

    def __init__(self, bench: Bench, model: SiteModel, seconds: float) -> None:
        self.bench = bench
        self.seconds = seconds
        self.attempts = list[Attempt]()
        self.model = smaller(model, _SMALL)
        self.reference = exactly(self.model) if self.model else None
        if self.reference:
            self.attempts.append(self.reference.attempt)  # type: ignore[arg-type]
        elif self.model:
            pilot = bench.pilot(PLAIN, self.model, None, seconds)
            self.reference = from_pilots([pilot])
            self.attempts.append(
                pilot.attempt("the reference" if self.reference else "no reference")
            )

    def judge(self, pilot: Pilot) -> tuple[Finding | None, str]:
        """Where the verdict doubts the method on the smaller lattice, that says nothing here."""
        if self.model is None:
            return None, "not compared: no unbiased method works here, and the size is fixed"
        where = f" on {shape_text(self.model.shape)}"
        if self.reference is None:
            return None, f"not compared: no unbiased method works here, or{where}"
        there = self.bench.pilot(pilot.method, self.model, None, self.seconds)
        finding, words = self.reference.judge(there, where)
        if there.result.verdict != "ok" and (finding or there.doubts):
            finding = None
            words = f"not compared: no unbiased method works here, and{where} this one is doubted"
        self.attempts.append(there.attempt(words))
        return finding, words

"""Residuals cannot prove a sampler right, so it is compared with a method that has no bias."""

import time
import warnings
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from jchb import exact
from jchb._arrays import by_precision, rounding
from jchb._types import Shape
from jchb.actions.interfaces import formulas_of
from jchb.actions.sites import SiteModel
from jchb.analysis.confirmation import Spreads, Values, distance, stored
from jchb.analysis.estimates import complex_with_error
from jchb.analysis.setup import Attempt, Pairs, Witness
from jchb.samplers.checks import Finding, off_by
from jchb.studies.solve.pilots import Pilot

# Numbers of sites, up to which an exact sum is quick.
_SMALL_EXACT = 9
_SMALL_DISCRETE = 32
_UNEVEN_RING = 64


class Reference(NamedTuple):
    """What a method is compared with: a pilot run of another, or else an exact answer."""

    method: str
    values: Values
    attempt: Attempt | None = None  # of an exact one
    pilot: Pilot | None = None

    @classmethod
    def of(cls, pilot: Pilot) -> "Reference":
        return cls(pilot.method.name, pilot.values, pilot=pilot)

    @property
    def source(self) -> str:
        return f"a pilot run of {self.method}" if self.pilot else self.method

    @property
    def weighs_phases(self) -> bool:
        return self.pilot is None or self.pilot.method.tempers

    def stored(self) -> tuple[str, dict[str, Pairs]]:
        return self.source, stored(self.values)

    def dispute(self, pilot: Pilot, where: str = "") -> Finding | None:
        pull, name = distance(pilot.values, self.values, rounding())
        words = f"{name} is {pull:.1f} errors from its value by {self.source}{where}"
        return next(iter(off_by(pull, f"In a pilot run, {words}, which has no bias.")), None)

    def _spreads(self, pilot: Pilot) -> Spreads:
        """Those of an unbiased run, if there is one: a complex sampler's tails inflate them."""
        return (self.pilot if self.pilot and self.pilot.method.unbiased else pilot).spreads

    def witness(self, pilot: Pilot, whole: Shape) -> Witness:
        """For a run of the pilot's method on the `whole` lattice."""
        shape = pilot.record.setup.model.shape
        spreads = {name: one.tolist() for name, one in self._spreads(pilot).items()}
        ours = None if shape == whole else stored(pilot.values)
        return Witness(self.method, list(shape), stored(self.values), spreads, ours)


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


def from_pilots(pilots: Iterable[Pilot]) -> list[Reference]:
    """Those without bias or doubt, the most precise first. Tempering overrules the others."""
    sound = [one for one in pilots if one.method.unbiased and one.result.verdict == "ok"]
    sound = [one for one in sound if one.method.tempers] or sound
    return list(map(Reference.of, sorted(sound, key=lambda one: one.precision)))

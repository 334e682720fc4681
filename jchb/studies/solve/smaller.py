"""A comparison on a smaller lattice, where an unbiased method still has an answer."""

from typing import NamedTuple

from jchb.actions.resizing import smaller
from jchb.actions.sites import SiteModel
from jchb.analysis.report import shape_text
from jchb.analysis.setup import Attempt, Witness
from jchb.run.observables import Observables, frozen_observables
from jchb.samplers.checks import Finding
from jchb.studies.methods import Method
from jchb.studies.solve import comparison
from jchb.studies.solve.comparison import Reference
from jchb.studies.solve.pilots import Bench, Pilot

_SITES = 32, 8  # the most that it has; the second if the first still has a sign problem


class Compared(NamedTuple):
    words: str  # why there is no witness, if there is none
    witness: Witness | None = None
    dispute: Finding | None = None


def _fitting(model: SiteModel, observables: Observables | None) -> Observables | None:
    """A user's further observables may be written for the one shape."""
    try:
        frozen_observables(model, observables)
    except Exception:
        return None
    return observables


class Smaller:
    """The lattices with their references, which are made when they are first needed."""

    def __init__(self, bench: Bench, whole: SiteModel, observables: Observables | None) -> None:
        self.bench = bench
        self.whole = whole
        self.observables = observables
        self.attempts = list[Attempt]()
        self._found: dict[str, tuple[SiteModel, Reference] | str] = {}

    def _resolved(
        self,
        method: Method,
        model: SiteModel,
        short: float,
        most: float,
        other: Pilot | None = None,
    ) -> Pilot:
        observables = _fitting(model, self.observables)
        pilot = self.bench.pilot(method, model, observables, short).beside(other)
        return self.bench.resolving(pilot, observables, most)

    def _reference(
        self, by: Method, short: float, most: float
    ) -> tuple[SiteModel, Reference] | str:
        """The largest lattice on which there is a precise one; else a coarse one, or why none."""
        model = self.whole
        coarse = None
        for sites in _SITES:
            if (found := smaller(model, sites)) is None:
                break
            model = found
            if reference := comparison.exactly(model):
                assert reference.attempt is not None
                self.attempts.append(reference.attempt)
                return model, reference
            pilot = self._resolved(by, model, short, most)
            sound = pilot.result.verdict == "ok"
            self.attempts.append(pilot.attempt("the reference" if sound else "no reference"))
            if sound and not pilot.seconds_to_resolve():
                return model, Reference.of(pilot)
            if sound:
                coarse = model, Reference.of(pilot)
        if coarse:
            return coarse
        if model is self.whole:
            return "the lattice cannot be made smaller"
        return f"nor has {by.name} one on {shape_text(model.shape)}"

    def compare(self, method: Method, by: Method, short: float, most: float) -> Compared:
        """Pilots take `short` seconds, and up to `most` more to resolve the observables.

        Where the verdict doubts the method on the smaller lattice, that says nothing of the whole.
        """
        if by.name not in self._found:
            self._found[by.name] = self._reference(by, short, most)
        if isinstance(found := self._found[by.name], str):
            return Compared(f"no independent method has an answer here, and {found}")
        model, reference = found
        where = f" on {shape_text(model.shape)}"
        there = self._resolved(method, model, short, most, reference.pilot)
        dispute = reference.dispute(there, where)
        if there.result.verdict != "ok":
            self.attempts.append(there.attempt("doubted here, so it is not compared"))
            return Compared(f"no independent method has an answer here, and{where} it is doubted")
        outcome = "differs from" if dispute else "agrees with"
        self.attempts.append(there.attempt(f"{outcome} {reference.method}"))
        return Compared("", reference.witness(there, self.whole.shape), dispute)

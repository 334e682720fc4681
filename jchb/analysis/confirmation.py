"""Whether an independent method has agreed with a result, and how precisely."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jchb._types import Shape
from jchb.analysis.evidence import Evidence
from jchb.analysis.report import shape_text
from jchb.analysis.setup import Pairs, pair
from jchb.samplers.checks import SUSPECT_PULL

Values = Mapping[str, tuple[np.ndarray, np.ndarray]]  # a mean and an error for each name
Spreads = Mapping[str, np.ndarray]  # of each observable, from one field to the next

RESOLUTION = 0.01  # of an observable's scale; a coarser comparison confirms nothing


def stored(values: Values) -> dict[str, Pairs]:
    return {name: pair(np.array(both)) for name, both in values.items()}


def restored(values: Mapping[str, Pairs]) -> Values:
    return {name: tuple(np.array(both, float) @ [1, 1j]) for name, both in values.items()}


def values_of(evidence: Evidence) -> Values:
    """Without the residuals, which vanish under any method."""
    columns = evidence.analysis.columns().items()
    found = {name: evidence.reported[at] for name, at in columns if name not in evidence.residuals}
    return {name: (one.mean, one.error) for name, one in found.items()}


def spreads_of(evidence: Evidence) -> Spreads:
    """Under reweighting they are not divided by the average phase."""
    deviation = evidence.analysis.deviation
    worse = np.maximum(deviation[::2], deviation[1::2])
    return {name: worse[at] for name, at in evidence.analysis.columns().items()}


def distance(ours: Values, theirs: Values, rounding: float) -> tuple[float, str]:
    """The largest gap between the values that both have, in errors, and whose it is."""
    worst = 0.0, ""
    for name in ours.keys() & theirs.keys():
        (a, a_error) = ours[name]
        (b, b_error) = theirs[name]
        for part in (np.real, np.imag):
            error = np.hypot(np.hypot(part(a_error), part(b_error)), 100 * rounding * (1 + abs(b)))
            worst = max(worst, (float(np.max(np.nan_to_num(abs(part(a - b)) / error))), name))
    return worst


@np.errstate(all="ignore")
def resolution(spreads: Spreads, *runs: Values) -> float:
    """The largest error of the runs together, as a fraction of the observable's scale.

    That is its size or, if it fluctuates by more than that, its spread. Infinite if the runs have
    no observable in common, or a value is not finite.
    """
    found = []
    for name in set(spreads).intersection(*runs):
        means, errors = map(np.array, zip(*(run[name] for run in runs), strict=True))
        error = np.maximum(*(np.linalg.norm(part(errors), axis=0) for part in (np.real, np.imag)))
        scale = np.maximum(abs(means).min(axis=0), spreads[name])
        found.append(np.max(np.where(scale == 0, 0, error / scale), initial=0))
    return float(max(found)) if found and np.isfinite(found).all() else np.inf


class Confirmation(NamedTuple):
    """A comparison with an independent method, on the lattice of this `shape`."""

    method: str
    shape: Shape
    distance: float  # the largest, in errors
    precision: float  # the `resolution`
    left_out: tuple[str, ...]  # the observables that were not compared

    @property
    def holds(self) -> bool:
        return self.distance <= SUSPECT_PULL and self.precision <= RESOLUTION

    def line(self, sound: bool) -> str:
        """For a run that is `sound` or not."""
        source = f"{self.method} on {shape_text(self.shape)}"
        figures = f"{self.distance:.1f} errors, at a precision of {100 * self.precision:.2g}%"
        if self.holds and sound:
            rest = f"; not compared: {', '.join(self.left_out)}" if self.left_out else ""
            return f"confirmed by {source}: within {figures}{rest}"
        if self.distance > SUSPECT_PULL:
            return f"not confirmed: {source} differs by {figures}"
        cause = f"it must be finer than {RESOLUTION:.0%}" if sound else "the run is doubted"
        return f"not confirmed: {source} agrees within {figures}, but {cause}"


def confirmation_of(evidence: Evidence) -> Confirmation | None:
    """On the run's own lattice it is the run that is compared, however far it has been extended."""
    witness = evidence.setup.solve and evidence.setup.solve.witness
    if not witness:
        return None
    own = values_of(evidence)
    ours = own if witness.ours is None else restored(witness.ours)
    theirs = restored(witness.values)
    spreads = {name: np.array(one, float) for name, one in witness.spreads.items()}
    return Confirmation(
        witness.method,
        tuple(witness.shape),
        distance(ours, theirs, evidence.analysis.rounding)[0],
        resolution(spreads, ours, theirs),
        tuple(name for name in own if name not in theirs or name not in ours),
    )

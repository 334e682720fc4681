"""A quantity computed from several runs."""

import dataclasses
from collections.abc import Iterable

import numpy as np

from jchb._arrays import forwarded
from jchb.analysis import report
from jchb.analysis.estimates import Estimate, from_history
from jchb.analysis.floors import with_floors
from jchb.analysis.verdict import overall
from jchb.samplers.checks import Finding
from jchb.studies.scan import Scan, labelled

_VERDICTS = ("ok", "suspect", "failed")


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Derived:
    """A quantity computed from several runs, with the worst of their verdicts.

    Attributes:
        mean, error: as of an `Estimate`.
        verdict, reasons: as of a `Result`.
        runs: the `Scan` that it was computed from.
    """

    estimate: Estimate
    verdict: str
    reasons: list[str]
    runs: Scan

    mean = forwarded("estimate")
    error = forwarded("estimate")

    def __repr__(self) -> str:
        return "\n".join([str(self.estimate), *report.verdict_lines(self.verdict, self.reasons)])


def judged(runs: Scan, findings: Iterable[Finding]) -> tuple[str, list[str]]:
    """The verdict and the reasons of what is made of runs, and has `findings` of its own."""
    own = sorted(findings, key=lambda finding: not finding.failed)
    reasons = [where + reason for where, result in labelled(runs) for reason in result.reasons]
    worst = max([*runs.verdicts, overall(own)], key=_VERDICTS.index)
    return worst, [finding.reason for finding in own] + reasons


def least_time_of(runs: Scan) -> float:
    return max(one._analysis.least_time for one in runs.results)


def derived(
    history: np.ndarray, runs: Scan, findings: Iterable[Finding] = (), floor: float = 0.0
) -> Derived:
    """`floor` is an error of both parts that the history does not show, such as rounding."""
    least_time = least_time_of(runs)
    estimate = from_history(history, least_time)
    if floor:
        key = runs.results[0]._record.setup.key or ()
        floors = np.array([floor * (1 + 1j)])
        estimate = with_floors(estimate[None], floors, {"": np.arange(1)}, key, least_time)[0]
    return Derived(estimate, *judged(runs, findings), runs)

"""What `jchb.solve` tried, as its result stores it, and its part in the verdict.

It is all in the setup's "solve": `attempts`, the `code` that makes the sampler, a `comparison` in
words, the `reference` values of an unbiased method, and `doubts` that the run itself may not show.
"""

import textwrap
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from jchb.analysis.estimates import worst_part
from jchb.analysis.evidence import Evidence
from jchb.analysis.report import aligned, shape_text
from jchb.samplers.checks import Finding, off_by

Values = Mapping[str, tuple[Any, Any]]  # a mean and an error for each name


class Attempt(NamedTuple):
    """One short run. `seconds` include its compilation; `estimates` are text, by name."""

    method: str
    shape: tuple[int, ...]
    verdict: str  # or "exact", or "" if it did not run
    seconds: float
    estimates: dict[str, str]
    outcome: str  # why it was chosen or not
    reasons: tuple[str, ...] = ()


def attempts_of(setup: Mapping[str, Any]) -> tuple[Attempt, ...]:
    stored = (Attempt(**one) for one in setup.get("solve", {}).get("attempts", ()))
    return tuple(one._replace(shape=tuple(one.shape), reasons=tuple(one.reasons)) for one in stored)


def distance(ours: Values, theirs: Values, rounding: float) -> tuple[float, str]:
    """The largest gap between the values that both have, in errors, and whose it is."""
    worst = 0.0, ""
    for name in ours.keys() & theirs.keys():
        (a, a_error), (b, b_error) = ours[name], theirs[name]
        for part in (np.real, np.imag):
            error = np.hypot(np.hypot(part(a_error), part(b_error)), 100 * rounding * (1 + abs(b)))
            worst = max(worst, (float(np.max(np.nan_to_num(abs(part(a - b)) / error))), name))
    return worst


def findings(evidence: Evidence, intact: bool) -> Iterator[Finding]:
    about = evidence.record.setup.get("solve", {})
    yield from (Finding(*doubt) for doubt in about.get("doubts", ()))
    if not (intact and about.get("reference")):
        return
    source, stored = about["reference"]
    theirs = {name: tuple(np.array(both, float) @ [1, 1j]) for name, both in stored.items()}
    found = {name: evidence.reported[at] for name, at in evidence.analysis.columns().items()}
    ours = {name: (one.mean, one.error) for name, one in found.items()}
    pull, name = distance(ours, theirs, evidence.analysis.rounding)
    reason = f"{name} is {pull:.1f} errors from its value by {source}, which has no bias."
    yield from off_by(pull, reason)


def conclusion(evidence: Evidence, found: list[Finding]) -> list[Finding]:
    about = evidence.record.setup.get("solve", {})
    return [Finding(False, (
        f"No method was sound in the time given, and {about.get('method')} comes closest. More "
        "time or a smaller lattice may help; result.attempts has what each gave."
    ))] * bool(found and about.get("closest"))  # fmt: skip


def lines(evidence: Evidence) -> list[str]:
    setup = evidence.record.setup
    if not (about := setup.get("solve")):
        return []
    rows: list[Any] = []
    for one in attempts_of(setup):
        where = f" on {shape_text(one.shape)}" * (list(one.shape) != setup["model"]["shape"])
        rows.append((one.method + where, one.verdict, f"{one.seconds:.0f} s" * bool(one.verdict)))
    table = aligned(rows) if rows else []
    width = max(map(len, table), default=0)
    tried = [
        f"  {row:{width}}  {textwrap.shorten(one.outcome, max(94 - width, 40), placeholder=' …')}"
        for row, one in zip(table, attempts_of(setup), strict=True)
    ]
    notes = ["tried:", *tried, about["comparison"]]
    for name, size in about["wanted"].items():
        error = evidence.reported.error[evidence.analysis.columns()[name]]
        notes += [f"the error of {name} is still above {size:g}"] * (worst_part(error) > size)
    effort = evidence.record.effort
    options = f"chains={effort.chains}, sweeps={effort.sweeps}, warmup={effort.warmup}"
    options += ", observables=observables" * about["observables"]
    repeat = f"repeat with: jchb.sample(key, {about['code']}, {options})"
    return notes + [repeat] * bool(about["code"])

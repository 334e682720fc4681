"""The part of `jchb.solve` in the verdict and in the printed result; see `setup.Solved`."""

import textwrap
from collections.abc import Iterator

from jchb._types import Shape
from jchb.analysis.confirmation import confirmation_of, distance, restored, values_of
from jchb.analysis.estimates import worst_part
from jchb.analysis.evidence import Evidence
from jchb.analysis.report import aligned, shape_text
from jchb.analysis.setup import Attempt
from jchb.samplers.checks import Finding, off_by


def findings(evidence: Evidence, intact: bool) -> Iterator[Finding]:
    if (about := evidence.setup.solve) is None:
        return
    yield from (Finding(*doubt) for doubt in about.doubts)
    if not (intact and about.reference):
        return
    source, stored = about.reference
    pull, name = distance(values_of(evidence), restored(stored), evidence.analysis.rounding)
    reason = f"{name} is {pull:.1f} errors from its value by {source}, which has no bias."
    yield from off_by(pull, reason)


def conclusion(evidence: Evidence, found: list[Finding]) -> Iterator[Finding]:
    about = evidence.setup.solve
    if found and about and about.closest:
        yield Finding(False, (
            f"No method was sound in the time given, and {about.method} comes closest. More "
            "time or a smaller lattice may help; result.attempts has what each gave."
        ))  # fmt: skip


def _row(attempt: Attempt, shape: Shape) -> tuple[str, ...]:
    where = "" if attempt.shape == shape else f" on {shape_text(attempt.shape)}"
    seconds = f"{attempt.seconds:.0f} s" if attempt.verdict else ""
    return attempt.method + where, attempt.verdict, seconds


def lines(evidence: Evidence, sound: bool) -> list[str]:
    """`sound` is whether the verdict is "ok"."""
    if (about := evidence.setup.solve) is None:
        return []
    rows = [_row(attempt, evidence.setup.model.shape) for attempt in about.attempts]
    table = aligned(rows) if rows else []
    width = max(map(len, table), default=0)
    tried = [
        f"  {row:{width}}  {textwrap.shorten(one.outcome, max(94 - width, 40), placeholder=' …')}"
        for row, one in zip(table, about.attempts, strict=True)
    ]
    notes = ["tried:", *tried, *about.comparison.splitlines()]
    if found := confirmation_of(evidence):
        notes.append(found.line(sound))
    for name, size in about.wanted.items():
        if worst_part(evidence.reported.error[evidence.analysis.columns()[name]]) > size:
            notes.append(f"the error of {name} is still above {size:g}")
    if about.code:
        effort = evidence.record.effort
        options = f"chains={effort.chains}, sweeps={effort.sweeps}, warmup={effort.warmup}"
        if about.observables:
            options += ", observables=observables"
        key = "key"
        if about.key is not None:
            key = f"jax.random.wrap_key_data(jax.numpy.uint32({evidence.setup.key}))"
        notes.append(f"repeat with: jchb.sample({key}, {about.code}, {options})")
    return notes

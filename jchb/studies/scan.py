"""`jchb.scan`: independent runs at many couplings, side by side."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from jax import Array

from jchb._random import chain_words, key_words
from jchb.analysis import report
from jchb.analysis.effort import WARMUP, checked_effort
from jchb.analysis.estimates import Estimate
from jchb.analysis.result import Result
from jchb.run import engine
from jchb.run.devices import Fleet
from jchb.run.meter import meters_for
from jchb.run.observables import Observable
from jchb.run.storage import PathLike
from jchb.samplers.base import Sampler, checked_sampler


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Scan:
    """A `Result` for each value. `scan["O1"]` is an `Estimate` with an entry for each."""

    values: np.ndarray
    results: tuple[Result, ...]

    @property
    def verdicts(self) -> list[str]:
        return [result.verdict for result in self.results]

    @property
    def interrupted(self) -> bool:
        return any(result.interrupted for result in self.results)

    def __getitem__(self, name: str) -> Estimate:
        fields = (dataclasses.astuple(result[name]) for result in self.results)
        *summaries, histories = zip(*fields, strict=True)
        return Estimate(*map(np.stack, summaries), np.stack(histories, axis=2))  # type: ignore[call-arg]

    def __repr__(self) -> str:
        names = [name for name, one in self.results[0].items() if np.ndim(one.mean) == 0][:2]
        cut = [f"interrupted after {self.results[0].sweeps:,} sweeps"] * self.interrupted
        rows = [
            (report.short_complex(complex(value)), *(str(result[n]) for n in names), result.verdict)
            for value, result in zip(self.values, self.results, strict=True)
        ]
        return "\n".join(report.aligned([("value", *names, "verdict"), *rows]) + cut)


def scan(
    key: Array,
    make_sampler: Callable[[Any], Sampler],
    values: Any,
    *,
    chains: int = 20,
    sweeps: int = 10_000,
    warmup: int = WARMUP,
    observables: Mapping[str, Observable] | None = None,
    checkpoint: PathLike | None = None,
    checkpoint_seconds: float = 30.0,
    devices: Sequence[Any] | None = None,
    progress: bool | None = None,
) -> Scan:
    """Run `make_sampler(value)` for every value, independently. The options are those of `sample`.

    Samplers that differ only in their couplings share one compilation. All values advance together,
    so after Ctrl-C each has the same number of sweeps.
    """
    effort, words, values = (
        checked_effort(chains, sweeps, warmup),
        key_words(key),
        np.asarray(values),
    )
    if values.ndim != 1 or not len(values) or values.dtype.kind not in "iufc":
        raise ValueError("values must be a list of one or more numbers")
    samplers = []
    for value in values.tolist():
        samplers.append(checked_sampler(make_sampler(value)))
        engine.require_room(samplers[-1].model, effort, Fleet(len(values) * effort.chains, devices))
    records = engine.run(
        samplers,
        list(chain_words(words, np.arange(len(values), dtype=np.uint32))),
        effort,
        lambda samplers: meters_for(samplers, observables),
        values=values,
        checkpoint=checkpoint,
        checkpoint_seconds=checkpoint_seconds,
        devices=devices,
        progress=progress,
    )
    return Scan(values, tuple(map(Result, records)))

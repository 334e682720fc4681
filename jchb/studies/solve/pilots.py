"""Short runs against the clock, and what one foretells of a long run."""

import dataclasses
import functools
import math
import time
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jchb._random import threefry
from jchb.analysis import verdict
from jchb.analysis.attempts import Attempt, Values
from jchb.analysis.effort import WARMUP, Effort
from jchb.analysis.estimates import worst_part
from jchb.analysis.evidence import Evidence
from jchb.analysis.record import Record
from jchb.analysis.result import Result
from jchb.models.base import Model
from jchb.run import engine
from jchb.samplers.checks import Finding
from jchb.studies.solve.methods import Method

MOST_SWEEPS = 2**31
_STREAM = 0x5017  # runs number their chains in stream 0, so no pilot has a run's random numbers
_MARGIN = 1.4  # in sweeps: a pilot's errors are themselves uncertain
_FEWEST = 1000  # sweeps, if they are cheap: the verdict on fewer sees little
_PHASE = 14.0  # how many of its errors the average phase should be


@np.errstate(all="ignore")
def only_too_short(result: Result) -> bool:
    """Whether a run is doubted, but for nothing that more sweeps would not cure."""
    return set(result._findings) == set(verdict.of_length(Evidence(result._record))) != set()


class Plan(NamedTuple):
    """A long run. Plans sort from the best to the worst."""

    grade: int  # 0 sound, 1 a little too short, 2 doubted, 3 far too short, 4 failed
    error: float  # in units of the wanted one, and at least 1; or else a typical one
    seconds: float
    sweeps: int
    warmup: int
    cut: bool  # whether it ends early, before a bias would show


@dataclasses.dataclass(frozen=True, eq=False)
class Pilot:
    method: Method
    sampler: Any
    code: str
    record: Record
    speed: float  # sweeps a second
    seconds: float  # of all its runs, with set-up
    compiling: float  # the seconds of that from a finished sampler to its first sweep
    disputes: tuple[Finding, ...] = ()  # from comparisons

    @functools.cached_property
    def result(self) -> Result:
        return Result(self.record)

    @functools.cached_property
    @np.errstate(all="ignore")
    def evidence(self) -> Evidence:
        return Evidence(self.record)

    @functools.cached_property
    def doubts(self) -> list[Finding]:
        """Those that a longer run would not cure."""
        with np.errstate(all="ignore"):
            curable = list(verdict.of_length(self.evidence))
        return [*self.disputes, *(f for f in self.result._findings if f not in curable)]

    @property
    def values(self) -> Values:
        residuals = self.evidence.residuals
        return {n: (one.mean, one.error) for n, one in self.result.items() if n not in residuals}

    def error(self, wanted: Mapping[str, float]) -> float:
        """The worst in units of the wanted ones; with none, the geometric mean."""
        each = {n: worst_part(e) for n, (_, e) in self.values.items()}
        if wanted:
            found = np.max([each[name] / size for name, size in wanted.items()])
        else:
            found = np.exp(np.mean(np.log(np.maximum(list(each.values()), 1e-30))))
        return float(found) if np.isfinite(found) else math.inf

    def least_sweeps(self) -> float:
        """For the verdict to trust the error bars."""
        with np.errstate(all="ignore"):
            found = 1.5 * max(verdict.sweeps_needed(self.evidence)[0], 60)
            if any(verdict.mixing(self.evidence)):
                found = max(found, 3 * self.result.sweeps)
        if (phase := self.evidence.phase) is None:
            return found
        size, noise = abs(phase.mean), abs(phase.error)
        if not size > 3 * noise:  # then all that is known is that it is smaller
            return max(found, 400 * self.result.sweeps)
        return max(found, self.result.sweeps * (_PHASE * noise / size) ** 2 / 2 * _MARGIN)

    def _trusted(self, sweeps: float) -> bool:
        """Whether a bias that the verdict can estimate stays below the errors of so long a run."""
        evidence = self.evidence
        evidence.shrinkage = max(_MARGIN * sweeps / self.result.sweeps, 1) ** 0.5
        with np.errstate(all="ignore"):
            found = [f for one in evidence.examiners for f in one.findings(evidence, True)]
        evidence.shrinkage = 1.0
        return not found

    def plan(self, seconds: float, wanted: Mapping[str, float]) -> Plan:
        error, own, least = self.error(wanted), self.result.sweeps, self.least_sweeps()
        room, tau = max(seconds * self.speed, 40), verdict.sweeps_needed(self.evidence)[1]
        needed = max(own * error**2 * _MARGIN, least, own, min(_FEWEST, room / 8))
        sweeps = min(room, needed if wanted else room, MOST_SWEEPS)
        warmup = min(max(WARMUP, 20 * tau, sweeps / 50), room / 4)
        sweeps, cut = min(sweeps, room - warmup), False
        while not self.doubts and sweeps > max(least, own) and not self._trusted(sweeps):
            sweeps, cut = max(sweeps / 1.5, least, own), True
        short = least / (room - warmup)
        grade = max((4 if f.failed else 2 for f in self.doubts), default=0)
        grade = max(
            grade, 3 if short > 4 else int(short > 1), 2 * (cut and not self._trusted(sweeps))
        )
        error *= (own / sweeps) ** 0.5
        error = short if grade in (1, 3) else max(error, 1) if wanted else error
        return Plan(
            grade, error, (sweeps + warmup) / self.speed, math.ceil(sweeps), math.ceil(warmup), cut
        )

    def attempt(self, outcome: str) -> Attempt:
        scalars = [name for name in self.values if not np.ndim(self.result[name].mean)]
        return Attempt(
            self.method.name,
            self.sampler.model.shape,
            self.result.verdict,
            round(self.seconds, 2),
            {name: str(self.result[name]) for name in scalars},
            outcome,
            (*(f.reason for f in self.disputes), *self.result.reasons),
        )


@dataclasses.dataclass
class Bench:
    """What all the runs of one call share."""

    key: Array
    words: Array
    chains: int
    devices: Any
    tick: Callable[[int], object]  # for the progress bar
    runs: int = 0

    def run(
        self, sampler: Any, words: Any, effort: Effort, observables: Any, **options: Any
    ) -> Record:

        common = {"devices": self.devices, "progress": self.tick}
        return engine.run([sampler], [words], effort, observables, **common, **options)[0]

    def _timed(
        self, sampler: Any, observables: Any, warmup: int, seconds: float
    ) -> tuple[Record, float]:
        self.runs += 1
        words = np.stack(threefry(self.words, _STREAM, self.runs))
        effort = Effort(self.chains, MOST_SWEEPS, warmup, "mixed")
        steering = engine.Steering(seconds, quiet=True)
        record = self.run(sampler, words, effort, observables, steering=steering)
        if record.interrupted:
            raise KeyboardInterrupt
        return record, (warmup + record.tally.sweeps) / record.seconds["sampling"]

    def pilot(
        self, method: Method, model: Model, observables: Any, seconds: float, most: float = 0
    ) -> Pilot:
        """One that was slow to set up runs longer, for up to `most` seconds."""
        began = time.perf_counter()
        sampler, code = method.sampler(self.key, model, observables)
        record, speed = self._timed(sampler, observables, 0, seconds / 8)
        spent = time.perf_counter() - began
        first = Pilot(method, sampler, code, record, speed, spent, record.seconds["setup"])
        return self.longer(first, observables, max(seconds * 7 / 8, min(first.seconds / 8, most)))

    def longer(self, pilot: Pilot, observables: Any, seconds: float) -> Pilot:
        """Another run, from the start."""
        began, room = time.perf_counter(), pilot.speed * seconds
        warmup = math.ceil(min(room / 3, max(WARMUP, room / 10)))
        record, speed = self._timed(pilot.sampler, observables, warmup, seconds)
        spent = pilot.seconds + time.perf_counter() - began
        return dataclasses.replace(pilot, record=record, speed=speed, seconds=spent)

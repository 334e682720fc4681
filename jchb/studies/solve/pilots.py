"""Short runs against the clock, and what one foretells of a long run."""

import dataclasses
import functools
import math
import time
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
from jax import Array

from jchb import _budget
from jchb._random import words_on_host
from jchb._types import AnyArray
from jchb.actions.sites import SiteModel
from jchb.analysis import attempts, confirmation, phases, verdict
from jchb.analysis.confirmation import Spreads, Values
from jchb.analysis.effort import WARMUP, Effort
from jchb.analysis.estimates import worst_part
from jchb.analysis.evidence import Evidence
from jchb.analysis.record import Record
from jchb.analysis.result import Result
from jchb.analysis.setup import Attempt
from jchb.run import engine
from jchb.run.devices import Devices
from jchb.run.observables import Observables
from jchb.run.storage import PathLike
from jchb.samplers.adopted import checked_sampler
from jchb.samplers.base import FullSampler
from jchb.samplers.checks import Finding
from jchb.studies.methods import Method, Trials

MOST_SWEEPS = 2**31
_STREAM = 0x5017  # runs number their chains in stream 0, so no pilot has a run's random numbers
_MARGIN = 1.4  # in sweeps: a pilot's errors are themselves uncertain
_FEWEST = 1000  # sweeps, if they are cheap: the verdict on fewer sees little
_PHASE = 14.0  # how many of its errors the average phase should be
# The average phase of single chains, from which passing between phases is worth a try: at least the
# first, and well above its noise, which is some units over the root of the sweeps; or the last.
_LEAST_OWN_PHASE = 0.1
_PHASE_NOISE = 5.0
_CLEAR_PHASE = 0.7
_AIM = 0.55 * confirmation.RESOLUTION  # for each of two runs that are compared
_RESOLVED = 0.7 * confirmation.RESOLUTION
_WARMING = 1.3  # the time of a pilot, over that of its measured sweeps
_FIRST_SWEEPS = 30  # a method is not worth compiling if there is no time for so many
_WARM = 250  # sweeps; a pilot with so many has had half the usual warm-up
_APART = 1.2  # an R̂ that no short pilot of chains that mix would have


@np.errstate(all="ignore")
def only_too_short(result: Result) -> bool:
    """Whether a run is doubted, but for nothing that more sweeps would not cure."""
    evidence = Evidence(result._record)
    found = set(result._findings) - set(attempts.conclusion(evidence, list(result._findings)))
    return bool(found) and found == set(verdict.of_length(evidence))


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
    sampler: FullSampler
    code: str
    record: Record
    speed: float  # sweeps a second
    seconds: float  # of all its runs, with set-up
    compiling: float  # the seconds of that before its first sweep
    overhead: float = 0.0  # the seconds that a further run takes beside its sweeps
    disputes: tuple[Finding, ...] = ()  # from comparisons
    true_spreads: Spreads | None = None  # from a method without bias, if this one may have one

    @functools.cached_property
    def result(self) -> Result:
        return Result(self.record)

    @functools.cached_property
    @np.errstate(all="ignore")
    def evidence(self) -> Evidence:
        return Evidence(self.record)

    @functools.cached_property
    @np.errstate(all="ignore")
    def _not_warm(self) -> list[Finding]:
        """What a warm-up would cure, if its sweeps were so slow that it had no time for one."""
        effort = self.record.effort
        is_raw = effort.warmup < WARMUP / 2 and self.result.sweeps < _WARM
        return list(verdict.of_warming(self.evidence)) if is_raw else []

    @functools.cached_property
    def own_doubts(self) -> list[Finding]:
        """Those of its verdict that a longer run would not cure."""
        with np.errstate(all="ignore"):
            curable = [*verdict.of_length(self.evidence), *self._not_warm]
        return [one for one in self.result._findings if one not in curable]

    @property
    def doubts(self) -> list[Finding]:
        return [*self.disputes, *self.own_doubts]

    @property
    def is_sound(self) -> bool:
        return self.result.verdict == "ok" and not self.disputes

    @functools.cached_property
    @np.errstate(all="ignore")
    def has_phase(self) -> bool:
        """Whether its weights would allow an answer, if its chains mixed."""
        phase = self.evidence.phase
        least = max(_LEAST_OWN_PHASE, _PHASE_NOISE / math.sqrt(self.evidence.sweeps))
        if phase is None or abs(phase.mean) > _PHASE * abs(phase.error):
            return True
        return bool(abs(phase.chain_means).mean() >= min(least, _CLEAR_PHASE))

    @functools.cached_property
    @np.errstate(all="ignore")
    def stuck(self) -> bool:
        """Whether its chains keep to their phases, while its weights would allow an answer."""
        evidence = self.evidence
        if not self.has_phase:
            return False
        apart = evidence.sweeps >= WARMUP and verdict.worst_rhat(evidence)[0] > _APART
        return apart or any(phases.findings(evidence))

    @property
    @np.errstate(all="ignore")
    def tau(self) -> float:
        """The longest autocorrelation time."""
        return verdict.sweeps_needed(self.evidence)[1]

    @functools.cached_property
    def values(self) -> Values:
        return confirmation.values_of(self.evidence)

    @functools.cached_property
    def spreads(self) -> Spreads:
        """A complex sampler's own are inflated by its tails."""
        return self.true_spreads or confirmation.spreads_of(self.evidence)

    def beside(self, other: "Pilot | None") -> "Pilot":
        """With its precision judged on the scales of a sound run without bias, if there is one."""
        if other is None or self.method.unbiased:
            return self
        return dataclasses.replace(self, true_spreads=other.spreads)

    @functools.cached_property
    def precision(self) -> float:
        """Its largest error, as a fraction of the observable's scale."""
        return confirmation.resolution(self.spreads, self.values)

    def seconds_to_be_sound(self) -> float:
        """Of a new run; 0 if this one is."""
        return 0 if self.result.verdict == "ok" else _WARMING * self.least_sweeps() / self.speed

    def sweeps_to_resolve(self) -> float:
        """For its errors to be small enough for a confirmation."""
        return self.result.sweeps * (self.precision / _AIM) ** 2

    def seconds_to_resolve(self) -> float:
        """Of a new run that is sound and as precise as that; 0 if this one is."""
        sweeps = self.sweeps_to_resolve() if self.precision > _RESOLVED else 0
        return max(self.seconds_to_be_sound(), _WARMING * sweeps / self.speed)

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
        if self._not_warm:
            found = max(found, _WARM)
        if (phase := self.evidence.phase) is None:
            return found
        size = abs(phase.mean)
        noise = abs(phase.error)
        if not size > 3 * noise:  # then all that is known is that it is smaller
            return max(found, 400 * self.result.sweeps)
        return max(found, self.result.sweeps * (_PHASE * noise / size) ** 2 / 2 * _MARGIN)

    def _trusted(self, sweeps: float) -> bool:
        """Whether a bias that the verdict can estimate stays below the errors of so long a run."""
        evidence = self.evidence
        evidence.shrinkage = max(_MARGIN * sweeps / self.result.sweeps, 1) ** 0.5
        with np.errstate(all="ignore"):
            found = [f for one in evidence.method_checks for f in one.findings(evidence, True)]
        evidence.shrinkage = 1.0
        return not found

    def plan(self, seconds: float, wanted: Mapping[str, float]) -> Plan:
        error = self.error(wanted)
        own = self.result.sweeps
        least = self.least_sweeps()
        room = max(seconds * self.speed, 40)
        tau = verdict.sweeps_needed(self.evidence)[1]
        needed = max(own * error**2 * _MARGIN, least, own, min(_FEWEST, room / 8))
        sweeps = min(room, needed if wanted else room, MOST_SWEEPS)
        warmup = min(max(WARMUP, 20 * tau, sweeps / 50), room / 4)
        sweeps = min(sweeps, room - warmup)
        cut = False
        while not self.doubts and sweeps > max(least, own) and not self._trusted(sweeps):
            sweeps = max(sweeps / 1.5, least, own)
            cut = True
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
            self.record.setup.model.shape,
            self.result.verdict,
            round(self.seconds, 2),
            {name: str(self.result[name]) for name in scalars},
            outcome,
            (*(f.reason for f in self.disputes), *self.result.reasons),
        )


class Saving(NamedTuple):
    """Where a run is saved, if anywhere, and how often."""

    path: PathLike | None = None
    seconds: float = 30.0


@dataclasses.dataclass
class Bench:
    """What all the runs of one call share."""

    key: Array
    words: Array
    chains: int
    devices: Devices
    tick: Callable[[int], object]  # for the progress bar
    runs: int = 0

    def run(
        self,
        sampler: FullSampler,
        words: AnyArray,
        effort: Effort,
        observables: Observables | None,
        steering: engine.Steering,
        saving: Saving = Saving(),  # noqa: B008
    ) -> Record:
        (record,) = engine.run(
            [sampler],
            [words],
            effort,
            observables,
            checkpoint=saving.path,
            checkpoint_seconds=saving.seconds,
            devices=self.devices,
            progress=self.tick,
            steering=steering,
        )
        return record

    def _timed(
        self, sampler: FullSampler, observables: Observables | None, warmup: int, seconds: float
    ) -> tuple[Record, float]:
        self.runs += 1
        words = words_on_host(self.words, _STREAM, np.array([self.runs]))[0]
        effort = Effort(self.chains, MOST_SWEEPS, warmup, "mixed")
        steering = engine.Steering(seconds, quiet=True)
        record = self.run(sampler, words, effort, observables, steering)
        if record.interrupted:
            raise KeyboardInterrupt
        return record, (warmup + record.tally.sweeps) / record.seconds["sampling"]

    def pilot(
        self,
        method: Method,
        model: SiteModel,
        observables: Observables | None,
        seconds: float,
        most: float = 0,
        trials: Trials | None = None,
    ) -> Pilot:
        """One that was slow to set up runs longer, for up to `most` seconds."""
        began = time.perf_counter()
        made, code = method.sampler(self.key, model, observables)
        _budget.afford(_FIRST_SWEEPS * method.sweep_seconds(made, trials or {}), "its first sweeps")
        sampler = checked_sampler(made)
        record, speed = self._timed(sampler, observables, 0, seconds / 8)
        spent = time.perf_counter() - began
        first = Pilot(
            method, sampler, code, record, speed, spent, spent - record.seconds["sampling"]
        )
        return self.longer(first, observables, max(seconds * 7 / 8, min(first.seconds / 8, most)))

    def longer(self, pilot: Pilot, observables: Observables | None, seconds: float) -> Pilot:
        """Another run, from the start; or the same pilot, if there is no time for more sweeps."""
        began = time.perf_counter()
        room = pilot.speed * seconds
        if room < 1.5 * pilot.result.sweeps:
            return pilot
        warmup = math.ceil(min(room / 3, max(WARMUP, room / 10)))
        try:
            with _budget.set_up_by(math.inf):
                record, speed = self._timed(pilot.sampler, observables, warmup, seconds)
        except _budget.OutOfTime:
            return pilot
        spent = pilot.seconds + time.perf_counter() - began
        overhead = time.perf_counter() - began - record.seconds["sampling"]
        return dataclasses.replace(
            pilot, record=record, speed=speed, seconds=spent, overhead=overhead, disputes=()
        )

    def resolving(self, pilot: Pilot, observables: Observables | None, most: float) -> Pilot:
        """Long enough to confirm another, or failing that to be sound, if `most` seconds allow."""
        for _ in range(3):
            wishes = pilot.seconds_to_resolve(), pilot.seconds_to_be_sound()
            seconds = next((one for one in wishes if one <= most), 0)
            if pilot.own_doubts or not seconds:
                break
            seconds = min(max(seconds, 2 * pilot.record.seconds["sampling"]), most)
            pilot = self.longer(pilot, observables, seconds)
            most -= seconds
        return pilot

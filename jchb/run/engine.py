"""The one engine: a loop on the host over jitted chunks of sweeps, for one run or many in step."""

import contextlib
import dataclasses
import math
import signal
import time
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

import jax
import numpy as np

from jchb import _budget, _collector
from jchb._arrays import complex_dtype, is_traced, standard, without_mesh
from jchb._inputs import as_count, as_positive
from jchb._progress import shown
from jchb._text import warn
from jchb._types import AnyArray
from jchb.analysis.effort import Effort
from jchb.analysis.layout import Layout
from jchb.analysis.record import Record
from jchb.analysis.setup import SamplesSetup, Solved
from jchb.analysis.tally import empty_tally
from jchb.run import signals, starts
from jchb.run.batches import Job, batched
from jchb.run.census import census_for, describe_wells
from jchb.run.checkpoints import Checkpoint, resumed
from jchb.run.describing import completed, describe, with_findings
from jchb.run.devices import Devices, Fleet
from jchb.run.meter import Further, Meter, Slopes, meters_for
from jchb.run.observables import Observables
from jchb.run.sizing import require_room, size_of_model
from jchb.run.storage import PathLike
from jchb.samplers.base import FullSampler

_UNCHECKED = (False, "The run was stopped in a long sweep, before its observables were checked.")
# A chunk takes this long, so that Ctrl-C is prompt. But each gets fresh work arrays, which on a
# large lattice cost two sweeps; so it has some sweeps at least, unless those take too long.
_CHUNK_SECONDS = 0.25
_LEAST_SWEEPS = 32
_LONGEST_SECONDS = 4.0
_GROWTH = 16  # of the length from one chunk to the next

Progress = bool | Callable[[int], object] | None


class Steering(NamedTuple):
    """For a study that runs against the clock, on one host."""

    seconds: float = math.inf  # of sampling; then the run ends as if it had been asked for no more
    earlier: Record | None = None  # to go on from
    solve: Solved | None = None  # for the setup; the run need not match it to resume
    quiet: bool = False  # the study tells of an interrupt itself


def _next_length(seconds_per_sweep: float) -> int:
    rate = 1 / max(seconds_per_sweep, 1e-9)
    return int(max(_CHUNK_SECONDS * rate, min(_LONGEST_SECONDS * rate, _LEAST_SWEEPS), 1))


def _continuing(samplers: list[FullSampler], stored: list[Record]) -> list[FullSampler]:
    """Those for the runs of a checkpoint: a default may have changed since."""
    if not stored:
        return samplers
    setups = (record.setup for record in stored)
    each = zip(samplers, setups, strict=True)
    return jax.device_get([one.continuing(setup.sampler, setup.traits) for one, setup in each])


def _jobs(
    samplers: list[FullSampler],
    meters: list[Meter],
    keys: Sequence[AnyArray],
    effort: Effort,
    every: int,
    checkpoint: Checkpoint,
    solve: Solved | None,
    samples: SamplesSetup | None,
) -> list[Job]:
    jobs: list[Job] = []
    start = starts.described(effort, checkpoint.stored[0] if checkpoint.stored else None)
    layouts: dict[Hashable, Layout] = {}
    for number, (sampler, meter, words) in enumerate(zip(samplers, meters, keys, strict=True)):
        stored = checkpoint.stored[number] if checkpoint.stored else None
        fits = stored and stored.setup.model.space == sampler.model.space
        wells = (stored.setup.wells if stored and fits else None) or describe_wells(sampler)
        meter = dataclasses.replace(meter, census=census_for(wells) if wells else None)
        meter = meter.continuing(stored) if stored else meter
        leaves, structure = jax.tree.flatten((sampler, meter))
        kind = (structure, *map(np.shape, leaves))
        if (layout := layouts.get(kind)) is None:
            layout = layouts[kind] = meter.layout(sampler)
            work = sampler.aids.work_bytes
            require_room(
                size_of_model(sampler.model), effort, checkpoint.fleet, layout.size, every, work
            )
        if stored and stored.layout != layout:
            meter = meter.within(stored.layout, layout)
            layout = meter.layout(sampler)
        setup = dataclasses.replace(
            describe(sampler, meter, layout, effort),
            key=np.asarray(words).tolist(),
            keep_every=every,
            start=start,
            wells=wells,
            solve=solve,
            samples=samples,
        )
        if stored:
            record = resumed(checkpoint.path, stored, setup)
        else:
            nothing = np.zeros((effort.chains, 0, *sampler.model.packed_shape), complex_dtype())
            tally = empty_tally(effort.chains, layout)
            kept = np.zeros((effort.chains, 0, layout.sample), complex_dtype()) if samples else None
            record = Record(setup, tally, nothing, nothing if every else None, samples=kept)
        jobs.append(Job(sampler, meter, record))
    return jobs


class _Runs:
    """Batches that advance together, so that all have made the same sweeps at every save."""

    def __init__(self, jobs: list[Job], effort: Effort, every: int, devices: Devices) -> None:
        self.jobs = jobs
        self.effort = effort
        self.every = every
        self.batches = batched(jobs, effort, devices)
        self.done = jobs[0].record.warmed + jobs[0].record.tally.sweeps
        self.sampling = len(jobs) * jobs[0].record.seconds.get("sampling", 0.0)
        self.received: list[int] = []  # the signals after which a long chunk is given up

    @property
    def left(self) -> int:
        return max(self.effort.warmup + self.effort.sweeps - self.done, 0)

    @property
    def measured(self) -> int:
        return self.done - self.effort.warmup

    def end_early(self) -> None:
        """As if no more had been asked for."""
        if self.measured < 2:
            raise _budget.OutOfTime("no time for its first sweeps")
        self.effort = dataclasses.replace(self.effort, sweeps=self.measured)

    def advance(self, most: int) -> int:
        """Run about `most` sweeps, but not past the warm-up's end or a kept configuration.

        Returns their number, which is 0 if they were given up, after a signal or for the time.
        """
        measured = self.measured
        batches = [batch for _, batch in self.batches]
        stride = max(batch.stride for batch in batches)
        most = max(most // stride, 1) * stride
        count = min(most, self.left if measured >= 0 else -measured, *(b.capacity for b in batches))
        keeping = self.every and measured >= 0
        count = min(count, self.every - measured % self.every) if keeping else count
        keep = bool(keeping) and (measured + count) % self.every == 0
        launched = [batch.launch(self.done, count) for batch in batches]
        for batch in batches:
            batch.add_up()
        if not signals.awaited(launched, self.received, max(_budget.patience(), _CHUNK_SECONDS)):
            return 0
        for batch, results in zip(batches, launched, strict=True):
            batch.finish(results, count if measured >= 0 else 0, keep)
        self.done += count
        if not self.left:
            for batch in batches:
                batch.add_up()
        return count

    def records(self, setup: float) -> list[Record]:
        """Each has an equal share of the time."""
        seconds = {"setup": setup / len(self.jobs), "sampling": self.sampling / len(self.jobs)}
        warmed = min(self.done, self.effort.warmup)
        found: dict[int, Record] = {}
        for numbers, batch in self.batches:
            found.update(zip(numbers, batch.records(self.left > 0, warmed), strict=True))
        return [
            with_findings(dataclasses.replace(found[number], seconds=dict(seconds)), job.sampler)
            for number, job in enumerate(self.jobs)
        ]


def _sweep_on(
    runs: _Runs,
    fleet: Fleet,
    received: list[int],
    seconds: float,
    interval: float,
    save: Callable[[], None],
    advance: Callable[[int], object],
) -> bool:
    """Chunk after chunk, until the runs are done, their `seconds` are up or a signal is `received`.

    Returns whether the last chunk was given up.
    """
    length = 1
    stop = False
    saved = started = time.perf_counter()
    while runs.left and not stop:
        tick = time.perf_counter()
        if not (count := runs.advance(length)):
            if not received:
                runs.end_early()
            return True
        now = time.perf_counter()
        runs.sampling += now - tick
        advance(count)
        taken, waited, signalled = fleet.agree(now - tick, now - saved, bool(received))
        stop = bool(signalled)
        spare = (seconds - (now - started)) * count / max(taken, 1e-9)  # in sweeps
        length = int(max(min(_next_length(taken / count), _GROWTH * length, spare), 1))
        if (spare < 1 and runs.measured >= 2) or (runs.left and taken / count > _budget.patience()):
            runs.end_early()
        if waited >= interval and runs.left and not stop:
            save()
            saved = time.perf_counter()
    return False


def _started(samplers: list[FullSampler], effort: Effort) -> Effort:
    """With any fields of the user's checked against every sampler, and packed."""
    if effort.fields is None:
        return effort
    for sampler in samplers:
        fields = starts.checked_fields(effort, sampler.model)
        sampler.require_startable()
    return dataclasses.replace(effort, fields=fields)


def _concluded(records: list[Record], jobs: list[Job], given_up: bool) -> list[Record]:
    if not records[0].tally.sweeps:
        raise KeyboardInterrupt("interrupted during the warm-up, before any measurement")
    if given_up:  # the devices are still busy
        return [dataclasses.replace(one, findings=(*one.findings, _UNCHECKED)) for one in records]
    with _budget.lifted():  # or the sweeps would be lost
        return [completed(r, job.sampler, job.meter) for r, job in zip(records, jobs, strict=True)]


@standard()
@without_mesh()
def run(
    samplers: list[FullSampler],
    keys: Sequence[AnyArray],
    effort: Effort,
    observables: Observables | None = None,
    *,
    slopes: Slopes | None = None,
    further: Further = Further(),  # noqa: B008
    values: np.ndarray | None = None,
    keep_every: int | None = None,
    checkpoint: PathLike | None = None,
    checkpoint_seconds: float = 30.0,
    devices: Devices = None,
    progress: Progress = None,
    steering: Steering = Steering(),  # noqa: B008
) -> list[Record]:
    """A record for each sampler, run with the words of its own key. `values` are those of a scan.

    `progress` is as for `sample`, or a function that is told of the sweeps as they are made.
    """
    began = time.perf_counter()
    if is_traced((keys, samplers)):
        raise TypeError("this runs on the host: under jit, vmap or grad use jchb.expectation")
    samplers = jax.device_get(samplers)  # from wherever the caller's mesh put them
    every = 0 if keep_every is None else as_count(keep_every, "keep_every")
    interval = as_positive(checkpoint_seconds, "checkpoint_seconds")
    devices = None if devices is None else list(devices)
    fleet = Fleet(len(samplers) * effort.chains, devices)
    require_room(size_of_model(samplers[0].model), effort, fleet, 1, every)
    effort = _started(samplers, effort)
    with contextlib.ExitStack() as stack:
        with signals.preemptible(), _collector.paused():
            file = stack.enter_context(Checkpoint(checkpoint, values, fleet))
            file.stored = [steering.earlier] if steering.earlier else file.stored
            samplers = _continuing(samplers, file.stored)
            meters = jax.device_get(meters_for(samplers, observables, slopes, further))
            jobs = _jobs(
                samplers, meters, keys, effort, every, file, steering.solve, further.samples
            )
            if (held := jobs[0].record.tally.sweeps) > effort.sweeps:
                warn(f"{file.path} already holds {held} sweeps; all are used")
            runs = _Runs(jobs, effort, every, devices)
        preparing = time.perf_counter() - began
        saving = bool(file.path and runs.left)

        def save(records: list[Record] | None = None, must: bool = False) -> None:
            if saving:
                file.save(records or runs.records(preparing), must)

        deferring = stack.enter_context(contextlib.ExitStack())
        received = deferring.enter_context(signals.deferred())
        if fleet.hosts == 1:  # several must all stop at the same sweep
            runs.received = received
        save(must=True)
        advance = stack.enter_context(shown(progress, runs.done, runs.done + runs.left))
        given_up = _sweep_on(runs, fleet, received, steering.seconds, interval, save, advance)
        raw = runs.records(preparing)
        save(raw)  # before the slow part of the analysis, which must not lose the run
        if signal.SIGTERM in received:
            deferring.close()
        records = _concluded(raw, jobs, given_up)
        if [(r.setup, r.truncation) for r in raw] != [(r.setup, r.truncation) for r in records]:
            save(records)
        if fleet.agree(bool(received))[0]:  # also after the last sweep: a loop of runs must end
            records = [dataclasses.replace(one, interrupted=True) for one in records]
    if records[0].interrupted and not steering.quiet:
        warn(f"interrupted after {records[0].tally.sweeps} of {effort.sweeps} sweeps")
    return records

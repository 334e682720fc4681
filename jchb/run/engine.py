"""The one engine: a loop on the host over jitted chunks of sweeps, for one run or many in step."""

import contextlib
import dataclasses
import math
import signal
import time
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jchb._arrays import complex_dtype, is_traced, standard, without_mesh
from jchb._inputs import as_count, as_positive
from jchb._progress import shown
from jchb._text import warn
from jchb.analysis.effort import Effort
from jchb.analysis.record import Record
from jchb.analysis.tally import empty_tally
from jchb.run import signals, starts
from jchb.run.batches import Job, batched
from jchb.run.census import census_for, describe_wells
from jchb.run.checkpoints import Checkpoint, resumed
from jchb.run.describing import completed, describe, with_findings
from jchb.run.devices import Fleet
from jchb.run.meter import Meter, Slopes, meters_for
from jchb.run.sizing import require_room
from jchb.samplers.base import Sampler, declared

_UNCHECKED = (
    False,
    "The run was stopped in a long sweep, before its observables were checked.",
)


class Steering(NamedTuple):
    """For a study that runs against the clock, on one host."""

    seconds: float = math.inf  # of sampling; then the run ends as if it had been asked for no more
    earlier: Record | None = None  # to go on from
    setup: Mapping[str, Any] = {}  # further entries, which the run need not match to resume
    quiet: bool = False  # the study tells of an interrupt itself


def _next_length(seconds_per_sweep: float) -> int:
    """A quarter of a second, so that Ctrl-C is prompt, but 32 sweeps if those take under 4 s.

    Each chunk gets fresh work arrays, and on a large lattice that costs as much as two sweeps.
    """
    rate = 1 / max(seconds_per_sweep, 1e-9)
    return int(max(0.25 * rate, min(4 * rate, 32), 1))


def _jobs(
    samplers: list[Sampler],
    meters: list[Meter],
    keys: Sequence[Any],
    effort: Effort,
    every: int,
    checkpoint: Checkpoint,
    further: Mapping[str, Any],
) -> list[Job]:
    jobs: list[Job] = []
    start = starts.described(effort, checkpoint.stored[0] if checkpoint.stored else None)
    layouts: dict[Any, Any] = {}
    for number, (sampler, meter, words) in enumerate(zip(samplers, meters, keys, strict=True)):
        stored = checkpoint.stored[number] if checkpoint.stored else None
        if stored and declared(sampler, "continuing"):  # a default may have changed since
            sampler = jax.device_get(sampler.continuing(stored.setup["sampler"]))  # type: ignore[attr-defined]
        wells = (stored and stored.setup.get("wells")) or describe_wells(sampler)
        meter = dataclasses.replace(meter, census=census_for(wells) if wells else None)
        meter = meter.continuing(stored) if stored else meter
        leaves, structure = jax.tree.flatten((sampler, meter))
        kind = structure, *map(np.shape, leaves)
        if (layout := layouts.get(kind)) is None:
            layout = layouts[kind] = meter.layout(sampler)
            work = getattr(sampler, "work_bytes", 0)
            require_room(sampler.model, effort, checkpoint.fleet, layout.size, every, work)
        setup = describe(sampler, meter, layout, effort)
        setup |= {"key": np.asarray(words).tolist(), "keep_every": every, "start": start}
        setup |= {"wells": wells, **further}
        nothing = np.zeros((effort.chains, 0, *sampler.model.field_shape), complex_dtype())
        tally = empty_tally(effort.chains, layout)
        record = Record(setup, tally, nothing, nothing if every else None)
        record = resumed(checkpoint.path, stored, setup) if stored else record
        jobs.append(Job(sampler, meter, record))
    return jobs


class _Runs:
    """Batches that advance together, so that all have made the same sweeps at every save."""

    def __init__(self, jobs: list[Job], effort: Effort, every: int, devices: Any) -> None:
        self.jobs, self.effort, self.every = jobs, effort, every
        self.batches = batched(jobs, effort, devices)
        self.done = jobs[0].record.warmed + jobs[0].record.tally.sweeps
        self.sampling = len(jobs) * jobs[0].record.seconds.get("sampling", 0.0)
        self.received: list[int] = []  # the signals after which a long chunk is given up

    @property
    def left(self) -> int:
        return max(self.effort.warmup + self.effort.sweeps - self.done, 0)

    def advance(self, most: int) -> int:
        """Run about `most` sweeps, but not past the warm-up's end or a kept configuration.

        Returns their number, which is 0 if they were given up after a signal.
        """
        measured, batches = self.done - self.effort.warmup, [batch for _, batch in self.batches]
        stride = max(batch.stride for batch in batches)
        most = max(most // stride, 1) * stride
        count = min(most, self.left if measured >= 0 else -measured, *(b.capacity for b in batches))
        keeping = self.every and measured >= 0
        count = min(count, self.every - measured % self.every) if keeping else count
        keep = bool(keeping) and (measured + count) % self.every == 0
        launched = [batch.launch(self.done, count) for batch in batches]
        for batch in batches:
            batch.add_up()
        if not signals.awaited(launched, self.received):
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
        changes = {"interrupted": self.left > 0, "warmed": min(self.done, self.effort.warmup)}
        found: dict[int, Record] = {}
        for numbers, batch in self.batches:
            found.update(zip(numbers, batch.records(**changes), strict=True))
        return [
            with_findings(dataclasses.replace(found[number], seconds=dict(seconds)), job.sampler)
            for number, job in enumerate(self.jobs)
        ]


@standard()
@without_mesh()
def run(
    samplers: list[Sampler],
    keys: Sequence[Any],
    effort: Effort,
    observables: Any = None,
    *,
    slopes: Slopes | None = None,
    values: np.ndarray | None = None,
    keep_every: int | None = None,
    checkpoint: Any = None,
    checkpoint_seconds: float = 30.0,
    devices: Sequence[Any] | None = None,
    progress: Any = None,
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
    require_room(samplers[0].model, effort, fleet, 1, every)
    for sampler in samplers if effort.fields is not None else ():
        effort = dataclasses.replace(effort, fields=starts.checked_fields(effort, sampler.model))
        starts.require_startable(sampler)
    with contextlib.ExitStack() as stack:
        with signals.preemptible():
            file = stack.enter_context(Checkpoint(checkpoint, values, fleet))
            file.stored = [steering.earlier] if steering.earlier else file.stored
            meters = jax.device_get(meters_for(samplers, observables, slopes))
            jobs = _jobs(samplers, meters, keys, effort, every, file, steering.setup)
            if (held := jobs[0].record.tally.sweeps) > effort.sweeps:
                warn(f"{file.path} already holds {held} sweeps; all are used")
            runs = _Runs(jobs, effort, every, devices)
        preparing, length, stop = time.perf_counter() - began, 1, False
        deferring, saving = (
            stack.enter_context(contextlib.ExitStack()),
            bool(file.path and runs.left),
        )
        received, given_up = deferring.enter_context(signals.deferred()), False
        if fleet.hosts == 1:  # several must all stop at the same sweep
            runs.received = received
        if saving:
            file.save(runs.records(preparing), must=True)
        advance = stack.enter_context(shown(progress, runs.done, runs.done + runs.left))
        saved = started = time.perf_counter()
        while runs.left and not stop:
            tick = time.perf_counter()
            count = runs.advance(length)
            if given_up := not count:
                break
            now = time.perf_counter()
            runs.sampling += now - tick
            advance(count)
            taken, waited, stop = fleet.agree(now - tick, now - saved, bool(received))  # type: ignore[assignment]
            length = min(_next_length(taken / count), 16 * length)
            spare = (steering.seconds - (now - started)) * count / max(taken, 1e-9)  # in sweeps
            length = int(max(min(length, spare), 1))
            if spare < 1 and (measured := runs.done - effort.warmup) >= 2:
                runs.effort = dataclasses.replace(effort, sweeps=measured)
            if saving and waited >= interval and runs.left and not stop:
                file.save(runs.records(preparing))
                saved = time.perf_counter()
        records = runs.records(preparing)
        if saving:  # before the slow part of the analysis, which must not lose the run
            file.save(records)
        if signal.SIGTERM in received:
            deferring.close()
        if not records[0].tally.sweeps:
            raise KeyboardInterrupt("interrupted during the warm-up, before any measurement")
        if given_up:  # the devices are still busy
            records = [dataclasses.replace(r, findings=(*r.findings, _UNCHECKED)) for r in records]
        else:
            before = [(one.setup, one.truncation) for one in records]
            records = [completed(one, *job[:2]) for one, job in zip(records, jobs, strict=True)]
            if saving and before != [(one.setup, one.truncation) for one in records]:
                file.save(records)
        if fleet.agree(bool(received))[0]:  # also after the last sweep: a loop of runs must end
            records = [dataclasses.replace(one, interrupted=True) for one in records]
    if records[0].interrupted and not steering.quiet:
        warn(f"interrupted after {records[0].tally.sweeps} of {effort.sweeps} sweeps")
    return records

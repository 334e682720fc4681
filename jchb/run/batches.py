"""Runs that share a compilation, side by side on the devices, with their sums on the host."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jchb._arrays import complex_dtype, is_key, with_keys_like, without_keys
from jchb._random import words_on_host
from jchb._types import AnyArray, Field
from jchb.analysis.effort import Effort
from jchb.analysis.layout import size_of
from jchb.analysis.record import Record
from jchb.analysis.tally import Growing
from jchb.run import devices as fleets
from jchb.run.census import with_places
from jchb.run.chains import Chains
from jchb.run.devices import Devices
from jchb.run.meter import Meter
from jchb.samplers.base import FullSampler, HasField, has_caches, with_caches_of, without_caches

# Of the measurements in one chunk. An accelerator has many chains, and a call to it costs more.
_CPU_CHUNK_BYTES = 2**23
_DEVICE_CHUNK_BYTES = 2**26
_MOST_SWEEPS = 2048  # in a chunk
_GPU_UPDATES = 2**23  # about a millisecond's work; see `devices.chunk_runner`
_LONGEST_STRIDE = 32
_CPU_SITES = 2**15  # in a batch; with more, a processor's cache no longer holds them
_CPU_UPDATES = 2**25  # about the most that a core makes in one chunk
_SMALL_START = 4096  # variables of a field, up to which a start is quicker run than compiled
_SMALL = 256  # the most numbers in a leaf that every chain may have a copy of


Measurements = tuple[Array, Array]  # the rows and the counters of a chunk


class Job(NamedTuple):
    """One run, and how far it has come."""

    sampler: FullSampler
    meter: Meter
    record: Record

    @property
    def inputs(self) -> tuple[FullSampler, Meter, np.uint32]:
        """What its `Chains` hold."""
        return self.sampler, self.meter, np.uint32(self.record.setup.warmup)


def _power_of_two(limit: int) -> int:
    """The largest that is at most `limit`, or 1."""
    return 1 << (max(limit, 1).bit_length() - 1)


def chunk_sizes(platform: str, row: int, updates: int, keep_every: int = 0) -> tuple[int, int]:
    """The most sweeps in a chunk, and the stride in which they are made.

    `row` is the bytes that a sweep measures, and `updates` what it asks of a device.
    """
    if platform == "cpu":  # even unused rows are cleared
        most = max(2 * _power_of_two(_CPU_UPDATES // updates), 64)
        return max(min(_CPU_CHUNK_BYTES // row, most, _MOST_SWEEPS), 1), 1
    capacity = _power_of_two(min(_DEVICE_CHUNK_BYTES // row, _MOST_SWEEPS))
    stride = min(_GPU_UPDATES // updates, _LONGEST_STRIDE, keep_every or capacity, capacity)
    return capacity, _power_of_two(stride) if platform == "gpu" else 1


def _chains(jobs: list[Job], varies: list[bool], count: int) -> Chains:
    """`count` for each job."""
    numbers = np.arange(count, dtype=np.uint32)
    keys = (np.array(job.record.setup.key, np.uint32) for job in jobs)
    streams = np.concatenate([words_on_host(key, 0, numbers) for key in keys])
    leaves = list(zip(*(jax.tree.leaves(job.inputs) for job in jobs), varies, strict=True))
    own = tuple(np.repeat(each, count, 0) if differs else None for *each, differs in leaves)
    shared = tuple(None if differs else each[0] for *each, differs in leaves)
    return Chains(streams, shared, own, jax.tree.structure(jobs[0].inputs))


class Batch:
    """`varies` marks the leaves in which the jobs may differ. `sites` are those of all batches."""

    def __init__(
        self, jobs: list[Job], varies: list[bool], effort: Effort, devices: Devices, sites: int
    ) -> None:
        self.effort = effort
        self.stored = [job.record for job in jobs]
        self.space = jobs[0].sampler.model.space
        self.fleet = fleets.Fleet(len(jobs) * effort.chains, devices)
        self.layout = self.stored[0].layout
        self.tallies = [Growing(one.tally, self.layout) for one in self.stored]
        self.pending: tuple[Measurements, int] | None = None  # not yet in the tallies
        kept = [one.configurations for one in self.stored if one.configurations is not None]
        self.kept = [np.concatenate(kept)] if kept else []
        self.samples = [[] if one.samples is None else [one.samples] for one in self.stored]
        self.chains = self.fleet.place(_chains(jobs, varies, effort.chains))
        sampler = jobs[0].sampler
        small = sampler.model.volume * sampler.model.space.width <= _SMALL_START
        self.starts_in_numpy = small and sampler.has_plain_start and not sampler.model.built_in
        self.states = self._first_states(jobs)

        columns = self.layout.size + self.layout.sample + size_of(self.layout.counters)
        row = 16 * effort.chains * columns
        row *= -(-len(jobs) // 4)
        updates = -(-sites // self.fleet.mesh.size)
        every = self.stored[0].setup.keep_every or 0
        self.capacity, self.stride = chunk_sizes(self.fleet.platform, row, updates, every)
        runner = fleets.chunk_runner(self.fleet.mesh, self.layout, self.capacity, self.stride)
        nothing = (self.chains, self.states, np.uint32(0), np.uint32(0))
        self.runner = self.fleet.compiled(runner, *nothing)
        jax.block_until_ready(self.runner(*nothing))  # compile now, so that it is timed as setup

    def _started(self, each: list[AnyArray]) -> HasField:
        """From packed fields, or from whether each chain starts hot."""
        spread = self.fleet.spread(np.concatenate(each))
        if self.starts_in_numpy and self.fleet.hosts == 1:
            with jax.default_device(self.fleet.mesh.local_devices[0]):
                states = fleets.start_in_numpy(*jax.device_get((self.chains, spread)))
            return self.fleet.spread(states)
        return fleets.starter(self.fleet.mesh)(self.chains, spread)

    def _first_states(self, jobs: list[Job]) -> HasField:
        effort = self.effort
        start = effort.hot(np.arange(effort.chains)) if effort.fields is None else effort.fields
        states = self._started([start] * len(jobs))
        if has_caches(states):
            jobs[0].sampler.require_startable()
        if not self.stored[0].states:
            if self.stored[0].setup.wells:
                fields = self._each(self._packed(states.field))
                self.stored = [
                    with_places(job.record, job.sampler.model, own, first=True)
                    for job, own in zip(jobs, fields, strict=True)
                ]
            return states
        pattern = without_caches(states)
        leaves = map(np.concatenate, zip(*(one.states for one in self.stored), strict=True))
        stored = jax.tree.unflatten(jax.tree.structure(pattern), leaves)
        stored = with_keys_like(self.fleet.spread(stored), pattern)
        if not has_caches(states):
            return stored
        fields = [one.fields.astype(complex_dtype()) for one in self.stored]
        return with_caches_of(stored, self._started(list(fields)))

    def _packed(self, field: Field) -> np.ndarray:
        """The chains' fields, on the host."""
        with np.errstate(all="ignore"):
            return np.asarray(self.space.coordinates(self.fleet.collect(field)))

    def _each(self, array: np.ndarray, axis: int = 0) -> list[np.ndarray]:
        return np.split(array, len(self.stored), axis)

    def launch(self, first: int, count: int) -> tuple[HasField, Measurements]:
        """Start `count` sweeps. The states and the measurements count once they go to `finish`."""
        return self.runner(self.chains, self.states, np.uint32(first), np.uint32(count))

    def add_up(self) -> None:
        """The chunk before, while the devices run the next."""
        if self.pending is None:
            return
        (results, count) = self.pending
        self.pending = None
        rows, counters = (self._each(self.fleet.rows(one, count), 1) for one in results)
        size = self.layout.size
        if about := self.stored[0].setup.samples:
            first = -(self.tallies[0].sweeps + 1) % about.every
            for pieces, own in zip(self.samples, rows, strict=True):
                pieces.append(own[first :: about.every, :, size:].swapaxes(0, 1).copy())
        with np.errstate(all="ignore"):
            for tally, own, counted in zip(self.tallies, rows, counters, strict=True):
                tally.add(own[..., :size], counted)

    def finish(self, launched: tuple[HasField, Measurements], measured: int, keep: bool) -> None:
        """`measured` is the number of the sweeps, or 0 in the warm-up."""
        self.states, results = jax.block_until_ready(launched)
        self.pending = (results, measured) if measured else None
        if keep:
            self.kept.append(self._packed(self.states.field)[:, None].copy())

    def records(self, interrupted: bool, warmed: int) -> list[Record]:
        self.add_up()
        states = self.fleet.collect(without_caches(self.states))
        self.kept = [np.concatenate(self.kept, axis=1)] if len(self.kept) > 1 else self.kept
        leaves = list(map(self._each, jax.tree.leaves(states)))
        fields = self._each(self._packed(self.states.field))
        kept = self._each(self.kept[0]) if self.kept else [None] * len(self.stored)
        for pieces in self.samples:
            if len(pieces) > 1:
                pieces[:] = [np.concatenate(pieces, axis=1)]
        return [
            dataclasses.replace(
                record,
                tally=self.tallies[number].tally(),
                fields=fields[number],
                configurations=kept[number],
                samples=self.samples[number][0] if self.samples[number] else None,
                states=tuple(leaf[number] for leaf in leaves),
                interrupted=interrupted,
                warmed=warmed,
            )
            for number, record in enumerate(self.stored)
        ]


def _differing(first: Job, second: Job) -> list[bool] | None:
    """In which leaves two jobs differ; None if they cannot run side by side."""
    (ours, structure) = jax.tree.flatten(first.inputs)
    (theirs, other) = jax.tree.flatten(second.inputs)
    if structure != other or first.record.layout != second.record.layout:  # type: ignore[operator]
        return None
    found = []
    for a, b in zip(ours, theirs, strict=True):
        if (a.shape, a.dtype) != (b.shape, b.dtype):
            return None
        differs = a is not b and not np.array_equal(*without_keys((a, b)), equal_nan=True)
        if differs and (a.size > _SMALL or is_key(a)):
            return None
        found.append(differs)
    return found


def _sites(job: Job, chains: int) -> int:
    return chains * job.sampler.model.volume * job.sampler.model.space.width


def _batch_size(job: Job, count: int, chains: int, devices: Sequence[jax.Device]) -> int:
    """A divisor of `count`, so that one compilation serves, and enough to fill the devices."""
    sites = _sites(job, chains)
    sizes = [size for size in range(1, count + 1) if count % size == 0]
    least = next((size for size in sizes if size * chains >= len(devices)), count)
    fitting = [size for size in sizes if size * sites <= _CPU_SITES or devices[0].platform != "cpu"]
    return max(least, *fitting, 1)


def batched(jobs: list[Job], effort: Effort, devices: Devices) -> list[tuple[list[int], Batch]]:
    """Batches, each with the numbers of its jobs."""
    groups: list[tuple[list[int], np.ndarray]] = []
    for number, job in enumerate(jobs):
        for members, varies in groups:
            if (differing := _differing(jobs[members[0]], job)) is not None:
                members.append(number)
                varies |= differing
                break
        else:
            groups.append(([number], np.zeros(len(jax.tree.leaves(job.inputs)), bool)))
    found = []
    sites = sum(_sites(job, effort.chains) for job in jobs)
    for members, varies in groups:
        size = _batch_size(jobs[members[0]], len(members), effort.chains, devices or jax.devices())
        for numbers in np.reshape(members, (-1, size)).tolist():
            own = [jobs[number] for number in numbers]
            found.append((numbers, Batch(own, varies.tolist(), effort, devices, sites)))
    return found

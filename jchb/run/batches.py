"""Runs that share a compilation, side by side on the devices, with their sums on the host."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jchb._arrays import is_key, with_keys_like, without_keys
from jchb._random import chain_words
from jchb.analysis.effort import Effort
from jchb.analysis.layout import size_of
from jchb.analysis.record import Record
from jchb.analysis.tally import Growing
from jchb.run import devices as fleets
from jchb.run.census import with_places
from jchb.run.chains import Chains
from jchb.run.meter import Meter
from jchb.samplers.base import Sampler

# Of the measurements in one chunk. An accelerator has many chains, and a call to it costs more.
_CPU_CHUNK_BYTES, _DEVICE_CHUNK_BYTES = 2**23, 2**26
_MOST_SWEEPS = 2048  # in a chunk
_GPU_UPDATES, _LONGEST_STRIDE = 2**23, 32  # about a millisecond's work; see `devices.chunk_runner`
_CPU_SITES = 2**15  # in a batch; with more, a processor's cache no longer holds them
_CPU_UPDATES = 2**25  # about the most that a core makes in one chunk
_SMALL = 256  # the most numbers in a leaf that every chain may have a copy of


class Job(NamedTuple):
    """One run, and how far it has come."""

    sampler: Sampler
    meter: Meter
    record: Record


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


class Batch:
    """`varies` marks the leaves in which the jobs may differ. `sites` are those of all batches."""

    def __init__(
        self, jobs: list[Job], varies: list[bool], effort: Effort, devices: Any, sites: int
    ) -> None:
        self.effort, self.stored = effort, [job.record for job in jobs]
        self.fleet = fleet = fleets.Fleet(len(jobs) * effort.chains, devices)
        self.layout = self.stored[0].layout
        self.tallies = [Growing(one.tally, self.layout) for one in self.stored]
        self.pending: tuple[Any, int] | None = None  # measurements not yet in the tallies
        kept: Any = [one.configurations for one in self.stored]
        self.kept = [] if kept[0] is None else [np.concatenate(kept)]

        numbers = np.arange(effort.chains, dtype=np.uint32)
        streams = [
            chain_words(np.array(one.setup["key"], np.uint32), numbers) for one in self.stored
        ]
        leaves = list(zip(*(jax.tree.leaves(job[:2]) for job in jobs), varies, strict=True))
        own = tuple(np.repeat(each, effort.chains, 0) if on else None for *each, on in leaves)
        shared = tuple(None if on else each[0] for *each, on in leaves)
        structure = jax.tree.structure(jobs[0][:2])
        self.chains = fleet.place(Chains(np.concatenate(streams), shared, own, structure))  # type: ignore[arg-type]
        starts = [effort.hot(numbers) if effort.fields is None else effort.fields] * len(jobs)
        self.states = fleets.starter(fleet.mesh)(self.chains, fleet.spread(np.concatenate(starts)))
        if self.stored[0].states:
            stored = map(np.concatenate, zip(*(one.states for one in self.stored), strict=True))
            stored = jax.tree.unflatten(jax.tree.structure(self.states), stored)
            self.states = with_keys_like(fleet.spread(stored), self.states)
        elif self.stored[0].setup["wells"]:
            fields = self._each(fleet.collect(self.states.field))
            self.stored = [
                with_places(job.record, job.sampler.model, "first", own)
                for job, own in zip(jobs, fields, strict=True)
            ]

        row = 16 * effort.chains * (self.layout.size + size_of(self.layout.counters))
        row, updates = row * -(-len(jobs) // 4), -(-sites // fleet.mesh.size)
        every = self.stored[0].setup["keep_every"]
        self.capacity, self.stride = chunk_sizes(fleet.platform, row, updates, every)
        runner = fleets.chunk_runner(fleet.mesh, self.layout, self.capacity, self.stride)
        nothing = self.chains, self.states, np.uint32(0), np.uint32(0)
        self.runner = fleet.compiled(runner, *nothing)
        jax.block_until_ready(self.runner(*nothing))  # compile now, so that it is timed as setup

    def _each(self, array: np.ndarray, axis: int = 0) -> list[np.ndarray]:
        return np.split(array, len(self.stored), axis)

    def launch(self, first: int, count: int) -> tuple[Any, Any]:
        """Start `count` sweeps. The states and the measurements count once they go to `finish`."""
        return self.runner(self.chains, self.states, np.uint32(first), np.uint32(count))

    def add_up(self) -> None:
        """The chunk before, while the devices run the next."""
        if self.pending is None:
            return
        (results, count), self.pending = self.pending, None
        rows, counters = (self._each(self.fleet.rows(one, count), 1) for one in results)
        with np.errstate(all="ignore"):
            for tally, *own in zip(self.tallies, rows, counters, strict=True):
                tally.add(*own)

    def finish(self, launched: tuple[Any, Any], measured: int, keep: bool) -> None:
        """`measured` is the number of the sweeps, or 0 in the warm-up."""
        self.states, results = jax.block_until_ready(launched)
        self.pending = (results, measured) if measured else None
        if keep:
            self.kept.append(self.fleet.collect(self.states.field)[:, None].copy())

    def records(self, **changes: Any) -> list[Record]:
        self.add_up()
        states = self.fleet.collect(self.states)
        self.kept = [np.concatenate(self.kept, axis=1)] if len(self.kept) > 1 else self.kept
        leaves, fields = list(map(self._each, jax.tree.leaves(states))), self._each(states.field)
        kept = self._each(self.kept[0]) if self.kept else [None] * len(self.stored)
        return [
            dataclasses.replace(
                record,
                tally=self.tallies[number].tally(),
                fields=fields[number],
                configurations=kept[number],
                states=tuple(leaf[number] for leaf in leaves),
                **changes,
            )
            for number, record in enumerate(self.stored)
        ]


def _differing(first: Job, second: Job) -> list[bool] | None:
    """In which leaves two jobs differ; None if they cannot run side by side."""
    (ours, structure), (theirs, other) = jax.tree.flatten(first[:2]), jax.tree.flatten(second[:2])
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
    return chains * job.sampler.model.volume * job.sampler.model.width


def _batch_size(job: Job, count: int, chains: int, devices: Sequence[Any]) -> int:
    """A divisor of `count`, so that one compilation serves, and enough to fill the devices."""
    sites = _sites(job, chains)
    sizes = [size for size in range(1, count + 1) if count % size == 0]
    least = next((size for size in sizes if size * chains >= len(devices)), count)
    fitting = [size for size in sizes if size * sites <= _CPU_SITES or devices[0].platform != "cpu"]
    return max(least, *fitting, 1)


def batched(jobs: list[Job], effort: Effort, devices: Any) -> list[tuple[list[int], Batch]]:
    """Batches, each with the numbers of its jobs."""
    groups: list[tuple[list[int], np.ndarray]] = []
    for number, job in enumerate(jobs):
        for members, varies in groups:
            if (differing := _differing(jobs[members[0]], job)) is not None:
                members.append(number)
                varies |= differing
                break
        else:
            groups.append(([number], np.zeros(len(jax.tree.leaves(job[:2])), bool)))
    found, sites = [], sum(_sites(job, effort.chains) for job in jobs)
    for members, varies in groups:
        size = _batch_size(jobs[members[0]], len(members), effort.chains, devices or jax.devices())
        for numbers in np.reshape(members, (-1, size)).tolist():
            own = [jobs[number] for number in numbers]
            found.append((numbers, Batch(own, varies.tolist(), effort, devices, sites)))
    return found

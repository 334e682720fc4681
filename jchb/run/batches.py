"""Runs that share a compilation, side by side on the devices, with their sums on the host."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jchb._random import chain_words
from jchb.analysis.effort import Effort
from jchb.analysis.layout import size_of
from jchb.analysis.record import Record
from jchb.analysis.tally import extended
from jchb.run import devices as fleets
from jchb.run.census import with_places
from jchb.run.chains import Chains
from jchb.run.meter import Meter
from jchb.samplers.base import Sampler

_CHUNK_BYTES = 2**23
_BLOCK_BYTES = 2**18  # what the host adds up at a time stays in its cache
_CPU_SITES = 2**15  # in a batch; with more, a processor's cache no longer holds them
_CPU_UPDATES = 2**25  # about the most that a core makes in one chunk
_SMALL = 256  # the most numbers in a leaf that every chain may have a copy of


class Job(NamedTuple):
    """One run, and how far it has come."""

    sampler: Sampler
    meter: Meter
    record: Record


class Batch:
    """`varies` marks the leaves in which the jobs may differ. `sites` are those of all batches."""

    def __init__(
        self, jobs: list[Job], varies: list[bool], effort: Effort, devices: Any, sites: int
    ) -> None:
        self.effort, self.stored = effort, [job.record for job in jobs]
        self.fleet = fleet = fleets.Fleet(len(jobs) * effort.chains, devices)
        self.layout, self.tallies = self.stored[0].layout, [one.tally for one in self.stored]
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
            self.states = fleet.spread(jax.tree.unflatten(jax.tree.structure(self.states), stored))
        elif self.stored[0].setup["wells"]:
            fields = self._each(fleet.collect(self.states.field))
            self.stored = [
                with_places(job.record, job.sampler.model, "first", own)
                for job, own in zip(jobs, fields, strict=True)
            ]

        row = 16 * effort.chains * (self.layout.size + size_of(self.layout.counters))
        self.capacity = int(np.clip(_CHUNK_BYTES // (row * -(-len(jobs) // 4)), 1, 2048))
        if fleet.mesh.devices.flat[0].platform == "cpu":  # even unused rows are cleared
            most = 1 << (_CPU_UPDATES * fleet.mesh.size // sites).bit_length()
            self.capacity = min(self.capacity, max(most, 64))
        self.block = max(_BLOCK_BYTES // row, 1)
        self.runner = fleets.chunk_runner(fleet.mesh, self.layout, self.capacity)
        # Compile now, so that it is timed as setup.
        jax.block_until_ready(self.runner(self.chains, self.states, np.uint32(0), np.uint32(0)))

    def _each(self, array: np.ndarray, axis: int = 0) -> list[np.ndarray]:
        return np.split(array, len(self.stored), axis)

    def launch(self, first: int, count: int) -> Any:
        """Start `count` sweeps, and return what `finish` needs."""
        self.states, results = self.runner(
            self.chains, self.states, np.uint32(first), np.uint32(count)
        )
        return results, count

    def add_up(self) -> None:
        """The chunk before, while the devices run the next."""
        if self.pending is None:
            return
        (results, count), self.pending = self.pending, None
        each = (self._each(self.fleet.rows(one, count), 1) for one in results)
        starts = range(self.block, count, self.block)
        with np.errstate(all="ignore"):
            for number, own in enumerate(zip(*each, strict=True)):
                blocks = zip(*(np.split(one, starts) for one in own), strict=True)
                self.tallies[number] = extended(self.tallies[number], self.layout, blocks)

    def finish(self, launched: Any, measured: bool, keep: bool) -> None:
        jax.block_until_ready(launched[0])
        self.pending = launched if measured else None
        if keep:
            self.kept.append(self.fleet.collect(self.states.field)[:, None].copy())

    def records(self, **changes: Any) -> list[Record]:
        self.add_up()
        states = self.fleet.collect(self.states)
        self.kept = [np.concatenate(self.kept, axis=1)] if len(self.kept) > 1 else self.kept
        leaves, fields = list(map(self._each, jax.tree.leaves(states))), self._each(states.field)
        return [
            dataclasses.replace(
                record,
                tally=self.tallies[number],
                fields=fields[number],
                configurations=self._each(self.kept[0])[number] if self.kept else None,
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
        found.append(a is not b and not np.array_equal(a, b, equal_nan=True))
        if (a.shape, a.dtype) != (b.shape, b.dtype) or (found[-1] and a.size > _SMALL):
            return None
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

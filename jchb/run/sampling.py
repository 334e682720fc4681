"""`jchb.sample`: a loop on the host over jitted chunks of sweeps."""

import contextlib
import dataclasses
import time
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax import Array

from jchb._arrays import complex_dtype, is_traced, standard, without_mesh
from jchb._inputs import as_count, as_positive
from jchb._limits import require_memory
from jchb._random import chain_words, key_words
from jchb.analysis.chains import WARMUP, Effort, checked_effort
from jchb.analysis.measuring import Meter, checked_sampler, meter_for, size_of
from jchb.analysis.observables import Observable
from jchb.analysis.record import Record, describe
from jchb.analysis.result import Result
from jchb.analysis.tally import MOST_BINS, empty_tally, extended
from jchb.analysis.truncation import truncation_bias
from jchb.models.base import Model
from jchb.run import devices as fleets
from jchb.run import progress as bars
from jchb.run import signals, storage
from jchb.samplers.base import Sampler

_CHUNK_BYTES = 2**23
_BLOCK_BYTES = 2**18  # what the host adds up at a time stays in its cache


def _next_length(seconds_per_sweep: float) -> int:
    """A quarter of a second, so that Ctrl-C is prompt, but 32 sweeps if those take under 4 s.

    Each chunk gets fresh work arrays, and on a large lattice that costs as much as two sweeps.
    """
    rate = 1 / max(seconds_per_sweep, 1e-9)
    return int(max(0.25 * rate, min(4 * rate, 32), 1))


def require_room(
    model: Model, effort: Effort, fleet: fleets.Fleet, columns: int = 1, keep_every: int = 0
) -> None:
    """From the shapes alone, so that it can come before any set-up."""
    field = model.volume * model.width * complex_dtype().itemsize
    shared = model.volume * (12 * len(model.offsets) + 8)  # the tables of neighbours
    # To save or to analyse, every device is sent the chains of all hosts.
    gathered = effort.chains * field * (fleet.hosts > 1)
    device = fleet.each * 10 * field + 2 * shared + 2 * gathered
    kept = 2 * (effort.sweeps // keep_every) if keep_every else 0
    bins = 12 * 16 * min(MOST_BINS, effort.sweeps) * columns
    host = effort.chains * (field * (2 + kept) + bins)
    cure = "Use fewer chains, a smaller lattice, smaller observables, or keep fewer configurations."
    if fleet.device_bytes() is None:
        host += device * len(fleet.mesh.local_devices)
    else:
        require_memory(device, "each device of this run", cure, fleet.device_bytes())
    require_memory(host, "this run", cure)


class _Run:
    """The chains on their devices, and the sums so far on the host."""

    def __init__(
        self, sampler: Sampler, meter: Meter, effort: Effort, fleet: fleets.Fleet, stored: Record
    ) -> None:
        self.fleet, self.effort, self.stored, self.layout = fleet, effort, stored, stored.layout
        self.tally, self.done = stored.tally, stored.warmed + stored.tally.sweeps
        self.pending: tuple[Any, int] | None = None  # measurements not yet in the tally
        self.keep_every: int = stored.setup["keep_every"]
        self.kept = [] if stored.configurations is None else [stored.configurations]
        self.sampler, self.meter = fleet.replicate((sampler, meter))
        numbers = np.arange(effort.chains, dtype=np.uint32)
        self.streams = fleet.spread(chain_words(np.array(stored.setup["key"], np.uint32), numbers))
        self.states = fleets.start(
            fleet.mesh, self.sampler, self.streams, fleet.spread(effort.hot(numbers))
        )
        if stored.states:
            self.states = fleet.spread(
                jax.tree.unflatten(jax.tree.structure(self.states), stored.states)
            )
        row = 16 * effort.chains * (self.layout.size + size_of(self.layout.counters))
        self.capacity = int(np.clip(_CHUNK_BYTES // row, 1, 2048))
        self.block = max(_BLOCK_BYTES // row, 1)
        self.runner = fleets.chunk_runner(fleet.mesh, self.layout, self.capacity)
        jax.block_until_ready(self._launch(0))  # compile now, so that it is timed as setup

    def _launch(self, count: int) -> Any:
        arguments = self.sampler, self.meter, self.streams, self.states
        return self.runner(*arguments, np.uint32(self.done), np.uint32(count))

    def _terms(self, rows: np.ndarray) -> np.ndarray:
        rows = rows.astype(complex, copy=False)
        unweighted = not self.layout.derivatives and np.all(rows[..., 0] == 1)
        return rows if unweighted else self.layout.summands(rows)

    @property
    def left(self) -> int:
        return max(self.effort.warmup + self.effort.sweeps - self.done, 0)

    def advance(self, most: int) -> int:
        """Run up to `most` sweeps, but not past the warm-up's end or a kept configuration."""
        measured = self.done - self.effort.warmup
        count = min(most, self.capacity, self.left if measured >= 0 else -measured)
        if self.keep_every and measured >= 0:
            count = min(count, self.keep_every - measured % self.keep_every)
        self.states, results = self._launch(count)
        self._add_up()  # the chunk before, while the devices run this one
        jax.block_until_ready(results)
        self.done += count
        if measured >= 0:
            self.pending = results, count
            if self.keep_every and (measured + count) % self.keep_every == 0:
                self.kept.append(self.fleet.collect(self.states.field)[:, None].copy())
        if not self.left:
            self._add_up()
        return count

    def _add_up(self) -> None:
        if self.pending is not None:
            (results, count), self.pending = self.pending, None
            rows, counters = (self.fleet.blocks(each, count, self.block) for each in results)
            with np.errstate(all="ignore"):
                blocks = zip(map(self._terms, rows), counters, strict=True)
                self.tally = extended(self.tally, self.layout, blocks)

    def record(self, setup: float, sampling: float) -> Record:
        self._add_up()
        states, before = self.fleet.collect(self.states), self.stored.seconds
        if len(self.kept) > 1:
            self.kept = [np.concatenate(self.kept, axis=1)]
        return dataclasses.replace(
            self.stored,
            tally=self.tally,
            fields=states.field,
            configurations=self.kept[0] if self.kept else None,
            seconds={"setup": setup, "sampling": before.get("sampling", 0.0) + sampling},
            interrupted=self.left > 0,
            states=tuple(jax.tree.leaves(states)),
            warmed=min(self.done, self.effort.warmup),
        )


def _claim(path: Path, fleet: fleets.Fleet, stack: contextlib.ExitStack) -> Record | None:
    """Lock the checkpoint until the stack closes, and read what it holds."""
    if not path.parent.is_dir():
        raise storage.CheckpointError(
            f"cannot write {path}: the folder {path.parent} does not exist"
        )
    refusal = None
    try:
        stack.enter_context(storage.exclusive(path) if fleet.leads else contextlib.nullcontext())
    except storage.CheckpointError as error:
        refusal = error
    if fleet.agree(refusal is not None)[0]:
        raise refusal or storage.CheckpointError(f"{path} is in use by another job")
    record = storage.continuable(path) if storage.holds_something(path) else None
    position = (record.warmed + record.tally.sweeps) % 2**20 if record else 0
    highest, lowest = fleet.agree(position, -position)
    if highest != -lowest:
        raise storage.CheckpointError(
            f"the hosts see different files at {path}: use a shared folder"
        )
    return record


def _save(path: Path, record: Record, fleet: fleets.Fleet, must: bool = False) -> None:
    """A failure in mid-run only warns: the last good file stands, and the work is in memory."""
    failure = None
    if fleet.leads:
        try:
            storage.write(path, record)
        except OSError as error:
            failure = error.strerror or str(error)
    if fleet.agree(failure is not None)[0]:
        message = f"cannot write {path}: {failure or 'it failed on the first host'}"
        if must:
            raise storage.CheckpointError(message)
        warnings.warn(
            f"{message}. The last checkpoint is intact, and the run goes on", stacklevel=3
        )


@standard()
@without_mesh()
def sample(
    key: Array,
    sampler: Sampler,
    *,
    chains: int = 20,
    sweeps: int = 10_000,
    warmup: int = WARMUP,
    start: str = "mixed",
    observables: Mapping[str, Observable] | None = None,
    derivatives: int = 0,
    wrt: str = "beta",
    keep_every: int | None = None,
    checkpoint: storage.PathLike | None = None,
    checkpoint_seconds: float = 30.0,
    devices: Sequence[Any] | None = None,
    progress: bool | None = None,
) -> Result:
    """Run independent chains across the devices, and return estimates with a verdict.

    Args:
        sweeps: measured sweeps for each chain; `warmup` more come first.
        start: "hot", "cold", or "mixed" for half of each, which lets the verdict compare them.
        observables: further holomorphic functions of the field, by name; scalars or arrays.
        derivatives: 1 or 2, to measure derivatives in the coupling `wrt` too.
        keep_every: store every so many configurations. Otherwise memory does not grow with sweeps.
        checkpoint: a file, saved every `checkpoint_seconds` and at the end. The same call resumes
            from it to the same bits; one with more sweeps extends the run.
        progress: on standard error; by default, only in a terminal or a notebook. Elsewhere it is
            a plain line now and then.

    Ctrl-C returns the result so far, with `interrupted` set. SIGTERM saves and then takes effect.
    """
    began = time.perf_counter()
    sampler = checked_sampler(sampler)
    if is_traced((key, sampler)):
        raise TypeError("sample runs on the host: under jit, vmap or grad use jchb.expectation")
    effort, words = checked_effort(chains, sweeps, warmup, start), np.asarray(key_words(key))
    sampler = jax.device_get(sampler)  # from wherever the caller's mesh put it
    derivatives = as_count(derivatives, "derivatives", least=0)
    if derivatives > 2:
        raise ValueError("sample measures up to 2 derivatives; jchb.expectation has any order")
    if derivatives and np.ndim(sampler.model.coupling(wrt)):
        raise ValueError(f"{wrt} is an array: differentiate jchb.expectation for its gradient")
    every = 0 if keep_every is None else as_count(keep_every, "keep_every")
    interval = as_positive(checkpoint_seconds, "checkpoint_seconds")
    path = None if checkpoint is None else storage.as_path(checkpoint)

    fleet = fleets.Fleet(effort.chains, devices)
    require_room(sampler.model, effort, fleet, 1, every)
    with contextlib.ExitStack() as stack:
        with signals.preemptible():
            stored = None if path is None else _claim(path, fleet, stack)
            meter = meter_for(sampler, observables, derivatives, wrt if derivatives else "")
            if stored and not (stored.setup.get("singular") or {}).get("watched"):
                meter = dataclasses.replace(meter, watch=None)  # its columns are not in the file
            layout = meter.layout(sampler)
            require_room(sampler.model, effort, fleet, layout.size, every)
            setup = describe(sampler, meter, layout, effort)
            setup |= {"key": words.tolist(), "keep_every": every}
            if path is not None and stored is not None:
                stored = storage.resumed(path, stored, setup)
            else:
                nothing = np.zeros((effort.chains, 0, *sampler.model.field_shape), complex_dtype())
                tally = empty_tally(effort.chains, layout)
                stored = Record(setup, tally, nothing, nothing if every else None)
            if stored.tally.sweeps > effort.sweeps:
                warnings.warn(
                    f"{path} already holds {stored.tally.sweeps} sweeps; all are used", stacklevel=4
                )
            run = _Run(sampler, meter, effort, fleet, stored)
        preparing, sampling, length = time.perf_counter() - began, 0.0, 1
        received = stack.enter_context(signals.deferred())
        if path is not None and run.left:
            _save(path, run.record(preparing, sampling), fleet, must=True)
        advance = stack.enter_context(
            bars.shown(progress if fleet.leads else False, run.done, run.done + run.left)
        )
        saved, stop, extended_run = time.perf_counter(), False, run.left > 0
        while run.left and not stop:
            tick = time.perf_counter()
            count = run.advance(length)
            now = time.perf_counter()
            sampling += now - tick
            advance(count)
            taken, waited, stop = fleet.agree(now - tick, now - saved, bool(received))  # type: ignore[assignment]
            length = min(_next_length(taken / count), 16 * length, run.capacity)
            if path is not None and waited >= interval and run.left and not stop:
                _save(path, run.record(preparing, sampling), fleet)
                saved = time.perf_counter()
        record = run.record(preparing, sampling)
        if path is not None and extended_run:  # before any analysis, which must not lose the run
            _save(path, record, fleet)
        if truncation := truncation_bias(sampler, meter, record.fields[0]):
            record = dataclasses.replace(record, truncation=truncation)
            if path is not None and extended_run:
                _save(path, record, fleet)
    if not record.tally.sweeps:
        raise KeyboardInterrupt("interrupted during the warm-up, before any measurement")
    if record.interrupted:
        warnings.warn(
            f"interrupted after {record.tally.sweeps} of {effort.sweeps} sweeps", stacklevel=4
        )
    return Result(record)

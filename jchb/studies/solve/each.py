"""A scan in which `solve` chooses the method at each value."""

import contextlib
import dataclasses
import functools
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax import Array

from jchb._arrays import real_dtype
from jchb._functions.signature import same_signature
from jchb._random import key_words
from jchb._text import warn
from jchb.actions.sites import SiteModel
from jchb.analysis.estimates import worst_part
from jchb.analysis.record import Record
from jchb.analysis.result import Result
from jchb.run import storage
from jchb.run.checkpoints import Checkpoint
from jchb.run.describing import describe_model, signatures
from jchb.run.devices import Fleet
from jchb.studies.scan import Scan
from jchb.studies.solve.solve import Errors, solve, wanted_errors


def _same(record: Record, key: Array, model: SiteModel) -> bool:
    setup = record.setup
    start = (np.asarray(key_words(key)).tolist(), real_dtype().name)
    if setup.solve is None or setup.signatures is None:
        return False
    if (setup.solve.key or setup.key, setup.precision) != start:
        return False
    if setup.model != dataclasses.replace(
        describe_model(model), fingerprint=setup.model.fingerprint
    ):
        return False
    old = setup.signatures
    new = signatures(model, ())
    return (
        list(old.observables) == list(new.observables)
        and same_signature(old.model, new.model)
        and all(map(same_signature, old.observables.values(), new.observables.values()))
    )


def _finished(
    path: Path | None, values: np.ndarray, jobs: list[tuple[Array, SiteModel]]
) -> list[Record]:
    if path is None or not storage.holds_something(path):
        return []
    runs, done = storage.read(path)
    records = [dataclasses.replace(record, interrupted=False) for record, _ in runs]
    begun = done is not None and np.array_equal(done, values[: len(done)])
    if not (begun and all(_same(one, *job) for one, job in zip(records, jobs, strict=False))):
        raise storage.CheckpointError(
            f"{path} is not the start of this scan: it has another model, method, seed or other "
            "values, or a function has been edited. Choose another path"
        )
    return records


def _too_coarse(record: Record, model: SiteModel, error: Errors) -> bool:
    """Whether it was made for another error than is wanted now, and misses this one."""
    wanted = wanted_errors(error, model, None)
    if record.setup.solve and wanted == record.setup.solve.wanted:
        return False
    result = Result(record)
    return any(worst_part(result[name].error) > size for name, size in wanted.items())


def _continued(record: Record, solving: Callable[..., Result]) -> Result:
    with tempfile.TemporaryDirectory() as folder:
        storage.write(path := Path(folder, "run.npz"), [(record, ())])
        return solving(checkpoint=path)


def _marked(records: list[Record], unfinished: bool) -> list[Record]:
    """A scan shows that it is unfinished by its last run."""
    return [*records[:-1], dataclasses.replace(records[-1], interrupted=unfinished)]


def solve_each(
    key: Array,
    make_model: Callable[[Any], SiteModel],
    values: np.ndarray,
    *,
    seconds: float,
    error: Errors,
    checkpoint: storage.PathLike | None,
    progress: bool | None,
) -> Scan:
    """One value after another. A checkpoint holds those that are finished, and so does Ctrl-C.

    Stored runs that miss a new `error` go on until they meet it.
    """
    jobs = [(jax.random.fold_in(key, n), make_model(one)) for n, one in enumerate(values.tolist())]
    file = Checkpoint(checkpoint, None, Fleet(1, None))
    with storage.exclusive(file.path) if file.path else contextlib.nullcontext():
        records = _finished(file.path, values, jobs)
        coarse = [n for n, one in enumerate(records) if _too_coarse(one, jobs[n][1], error)]
        left = [*coarse, *range(len(records), len(jobs))]
        if coarse:
            warn(f"{len(coarse)} of the stored runs were made for another error, and go on")
        if left and file.path:
            storage.require_writable(file.path)
        try:
            while left:
                number = left[0]
                solving = functools.partial(
                    solve, *jobs[number], seconds=seconds, error=error, progress=progress
                )
                result = (
                    _continued(records[number], solving) if number < len(records) else solving()
                )
                if result.interrupted:
                    raise KeyboardInterrupt
                records[number : number + 1] = [result._record]
                del left[0]
                if file.path:
                    file.values = values[: len(records)]
                    file.save(_marked(records, bool(left)))
        except KeyboardInterrupt:
            if not records:
                raise
            warn(f"interrupted after {len(values) - len(left)} of {len(values)} values")
            records = _marked(records, True)
    return Scan(values[: len(records)], tuple(map(Result, records)))

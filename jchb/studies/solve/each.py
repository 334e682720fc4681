"""A scan in which `solve` chooses the method at each value."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from jchb._arrays import real_dtype
from jchb._functions.signature import same_signature
from jchb._random import key_words
from jchb._text import warn
from jchb.analysis.record import Record
from jchb.analysis.result import Result
from jchb.models.base import Model
from jchb.run import storage
from jchb.run.checkpoints import Checkpoint
from jchb.run.describing import describe_model
from jchb.run.devices import Fleet
from jchb.studies.scan import Scan
from jchb.studies.solve.solve import solve


def _same(record: Record, key: Array, model: Model) -> bool:
    setup, now = record.setup, describe_model(model)
    start = np.asarray(key_words(key)).tolist(), real_dtype().name
    if "solve" not in setup or (setup["key"], setup["precision"]) != start:
        return False
    same = same_signature(setup["signatures"]["model"], model.signature)
    return same and all(setup["model"][name] == now[name] for name in now if name != "fingerprint")


def _finished(path: Any, values: np.ndarray, jobs: list[tuple[Array, Model]]) -> list[Record]:
    if path is None or not storage.holds_something(path := storage.as_target(path)):
        return []
    runs, done = storage.read(path)
    records = [record for record, _ in runs]
    begun = done is not None and np.array_equal(done, values[: len(done)])
    if not (begun and all(_same(one, *job) for one, job in zip(records, jobs, strict=False))):
        raise storage.CheckpointError(
            f"{path} is not the start of this scan: it has another model, method, seed or other "
            "values. Choose another path"
        )
    return records


def solve_each(
    key: Array, make_model: Callable[[Any], Model], values: np.ndarray, **options: Any
) -> Scan:
    """One value after another. A checkpoint holds those that are finished, and so does Ctrl-C."""
    jobs = [(jax.random.fold_in(key, n), make_model(one)) for n, one in enumerate(values.tolist())]
    file = Checkpoint(options.pop("checkpoint", None), None, Fleet(1, None))
    with storage.exclusive(file.path) if file.path else contextlib.nullcontext():
        records = _finished(file.path, values, jobs)
        try:
            for job in jobs[len(records) :]:
                if (result := solve(*job, **options)).interrupted:
                    raise KeyboardInterrupt
                records.append(result._record)
                if file.path:
                    file.values = values[: len(records)]
                    file.save(records)
        except KeyboardInterrupt:
            if not records:
                raise
            warn(f"interrupted after {len(records)} of {len(values)} values")
            records[-1] = dataclasses.replace(records[-1], interrupted=True)
    return Scan(values[: len(records)], tuple(map(Result, records)))

"""Checkpoints and saved results: one format, described in docs/long-runs.md."""

import contextlib
import dataclasses
import json
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jchb._functions.signature import same_signature
from jchb._version import __version__
from jchb.analysis.record import Record, layout_of
from jchb.analysis.result import RemovedBatch, Result
from jchb.analysis.tally import Tally
from jchb.run.files import read_arrays, write_arrays
from jchb.run.locks import locked

FORMAT_VERSION = 1
_DERIVED = ("signatures", "singular", "not_holomorphic")
_LATER = re.compile("room|stages|further_tables|update_(order|probability|method)")
PathLike = str | os.PathLike[str]


class CheckpointError(ValueError):
    """A file is damaged, is not jchb's, or belongs to another run. It has not been touched."""


def as_path(path: PathLike) -> Path:
    return Path(path).expanduser()


def holds_something(path: Path) -> bool:
    return path.exists() and (path.is_dir() or path.stat().st_size > 0)


@contextlib.contextmanager
def exclusive(path: Path) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        try:
            stack.enter_context(locked(path))
        except BlockingIOError:
            raise CheckpointError(
                f"{path} is in use by another job that is still running; wait for it, or choose "
                "another path"
            ) from None
        yield


def write(path: Path, record: Record, removed: tuple[RemovedBatch, ...] = ()) -> None:
    tally = record.tally
    arrays = {"bins": tally.bins, "squares": tally.squares, "counters": tally.counters}
    arrays |= {"origin": tally.origin, "centred": tally.centred, "fields": record.fields}
    arrays |= {f"state_{i}": leaf for i, leaf in enumerate(record.states)}
    if record.configurations is not None:
        arrays["configurations"] = record.configurations
    header = {
        "format": "jchb",
        "version": FORMAT_VERSION,
        "written_by": __version__,
        "arrays": sorted(arrays),
        "setup": record.setup,
        "warmed": record.warmed,
        "sweeps": tally.sweeps,
        "bin_width": tally.width,
        "seconds": record.seconds,
        "truncation": record.truncation,
        "interrupted": record.interrupted,
        "removed": removed,
    }
    write_arrays(path, {"header": np.frombuffer(json.dumps(header).encode(), np.uint8), **arrays})


def read(path: Path) -> tuple[Record, tuple[RemovedBatch, ...]]:
    if path.is_dir():
        raise CheckpointError(f"{path} is a folder, not a jchb file")
    with open(path, "rb") as file:
        is_zip = file.read(2) == b"PK"
    try:
        arrays = read_arrays(path) if is_zip else {}
    except Exception as error:
        raise CheckpointError(
            f"{path} is damaged or cut short ({error}); restore a copy"
        ) from error
    try:
        header = json.loads(arrays["header"].tobytes())
        version = header["version"] if header["format"] == "jchb" else None
    except (AttributeError, KeyError, TypeError, ValueError):
        version = None
    if not isinstance(version, int):
        raise CheckpointError(f"{path} is not a jchb checkpoint or result; choose another path")
    if version > FORMAT_VERSION:
        raise CheckpointError(
            f"{path} has format version {version}, and this jchb {FORMAT_VERSION}: upgrade"
        )
    try:
        stored = {name: arrays[name] for name in header["arrays"]}
        sums = stored["bins"], stored["squares"], stored["counters"]
        states = sum(name.startswith("state_") for name in stored)
        origin = stored.get("origin", np.zeros(layout_of(header["setup"]).plain_size, complex))
        centred = stored.get("centred", stored["squares"])
        record = Record(
            header["setup"],
            Tally(*sums, header["bin_width"], header["sweeps"], origin, centred),
            stored["fields"],
            stored.get("configurations"),
            header["seconds"],
            header["truncation"],
            header["interrupted"],
            tuple(stored[f"state_{i}"] for i in range(states)),
            header["warmed"],
        )
        return record, tuple(RemovedBatch(*batch) for batch in header["removed"])
    except (KeyError, TypeError) as error:
        raise CheckpointError(f"{path} is damaged: {error} is missing; restore a copy") from error


def _differences(stored: Any, wanted: Any, name: str = "") -> list[str]:
    if isinstance(stored, dict) and isinstance(wanted, dict) and list(stored) == list(wanted):
        return [
            line
            for key in wanted
            for line in _differences(stored[key], wanted[key], f"{name} {key}")
        ]
    label = "key (seed)" if name == " key" else name.strip()
    same = json.dumps(stored) == json.dumps(wanted) or stored == wanted  # NaN is NaN
    return [] if same else [f"{label} is {stored} in the file and {wanted} here"]


def _changed_functions(stored: dict[str, Any], wanted: dict[str, Any]) -> list[str]:
    """By their signatures; a file that has none knows each function by one value."""

    def listed(setup: dict[str, Any]) -> dict[str, Any]:
        single = {"model": setup["model"]["fingerprint"], "observables": setup["observables"]}
        found = setup["signatures"] if "signatures" in stored else single
        return {"model": found["model"]} | {
            f"observables {name}": value for name, value in found["observables"].items()
        }

    def same(old: Any, new: Any) -> bool:
        if "signatures" in stored:
            return old == new or (None not in (old, new) and same_signature(old, new))
        # Constants are in the run's precision now, and were in float64 for that value.
        relative, least = (1e-9, 1e-12) if stored["precision"] == "float64" else (1e-5, 1e-6)
        return abs(complex(*old) - complex(*new)) <= relative * abs(complex(*old)) + least

    old, new = listed(stored), listed(wanted)
    changed = [name for name in new if name in old and not same(old[name], new[name])]
    return [f"the function behind {name} has changed" for name in changed]


def _identity(setup: dict[str, Any], stored: dict[str, Any]) -> dict[str, Any]:
    """What must be equal to continue `stored`, apart from the functions."""
    found = {key: setup[key] for key in sorted(setup) if key not in _DERIVED}
    found["model"] = {key: value for key, value in setup["model"].items() if key != "fingerprint"}
    found["observables"] = list(setup["observables"])
    if "signatures" not in stored:  # nor has it the settings that came with them
        found["sampler"] = {k: v for k, v in setup["sampler"].items() if not _LATER.fullmatch(k)}
    return found


def continuable(path: Path) -> Record:
    record, removed = read(path)
    if not record.states or removed:
        raise CheckpointError(
            f"{path} holds a result that cannot be continued; choose another path"
        )
    return record


def resumed(path: Path, record: Record, setup: dict[str, Any]) -> Record:
    """The stored run under today's description, if it is this run."""
    old, new = record.setup, json.loads(json.dumps(setup))
    differences = _differences(_identity(old, old), _identity(new, old))
    if differences := _changed_functions(old, new) + differences:
        raise CheckpointError(
            f"{path} belongs to a run with other settings: {'; '.join(differences[:3])}. Use those "
            "settings, or another path"
        )
    return dataclasses.replace(record, setup=setup)


def save(result: Result, path: PathLike) -> None:
    """Store a result, atomically. An existing file is replaced only if jchb wrote it."""
    if not isinstance(result, Result):
        raise TypeError(f"save takes (result, path), and got {type(result).__name__} first")
    path = as_path(path)
    with exclusive(path):
        if holds_something(path):
            read(path)
        write(path, result._record, result.removed)


def load(path: PathLike) -> Result:
    """A saved result, or the result so far of a checkpoint."""
    record, removed = read(as_path(path))
    if not record.tally.sweeps:
        raise CheckpointError(f"{path} holds no measurements yet: its run is still warming up")
    return Result(record, removed)

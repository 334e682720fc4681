"""Checkpoints and saved results: one format, described in docs/long-runs.md."""

import json
import os
from pathlib import Path
from typing import Any

import numpy as np

from jchb._version import __version__
from jchb.analysis.record import Record
from jchb.analysis.result import RemovedBatch, Result
from jchb.analysis.tally import Tally
from jchb.run.files import read_arrays, write_arrays

FORMAT_VERSION = 1
PathLike = str | os.PathLike[str]


class CheckpointError(ValueError):
    """A file is damaged, is not jchb's, or belongs to another run. It has not been touched."""


def as_path(path: PathLike) -> Path:
    return Path(path).expanduser()


def write(path: Path, record: Record, removed: tuple[RemovedBatch, ...] = ()) -> None:
    tally = record.tally
    arrays = {"bins": tally.bins, "squares": tally.squares, "counters": tally.counters}
    arrays |= {"fields": record.fields} | {
        f"state_{i}": leaf for i, leaf in enumerate(record.states)
    }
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
        record = Record(
            header["setup"],
            Tally(*sums, header["bin_width"], header["sweeps"]),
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
    if name.endswith(" fingerprint") or name.startswith(" observables "):
        same = np.allclose(stored, wanted, rtol=1e-9, atol=1e-12)
        return (
            [] if same else [f"the function behind{name.removesuffix(' fingerprint')} has changed"]
        )
    label = "key (seed)" if name == " key" else name.strip()
    return [] if stored == wanted else [f"{label} is {stored} in the file and {wanted} here"]


def resume(path: Path, setup: dict[str, Any]) -> Record:
    """The stored run, if it is this one."""
    record, removed = read(path)
    if not record.states or removed:
        raise CheckpointError(
            f"{path} holds a result that cannot be continued; choose another path"
        )
    differences = _differences(record.setup, json.loads(json.dumps(setup)))
    if differences:
        raise CheckpointError(
            f"{path} belongs to a run with other settings: {'; '.join(differences[:3])}. Use those "
            "settings, or another path"
        )
    return record


def save(result: Result, path: PathLike) -> None:
    """Store a result, atomically. An existing file is replaced only if jchb wrote it."""
    if not isinstance(result, Result):
        raise TypeError(f"save takes (result, path), and got {type(result).__name__} first")
    path = as_path(path)
    if path.exists() and (path.is_dir() or path.stat().st_size):
        read(path)
    write(path, result._record, result.removed)


def load(path: PathLike) -> Result:
    """A saved result, or the result so far of a checkpoint."""
    record, removed = read(as_path(path))
    if not record.tally.sweeps:
        raise CheckpointError(f"{path} holds no measurements yet: its run is still warming up")
    return Result(record, removed)

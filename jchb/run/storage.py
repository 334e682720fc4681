"""The files of checkpoints and saved results, as described in docs/reference/files.md."""

import contextlib
import functools
import json
import math
import operator
import os
from pathlib import Path
from typing import Any

import numpy as np

from jchb._files import is_special, read_arrays, try_writing, write_arrays
from jchb._version import __version__
from jchb.analysis.evidence import RemovedBatch
from jchb.analysis.record import Record
from jchb.analysis.setup import Setup
from jchb.analysis.tally import Tally
from jchb.run.locks import locked

FORMAT_VERSION = 1
_RUN = "jchb"
_SCAN = "jchb-scan"
_PLAIN = "warmed", "seconds", "truncation", "interrupted"  # a header has them as they are
_SMALL_RUN_BYTES = 2**16
Stored = tuple[Record, tuple[RemovedBatch, ...]]
PathLike = str | os.PathLike[str]


class CheckpointError(ValueError):
    """A file is damaged, is not jchb's, or belongs to another run. It has not been touched."""


def as_path(path: PathLike) -> Path:
    return Path(path).expanduser()


def as_target(path: PathLike) -> Path:
    path = as_path(path)
    if not path.parent.is_dir():
        raise CheckpointError(f"cannot write {path}: the folder {path.parent} does not exist")
    return path


def require_plain(path: Path) -> None:
    """For what must be read again."""
    if is_special(path):
        raise CheckpointError(f"{path} is a pipe or a device, not a file; choose another path")


def require_writable(path: Path) -> None:
    """Before long work whose first save comes late."""
    try:
        try_writing(path, _SMALL_RUN_BYTES)
    except OSError as error:
        raise CheckpointError(f"cannot write {path}: {error.strerror or error}") from None


def holds_something(path: Path) -> bool:
    return path.is_dir() or (path.is_file() and path.stat().st_size > 0)


def exclusive(path: Path) -> contextlib.AbstractContextManager[None]:
    cure = "wait for it, or choose another path"
    busy = CheckpointError(f"{path} is in use by another job that is still running; {cure}")
    return contextlib.nullcontext() if is_special(path) else locked(path, busy)


def _encoded(header: dict[str, Any]) -> np.ndarray:
    """Strict JSON has no NaN or infinity. Each is null there, and is listed under `not_finite`."""
    listed: list[tuple[list[str | int], str]] = []

    def strict(value: object, place: list[str | int]) -> Any:
        if isinstance(value, dict):
            return {key: strict(item, [*place, key]) for key, item in value.items()}
        if isinstance(value, list):
            return [strict(item, [*place, number]) for number, item in enumerate(value)]
        if isinstance(value, float) and not math.isfinite(value):
            listed.append((place, str(value)))
            return None
        return value

    try:
        text = json.dumps(header, allow_nan=False)
    except ValueError:
        header = strict(json.loads(json.dumps(header)), [])
        text = json.dumps(header | {"not_finite": listed}, allow_nan=False)
    return np.frombuffer(text.encode(), np.uint8)


def _decoded(stored: np.ndarray) -> dict[str, Any]:
    header = json.loads(stored.tobytes())
    for (*way, last), value in header.pop("not_finite", ()):
        functools.reduce(operator.getitem, way, header)[last] = float(value)
    return header


def read_header(path: Path) -> dict[str, Any]:
    """Quickly, and without a check of the file."""
    require_plain(path)
    with open(path, "rb") as file, np.load(file) as archive:
        return _decoded(archive["header"])


def _packed(
    record: Record, removed: tuple[RemovedBatch, ...]
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    tally = record.tally
    arrays = {"bins": tally.bins, "squares": tally.squares, "counters": tally.counters}
    arrays |= {"origin": tally.origin, "centred": tally.centred, "fields": record.fields}
    arrays |= {f"state_{i}": leaf for i, leaf in enumerate(record.states)}
    if record.configurations is not None:
        arrays["configurations"] = record.configurations
    if record.samples is not None:
        arrays["samples"] = record.samples
    header = {"arrays": sorted(arrays), "sweeps": tally.sweeps, "bin_width": tally.width}
    header["setup"] = record.setup.as_json()
    header |= {name: vars(record)[name] for name in _PLAIN}
    return header | {"removed": removed, "findings": record.findings}, arrays


def _unpacked(header: dict[str, Any], arrays: dict[str, np.ndarray], prefix: str = "") -> Stored:
    stored = {name: arrays[prefix + name] for name in header["arrays"]}
    sums = stored["bins"], stored["squares"], stored["counters"]
    states = sum(name.startswith("state_") for name in stored)
    setup = Setup.from_json(header["setup"])
    origin = stored.get("origin", np.zeros(setup.layout.plain_size, complex))
    centred = stored.get("centred", stored["squares"])
    record = Record(
        setup=setup,
        tally=Tally(*sums, header["bin_width"], header["sweeps"], origin, centred),
        fields=stored["fields"],
        configurations=stored.get("configurations"),
        samples=stored["samples"] if setup.samples else None,
        states=tuple(stored[f"state_{i}"] for i in range(states)),
        findings=tuple(map(tuple, header.get("findings", ()))),
        **{name: header[name] for name in _PLAIN},
    )
    return record, tuple(RemovedBatch(*batch) for batch in header["removed"])


def write(path: Path, runs: list[Stored], values: np.ndarray | None = None) -> None:
    """One run, or with `values` those of a scan."""
    headers, each = zip(*(_packed(*stored) for stored in runs), strict=True)
    kind = _RUN if values is None else _SCAN
    header = {"format": kind, "version": FORMAT_VERSION, "written_by": __version__}
    header |= headers[0] if values is None else {"runs": headers}
    arrays = each[0]
    if values is not None:
        arrays = {f"{n}_{name}": one[name] for n, one in enumerate(each) for name in one}
        arrays["values"] = values
    write_arrays(path, {"header": _encoded(header), **arrays})


def read(path: Path) -> tuple[list[Stored], np.ndarray | None]:
    require_plain(path)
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
        header = _decoded(arrays["header"])
        version = header["version"] if header["format"] in (_RUN, _SCAN) else None
    except (AttributeError, LookupError, TypeError, ValueError):
        version = None
    if not isinstance(version, int):
        raise CheckpointError(f"{path} is not a jchb checkpoint or result; choose another path")
    if version > FORMAT_VERSION:
        raise CheckpointError(
            f"{path} has format version {version}, and this jchb {FORMAT_VERSION}: upgrade"
        )
    try:
        if header["format"] == _RUN:
            return [_unpacked(header, arrays)], None
        runs = [_unpacked(one, arrays, f"{n}_") for n, one in enumerate(header["runs"])]
        return runs, arrays["values"]
    except (KeyError, TypeError) as error:
        raise CheckpointError(f"{path} is damaged: {error} is missing; restore a copy") from error
    except ValueError as error:  # such as a space that a later release has added
        raise CheckpointError(f"{path} holds what this jchb does not know: {error}") from error

"""What a command prints, and the files that it writes."""

import argparse
import csv
import dataclasses
import io
import json
import math
import os
import re
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jchb import plot
from jchb._files import replacing
from jchb._inputs import as_choice, optional
from jchb._text import printable
from jchb.analysis.result import Result
from jchb.cli import own_file
from jchb.run import locks, storage
from jchb.studies.saving import save
from jchb.studies.scan import Scan, results_of

_TEXT = ".csv", ".json"


def say(text: str, stream: Any, end: str = "\n") -> None:
    """If the reader has gone, as `head` does, the exit status is still that of the run."""
    try:
        print(printable(text), end=end, file=stream, flush=True)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())  # Python flushes again at exit


def _cell(value: Any) -> Any:
    """A spreadsheet would run text that begins as a formula does, or turn 1/2 into a date."""
    if isinstance(value, str):
        # Where it splits cells at semicolons or tabs, one begins there too.
        return re.sub(r"(^|[;\t\r\n])(?=\s*[-=+@＝＋－＠\d.\"])", r"\1'", value)
    return value if math.isfinite(value) else str(value)


def as_csv(found: Result | Scan, coupling: str | None = None) -> str:
    """A row for each value of a scan, or for each number that a run measured."""
    rows: list[Sequence[Any]]
    if isinstance(found, Scan):
        table, name = found.table(), coupling or found.coupling or "value"
        names = [*table.dtype.names, "verdict"]  # type: ignore[misc]
        if not {f"{name}_real", f"{name}_imag"} & set(names):
            names[:2] = f"{name}_real", f"{name}_imag"
        rows = [names, *([*row, v] for row, v in zip(table.tolist(), found.verdicts, strict=True))]
    else:
        rows = [["observable", "real", "real_error", "imag", "imag_error", "tau", "verdict"]]
        for name, whole in found._rows().items():
            for index in np.ndindex(np.shape(whole.mean)):
                one, label = whole[index], name + "".join(f"[{at}]" for at in index)
                numbers = one.mean.real, one.error.real, one.mean.imag, one.error.imag, one.tau
                rows.append([label, *map(float, numbers), found.verdict])
    writer = csv.writer(text := io.StringIO(), lineterminator="\n")
    writer.writerows(map(_cell, row) for row in rows)
    return text.getvalue()


def _figure() -> Any:
    figure = optional("matplotlib.figure", "--plot", ValueError).Figure
    return figure(figsize=(9, 3.6), dpi=150, layout="constrained")


def _draw(found: Result | Scan, name: str | None, path: Path) -> None:
    """Both parts: of a scan against its values, of an array, or of a run's history."""
    first = results_of(found)[0]
    name = name or next((one for one in first if not np.ndim(first[one].mean)), next(iter(first)))
    draw: Any = plot.array if np.ndim(first[name].mean) else plot.history
    draw, figure = plot.scan if isinstance(found, Scan) else draw, _figure()
    for ax, part in zip(figure.subplots(1, 2), ("real", "imag"), strict=True):
        draw(found, name, part=part, ax=ax)
    with replacing(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower())


def _is_stored(path: Path) -> bool:
    try:
        return bool(storage.holds_something(path) and storage.read(path))
    except ValueError:
        return False


def require_writable(arguments: argparse.Namespace, drawable: dict[str, bool]) -> None:
    """Before the work. `drawable` says for each observable whether --plot can draw it."""
    if arguments.json and arguments.csv:
        raise ValueError("only one of --json and --csv can be printed; --output writes the other")
    if arguments.observable is not None:
        if arguments.plot is None:
            raise ValueError("--observable says what --plot draws")
        if not drawable[as_choice("observable", arguments.observable, drawable)]:
            raise ValueError(f"--plot cannot draw {arguments.observable}: it has too many axes")
    own = own_file.split(getattr(arguments, "model", ""))
    inputs = own and own[0], *map(vars(arguments).get, ("checkpoint", "file"))
    taken = [storage.as_path(one).resolve() for one in inputs if one]
    for text in [*arguments.output, *[arguments.plot] * (arguments.plot is not None)]:
        path, drawn = storage.as_target(text), text is arguments.plot
        if path.is_dir():
            raise ValueError(f"cannot write {path}: it is a folder")
        if not os.access(path.resolve().parent, os.W_OK | os.X_OK):
            raise ValueError(f"cannot write {path}: the folder is read-only")
        if drawn:
            formats = _figure().canvas.get_supported_filetypes()
            as_choice("format of --plot", path.suffix[1:].lower(), formats)
        if drawn or path.suffix.lower() in _TEXT:
            if path.resolve() in taken or _is_stored(path):
                raise ValueError(f"writing {path} would replace a run or an input; choose another")
            taken.append(path.resolve())
        elif locks.held(path):
            raise ValueError(f"{path} is in use by another job; choose another path")
        elif storage.holds_something(path):
            storage.read(path)  # only a file of jchb's is replaced


@dataclasses.dataclass(frozen=True)
class Outcome:
    summary: Any
    text: str
    status: int
    found: Result | Scan | None = None

    def _as(self, suffix: str) -> str:
        if suffix == ".json":
            return json.dumps(self.summary, allow_nan=False) + "\n"
        return "" if self.found is None else as_csv(self.found, self.summary.get("coupling"))

    def _write(self, path: Path) -> None:
        assert self.found is not None
        if (suffix := path.suffix.lower()) not in _TEXT:
            return save(self.found, path)
        text = self._as(suffix)
        with replacing(path) as file:  # without the mark, Excel does not read it as UTF-8
            file.write(text.encode("utf-8" if text.isascii() else "utf-8-sig"))

    def deliver(self, arguments: argparse.Namespace) -> None:
        """A file that cannot be written loses neither the printed result nor the other files."""
        failures = []
        for text in arguments.output if self.found is not None else ():
            try:
                self._write(storage.as_path(text))
            except (OSError, ValueError) as error:
                failures.append(f"cannot write {text}: {error}")
        say("", sys.stderr, end="")  # lines of progress may be waiting for a pipe that is closed
        form = ".json" if arguments.json else ".csv" if arguments.csv else None
        say(self._as(form) if form else self.text + "\n", sys.stdout, end="")
        if failures:
            raise OSError("; ".join(failures))
        if arguments.plot is not None and self.found is not None:
            _draw(self.found, arguments.observable, storage.as_path(arguments.plot))

"""Progress on standard error: a bar in a terminal or a notebook, and plain lines in a log."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator

from tqdm import tqdm

_FIRST_LINE, _LONGEST_GAP = 2.0, 600.0  # seconds; the gaps between lines double


def _interactive() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


def _lines(done: int, total: int) -> Callable[[int], None]:
    began, first, due = time.perf_counter(), done, _FIRST_LINE

    def advance(count: int) -> None:
        nonlocal done, due
        done, spent = done + count, time.perf_counter() - began
        if spent >= due and done < total and sys.stderr is not None:
            due = spent + min(spent, _LONGEST_GAP)
            left = tqdm.format_interval(spent * (total - done) / (done - first))
            with contextlib.suppress(OSError, ValueError):  # a closed log must not end the run
                print(f"{done:,} of {total:,} sweeps, {left} left", file=sys.stderr, flush=True)

    return advance


@contextlib.contextmanager
def shown(wanted: bool | None, done: int, total: int) -> Iterator[Callable[[int], object]]:
    """Yield a function that takes the sweeps made since its last call. None means: if watched."""
    if wanted and not _interactive():
        yield _lines(done, total)
        return
    hidden = wanted is False or not (wanted or _interactive())
    options = {"unit": " sweeps", "leave": False, "delay": 1.0, "disable": hidden}
    with tqdm(total=total, initial=done, **options) as bar:
        yield bar.update

"""Keep tables in memory and on disk. Any trouble with this cache only means a rebuild."""

import collections
import contextlib
import contextvars
import functools
import os
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

from jchb._arrays import real_dtype
from jchb._budget import paced
from jchb._files import cache_folder, read_arrays, write_arrays
from jchb._limits import one_blas_thread
from jchb._progress import shown
from jchb._version import __version__
from jchb.samplers.heat_bath.alias import Arrays, Cells, Memo, cells_from

T = TypeVar("T")
_REVISION = 2  # of how tables are built: one of another revision is never read
_LARGEST = 2**26
_MOST_IN_MEMORY = 16
_MOST_ON_DISK = 64
_recent: collections.OrderedDict[str, Arrays] = collections.OrderedDict()
_shared: contextvars.ContextVar[dict[Any, Any]] = contextvars.ContextVar("tables")


@contextlib.contextmanager
def _building(progress: bool | None, cells: int) -> Iterator[Callable[[int], object]]:
    with shown(progress, 0, cells, "table cells") as advance:
        yield paced(advance, cells, "its table")


def cached(name: str, build: Callable[[Any], Arrays], progress: bool | None = None) -> Arrays:
    if name in _recent:
        _recent.move_to_end(name)
        return _recent[name]
    filename = f"table-{__version__}-{_REVISION}-{name}.npz"
    table = {}
    with contextlib.suppress(Exception):
        table = read_arrays(cache_folder() / filename)
    if set(table) != {"cuts", "atoms", "outcomes"}:
        with one_blas_thread():
            table = build(functools.partial(_building, progress))
        if table["atoms"].nbytes > _LARGEST:
            return table
        with contextlib.suppress(OSError, RuntimeError):  # RuntimeError: there is no home
            cache_folder().mkdir(parents=True, exist_ok=True)
            write_arrays(cache_folder() / filename, table, follow=False)
            tables = sorted(cache_folder().glob("table-*.npz"), key=os.path.getmtime)
            for old in tables[:-_MOST_ON_DISK]:
                old.unlink()
    _recent[name] = table
    if len(_recent) > _MOST_IN_MEMORY:
        _recent.popitem(last=False)
    return table


@contextlib.contextmanager
def sharing_tables() -> Iterator[None]:
    """The samplers made within hold one copy of each table and plan. So none may be donated."""
    token = _shared.set({})
    try:
        yield
    finally:
        _shared.reset(token)


# Opens a progress bar for so many cells, which yields the function that advances it.
Show = Callable[[int], contextlib.AbstractContextManager[Callable[[int], object]]]


def once(key: object, make: Callable[[], T]) -> T:
    """`make()`, or within `sharing_tables` what it gave before for that key and precision."""
    shared = _shared.get({})
    key = (key, real_dtype())
    if key not in shared:
        shared[key] = make()
    return shared[key]


def cells_of(memo: Memo, name: str, build: Callable[[Any], Arrays]) -> Cells:
    """The table of that name, on the device."""
    return once(name, lambda: cells_from(memo(name, build)))

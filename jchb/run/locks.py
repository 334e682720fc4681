"""One writer for each file. The system holds the lock, so it ends with the process, even killed."""

import contextlib
import errno
import os
import sys
from collections.abc import Iterator
from pathlib import Path

from jchb._text import warn


def _lock_of(path: Path) -> Path:
    return path.resolve().with_name(f".{path.resolve().name}.lock")


def _take(descriptor: int) -> None:
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)


def _acquired(lock: Path, busy: Exception) -> int | None:
    """None if locks cannot be had here. Raises `busy` if another job has this one."""
    while True:
        try:
            descriptor = os.open(lock, os.O_RDWR | os.O_CREAT, 0o666)
        except OSError:
            return None  # nor can the file be written, which is reported when that is tried
        try:
            _take(descriptor)
        except OSError as error:
            os.close(descriptor)
            if error.errno in (errno.EAGAIN, errno.EACCES):
                raise busy from None
            lock.unlink(missing_ok=True)
            warn(
                f"{lock.parent} does not support locks ({error.strerror}), so a second job on this "
                "checkpoint would go unnoticed"
            )
            return None
        # The last holder may have removed the file after it was opened here.
        with contextlib.suppress(FileNotFoundError):
            if os.path.samestat(os.fstat(descriptor), lock.stat()):
                return descriptor
        os.close(descriptor)


@contextlib.contextmanager
def locked(path: Path, busy: Exception) -> Iterator[None]:
    """Raises `busy` if another process or thread holds `path`."""
    descriptor = _acquired(lock := _lock_of(path), busy)
    try:
        yield
    finally:
        if descriptor is not None:
            with contextlib.suppress(OSError):
                lock.unlink()
            os.close(descriptor)


def held(path: Path) -> bool:
    """Whether a job is writing `path` now."""
    try:
        descriptor = os.open(_lock_of(path), os.O_RDONLY)
    except OSError:
        return False
    try:
        _take(descriptor)
    except OSError as error:
        return error.errno in (errno.EAGAIN, errno.EACCES)
    finally:
        os.close(descriptor)
    return False

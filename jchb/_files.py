"""Write a file so that a reader sees the old one or the new one, never a part."""

import contextlib
import errno
import functools
import glob
import io
import os
import stat
import time
import uuid
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import BinaryIO

import numpy as np

_STALE_SECONDS = 600
_LONGEST_NAME = 220  # bytes that a partial file takes from its target's name; 255 is the limit


def cache_folder() -> Path:
    if os.environ.get("JCHB_CACHE_DIR"):
        return Path(os.environ["JCHB_CACHE_DIR"])
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jchb"


def is_special(path: Path) -> bool:
    """Whether it is, or leads to, a pipe, a device or a socket."""
    return path.exists() and not (path.is_file() or path.is_dir())


def is_ours(status: os.stat_result) -> bool:
    return not hasattr(os, "getuid") or status.st_uid == os.getuid()


def read_own(path: Path) -> bytes:
    """The content of a file of this user's. What will be run as code is read this way."""
    with open(path, "rb") as file:
        if not is_ours(os.fstat(file.fileno())):
            raise PermissionError(f"{path} belongs to another user")
        return file.read()


def _partial_prefix(path: Path) -> str:
    return f".{os.fsdecode(os.fsencode(path.name)[:_LONGEST_NAME])}."


@contextlib.contextmanager
def _partial(path: Path) -> Iterator[tuple[Path, BinaryIO]]:
    """A new file beside `path`, which has its owner and its mode before any content."""
    partial = path.with_name(f"{_partial_prefix(path)}{uuid.uuid4().hex[:12]}.partial")
    old = path.stat() if path.is_file() and not path.is_symlink() else None
    opener = functools.partial(os.open, mode=0o600 if old else 0o666)
    try:
        with open(partial, "xb", opener=opener) as file:
            if old is not None:
                for owner in (-1, old.st_uid):  # only root can give a file away
                    with contextlib.suppress(AttributeError, OSError):
                        os.fchown(file.fileno(), owner, old.st_gid)
                with contextlib.suppress(OSError):  # some file systems have no modes
                    os.chmod(partial, stat.S_IMODE(old.st_mode))
            yield partial, file
    finally:
        partial.unlink(missing_ok=True)


@contextlib.contextmanager
def replacing(path: Path, follow: bool = True) -> Iterator[BinaryIO]:
    """A pipe or a device is written into. A link stays, and its target is replaced.

    In a cache, which others may share, do not `follow`: the entry itself is then replaced.
    """
    if follow and is_special(path):
        yield (whole := io.BytesIO())  # writers of archives and figures need to seek
        path.write_bytes(whole.getvalue())
        return
    path = path.resolve() if follow else path
    with _partial(path) as (partial, file):
        yield file
        file.flush()
        os.fsync(file.fileno())
        file.close()
        os.replace(partial, path)
    # A writer that was killed leaves its partial file behind.
    for stale in path.parent.glob(f"{glob.escape(_partial_prefix(path))}*.partial"):
        with contextlib.suppress(OSError):
            if time.time() - stale.lstat().st_mtime > _STALE_SECONDS:
                stale.unlink()


def try_writing(path: Path, size: int = 0) -> None:
    """Raise the OSError that replacing `path` by `size` bytes would meet. Changes nothing."""
    if is_special(path):
        if not os.access(path, os.W_OK):
            raise PermissionError(errno.EACCES, os.strerror(errno.EACCES))
        return
    with _partial(path.resolve()) as (_, file):
        file.write(bytes(size))
        file.flush()


def write_arrays(path: Path, arrays: Mapping[str, np.ndarray], follow: bool = True) -> None:
    if any(np.asarray(array).dtype.hasobject for array in arrays.values()):
        raise TypeError("only arrays of numbers can be stored")
    with replacing(path, follow) as file:
        np.savez(file, **arrays)  # type: ignore[arg-type]


def read_arrays(path: Path) -> dict[str, np.ndarray]:
    """Every array, each checked against its CRC. Damage can raise almost any exception."""
    with open(path, "rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
        if archive.zip.testzip() is not None:  # type: ignore[union-attr]
            raise ValueError("a checksum does not match")
        return {name: archive[name] for name in archive.files}

"""Write a file so that a reader sees the old one or the new one, never a part."""

import contextlib
import glob
import os
import time
import uuid
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import BinaryIO

import numpy as np

_STALE_SECONDS = 600


def cache_folder() -> Path:
    if os.environ.get("JCHB_CACHE_DIR"):
        return Path(os.environ["JCHB_CACHE_DIR"])
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jchb"


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    path = path.resolve()  # replace a link's target, not the link
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex[:12]}.partial")
    try:
        with open(partial, "xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)
    # A writer that was killed leaves its partial file behind.
    for stale in path.parent.glob(f".{glob.escape(path.name)}.*.partial"):
        with contextlib.suppress(OSError):
            if time.time() - stale.stat().st_mtime > _STALE_SECONDS:
                stale.unlink()


def write_arrays(path: Path, arrays: Mapping[str, np.ndarray]) -> None:
    if any(np.asarray(array).dtype.hasobject for array in arrays.values()):
        raise TypeError("only arrays of numbers can be stored")
    with replacing(path) as file:
        np.savez(file, **arrays)  # type: ignore[arg-type]


def read_arrays(path: Path) -> dict[str, np.ndarray]:
    """Every array, each checked against its CRC. Damage can raise almost any exception."""
    with open(path, "rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
        if archive.zip.testzip() is not None:  # type: ignore[union-attr]
            raise ValueError("a checksum does not match")
        return {name: archive[name] for name in archive.files}

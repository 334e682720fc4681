"""JAX's persistent cache, and the traces: a second run of a command compiles nothing."""

import contextlib
import glob
import hashlib
import os
import platform
import re
from pathlib import Path

import jax

from jchb import _traces
from jchb._files import cache_folder

TROUBLE = r"Error (reading|writing) persistent compilation cache entry for '(.*?)'"
_MOST_BYTES = 2**29


def _folder() -> Path:
    """One for each kind of processor: the hosts of a cluster share a home, and not machine code."""
    kind = platform.machine()
    with contextlib.suppress(OSError), open("/proc/cpuinfo", encoding="utf-8") as lines:
        kind += next((line for line in lines if line.startswith(("flags", "Features"))), "")
    return cache_folder() / f"compiled-{hashlib.sha256(kind.encode()).hexdigest()[:8]}"


def _trim(folder: Path) -> None:
    """The entries that were read longest ago go first."""
    entries = sorted(
        ((one.stat(), one.path) for one in os.scandir(folder)), key=lambda two: -two[0].st_atime
    )
    total = 0
    for status, path in entries:
        if (total := total + status.st_size) > _MOST_BYTES:
            os.unlink(path)


def keep_on_disk() -> None:
    """Unless the user has set a cache of their own. Entries are code: the folder is private."""
    if jax.config.values["jax_compilation_cache_dir"]:
        return
    with contextlib.suppress(OSError, RuntimeError):  # RuntimeError: there is no home
        (folder := _folder()).mkdir(0o700, parents=True, exist_ok=True)
        if hasattr(os, "getuid") and folder.stat().st_uid != os.getuid():
            return
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
        jax.config.update("jax_persistent_cache_min_entry_size_bytes", -1)
        _traces.FOLDER.set(folder)
        _trim(folder)


def mended(warning: str) -> bool:
    """Whether this is JAX's warning of the cache. JAX never replaces an entry that is damaged."""
    if found := re.match(TROUBLE, warning):
        with contextlib.suppress(OSError, RuntimeError):
            for entry in (
                _folder().glob(f"{glob.escape(found[2])}-*") if found[1] == "reading" else ()
            ):
                entry.unlink()
    return bool(found)

"""Refuse work that cannot fit in memory before it starts."""

import contextlib
import math
import os
from pathlib import Path


def host_bytes() -> float:
    """The machine's memory, or the job's share where a control group sets one."""
    limits = [math.inf]
    with contextlib.suppress(AttributeError, OSError, ValueError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    root = Path("/sys/fs/cgroup")
    files = [root / "memory.max", root / "memory/memory.limit_in_bytes"]
    with contextlib.suppress(OSError):
        group = Path(Path("/proc/self/cgroup").read_text().rpartition("::/")[2].strip())
        files += [root / folder / "memory.max" for folder in (group, *group.parents)]
    for file in files:
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(file.read_text()))
    return min(limits)


def require_memory(needed: float, what: str, cure: str, available: float | None = None) -> None:
    available = host_bytes() if available is None else available
    if needed > available:
        raise ValueError(
            f"{what} would need about {needed / 2**30:,.1f} GiB of memory, and there are "
            f"{available / 2**30:,.1f} GiB. {cure}"
        )

"""The limits of every size, the memory and the cores of this job, and the refusal beyond them."""

import contextlib
import math
import os
from collections.abc import Iterator
from pathlib import Path

# Where memory alone does not bound a size, these do. The manual lists them.
MOST_AXES = 32
MOST_OWN_AXES = 12  # of a user's model
MOST_SITES = 2**62
MOST_DISCRETE = 256  # values of a discrete variable; a residual evaluates the action at each
MOST_COMPONENTS = 1024  # each is traced by itself
MOST_COLOURS = 8  # the N of SU(N); the code for one matrix grows with it
MOST_NODES = 4096  # of a quadrature rule, whose making costs their cube
MOST_POINTS = 2**24  # of a grid
MOST_VALUES = 10_000  # of a scan, or runs or nodes of a study
MOST_STEPS = 10**6  # of a fit, or of one Langevin sweep
MOST_REPLICAS = 4096  # of a ladder
MOST_COLUMNS = 2**22  # numbers that a sweep measures
_MOST_NUMBERED = 2**31 - 1

_GROUPS = Path("/proc/self/cgroup")
_MOUNT = Path("/sys/fs/cgroup")
_STATUS = Path("/proc/self/status")


def _control_groups(controller: str) -> Iterator[Path]:
    """The folders of this process's groups and of all above them, under cgroup v1 and v2."""
    yield from (_MOUNT, _MOUNT / controller)
    with contextlib.suppress(OSError, ValueError):
        for line in _GROUPS.read_text().splitlines():
            _, names, group = line.split(":", 2)
            if not names or controller in names.split(","):
                path = Path(group.lstrip("/"))
                for root in {names, names and controller}:
                    yield from (_MOUNT / root / folder for folder in (path, *path.parents))


def _numbers(*files: Path) -> list[int]:
    """Empty unless every word is a number above 0: "max" and −1 stand for no limit."""
    with contextlib.suppress(OSError, ValueError):
        numbers = [int(word) for file in files for word in file.read_text().split()]
        return numbers if min(numbers) > 0 else []
    return []


def _process_limits() -> Iterator[int]:
    """What `ulimit -v` and `ulimit -d` leave. They count address space that is only reserved."""
    with contextlib.suppress(ImportError):
        import resource

        for limit, name in ((resource.RLIMIT_AS, "VmSize:"), (resource.RLIMIT_DATA, "VmData:")):
            most = resource.getrlimit(limit)[0]
            used = 0
            with contextlib.suppress(OSError, IndexError, ValueError):
                used = 1024 * int(_STATUS.read_text().partition(name)[2].split()[0])
            if most != resource.RLIM_INFINITY:
                yield max(most - used, 0)


def host_bytes() -> float:
    """The machine's memory, or the job's share where a control group or `ulimit` sets one."""
    limits = [math.inf, *_process_limits()]
    with contextlib.suppress(AttributeError, OSError, ValueError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for folder in _control_groups("memory"):
        limits += _numbers(folder / "memory.max") + _numbers(folder / "memory.limit_in_bytes")
    return min(limits)


def usable_cores() -> int:
    """The cores that this process may run on, but no more than its quota pays for."""
    counts = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()]
    for folder in _control_groups("cpu"):
        older = folder / "cpu.cfs_quota_us", folder / "cpu.cfs_period_us"
        for quota in (_numbers(folder / "cpu.max"), _numbers(*older)):
            if len(quota) == 2:
                counts.append(math.ceil(quota[0] / quota[1]))
    return min(count or 1 for count in counts)


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """For many small products. Threads gain nothing there, and on busy cores lose a factor 10."""
    from threadpoolctl import threadpool_limits

    with threadpool_limits(1, "blas"):
        yield


def require_memory(needed: float, what: str, cure: str, available: float | None = None) -> None:
    available = host_bytes() if available is None else available
    if needed > available:
        size = f"{needed / 2**30:,.1f}" if needed < 2**60 else f"10^{math.log10(needed) - 9:.0f}"
        raise ValueError(
            f"{what} would need about {size} GiB of memory, and there are "
            f"{available / 2**30:,.1f} GiB. {cure}"
        )


def require_countable(count: int, what: str) -> None:
    if count > _MOST_NUMBERED:
        raise ValueError(f"there are {count:,} {what}, and they are numbered in 31 bits")

"""Turn Ctrl-C and SIGTERM into a request to stop after the current chunk."""

import contextlib
import functools
import math
import signal
import threading
import time
from collections.abc import Iterator
from types import FrameType
from typing import Any

import jax
from jax.experimental import multihost_utils

from jchb._types import PyTree

_NOTICE_SECONDS = 1.3  # XLA looks for the signal once a second
_GRACE_SECONDS = 5.0  # after a signal, for the chunk that is under way; a usual one takes 4 at most


@functools.cache
def _taken_from_xla() -> float:
    """Since when SIGTERM ends this process again. A handler is global, so this is done once."""
    if signal.getsignal(signal.SIGTERM) == signal.SIG_DFL:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
    return time.monotonic()


def _noticed() -> bool:
    """XLA answers at the step after the latest one that it was asked about, so return to 0."""
    with contextlib.suppress(RuntimeError):  # its service is switched off
        return any([multihost_utils.reached_preemption_sync_point(n) for n in (1, 2, 3, 0)][:3])
    return False


@contextlib.contextmanager
def preemptible() -> Iterator[None]:
    """Around a run's set-up: let SIGTERM end the process, also one that came earlier.

    `jax.distributed.initialize()` installs a handler, unknown to Python, that only takes note.
    """
    ours = threading.current_thread() is threading.main_thread()
    if not (ours and jax.distributed.is_initialized()):
        yield
        return
    first = not _taken_from_xla.cache_info().currsize
    since = _taken_from_xla()
    yield
    if first:
        time.sleep(max(since + _NOTICE_SECONDS - time.monotonic(), 0))
        if _noticed():
            signal.raise_signal(signal.SIGTERM)


@contextlib.contextmanager
def deferred() -> Iterator[list[int]]:
    """Yield a list that collects the signals. A second Ctrl-C interrupts at once.

    On the way out SIGTERM is delivered to its earlier handler, so the process still ends.
    """
    received: list[int] = []

    def note(number: int, _frame: FrameType | None) -> None:
        if hasattr(earlier[number], "heard"):  # the command's, which watches for a deaf process
            earlier[number].heard()
        if number == signal.SIGINT and number in received:
            raise KeyboardInterrupt
        received.append(number)

    earlier: dict[int, Any] = {}
    if threading.current_thread() is threading.main_thread():
        for number in (signal.SIGINT, signal.SIGTERM):
            if (handler := signal.getsignal(number)) not in (None, signal.SIG_IGN):
                earlier[number] = handler
                signal.signal(number, note)
    try:
        yield received
    finally:
        for changed, handler in earlier.items():
            signal.signal(changed, handler)
        if signal.SIGTERM in received:
            signal.raise_signal(signal.SIGTERM)


def awaited(arrays: PyTree, received: list[int], seconds: float = math.inf) -> bool:
    """Wait for them. False if they are not there in so many `seconds`, or soon after a signal.

    XLA cannot stop a computation. It goes on in the background, and its result is dropped.
    """

    def wait() -> None:
        with contextlib.suppress(Exception):  # it is raised again where the arrays are used
            jax.block_until_ready(arrays)

    waiter = threading.Thread(target=wait, daemon=True)
    deadline = time.monotonic() + seconds
    waiter.start()
    while waiter.is_alive() and time.monotonic() < deadline:
        waiter.join(0.1)
        if received:
            deadline = min(deadline, time.monotonic() + _GRACE_SECONDS)
    return not waiter.is_alive()

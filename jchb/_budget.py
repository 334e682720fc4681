"""A time limit on set-up, for a study that runs against the clock.

Nothing can interrupt XLA, so a compilation is priced before it begins, by the length of its trace.
Tracing, probes, tables and fits ask as they go whether they can still be afforded. Outside
`within`, nothing here does anything.
"""

import contextlib
import contextvars
import dataclasses
import math
import time
import weakref
from collections.abc import Callable, Iterator
from typing import Any

from jax.extend.core import jaxprs_in_params

from jchb._types import PyTree

# Seconds of compilation for an operation of a trace: before any has been timed, and at the least.
_FIRST_RATE = 1.5e-3
_LEAST_RATE = 3e-4
_TELLING = 500  # operations; a shorter program says nothing of the rate
_MARGIN = 1.6  # programs of one length differ by a factor 2 either way
_PACE_SECONDS = 0.3  # of a long job, after which its pace is known


class OutOfTime(BaseException):
    """Like an interrupt, it passes through code that forgives any `Exception`."""


@dataclasses.dataclass
class Prices:
    """What compilation costs on this machine, as far as it has been timed."""

    operations: int = 0
    seconds: float = 0.0

    def of(self, operations: int) -> float:
        if self.operations < _TELLING:
            return _FIRST_RATE * operations
        return _MARGIN * max(self.seconds / self.operations, _LEAST_RATE) * operations


@dataclasses.dataclass(frozen=True)
class Budget:
    """Times are those of `time.perf_counter`."""

    prices: Prices
    ready: float = math.inf  # by when a set-up must be done
    last: float = math.inf  # when even sweeps that are under way are given up


_BUDGET = contextvars.ContextVar[Budget | None]("budget", default=None)
_compiled: weakref.WeakSet[Any] = weakref.WeakSet()  # traces, which then cost nothing


@contextlib.contextmanager
def within(budget: Budget | None) -> Iterator[None]:
    token = _BUDGET.set(budget)
    try:
        yield
    finally:
        _BUDGET.reset(token)


def lifted() -> contextlib.AbstractContextManager[None]:
    return within(None)


def set_up_by(ready: float) -> contextlib.AbstractContextManager[None]:
    """The same budget, with another time for set-up."""
    budget = _BUDGET.get()
    return within(budget and dataclasses.replace(budget, ready=ready))


def is_limited() -> bool:
    return _BUDGET.get() is not None


def patience() -> float:
    """The seconds for which sweeps may still be waited for."""
    budget = _BUDGET.get()
    return math.inf if budget is None else budget.last - time.perf_counter()


def afford(seconds: float = 0.0, what: str = "") -> None:
    """Raise OutOfTime unless so much more set-up fits."""
    budget = _BUDGET.get()
    if budget is not None and time.perf_counter() + seconds > budget.ready:
        raise OutOfTime(f"{what} would take {seconds:.0f} s" if what else "no time for its set-up")


def operations(jaxpr: Any) -> int:
    """As XLA sees them: a function counts at each call, and of several platforms' code only one."""
    count = 0
    for equation in getattr(jaxpr, "jaxpr", jaxpr).eqns:
        inner = list(map(operations, jaxprs_in_params(equation.params)))
        by_platform = equation.params.get("branches_platforms")
        count += (max(inner) if by_platform else sum(inner)) or 1
    return count


def afford_compiling(jaxpr: Any) -> None:
    if (budget := _BUDGET.get()) is not None and jaxpr not in _compiled:
        afford(budget.prices.of(operations(jaxpr)), "its compilation")
        _compiled.add(jaxpr)


@contextlib.contextmanager
def compiling(jitted: Any, *arguments: PyTree) -> Iterator[None]:
    """Around the compilation of a jitted function, which is priced before and timed."""
    budget = _BUDGET.get()
    if budget is None or (jaxpr := jitted.trace(*arguments).jaxpr) in _compiled:
        yield
        return
    afford_compiling(jaxpr)
    began = time.perf_counter()
    yield
    budget.prices.operations += operations(jaxpr)
    budget.prices.seconds += time.perf_counter() - began


def paced(advance: Callable[[int], object], total: int, what: str) -> Callable[[int], object]:
    """`advance`, for a job that is given up as soon as its pace shows that it cannot end in time.

    The first step may hold a compilation, and does not count.
    """
    done = 0
    first: tuple[float, int] | None = None

    def advanced(count: int) -> None:
        nonlocal done, first
        advance(count)
        done += count
        first = first or (time.perf_counter(), done)
        spent = time.perf_counter() - first[0]
        if spent > _PACE_SECONDS and first[1] < done < total:
            afford(spent * (total - done) / (done - first[1]), what)

    return advanced if is_limited() else advance

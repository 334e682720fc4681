"""Time passes by a count of sweeps here, so that every choice is the same on any machine."""

import signal
import time

import pytest

from jchb.run import engine
from jchb.studies import methods
from jchb.studies.solve import comparison


class Clock:
    now, sweeps, interrupt_at = 0.0, 0, None


@pytest.fixture(autouse=True)
def clock(monkeypatch):
    """A sweep takes a millisecond, and starting a run a second. Only two methods are tried."""
    clock, advance, start = Clock(), engine._Runs.advance, engine._Runs.__init__

    def advanced(self, most):
        count = advance(self, most)
        clock.now, clock.sweeps = clock.now + count / 1000, clock.sweeps + count
        if clock.interrupt_at is not None and clock.now > clock.interrupt_at:
            clock.interrupt_at = None
            signal.raise_signal(signal.SIGINT)
        return count

    def started(self, *arguments):
        clock.now += 1
        start(self, *arguments)

    monkeypatch.setattr(time, "perf_counter", lambda: clock.now)
    monkeypatch.setattr(engine._Runs, "advance", advanced)
    monkeypatch.setattr(engine._Runs, "__init__", started)
    monkeypatch.setattr(methods, "METHODS", (methods.PLAIN, methods.HeatBath()))
    return clock


@pytest.fixture
def no_exact_answers(monkeypatch):
    monkeypatch.setattr(comparison, "exactly", lambda model: None)

"""All that a run leaves behind. Every number in a result is computed from this."""

import dataclasses
from typing import Any

import numpy as np

from jchb.analysis.effort import Effort
from jchb.analysis.layout import Layout
from jchb.analysis.tally import Tally


@dataclasses.dataclass(frozen=True, eq=False)
class Record:
    setup: dict[str, Any]  # plain values, as `run.describing` gives them
    tally: Tally
    fields: np.ndarray  # the last configuration of each chain
    configurations: np.ndarray | None = None
    seconds: dict[str, float] = dataclasses.field(default_factory=dict)
    # By name, for each element or for the worst: the bias from moments that atoms do not match.
    truncation: dict[str, Any] = dataclasses.field(default_factory=dict)
    interrupted: bool = False
    # To continue the run: the leaves of the chains' states, and the warm-up done.
    states: tuple[np.ndarray, ...] = ()
    warmed: int = 0
    findings: tuple[Any, ...] = ()  # of a user's sampler, which a file cannot hold

    @property
    def layout(self) -> Layout:
        return layout_of(self.setup)

    @property
    def effort(self) -> Effort:
        setup = self.setup
        start = "given" if isinstance(setup["start"], dict) else setup["start"]
        return Effort(setup["chains"], self.tally.sweeps, setup["warmup"], start)


def layout_of(setup: dict[str, Any]) -> Layout:
    def shapes(kind: str) -> Any:
        return tuple((name, tuple(shape)) for name, shape in setup["layout"][kind])

    return Layout(shapes("observables"), shapes("checks"), shapes("counters"), setup["derivatives"])


def pair(value: Any) -> Any:
    """A complex number as [re, im]; an array as nested lists of those."""
    return np.stack([np.real(value), np.imag(value)], axis=-1).astype(float).tolist()

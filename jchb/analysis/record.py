"""All that a run leaves behind. Every number in a result is computed from this."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jchb._arrays import real_dtype
from jchb._functions.signature import signature
from jchb.analysis.chains import Effort
from jchb.analysis.measuring import Layout, Meter
from jchb.analysis.observables import fingerprint, not_holomorphic
from jchb.analysis.tally import Tally
from jchb.analysis.watch import describe_singular
from jchb.samplers.base import Sampler


@dataclasses.dataclass(frozen=True, eq=False)
class Record:
    setup: dict[str, Any]  # plain values, as `describe` gives them
    tally: Tally
    fields: np.ndarray  # the last configuration of each chain
    configurations: np.ndarray | None = None
    seconds: dict[str, float] = dataclasses.field(default_factory=dict)
    # For users' observables: estimated bias from moments that a table's atoms do not match.
    truncation: dict[str, float] = dataclasses.field(default_factory=dict)
    interrupted: bool = False
    # To continue the run: the leaves of the chains' states, and the warm-up done.
    states: tuple[np.ndarray, ...] = ()
    warmed: int = 0

    @property
    def layout(self) -> Layout:
        return layout_of(self.setup)

    @property
    def effort(self) -> Effort:
        setup = self.setup
        return Effort(setup["chains"], self.tally.sweeps, setup["warmup"], setup["start"])


def layout_of(setup: dict[str, Any]) -> Layout:
    def shapes(kind: str) -> Any:
        return tuple((name, tuple(shape)) for name, shape in setup["layout"][kind])

    return Layout(shapes("observables"), shapes("checks"), shapes("counters"), setup["derivatives"])


def pair(value: Any) -> Any:
    """A complex number as [re, im]; an array as nested lists of those."""
    return np.stack([np.real(value), np.imag(value)], axis=-1).astype(float).tolist()


def _plain(value: Any) -> Any:
    """A sampler's settings as JSON, whatever kinds of number they hold."""
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, list | tuple):
        return list(map(_plain, value))
    if isinstance(value, complex):
        return pair(value)
    if not isinstance(value, str | int | float | None):
        raise TypeError(f"a sampler's settings() must hold numbers, text and lists, not {value!r}")
    return value


def describe(sampler: Sampler, meter: Meter, layout: Layout, effort: Effort) -> dict[str, Any]:
    """What was run, as JSON. Two runs with the same description and key are the same run."""
    model, settings = sampler.model, _plain(sampler.settings())
    if not {"method", "path"} <= set(settings):
        raise ValueError('a sampler\'s settings() must name its "method" and its "path"')
    real_fields = settings["method"] == "reweighting"
    spoiled = {name: None if real_fields else not_holomorphic(f, model) for name, f in meter.extras}
    return {
        "model": {
            "name": model.name,
            "shape": list(model.shape),
            "domain": model.domain,
            "components": list(model.components),
            "couplings": {
                name: pair(value) for name, value in jax.device_get(model.named_couplings()).items()
            },
            "residuals": list(model.residuals),
            "fingerprint": pair(model.fingerprint),
        },
        "sampler": settings,
        "observables": {name: pair(fingerprint(f, model)) for name, f in meter.extras},
        "signatures": {
            "model": model.signature,
            "observables": {name: signature(f) for name, f in meter.extras},
        },
        "singular": describe_singular(sampler, meter.extras, meter.watch, meter.wrt),
        "not_holomorphic": {name: cause for name, cause in spoiled.items() if cause},
        "layout": {
            kind: [[name, list(shape)] for name, shape in getattr(layout, kind)]
            for kind in ("observables", "checks", "counters")
        },
        "derivatives": meter.derivatives,
        "wrt": meter.wrt,
        "chains": effort.chains,
        "warmup": effort.warmup,
        "start": effort.start,
        "precision": real_dtype().name,
    }

"""The methods that `solve` tries, in their order."""

import contextlib
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from jchb.models.base import Model
from jchb.run.observables import frozen_observables
from jchb.samplers.cooled import cooled
from jchb.samplers.heat_bath.sampler import heat_bath
from jchb.samplers.langevin.sampler import langevin
from jchb.samplers.reweighting.norms import has_table
from jchb.samplers.reweighting.sampler import reweighting
from jchb.studies.fit_contour import fit_contour
from jchb.studies.optimising import whole_fits

Made = tuple[Any, str]  # a sampler, and the code that makes it from `key` and `model`


class Method(NamedTuple):
    name: str
    make: Callable[[Array, Model], Made]
    unbiased: bool
    setup: float  # its time to a first sweep, roughly, in units of plain reweighting's

    def sampler(self, key: Array, model: Model, observables: Any) -> Made:
        """A complex sampler is cooled, if the model has a symmetry and all that is measured too."""
        sampler, code = self.make(key, model)
        if not self.unbiased and model.symmetry is not None:
            with contextlib.suppress(ValueError):
                wrapped = cooled(sampler)
                wrapped.require_measurable(frozen_observables(model, observables))
                return wrapped, f"jchb.cooled({code})"
        return sampler, code


def _heat_bath(key: Array, model: Model) -> Made:
    return heat_bath(model, progress=False), "jchb.heat_bath(model)"


def _langevin(key: Array, model: Model) -> Made:
    return langevin(model), "jchb.langevin(model)"


def _fine_langevin(key: Array, model: Model) -> Made:
    step = float(f"{float(langevin(model).step_size) / 4:.2g}")
    return langevin(model, step=step), f"jchb.langevin(model, step={step})"


def _plain(key: Array, model: Model) -> Made:
    return reweighting(model), "jchb.reweighting(model)"


def _integrated(key: Array, model: Model) -> Made:
    return reweighting(model, integrate=True), "jchb.reweighting(model, integrate=True)"


def _contour(key: Array, model: Model) -> Made:
    integrate = has_table(model)
    with warnings.catch_warnings(action="ignore"), whole_fits():
        found = fit_contour(key, model, integrate=integrate, progress=False)
    words = ", integrate=True" * integrate
    code = f"jchb.reweighting(model{words}, contour=jchb.fit_contour(key, model{words}))"
    return reweighting(model, integrate=integrate, contour=found), code


HEAT_BATH = Method("heat bath", _heat_bath, False, 2.0)
PLAIN = Method("reweighting", _plain, True, 1.0)
INTEGRATED = Method("integrated reweighting", _integrated, True, 3.0)
LANGEVIN = Method("Langevin", _langevin, False, 1.6)
FINE_LANGEVIN = Method("Langevin, finer step", _fine_langevin, False, 0.1)
CONTOUR = Method("reweighting on a contour", _contour, True, 4.0)
METHODS = HEAT_BATH, PLAIN, INTEGRATED, LANGEVIN, FINE_LANGEVIN, CONTOUR


def in_order(model: Model) -> list[Method]:
    """Where the weight has zeros the drift has poles, and Langevin is the last hope."""
    last = (LANGEVIN, FINE_LANGEVIN) if model.singular else ()
    return sorted(METHODS, key=lambda method: method in last)

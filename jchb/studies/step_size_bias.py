"""The bias of a Langevin step, measured."""

import dataclasses
from typing import Any

from jax import Array

from jchb._inputs import as_choice
from jchb.run.observables import default_names
from jchb.samplers.langevin.sampler import Langevin
from jchb.studies.derived import Derived, derived
from jchb.studies.scan import scan


def step_size_bias(key: Array, sampler: Langevin, observable: str, **options: Any) -> Derived:
    """The bias of a Langevin sampler's `result.plain[observable]`, from its step and twice that.

    The bias grows as stepᵖ, with p = 2 for the default scheme and 1 for Euler's, so it is the
    difference of the two runs over 2ᵖ − 1. Its verdict is that of the run at the sampler's step.
    `options`, such as `sweeps` and `checkpoint`, go to `scan`.
    """
    if not isinstance(sampler, Langevin):
        raise TypeError("step_size_bias takes a sampler from jchb.langevin")
    as_choice("observable", observable, default_names(sampler.model))
    step = float(sampler.step_size)

    def scaled(new: float) -> Langevin:
        """Steps divide a sweep evenly, so the sweep grows with them."""
        return dataclasses.replace(
            sampler, step_size=sampler.step_size * (new / step), span=sampler.span * (new / step)
        )

    runs = scan(key, scaled, [step, 2 * step], **options)
    fine, coarse = (result.plain[observable].history for result in runs.results)
    bias = derived((coarse - fine) / (2**sampler.order - 1), runs)
    return dataclasses.replace(bias, verdict=runs.verdicts[0], reasons=runs.results[0].reasons)

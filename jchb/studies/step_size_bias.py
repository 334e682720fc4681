"""The bias of a Langevin step, measured."""

import dataclasses

from jax import Array

from jchb._inputs import as_choice
from jchb.analysis.effort import WARMUP, Start
from jchb.run.devices import Devices
from jchb.run.observables import Observables, default_names
from jchb.run.storage import PathLike
from jchb.samplers.groups.langevin import GroupLangevin
from jchb.samplers.langevin.process import Langevin
from jchb.studies.derived import Derived, derived
from jchb.studies.scan import scan


def step_size_bias(
    key: Array,
    sampler: Langevin | GroupLangevin,
    observable: str,
    *,
    chains: int | None = None,
    sweeps: int = 10_000,
    warmup: int = WARMUP,
    start: Start = "mixed",
    observables: Observables | None = None,
    checkpoint: PathLike | None = None,
    checkpoint_seconds: float = 30.0,
    devices: Devices = None,
    progress: bool | None = None,
) -> Derived:
    """The bias of a Langevin sampler's `result.plain[observable]`, from its step and twice that.

    The bias grows as stepᵖ, with p = 2 for the default scheme and 1 for Euler's, so it is the
    difference of the two runs over 2ᵖ − 1.

    Args:
        key: a JAX random key.
        sampler: from `jchb.langevin`.
        observable: a default observable's name.
        chains, sweeps, warmup, start, observables, checkpoint, checkpoint_seconds, devices,
            progress: as for `scan`, which runs the two steps.

    Returns:
        A `Derived`, with the verdict of the run at the sampler's own step.

    Raises:
        TypeError: for another sampler.
        ValueError: for an unknown name.
    """
    if not isinstance(sampler, Langevin | GroupLangevin):
        raise TypeError("step_size_bias takes a sampler from jchb.langevin")
    as_choice("observable", observable, default_names(sampler.model))
    step = float(sampler.step_size)

    def scaled(new: float) -> Langevin | GroupLangevin:
        """Steps divide a sweep evenly, so the sweep grows with them."""
        return dataclasses.replace(
            sampler, step_size=sampler.step_size * (new / step), span=sampler.span * (new / step)
        )

    runs = scan(
        key,
        scaled,
        [step, 2 * step],
        chains=chains,
        sweeps=sweeps,
        warmup=warmup,
        start=start,
        observables=observables,
        checkpoint=checkpoint,
        checkpoint_seconds=checkpoint_seconds,
        devices=devices,
        progress=progress,
    )
    fine, coarse = (result.plain[observable].history for result in runs.results)
    bias = derived((coarse - fine) / (2**sampler.order - 1), runs)
    return dataclasses.replace(bias, verdict=runs.verdicts[0], reasons=runs.results[0].reasons)

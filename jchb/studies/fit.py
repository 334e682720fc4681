"""`jchb.fit`: the coupling at which an observable takes a value."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jchb._arrays import (
    as_complex,
    derivative,
    is_traced,
    real_dtype,
    standard,
    without_mesh,
)
from jchb._inputs import as_choice, as_complex_scalar, as_count, as_key
from jchb._limits import MOST_VALUES
from jchb._progress import shown
from jchb._random import key_words
from jchb.analysis import soundness
from jchb.analysis.effort import WARMUP, checked_effort
from jchb.analysis.result import Result
from jchb.run import engine
from jchb.run.observables import default_names
from jchb.samplers.base import Sampler, checked_sampler
from jchb.studies.derived import Derived, derived
from jchb.studies.optimising import descend
from jchb.studies.scan import Scan


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fit(Derived):
    """`mean` and `error` are those of the fitted coupling; `path` lists the values tried."""

    path: np.ndarray


def _bowl(centre: Array) -> Callable[[Array], Array]:
    """The loss of `fit` if the observable is linear in β: a line search runs no chains."""
    return lambda position: jnp.sum((position - centre) ** 2) / 2


def _rates(make_sampler: Callable[[Any], Sampler], beta: complex) -> dict[str, Array]:
    """How fast each coupling that depends on β changes with it."""

    def varied(beta: Array) -> dict[str, Array]:
        named = make_sampler(beta).model.named_couplings()
        return {name: value for name, value in named.items() if is_traced(value)}

    return derivative(varied)(as_complex(beta))


@standard()
@without_mesh()
def fit(
    key: Array,
    make_sampler: Callable[[Any], Sampler],
    observable: str,
    target: Any,
    initial: Any,
    *,
    optimizer: Any = None,
    steps: int = 12,
    chains: int = 20,
    sweeps: int = 2_000,
    warmup: int = WARMUP,
    devices: Sequence[Any] | None = None,
    progress: bool | None = None,
) -> Fit:
    """Find the complex β at which `make_sampler(β)` gives ⟨observable⟩ = target.

    `optimizer`, any optax one, gets the gradient in (Re β, Im β) of ½|⟨O⟩ − target|² over |∂⟨O⟩|²,
    so that a rate of 1 is Newton's method. The default caps steps at 0.15 and averages the second
    half. A last, independent run corrects β once more and gives its error and verdict.
    After Ctrl-C the latest run does.
    """
    import optax  # slow to import, and only fits need it

    target = complex(as_complex_scalar(target, "target"))
    initial = complex(as_complex_scalar(initial, "initial"))
    steps = as_count(steps, "steps", most=MOST_VALUES)
    as_choice("observable", observable, default_names(make_sampler(initial).model))
    if optimizer is None:
        rate = optax.sgd(lambda step: 1 / jnp.maximum(1, step + 1 - steps // 2))
        optimizer = optax.chain(optax.clip_by_global_norm(0.15), rate)

    effort = checked_effort(chains, sweeps, warmup)

    def measure(key: Array, beta: complex, advance: Any) -> tuple[Result, complex]:
        """A run, and the observable's slope: NaN if the sampler broke down."""
        sampler, rates = checked_sampler(make_sampler(beta)), _rates(make_sampler, beta)

        options = {"slopes": (1, "β", rates), "devices": devices, "progress": advance}
        (record,) = engine.run([sampler], [key_words(key)], effort, **options)
        sound = soundness.inspect(sampler.model, record.layout, record.tally, record.fields).sound
        result = Result(record)
        return result, result.derivative(observable).mean if sound else complex(np.nan)

    position = safe = jnp.array([initial.real, initial.imag], real_dtype())
    state, beta, stopped = optimizer.init(position), initial, False
    path: list[complex] = []
    try:
        with shown(progress, 0, (steps + 1) * (effort.warmup + effort.sweeps)) as advance:
            for step_key in jax.random.split(as_key(key), steps + 1):
                (result, slope), path = measure(step_key, beta, advance), [*path, beta]
                if stopped := result.interrupted:
                    break
                with np.errstate(all="ignore"):
                    newton = (result.plain[observable].mean - target) / np.complex128(slope)
                if np.isfinite(newton):
                    bowl, safe = _bowl(position - jnp.array([newton.real, newton.imag])), position
                    position, state = descend(optimizer, bowl, position, state)
                else:  # go halfway back
                    position = (position + safe) / 2
                beta = complex(*position.tolist())
    except KeyboardInterrupt:
        if not path:
            raise
        stopped = True
    with np.errstate(all="ignore"):
        gap, slopes = result[observable].mean - target, result.derivative(observable).history
        gaps = result[observable].history - target - gap * (slopes / np.complex128(slope) - 1)
        history = path[-1] - gaps / np.complex128(slope)
    left = abs(gap)
    doubts = [("suspect", f"The fit was interrupted in run {len(path)} of {steps + 1}.")] * stopped
    if not (left <= 6 * abs(result.plain[observable].error) and np.isfinite(slope)):
        doubts.append(("failed", (
            f"The fit did not converge: {observable} is still {left:.2g} from the target. Take "
            "more steps or start nearer; the target may be out of the sampler's reach."
        )))  # fmt: skip
    found = derived(history, Scan(np.array(path[-1:]), (result,)), doubts)
    return Fit(found.estimate, found.verdict, found.reasons, found.runs, np.array(path))

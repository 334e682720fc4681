"""Many couplings in one compiled call, and what that gives: log Z, and Langevin's step bias."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jchb._arrays import standard, without_mesh
from jchb._inputs import as_choice, as_complex_scalar, as_count
from jchb._limits import require_memory
from jchb._random import chain_words, key_words
from jchb.analysis import report
from jchb.analysis.chains import WARMUP, Effort, checked_effort, run_traced
from jchb.analysis.differentiable import to_result
from jchb.analysis.estimates import Estimate, from_history
from jchb.analysis.measuring import Layout, Meter, checked_sampler, meter_for
from jchb.analysis.observables import Observable, default_names
from jchb.analysis.result import Result
from jchb.analysis.tally import MOST_BINS
from jchb.exact import log_z
from jchb.models.scalar import Hopping
from jchb.samplers.base import Sampler
from jchb.samplers.drift import Langevin

_VERDICTS = ("ok", "suspect", "failed")


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Scan:
    """A `Result` for each value. `scan["O1"]` is an `Estimate` with an entry for each."""

    values: np.ndarray
    results: tuple[Result, ...]

    @property
    def verdicts(self) -> list[str]:
        return [result.verdict for result in self.results]

    def __getitem__(self, name: str) -> Estimate:
        fields = (dataclasses.astuple(result[name]) for result in self.results)
        *summaries, histories = zip(*fields, strict=True)
        return Estimate(*map(np.stack, summaries), np.stack(histories, axis=2))  # type: ignore[call-arg]

    def __repr__(self) -> str:
        names = [name for name, one in self.results[0].items() if np.ndim(one.mean) == 0][:2]
        rows = [
            (report.short_complex(complex(value)), *(str(result[n]) for n in names), result.verdict)
            for value, result in zip(self.values, self.results, strict=True)
        ]
        return "\n".join(report.aligned([("value", *names, "verdict"), *rows]))


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Derived:
    """A quantity computed from several runs, with the worst of their verdicts."""

    estimate: Estimate
    verdict: str
    reasons: list[str]
    runs: Scan

    @property
    def mean(self) -> Any:
        return self.estimate.mean

    @property
    def error(self) -> Any:
        return self.estimate.error

    def __repr__(self) -> str:
        return "\n".join([str(self.estimate), *report.verdict_lines(self.verdict, self.reasons)])


def derived(history: np.ndarray, runs: Scan, doubts: Sequence[tuple[str, str]] = ()) -> Derived:
    """`doubts` are further (verdict, reason) pairs."""
    reasons = [
        f"At {report.short_complex(complex(value))}: {reason}"
        for value, result in zip(runs.values, runs.results, strict=True)
        for reason in result.reasons
    ]
    worst = max([*runs.verdicts, *(doubt[0] for doubt in doubts)], key=_VERDICTS.index)
    return Derived(from_history(history), worst, [doubt[1] for doubt in doubts] + reasons, runs)


@functools.partial(jax.jit, static_argnums=(0, 1, 2, 3))
def _run_all(
    structure: Any,
    axes: tuple[int | None, ...],
    layout: Layout,
    effort: Effort,
    words: Array,
    leaves: tuple[Array, ...],
    meter: Meter,
) -> Any:
    def one(words: Array, leaves: tuple[Array, ...]) -> Any:
        return run_traced(words, jax.tree.unflatten(structure, leaves), meter, layout, effort)

    return jax.vmap(one, (0, axes))(words, leaves)


@standard()
@without_mesh()
def scan(
    key: Array,
    make_sampler: Callable[[Any], Sampler],
    values: Any,
    *,
    chains: int = 20,
    sweeps: int = 10_000,
    warmup: int = WARMUP,
    observables: Mapping[str, Observable] | None = None,
) -> Scan:
    """Run `make_sampler(value)` for every value, independently, in one compiled and vmapped call.

    The samplers may differ only in their leaves, as they do for different β.
    """
    effort, words, values = (
        checked_effort(chains, sweeps, warmup),
        key_words(key),
        np.asarray(values),
    )
    if values.ndim != 1 or not len(values) or values.dtype.kind not in "iufc":
        raise ValueError("values must be a list of one or more numbers")
    samplers = [checked_sampler(make_sampler(value)) for value in values.tolist()]
    flat, structures = zip(*map(jax.tree.flatten, samplers), strict=True)
    shapes = {tuple(map(np.shape, leaves)) for leaves in flat}
    if len(shapes) > 1 or any(structure != structures[0] for structure in structures):
        raise ValueError(
            "the samplers differ in shape or algorithm, so one compilation cannot serve them. Fix "
            "those choices (a table's step and extent, an FFT's points), or run each by itself"
        )
    model = samplers[0].model
    meter = meter_for(samplers[0], observables)
    layout = meter.layout(samplers[0])
    each = 16 * effort.chains * (12 * model.volume * model.width + 4 * MOST_BINS * layout.size)
    require_memory(len(values) * each, "this scan", "Use fewer values or chains at a time.")
    # What the samplers have in common, such as the table, is passed once.
    columns = list(zip(*flat, strict=True))
    shared = [
        all(np.array_equal(column[0], leaf, equal_nan=True) for leaf in column[1:])
        for column in columns
    ]
    leaves = tuple(c[0] if same else jnp.stack(c) for c, same in zip(columns, shared, strict=True))
    axes = tuple(None if same else 0 for same in shared)
    streams = chain_words(words, jnp.arange(len(values), dtype=jnp.uint32))
    tallies, _, fields = jax.device_get(
        _run_all(structures[0], axes, layout, effort, streams, leaves, meter)
    )
    results = [
        to_result(sampler, meter, effort, jax.tree.map(lambda a, i=i: a[i], tallies), fields[i])
        for i, sampler in enumerate(samplers)
    ]
    return Scan(values, tuple(results))


def integrate_log_z(
    key: Array,
    make_sampler: Callable[[Any], Sampler],
    path: Any,
    *,
    nodes: int = 6,
    chains: int = 20,
    sweeps: int = 10_000,
    warmup: int = WARMUP,
) -> Derived:
    """log Z(β) = log Z(0) − (V/2)·∫ ⟨O1⟩ dβ/β, for φ⁴ and the Gaussian model.

    `path` is β, or a list of corners that ends in it; straight legs run from 0 through them, with
    a Gauss rule of `nodes` points on each. The branch of the logarithm is the continuous one.
    """
    corners = [
        0j,
        *(complex(as_complex_scalar(beta, "path")) for beta in np.atleast_1d(path).tolist()),
    ]
    legs = [(a, b) for a, b in itertools.pairwise(corners) if a != b]
    t, weights = np.polynomial.legendre.leggauss(2 * -(-as_count(nodes, "nodes", 4) // 2))
    model = make_sampler(0j).model
    if not isinstance(model, Hopping) or not legs:
        raise ValueError(
            "integrate_log_z needs jchb.phi4 or jchb.gaussian, and a path that leaves 0"
        )
    betas = np.concatenate([(a + b) / 2 + (b - a) / 2 * t for a, b in legs])
    runs = scan(key, make_sampler, betas, chains=chains, sweeps=sweeps, warmup=warmup)
    halves = np.repeat([(b - a) / 2 for a, b in legs], len(t))
    slopes = runs["O1"].history * (-model.volume / 2 * halves / betas)
    slopes = slopes.reshape(*slopes.shape[:2], len(legs), len(t))
    free = complex(log_z(dataclasses.replace(model, shape=(2,)))) * model.volume / 2
    history = free + (slopes @ weights).sum(axis=-1)
    # The rule is exact to twice the degree it can see, so its error is about the square of the
    # relative size of the highest Legendre coefficients.
    degrees = np.arange(len(t))
    basis = np.polynomial.legendre.legvander(t, len(t) - 1) * weights[:, None] * (degrees + 0.5)
    coefficients = from_history(slopes @ basis)
    sizes = np.maximum(abs(coefficients.mean) - 3 * abs(coefficients.error), 0)
    doubt = np.sum(sizes[:, -2:].max(axis=1) ** 2 / (sizes.max(axis=1) + 1e-300))
    coarse = doubt > abs(from_history(history).error)
    reason = (
        f"The rule may be off by {doubt:.1g}: use more nodes, or a path further from zeros of Z."
    )
    return derived(history, runs, [("suspect", reason)] * int(coarse))


def step_size_bias(
    key: Array,
    sampler: Langevin,
    observable: str,
    *,
    chains: int = 20,
    sweeps: int = 10_000,
    warmup: int = WARMUP,
) -> Derived:
    """The bias of a Langevin sampler's `result.plain[observable]`, from its step and twice that.

    The bias grows as stepᵖ, with p = 2 for the default scheme and 1 for Euler's, so it is the
    difference of the two runs over 2ᵖ − 1. Its verdict is that of the run at the sampler's step.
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

    runs = scan(key, scaled, [step, 2 * step], chains=chains, sweeps=sweeps, warmup=warmup)
    fine, coarse = (result.plain[observable].history for result in runs.results)
    bias = derived((coarse - fine) / (2**sampler.order - 1), runs)
    return dataclasses.replace(bias, verdict=runs.verdicts[0], reasons=runs.results[0].reasons)

"""A Monte Carlo estimate that JAX can differentiate.

The chains are never differentiated: a table look-up has derivative zero almost everywhere, which
is wrong without a sign of it. They run at the given couplings c₀, and the estimate is the ratio
Σ O(c)·exp(S(c₀) − S(c)) / Σ exp(S(c₀) − S(c)), whose derivatives at c₀ are the connected
correlators with ∂S/∂c. Those are taken in forward mode, so no sweep is ever stored.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jchb._arrays import (
    as_complex,
    complex_dtype,
    is_traced,
    poison,
    pytree,
    real_dtype,
    standard,
    static,
    working,
)
from jchb._compiled import jit_with
from jchb._functions.frozen import checked_value, trace
from jchb._inputs import as_choice
from jchb._random import chain_words, key_words
from jchb.analysis import exposure, soundness
from jchb.analysis.effort import WARMUP, Effort, checked_effort
from jchb.analysis.layout import Layout, columns_of
from jchb.analysis.record import Record
from jchb.analysis.result import Result
from jchb.analysis.tally import Tally
from jchb.run.census import describe_wells, with_places
from jchb.run.chains import Chain, alike
from jchb.run.describing import completed, describe, truncation, with_findings
from jchb.run.devices import Fleet
from jchb.run.meter import meters_for
from jchb.run.observables import Observable, default_names
from jchb.run.sizing import require_room
from jchb.run.traced import run_traced
from jchb.samplers.base import Info, Sampler, Snapshot, checked_sampler
from jchb.samplers.checks import Finding
from jchb.samplers.heat_bath.checks import unmatched_moments


class _Slopes(NamedTuple):
    """Of the highest derivative that was taken."""

    order: Array
    errors: Array  # for each traced coupling, as all its entries move together


@pytree
class Diagnostics:
    """What `expectation` saw. These are arrays, so they can be returned from `jit` and `vmap`.

    `sound` is False if a chain was not finite, the residuals are grossly violated, many updates
    were skipped, or the average phase is not resolved. The estimate is then NaN.
    """

    sound: Array
    error: Array  # of the estimate, from a few long blocks
    residual_pull: Array  # the largest Schwinger-Dyson residual, in errors
    skipped_fraction: Array
    _run: Any = dataclasses.field(repr=False)
    _job: "_Job" = static(repr=False)

    @standard()
    def result(self) -> Result:
        """Every observable and the full verdict. Call it outside `jit`, for one run at a time."""
        if is_traced(self) or jnp.ndim(self.sound):
            raise TypeError(
                "result() needs the concrete diagnostics of one run: return them from jit, and "
                "after vmap pick one with jax.tree.map(lambda leaf: leaf[i], diagnostics)"
            )
        words, sampler, meter, tally, fields, slopes = self._run
        tally = jax.tree.map(lambda a: np.asarray(a, np.result_type(a.dtype, float)), tally)
        effort, couplings = self._job.effort, sampler.model.named_couplings()
        varied = list(itertools.compress(couplings, self._job.varied)) if slopes.order else []
        setup = describe(sampler, meter, self._job.layout, effort)
        setup |= {"wells": describe_wells(sampler), "varied": varied}
        record = Record(setup, tally, np.asarray(fields))
        if setup["wells"]:
            numbers = jnp.arange(effort.chains, dtype=jnp.uint32)
            chains = alike(chain_words(words, numbers), sampler, meter)
            first = chains.map(Chain.start, effort.hot(numbers)).field
            record = with_places(record, sampler.model, "first", np.asarray(first))
        record = with_findings(
            completed(record, sampler, meter, dict.fromkeys(varied, 1.0)), sampler
        )
        findings = (*record.findings, *self._biased_slopes(record, varied))
        return Result(dataclasses.replace(record, findings=findings))

    def _biased_slopes(self, record: Record, varied: list[str]) -> Iterator[Finding]:
        """The derivative itself is not among the columns, so it is judged here."""
        _, sampler, meter, _, _, (order, errors) = self._run
        target, primes = self._job.target, "′" * int(order)
        for coupling, error in zip(varied, np.asarray(errors), strict=False):
            biases = truncation(record, sampler, meter, {coupling: 1.0}, int(order))
            if not biases:
                continue
            # A function that closes over traced values cannot be called again.
            name = (target if isinstance(target, str) else "observable") + primes
            bias = np.asarray(
                biases.get(name, 0.0 if target in sampler.model.vanishing else np.inf)
            )
            with np.errstate(all="ignore"):
                ratio = np.max(np.where(bias > 0, bias / error, 0))
            if not ratio <= 1:
                yield unmatched_moments(f"{name} (in {coupling})", ratio)


class _Job(NamedTuple):
    """The static half of a call."""

    target: str | Callable[..., Any]  # a name, or a function of the field and what it closes over
    varied: tuple[bool, ...]  # which couplings are differentiated
    layout: Layout
    effort: Effort


def _shifted(leaves: list[Array], shift: Array) -> list[Array]:
    """The leaves, moved by a real vector that has two entries for each complex number."""
    moved = []
    for leaf in leaves:
        step, shift = shift[: leaf.size].reshape(leaf.shape), shift[leaf.size :]
        if jnp.iscomplexobj(leaf):
            step, shift = step + 1j * shift[: leaf.size].reshape(leaf.shape), shift[leaf.size :]
        moved.append(leaf + step)
    return moved


def _flattened(leaves: list[Array]) -> Array:
    parts = [p for x in leaves for p in ((x.real, x.imag) if jnp.iscomplexobj(x) else (x,))]
    return jnp.concatenate([jnp.zeros(0), *(part.ravel() for part in parts)])


@standard()
def _estimate(job: _Job, shift: Array, frozen: Any) -> tuple[Array, Any]:
    words, sampler, meter, closed_over = frozen
    model = working(sampler.model)
    leaves, structure = jax.tree.flatten(model.couplings)
    moved = _shifted(
        [x for x, on in zip(leaves, job.varied, strict=True) if on] + closed_over, shift
    )
    leaves = [moved.pop(0) if on else x for x, on in zip(leaves, job.varied, strict=True)]
    tilted = dataclasses.replace(model, couplings=jax.tree.unflatten(structure, leaves))

    def change(seen: Snapshot) -> Array:
        action = meter.action(tilted, seen.at_any_couplings(model))
        return action - jax.lax.stop_gradient(action)

    def value(seen: Snapshot) -> Array:
        if isinstance(job.target, str):
            seen = seen.at_any_couplings(model) if any(job.varied) else seen
            return as_complex(meter.values(tilted, seen)[job.target])
        return as_complex(job.target(seen.field, *moved))

    def reweighted(warm: Snapshot) -> Callable[[Snapshot, Info], Any]:
        # ∂S is extensive. Its typical value cancels in the ratio, but would take digits with it.
        typical = jnp.mean(jax.vmap(change)(warm))

        def terms(seen: Snapshot, info: Info) -> tuple[Array, Array]:
            def weighed(weight: Array, one: Snapshot) -> tuple[Array, Array]:
                weight *= jnp.exp(typical - change(one))
                return weight * value(one), weight

            return jax.vmap(lambda w, one: one.blend(functools.partial(weighed, w)))(
                info.weight, seen
            )

        return terms

    tally, (top, bottom), fields = run_traced(
        words, sampler, meter, job.layout, job.effort, reweighted
    )
    # The estimate, and then the same without each chain.
    tops, bottoms = (
        x.sum(axis=0, keepdims=True) - jnp.insert(x, 0, 0, axis=0) for x in (top, bottom)
    )
    return (tops.T / bottoms.reshape(*[1] * (tops.ndim - 1), -1)).T, (tally, fields, top, bottom)


def _slope_errors(job: _Job, model: Any, order: int, without: Array) -> Array:
    """By a jackknife over the chains. `without` has the derivatives of that order without each."""
    leaves = list(itertools.compress(jax.tree.leaves(model.couplings), job.varied))
    shape = without.shape[1 : without.ndim - order]
    if not (order and leaves):
        return jnp.zeros((len(leaves), *shape), real_dtype())

    def error(moving: int) -> Array:
        direction = _flattened([jnp.full_like(x, n == moving) for n, x in enumerate(leaves)])
        direction = jnp.pad(direction, (0, without.shape[-1] - len(direction)))
        slopes = without
        for _ in range(order):
            slopes = jnp.matmul(slopes, direction.astype(slopes.dtype), precision="highest")
        return jnp.sqrt((len(slopes) - 1) * jnp.var(slopes, axis=0))

    return jnp.stack([error(moving) for moving in range(len(leaves))])


@jit_with(static_argnums=(0, 1))
def _taylor_terms(
    job: _Job, order: int, shift: Array, frozen: Any
) -> tuple[tuple[Array, ...], Any]:
    def with_lower(function: Callable[..., Any]) -> Callable[..., Any]:
        def one_more(shift: Array) -> tuple[Array, Any]:
            def both(shift: Array) -> tuple[Array, Any]:
                top, (lower, run) = function(shift)
                return top, ((*lower, top), run)

            return jax.jacfwd(both, has_aux=True)(shift)

        return one_more

    def function(shift: Array) -> tuple[Array, Any]:
        value, run = _estimate(job, shift, frozen)
        return value, ((), run)

    for _ in range(order):
        function = with_lower(function)  # type: ignore[assignment]
    top, (lower, run) = function(shift)
    slopes = _Slopes(
        jnp.asarray(order, real_dtype()), _slope_errors(job, frozen[1].model, order, top[1:])
    )
    return tuple(term[0] for term in (*lower, top)), (*run, slopes)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _taylor(job: _Job, order: int, shift: Array, frozen: Any) -> tuple[tuple[Array, ...], Any]:
    """The estimate and its derivatives up to `order`. Differentiating it asks for one more."""
    return _taylor_terms(job, order, shift, frozen)


@_taylor.defjvp
def _taylor_jvp(job: _Job, order: int, primals: Any, tangents: Any) -> tuple[Any, Any]:
    terms, run = _taylor(job, order + 1, *primals)
    slopes = tuple(
        jnp.matmul(term, tangents[0].astype(term.dtype), precision="highest") for term in terms[1:]
    )
    return (terms[:-1], run), (slopes, jax.tree.map(jnp.zeros_like, run))


@jax.custom_jvp
def _zero(coupling: Array, undefined: Array) -> Array:
    """0, whose derivative is NaN where `undefined`."""
    return jnp.zeros((), complex_dtype())


@_zero.defjvp
def _zero_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    slope = jnp.where(primals[1], jnp.nan, 0).astype(complex_dtype())
    return _zero(*primals), slope * jnp.sum(tangents[0]).astype(slope.dtype)


def _without_singular_slopes(model: Any, met: exposure.Exposure) -> Any:
    """0, but NaN in the derivatives for which ∂S has a pole or a cut within reach."""
    total: Any = 0
    for name, coupling in model.named_couplings().items():
        if is_traced(coupling):
            moves, singular = jax.lax.stop_gradient(model).singular_in(name)
            total += _zero(coupling, (met.action_in_reach & singular) | (met.action.jump & moves))
    return total


@standard()
def expectation(
    key: Array,
    sampler: Sampler,
    observable: str | Observable,
    *,
    chains: int = 20,
    sweeps: int = 10_000,
    warmup: int = WARMUP,
    diagnostics: bool = False,
) -> Any:
    """⟨observable⟩, traceable, and differentiable to any order in the model's couplings.

    `observable` is a default observable's name, or a function of the field. If the run is plainly
    broken the value and its derivatives are NaN. With `diagnostics=True` the return value is
    `(value, Diagnostics)`, as `has_aux` expects; `Diagnostics.result()` gives the full verdict.
    """
    effort, sampler = checked_effort(chains, sweeps, warmup), checked_sampler(sampler)
    model = sampler.model
    closed_over: list[Array] = []
    target, extras = observable, {}
    if callable(observable):
        field = jnp.zeros(model.field_shape, complex_dtype())
        checked = functools.partial(checked_value, "observable", observable)
        if is_traced(trace(checked, "the observable", field).consts):
            target, closed_over = jax.closure_convert(checked, field)
        else:
            target, extras = "observable", {"observable": observable}
    else:
        as_choice("observable", observable, default_names(model))
    (meter,) = meters_for([sampler], extras)
    couplings = jax.tree.leaves(model.couplings)
    job = _Job(target, tuple(map(is_traced, couplings)), meter.layout(sampler), effort)
    fleet = Fleet(effort.chains, jax.local_devices()[:1])
    require_room(model, effort, fleet, job.layout.size, work=getattr(sampler, "work_bytes", 0))
    flat = _flattened([*filter(is_traced, couplings), *closed_over])
    frozen = jax.lax.stop_gradient((key_words(key), sampler, meter, list(closed_over)))
    (value,), (tally, fields, top, bottom, slopes) = _taylor(
        job, 0, flat - jax.lax.stop_gradient(flat), frozen
    )
    sound, errors, pull, skipped, met = soundness.inspect(model, job.layout, tally, fields)
    near = job.layout.counted(tally.counters).get(
        exposure.counter_of(target if isinstance(target, str) else ""), 0
    )
    sound &= ~(jnp.any(near) & jnp.any(fields.imag))
    if model.singular:
        integrated = meter.watch is not None and meter.watch.integrates_action
        plain = target == "action" and not (integrated or model.own_observables)
        sound &= ~(met.action_in_reach & plain)
        value += _without_singular_slopes(model, met)
    if not diagnostics:
        return poison(value, sound)
    if isinstance(target, str):
        error = errors[1 + columns_of(job.layout.observables)[target]]
    else:
        rows = jnp.concatenate([bottom[:, None], top.reshape(effort.chains, -1)], axis=1)
        whole = Tally(rows[None], None, None, effort.sweeps, effort.sweeps)
        error = soundness.block_errors(whole)[1][1:].reshape(value.shape)
    run = jax.lax.stop_gradient((*frozen[:3], tally, fields, slopes))
    return poison(value, sound), Diagnostics(sound, error, pull, skipped, run, job)

"""The grossest checks of the verdict, in a form that can be traced."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jchb._arrays import real_dtype, rounding
from jchb.analysis import exposure
from jchb.analysis.layout import Layout, columns_of
from jchb.analysis.tally import Tally
from jchb.analysis.verdict import LEAST_PHASE
from jchb.domains import Domain
from jchb.samplers.checks import FAILED_PULL
from jchb.samplers.examiners import examiners_for


class Inspection(NamedTuple):
    sound: Array
    errors: Array  # of each column
    residual_pull: Array
    skipped_fraction: Array
    met: exposure.Exposure


def block_errors(tally: Tally) -> tuple[Array, Array, Array, Array, int]:
    """Means and errors of the ratios, the mean weight and its error, from about 32 long blocks."""
    bins, chains, columns = tally.bins.shape
    groups = min(bins, -(-32 // chains))
    group = np.arange(bins) * groups // bins
    blocks = jax.ops.segment_sum(tally.bins, group, groups).reshape(-1, columns)
    lengths = np.repeat(np.bincount(group, tally.counts), chains).astype(real_dtype())

    def ratio(top: Array, bottom: Any) -> tuple[Array, Array]:
        mean = top.sum(axis=0) / bottom.sum()
        deviations = (top - mean[None] * bottom[:, None]) / bottom.sum()
        squares = jax.lax.complex(deviations.real**2, deviations.imag**2).sum(axis=0)
        scale = len(top) / (len(top) - 1) if len(top) > 1 else np.nan
        return mean, jax.lax.complex(jnp.sqrt(scale * squares.real), jnp.sqrt(scale * squares.imag))

    return *ratio(blocks, blocks[:, 0]), *ratio(blocks[:, :1], lengths), len(blocks)


def inspect(model: Any, layout: Layout, tally: Tally, fields: Any) -> Inspection:
    return _inspect(layout, model.residuals, model.domain, model.singular, tally, fields)


@functools.partial(jax.jit, static_argnums=(0, 1, 2, 3))
def _inspect(
    layout: Layout, residuals: Any, domain: Domain, singular: bool, tally: Tally, fields: Array
) -> Inspection:
    examiners = examiners_for(layout)
    fractions = layout.counted(tally.counters.mean(0) / tally.sweeps)
    exact = jnp.any(tally.bins[..., 0].imag) | any(one.feels_jumps for one in examiners)
    met = exposure.exposure(singular, fractions, exact & ~jnp.any(fields.imag), jnp)
    mean, error, weight, weight_error, blocks = block_errors(tally)
    named = columns_of(layout.observables + layout.checks)
    raw = 1 + jnp.array([named[name] for name in residuals])
    if exposure.CLEARED in named:
        raw = jnp.where(met.cleared, 1 + named[exposure.CLEARED], raw)
    at = jnp.concatenate([raw, *(1 + named[n].ravel() for one in examiners for n in one.vanishing)])
    pulls = [
        abs(part(mean[at])) / (part(error[at]) + 20 * rounding()) for part in (jnp.real, jnp.imag)
    ]
    pull = jnp.where(met.unchecked, 0, jnp.nanmax(jnp.stack(pulls)))
    harm = sum(one.harm(domain, fractions) for one in examiners)
    skipped = sum(one.summary(fractions).get("skipped_fraction", 0.0) for one in examiners)
    sound = jnp.isfinite(tally.squares[:, raw]).all() & (harm < 0.01)
    sound &= met.real_fields | ~met.action.jump
    if blocks >= 16:
        resolved = abs(weight[0]) > LEAST_PHASE * abs(weight_error[0]) / 2**0.5
        # Chains that diverge have residuals as large as their errors, and both enormous.
        tame = jnp.max(abs(error[raw])) < 1e6
        sound &= (pull < FAILED_PULL) & resolved & tame
    return Inspection(sound, error, pull, skipped + jnp.zeros(()), met)

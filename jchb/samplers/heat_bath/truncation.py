"""How much an observable suffers from the moments that an update's atoms do not match."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jchb._arrays import on_host
from jchb._functions.frozen import Frozen
from jchb.models.base import Model
from jchb.models.reading import concrete

_ROUNDING = 3e-6  # of a rule, which may have been solved for in float32


@functools.partial(jax.jit, static_argnums=0)
def _bias(function: Frozen, model: Model, flat: Array, cases: Any) -> Array:
    def measured(flat: Array) -> Array:
        field = model.turned(flat.reshape(model.field_shape))
        return jnp.asarray(function([field], model.couplings), complex)

    def add(sums: Any, case: Any) -> Any:
        site, component, point, weight = case
        change = weight * (measured(flat.at[site, component].set(point)) - before)
        return (sums[0] + change, sums[1] + abs(change)), None

    before = measured(flat)
    signed, size = jax.lax.scan(add, (0 * before, 0 * before.real), cases)[0]
    return jnp.max(abs(signed) - _ROUNDING * size, initial=0)


def truncation_bias(sampler: Any, observables: Any, field: np.ndarray) -> dict[str, float]:
    """Vary a site over the atoms and over the exact weight, and add up the difference over sites.

    Only users' observables are looked at; the residuals stand guard over the default ones.
    """
    update, model = sampler.update, concrete(sampler.model)
    if not (hasattr(update, "error_rule") and np.isfinite(field).all()):
        return {}
    count = int(np.clip(2e6 // model.volume, 1, min(model.volume, 16)))
    sites = np.linspace(0, model.volume, count, endpoint=False).astype(int)
    flat = np.asarray(model.flattened(field), complex).reshape(model.volume, model.width)

    @functools.cache
    def cases(component: int) -> Any:
        points, weights = update.error_rule(sampler.model, component)
        at = np.repeat(sites, len(points))
        return at, 0 * at + component, np.tile(points, count), np.tile(weights, count)

    def attempted(function: Frozen) -> float:
        try:
            every = list(map(cases, range(model.width)))
            with on_host():
                total = sum(float(_bias(function, model, flat, one)) for one in every)
            return float(np.nan_to_num(total)) * model.volume / count
        except Exception:  # an estimate that fails must not cost the run: the verdict reports it
            return math.inf

    return {name: attempted(function) for name, function in observables}

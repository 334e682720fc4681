"""How much an observable suffers from the moments that a table's atoms do not match."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jchb._arrays import on_host
from jchb._functions.frozen import Frozen


def truncation_bias(sampler: Any, extras: Any, field: np.ndarray) -> dict[str, float]:
    """Vary a site over the atoms and over the exact weight, and add up the difference over sites.

    Only users' observables are looked at; the residuals stand guard over the default ones.
    """
    update, model = sampler.update, sampler.model
    if not (extras and hasattr(update, "error_rule") and np.isfinite(field).all()):
        return {}
    count = int(np.clip(2e6 // model.volume, 1, min(model.volume, 16)))
    sites = np.linspace(0, model.volume, count, endpoint=False).astype(int)
    flat = np.asarray(field, complex).reshape(model.volume, model.width)

    def bias(function: Frozen, component: int) -> float:
        points, weights = update.error_rule(model, component)

        def total(flat: Array) -> Array:
            def change(at: tuple[Any, ...]) -> Array:
                varied = flat.at[at[0], component].set(at[1]).reshape(model.field_shape)
                return at[2] * (jnp.asarray(function([varied]), complex) - before)

            before = jnp.asarray(function([flat.reshape(model.field_shape)]), complex)
            cases = np.repeat(sites, len(points)), np.tile(points, count), np.tile(weights, count)
            return jax.lax.scan(lambda sum_, at: (sum_ + change(at), None), 0 * before, cases)[0]

        with on_host(), np.errstate(all="ignore"):
            return float(np.max(np.abs(jax.jit(total)(flat)), initial=0)) * model.volume / count

    def attempted(function: Frozen) -> float:
        try:
            return float(np.nan_to_num(sum(bias(function, c) for c in range(model.width))))
        except Exception:  # an estimate that fails must not cost the run: the verdict reports it
            return math.inf

    return {name: attempted(function) for name, function in extras}

"""How much an average suffers from the moments that an update's atoms do not match.

One site at a time is varied over the atoms and over the exact weight, and the differences are added
up. A derivative in a coupling c is the average of ∂ⁿ[(O − O₀)·exp(−ΔS(c))], where O₀ and ΔS refer
to the field as it was. So it needs the moments of O times those of ∂S, n times over.
"""

import functools
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jchb._arrays import derivative, on_host
from jchb._functions.frozen import Frozen
from jchb.models.base import Model
from jchb.models.reading import concrete

_ROUNDING = 3e-6  # of a rule, which may have been solved for in float32
_MOST_SITES, _MOST_WORK = 16, 2e6
Named = tuple[tuple[str, Frozen], ...]


@functools.partial(jax.jit, static_argnames=("users", "order"))
def _biases(
    model: Model, rates: Mapping[str, Any], flat: Array, cases: Any, users: Named, order: int
) -> list[dict[str, Array]]:
    """For each order of derivative. Beyond order 0, the model's own observables are among them."""
    # An action with a cut is averaged on the real axis, or else doubted for that cut.
    left_out = {*model.vanishing, *["action"] * (model.singular and not model.weighted)}

    def measured(flat: Array, shift: Array) -> tuple[Array, dict[str, Array]]:
        moved = model.with_couplings(**{n: model.coupling(n) + r * shift for n, r in rates.items()})
        field = model.turned(flat.reshape(model.field_shape))
        values = {name: function([field], moved.couplings) + 0j for name, function in users}
        if not order:
            return jnp.zeros(()), values
        own = {n: x for n, x in moved.observables(field).items() if n not in left_out}
        return moved.action(field), own | values

    def changes(other: Array) -> list[dict[str, Array]]:
        def change(shift: Array) -> dict[str, Array]:
            (action, before), (new_action, after) = measured(flat, shift), measured(other, shift)
            rise = new_action - action
            tilt = jnp.exp(jax.lax.stop_gradient(rise) - rise)
            return {name: (after[name] - before[name]) * tilt for name in before}

        functions = [change]
        for _ in range(order):
            functions.append(derivative(functions[-1]))  # type: ignore[arg-type]
        return [function(jnp.zeros(())) for function in functions]

    def add(sums: Any, case: Any) -> Any:
        site, component, point, weight = case
        found = changes(flat.at[site, component].set(point))
        terms = jax.tree.map(lambda x: jnp.where(weight == 0, 0, weight * x), found)
        return jax.tree.map(jnp.add, sums, (terms, jax.tree.map(abs, terms))), None

    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(changes, flat))
    signed, size = jax.lax.scan(add, (zeros, jax.tree.map(jnp.real, zeros)), cases)[0]
    return jax.tree.map(lambda a, b: jnp.maximum(abs(a) - _ROUNDING * b, 0), signed, size)


def truncation_bias(
    sampler: Any, users: Named, field: np.ndarray, rates: Mapping[str, Any], order: int
) -> dict[str, Any]:
    """The size of each element's bias, by name, with a prime for each derivative.

    Derivatives are in a variable with which the couplings change at `rates`. The residuals stand
    guard over the averages of the default observables, so only `users`' are looked at there.
    """
    update, model = sampler.update, concrete(sampler.model)
    if not ((users or order) and hasattr(update, "error_rule") and np.isfinite(field).all()):
        return {}
    count = int(np.clip(_MOST_WORK // model.volume, 1, min(model.volume, _MOST_SITES)))
    sites = np.linspace(0, model.volume, count, endpoint=False).astype(int)
    flat = np.asarray(model.flattened(field), complex).reshape(model.volume, model.width)

    def of_component(component: int) -> list[dict[str, np.ndarray]]:
        points, weights = update.error_rule(sampler.model, component)
        at = np.repeat(sites, len(points))
        cases = at, 0 * at + component, np.tile(points, count), np.tile(weights, count)
        with on_host():
            return jax.device_get(_biases(model, dict(rates), flat, cases, users, order))

    try:
        each = [of_component(component) for component in range(model.width)]
    except Exception:  # an estimate that fails must not cost the run: the verdict reports it
        return dict.fromkeys([name for name, _ in users] or ["derivative"], np.inf)
    totals = jax.tree.map(lambda *parts: np.nan_to_num(sum(parts) * model.volume / count), *each)
    return {
        name + "′" * primes: bias.tolist()
        for primes, biases in enumerate(totals)
        for name, bias in biases.items()
        if primes or name in dict(users)
    }

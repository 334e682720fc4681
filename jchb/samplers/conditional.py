"""The weight of one variable, in the form that is quickest to evaluate at many points."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jchb._arrays import as_complex, materialised
from jchb._elementary import exp, horner, scaled, waves
from jchb._functions.interpreter import quickened
from jchb._loops import in_parts
from jchb.models.base import Model, Neighbours, total


class Conditional:
    """exp(−action), which is entire, times what is left: a user's `weight`, or a singular part.

    `component` may be traced.
    """

    def __init__(self, model: Model, component: Any, site: Array, neighbours: Neighbours) -> None:
        self.model, self.at = model, (component, site, neighbours)
        which = [component] if isinstance(component, int) else range(model.width)
        each: Any = [model.powers(one, site, neighbours) for one in which]
        self.powers: Any = None
        if None not in each:
            found = {n: as_complex(each[0].get(n, 0)) for one in each for n in one}
            for number, other in enumerate(each[1:], 1):
                found = {
                    n: jnp.where(component == number, other.get(n, 0), c) for n, c in found.items()
                }
            self.powers = found and materialised(found)

    def action(self, x: Array) -> Array:
        if self.powers is None:
            return quickened(self.model.regular.restricted(*self.at), x)
        if not self.powers:
            return 0 * x
        if self.model.domain.periodic:
            letters = waves(x)
            return total([c * self.model.domain.power(letters, n) for n, c in self.powers.items()])
        return x * horner(x, [self.powers.get(n, 0) for n in range(1, max(self.powers) + 1)])

    def _factor(self, x: Array) -> Array:
        model, (component, site, neighbours) = self.model, self.at

        def one(x: Array) -> Array:
            return model.singular_factor(model.with_component(site, component, x), neighbours)

        return quickened(lambda x: model.along(one, x), x)

    def weights(self, x: Array, level: Any = None) -> Array:
        """In units of exp(−level); by default, of about the largest among them."""
        model = self.model
        whole = model.singular and not model.additive
        action = quickened(model.restricted(*self.at), x) if whole else self.action(x)
        if level is not None:
            return exp(level - action) * self._factor(x) if model.additive else exp(level - action)
        action = materialised(action)
        found = exp(jnp.min(action.real) - action)
        if not model.additive:
            return found
        found = materialised(found * self._factor(x))
        return scaled(found, 1 / jnp.max(abs(found.real) + abs(found.imag)))

    def on_segment(self, centre: Array, half: Array, dtype: Any) -> Callable[[Array], list[Array]]:
        """The weights at centre + t·half, for a few real t and in their precision."""
        narrow = np.result_type(dtype, np.complex64)
        if self.model.singular or not self.powers:
            level = self.action(centre)
            if self.model.singular:
                some = self.weights(
                    centre + half * jnp.array([-0.21, 0.02, 0.23], half.dtype), level
                )
                level -= jnp.log(jnp.max(abs(some)))
            level = materialised(level)
            return lambda t: list(
                materialised(self.weights(centre + scaled(half, t), level).astype(narrow))
            )
        shifted = [self.powers.get(n, 0) for n in range(max(self.powers) + 1)]
        for first in range(len(shifted) - 1):
            for n in range(len(shifted) - 2, first - 1, -1):
                shifted[n] += centre * shifted[n + 1]
        logs = materialised([(-c * half**n).astype(narrow) for n, c in enumerate(shifted) if n])
        real, imag = ([0, *part] for part in in_parts(logs))
        return lambda t: [exp(jax.lax.complex(horner(x, real), horner(x, imag))) for x in t]

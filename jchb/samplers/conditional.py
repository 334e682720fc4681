"""The weight of one variable, in the form that is quickest to evaluate at many points."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jchb._arrays import as_complex, materialised
from jchb._elementary import exp, horner, scaled
from jchb._functions.interpreter import quickened
from jchb._loops import in_parts, rejoined, sites_last, split
from jchb._types import Index, Number
from jchb.actions.interfaces import powers_of, regular, singular_factor
from jchb.actions.sites import Neighbours, SiteModel, restricted, with_component
from jchb.spaces.continuous import for_continuous

Sums = tuple[list[Array], list[Array]]  # their real parts, and their imaginary ones
# From nodes, and for each sum a row of factors.
Summing = Callable[[Array, Array], Sums]

_LEVEL_POINTS = [-0.21, 0.02, 0.23]  # along a segment: not all of them can be zeros of a weight


def _powers(
    model: SiteModel, component: Index, site: Array, neighbours: Neighbours
) -> dict[int, Array] | None:
    """`powers_of`, also for a component that is traced."""
    which = [component] if isinstance(component, int) else range(model.space.width)
    each = [own for one in which if (own := powers_of(model, one, site, neighbours)) is not None]
    if not each:
        return None
    found = {n: as_complex(each[0].get(n, 0)) for one in each for n in one}
    for number, other in enumerate(each[1:], 1):
        found = {n: jnp.where(component == number, other.get(n, 0), c) for n, c in found.items()}
    return found and materialised(found)


class Conditional:
    """exp(−action), which is entire, times what is left: a user's `weight`, or a singular part."""

    def __init__(
        self, model: SiteModel, component: Index, site: Array, neighbours: Neighbours
    ) -> None:
        self.model = model
        self.component = component
        self.at = (component, site, neighbours)
        self._powers = split(_powers(model, component, site, neighbours))  # as loops take them

    @property
    def powers(self) -> dict[int, Array] | None:
        return rejoined(self._powers)

    def action(self, x: Array) -> Array:
        powers = self.powers
        if powers is None:
            return quickened(restricted(regular(self.model), *self.at), x)
        if not powers:
            return 0 * x
        return for_continuous(self.model.space, self.component, lambda v: v.polynomial(powers, x))

    def height(self, x: Array) -> Array:
        """The `action`, by which the weight is located. A `log_weight` can outweigh it, and counts.

        Its phase does not: that is on any branch.
        """
        action = self.action(x)
        if not self.model.logarithmic:
            return action
        whole = quickened(restricted(self.model, *self.at), x)
        return jax.lax.complex(whole.real, action.imag)

    def _factor(self, x: Array) -> Array:
        model = self.model
        component, site, neighbours = self.at

        def one(x: Array) -> Array:
            return singular_factor(model, with_component(model, site, component, x), neighbours)

        return quickened(lambda x: model.along(one, x), x)

    def weights(self, x: Array, level: Array | None = None) -> Array:
        """In units of exp(−level); by default, of about the largest among them."""
        model = self.model
        whole = model.singular and not model.additive
        action = quickened(restricted(model, *self.at), x) if whole else self.action(x)
        if level is not None:
            return exp(level - action) * self._factor(x) if model.additive else exp(level - action)
        action = materialised(action)
        found = exp(jnp.min(action.real) - action)
        if not model.additive:
            return found
        found = materialised(found * self._factor(x))
        return scaled(found, 1 / jnp.max(abs(found.real) + abs(found.imag)))

    def on_segment(self, centre: Array, half: Array, dtype: np.dtype) -> Summing:
        """On the line: sums over the weights at centre + t·half, in the precision of the real t."""
        narrow = np.result_type(dtype, np.complex64)
        powers = self.powers
        if self.model.singular or not powers:
            level = self.height(centre)
            if self.model.singular:
                some = self.weights(centre + half * jnp.array(_LEVEL_POINTS, half.dtype), level)
                level -= jnp.log(jnp.max(abs(some)))
            level = materialised(level)

            def sums(t: Array, factors: Array) -> Sums:
                found = materialised(self.weights(centre + scaled(half, t), level).astype(narrow))
                return list(factors @ found.real), list(factors @ found.imag)

            return sums
        shifted: list[Number] = [powers.get(n, 0) for n in range(max(powers) + 1)]
        for first in range(len(shifted) - 1):
            for n in range(len(shifted) - 2, first - 1, -1):
                shifted[n] += centre * shifted[n + 1]
        logs = materialised([(half**n * -c).astype(narrow) for n, c in enumerate(shifted) if n])
        parts = [part[None] for each in in_parts(logs) for part in each]
        return lambda t, factors: jax.tree.map(jnp.squeeze, _polynomial_sums(t, factors, *parts))


@functools.partial(sites_last, common=2)
def _polynomial_sums(t: Array, factors: Array, *parts: Array) -> Sums:
    """For exp(Σ cₙ·tⁿ) from n = 1: the real parts of the cₙ come first, and then the imaginary."""
    degree = len(parts) // 2
    real, imag = ([0, *(c[None] for c in each)] for each in (parts[:degree], parts[degree:]))
    found = materialised(exp(jax.lax.complex(horner(t[:, None], real), horner(t[:, None], imag))))
    return list(factors @ found.real), list(factors @ found.imag)

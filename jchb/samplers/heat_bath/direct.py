"""The update of a model with one variable."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jchb._arrays import on_host, pytree
from jchb._functions.host import interpreted
from jchb._random import uniform
from jchb.models.base import Model, Neighbours
from jchb.models.profile import site_profile
from jchb.models.reading import concrete
from jchb.representations.branches import two_branches
from jchb.representations.weights import from_action
from jchb.samplers.heat_bath.alias import Memo
from jchb.samplers.sweep import Draw, Noise, unless


@interpreted
def _on_the_axis(model: Model) -> tuple[Array, Array]:
    """An even rule for the weight, with room for an observable that grows."""
    x = site_profile(model).grid(0, 2048, model.domain, 0.3)
    action = model.isolated()(x)
    weights = jnp.exp(action.real.min() - action)
    return x, weights / weights.sum()


@pytree
class DirectUpdate:
    """A site with no neighbours has one conditional, so one representation serves the whole run."""

    points: Array
    cumulative: Array
    status: Array

    discrete = True

    @staticmethod
    def suits(model: Model) -> bool:
        return not model.offsets and model.width == 1 and model.uniform

    @classmethod
    def bind(cls, model: Model, memo: Memo) -> Self:
        action = jax.lax.stop_gradient(model).isolated()
        built = two_branches(from_action(action, domain=model.domain), strip="narrowest")
        return cls(built.points, jnp.cumsum(built.weights), built.status)

    def __call__(
        self, model: Model, component: int, site: Array, neighbours: Neighbours, noise: Noise
    ) -> Draw:
        index = jnp.searchsorted(self.cumulative, uniform(noise.word) * self.cumulative[-1])
        return unless(self.status == 0, self.points[index])

    def error_rule(self, model: Model, component: int) -> tuple[np.ndarray, np.ndarray]:
        """Points and signed weights that give the error for a function of the variable.

        The branches reach far out, where their masses are rounding noise and high powers are large.
        """
        cumulative = np.asarray(self.cumulative, float)
        chances = np.diff(cumulative, prepend=0) / cumulative[-1]
        with on_host():
            x, exact = _on_the_axis(concrete(model))
        return np.append(self.points, x), np.append(chances, -exact)

    def settings(self) -> dict[str, Any]:
        return {"path": "one fixed representation"}

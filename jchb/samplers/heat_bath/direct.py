"""The update of a model with one variable."""

from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array

from jchb._arrays import pytree
from jchb._random import uniform
from jchb.models.base import Model, Neighbours
from jchb.representations.branches import two_branches
from jchb.representations.weights import from_action
from jchb.samplers.heat_bath.alias import Memo
from jchb.samplers.sweep import Draw, Noise, unless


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

    def settings(self) -> dict[str, Any]:
        return {"path": "one fixed representation"}

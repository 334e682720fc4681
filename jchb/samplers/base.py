"""The contract that every sampler keeps, and the parts they share."""

from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from jchb._arrays import complex_dtype, poison
from jchb._inputs import as_choice, as_key
from jchb.models.base import Model
from jchb.models.profile import Profile


class State(NamedTuple):
    """What a chain carries from sweep to sweep."""

    field: Array


class Info(NamedTuple):
    """What one sweep reports; the next does not need it."""

    weight: Array  # of this configuration in averages: 1, except under reweighting
    counters: dict[str, Array]  # real tallies, such as the fraction of updates skipped
    checks: dict[str, Array]  # complex quantities whose averages vanish if the sampler is right


class Sampler(Protocol):
    """A pytree with a model and two pure functions. `jchb.sample` runs anything of this form."""

    @property
    def model(self) -> Model: ...

    def init(self, key: Array, start: str = "hot") -> Any:
        """A state with a `field`: random for "hot", uniform for "cold"."""

    def step(self, key: Array, state: Any) -> tuple[Any, Info]:
        """One sweep."""

    def settings(self) -> dict[str, Any]:
        """Plain values that say what runs; "method" and "path" at least."""


def initial_field(key: Array, model: Model, profile: Profile, start: str) -> Array:
    """A real field; NaN if the model's integral diverges, which cannot be raised under `jit`."""
    key, shape = as_key(key), model.field_shape

    def everywhere(value: Array) -> Array:
        return jnp.broadcast_to(value, shape)

    if as_choice("start", start, ("hot", "cold")) == "cold":
        field = everywhere(profile.peak)
    elif model.domain == "circle":
        field = jax.random.uniform(key, shape, minval=-jnp.pi, maxval=jnp.pi)
    else:
        spread = jax.random.uniform(key, shape, minval=-2, maxval=2)
        field = everywhere(profile.mean) + everywhere(profile.deviation) * spread
    return poison(field, model.converges()).astype(complex_dtype())


def unit_weight() -> Array:
    return jnp.ones((), complex_dtype())

"""The contract that every sampler keeps, and the parts they share."""

from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from jchb._arrays import complex_dtype, poison
from jchb._inputs import as_choice
from jchb._random import key_words, threefry, uniform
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


class Snapshot(NamedTuple):
    """A configuration to measure. What goes unused is never computed."""

    field: Array
    means: dict[str, Array] | None = None  # of `site_observables`, if the sweep has them


class Stepper(Protocol):
    """A sampler for a loop of sweeps, which carries the state in whatever form is fastest."""

    def enter(self, state: Any) -> Any: ...

    def step(self, key: Array, carried: Any) -> tuple[Any, Info]: ...

    def leave(self, carried: Any) -> Any: ...

    def snapshot(self, carried: Any) -> Snapshot: ...


def initial_field(key: Array, model: Model, profile: Profile, start: str) -> Array:
    """A real field; NaN if the model's integral diverges, which cannot be raised under `jit`."""
    words, shape = key_words(key), model.field_shape
    field = jnp.broadcast_to(profile.peak, shape)
    if as_choice("start", start, ("hot", "cold")) == "hot":
        sites = jax.lax.iota(jnp.uint32, field.size).reshape(shape)
        spread = 3**0.5 * (2 * uniform(threefry(words, 0, sites)[0]) - 1)  # of unit variance
        mean, deviation = (jnp.broadcast_to(x, shape) for x in (profile.mean, profile.deviation))
        field = mean + deviation * spread
    return poison(field, model.converges()).astype(complex_dtype())


def unit_weight() -> Array:
    return jnp.ones((), complex_dtype())

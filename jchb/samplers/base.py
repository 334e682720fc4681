"""The contract that every sampler keeps, and the parts they share."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from jchb._arrays import as_complex, complex_dtype, poison, standard, working
from jchb._compiled import jit, jit_with
from jchb._inputs import as_choice
from jchb._loops import wanted
from jchb._random import key_words, threefry, uniform
from jchb.models.base import Model
from jchb.models.landscape import field_at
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
    """A pytree with a model and two pure functions. `jchb.sample` runs anything of this form.

    It may also have `findings(result)`, which yields a `Finding` for each fault that it sees,
    and `init_at(key, field)`, if more of its state than `field` depends on the field.
    """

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
    chance: Array | None = None  # uniform in (0, 1), for a measurement that needs it
    # Further fields, each with a factor u: the estimate of any f is f + Σ u·(f(other) − f).
    others: tuple[Array, Array] | None = None

    def blend(self, function: Callable[["Snapshot"], Any]) -> Any:
        """The estimate of a function of one configuration. Blend a product, not its factors."""
        if self.others is None:
            return function(self)
        fields = jnp.concatenate([self.field[None], self.others[0]])
        factors = jnp.append(1, self.others[1])

        @jax.jit
        def at(field: Array) -> Any:
            found = function(self._replace(field=field, others=None))
            return jax.tree.map(as_complex, found)

        def add(number: Array, carry: Any) -> Any:
            found = at(fields[number])
            first = jax.tree.map(lambda new, old: jnp.where(number == 0, new, old), found, carry[0])
            factor = factors[number]
            return first, jax.tree.map(lambda t, a, b: t + factor * (a - b), carry[1], found, first)

        # Often all factors are 0, and then one field is enough.
        count = jnp.where(wanted(factors[1:] != 0), len(fields), 1)
        zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(at, self.field))
        return jax.tree.map(jnp.add, *jax.lax.fori_loop(0, count, add, (zeros, zeros)))

    def at_any_couplings(self, model: Model) -> "Snapshot":
        return self if model.bare_means else self._replace(means=None)


@dataclasses.dataclass(frozen=True)
class Stepper:
    """A sampler in a loop of sweeps. Its own `stepper()` may carry the state in a faster form."""

    sampler: Any

    def enter(self, state: Any) -> Any:
        return state

    leave = enter

    def step(self, key: Array, carried: Any) -> tuple[Any, Info]:
        return self.sampler.step(key, carried)

    def snapshot(self, carried: Any) -> Snapshot:
        return Snapshot(as_complex(carried.field))


def declared(part: Any, name: str) -> Any:
    """A shortcut that the part's own class offers: a subclass or a wrapper may work otherwise."""
    return name in vars(type(part)) and getattr(part, name)


def with_field(state: Any, field: Array | None) -> Any:
    named = hasattr(state, "_replace")
    return state._replace(field=field) if named else dataclasses.replace(state, field=field)


def checked_sampler(sampler: Sampler) -> Sampler:
    if not all(hasattr(sampler, name) for name in ("model", "init", "step", "settings")):
        raise TypeError(
            f"expected a sampler, such as jchb.heat_bath(model), not {type(sampler).__name__}"
        )
    return working(sampler)


def sweep_method(step: Callable[..., Any]) -> Callable[..., Any]:
    """Jit a sampler's `step`, and let it take a real field, and arrays of either precision."""

    @jit
    @standard()
    @functools.wraps(step)
    def method(self: Any, key: Array, state: Any) -> Any:
        state = working(state._replace(field=as_complex(state.field)))
        return step(working(self), key, state)

    return method


@standard()
def initial_field(key: Array, model: Model, profile: Profile, start: str) -> Array:
    """A field on the contour; NaN if the integral diverges, which cannot be raised under `jit`.

    A hot chain starts in any well that may matter. A cold one starts at the peak of an isolated
    site, or in the deepest well if that peak's own does not matter.
    """
    (model, profile), words, shape = working((model, profile)), key_words(key), model.field_shape
    hot = as_choice("start", start, ("hot", "cold")) == "hot"
    sites = jax.lax.iota(jnp.uint32, model.volume * model.width).reshape(shape)
    spread = 3**0.5 * (2 * uniform(threefry(words, 0, sites)[0]) - 1)  # of unit variance
    scatter = jnp.broadcast_to(profile.deviation, shape) * spread
    field = jnp.broadcast_to(profile.mean if hot else profile.peak, shape) + hot * scatter
    if (wells := profile.wells) is not None:
        reached = jnp.cumsum(wells.chances)
        level = uniform(threefry(words, 1, 0)[0]) if hot else 1e-3 + (reached[-1] < 0.999)
        well = jnp.argmax(reached > level)
        centre = field_at(model, wells.points[well])
        inside = centre + hot * jnp.minimum(wells.widths[well], 1) * scatter
        field = jnp.where(reached[-1] > level, inside, field)
    if model.singular and not hot:  # a uniform field can be a zero of the weight
        field = jnp.where(model.straight.clear_of_zeros(field + 0j), field, field + 0.2 * scatter)
    return model.turned(poison(field, model.converges()).astype(complex_dtype()))


@jit_with(static_argnames="start")
def plain_init(self: Any, key: Array, start: str = "hot") -> State:
    """The `init` of a sampler that has a `profile`, and carries only its field."""
    return State(initial_field(key, self.model, self.profile, start))


def unit_weight() -> Array:
    return jnp.ones((), complex_dtype())

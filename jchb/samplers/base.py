"""The contract that every sampler keeps, and the fuller one by which the engine runs it."""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Mapping
from typing import Any, ClassVar, NamedTuple, Protocol, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jchb._arrays import complex_dtype, standard, working
from jchb._compiled import jit
from jchb._functions.frozen import Frozen
from jchb._text import brief
from jchb._types import Field, Json, Number, PyTree, Real
from jchb.actions.model import Model, packed, straightened
from jchb.actions.profile import Profile
from jchb.actions.sites import SiteModel
from jchb.samplers.checks import Finding
from jchb.samplers.modulus import Modulus
from jchb.samplers.snapshot import Snapshot
from jchb.samplers.traits import Traits

Named = tuple[tuple[str, Frozen], ...]  # users' observables, as functions of the packed field


class HasField(Protocol):
    """A sampler's state: any pytree with the chain's field."""

    @property
    def field(self) -> Field: ...


S = TypeVar("S", bound=HasField)


class State(NamedTuple):
    """What a chain carries from sweep to sweep."""

    field: Field


class Cache(NamedTuple):
    """A part of a state that follows from the field alone, such as a Green's function.

    A checkpoint leaves it out. On resuming, it is taken from the sampler's `init_at(key, field)`.
    """

    value: PyTree


class Info(NamedTuple):
    """What one sweep reports; the next does not need it.

    Attributes:
        weight: of this configuration in averages: 1, except under reweighting.
        counters: real tallies, such as the fraction of updates skipped.
        checks: complex quantities whose averages vanish if the sampler is right.
    """

    weight: Array
    counters: dict[str, Array]
    checks: dict[str, Array]


class Sampler(Protocol):
    """A pytree with a model and two pure functions. `jchb.sample` runs anything of this form.

    It may also have any of these, and otherwise gets them from the samplers that it holds:

    - `traits`, a `Traits`;
    - `init_at(key, field)`, the state at a field, if more of it than `field` depends on that;
    - `adapt(state, info)`, the state with tuned parameters, called after each warm-up sweep;
    - `measure(state)`, a dict of observables that it can read from a `Cache` (never inherited);
    - `findings(result)`, which yields a `Finding` for each fault that it sees.
    """

    @property
    def model(self) -> Model: ...

    def init(self, key: Array, start: str = "hot") -> Any:
        """A state with a `field`: random for "hot", uniform for "cold"."""

    def step(self, key: Array, state: Any) -> tuple[Any, Info]:
        """One sweep."""

    def settings(self) -> Json:
        """Plain values that say what runs; "method" and "path" at least."""


class Aids(NamedTuple):
    """What a sampler knows that helps to measure its fields."""

    profile: Profile | None = None
    kept_sites: Array | None = None  # a mask of those that it samples, if others are only drawn
    residual_gain: Array | None = None  # where a contour has made the residuals tiny
    work_bytes: int = 0  # what a sweep of one chain needs, beyond a few fields


class FullSampler:
    """All that the engine asks of a sampler, with defaults. jchb's own methods inherit it.

    `adopted.checked_sampler` makes one of any `Sampler`.
    """

    model: SiteModel
    follows_force: ClassVar[bool] = False  # whether it moves along trajectories, on a contour

    def init(self, key: Array, start: str = "hot") -> Any:
        """The first state: random for "hot", uniform for "cold"."""
        raise NotImplementedError

    def step(self, key: Array, state: Any) -> tuple[Any, Info]:
        """One sweep."""
        raise NotImplementedError

    def settings(self) -> Json:
        """Plain values that say what runs. A checkpoint resumes only if they are the same."""
        raise NotImplementedError

    @property
    def traits(self) -> Traits:
        return Traits()

    def init_at(self, key: Array, field: Field) -> HasField:
        """The whole state at a field, with its caches."""
        return State(field)

    def adapt(self, state: S, info: Info) -> S:
        """The state with its parameters tuned. It is called after each sweep of the warm-up."""
        return state

    def measure(self, state: HasField) -> dict[str, Array]:
        """Observables that the state's caches give, in place of the model's or beside them."""
        return {}

    def findings(self, result: Mapping[str, object]) -> Iterable[Finding]:
        """Of a check that a file cannot name, and so is made when the run is saved."""
        return ()

    @property
    def adapts(self) -> bool:
        return type(self).adapt is not FullSampler.adapt

    @property
    def has_plain_start(self) -> bool:
        """Whether its first state is little more than a field, and not worth a compilation."""
        return False

    @property
    def has_findings(self) -> bool:
        return type(self).findings is not FullSampler.findings

    @property
    def aids(self) -> Aids:
        return Aids()

    def stepper(self) -> "Stepper":
        return Stepper(self)

    def typed(self, key: Array, state: S) -> S:
        """A first state in the types that a sweep gives, as a loop of them needs."""
        return state

    def moved(self, state: S, move: Callable[[Array], Array]) -> S:
        """After a move of the packed field that leaves the action as it is."""
        return with_field(state, self.model.space.value(move(packed(self.model, state.field))))

    @property
    def modulus(self) -> Modulus | None:
        """The positive weight that it draws from, if it does and that is known."""
        return Modulus(self.model) if self.traits.samples == "modulus" else None

    def position(self, state: Any) -> Array:
        """Where a state's field is along the contour of that: packed, and real."""
        return straightened(self.model, packed(self.model, state.field)).real

    def placed(self, key: Array, state: Any, field: Field, position: Array) -> Any:
        """After another sampler of its density has moved the field. Its tuning stays."""
        return self.init_at(key, field)

    def continuing(self, settings: Json, traits: Traits | None) -> "FullSampler":
        """The sampler for a stored run, which may be of an older default, or have no traits."""
        return self

    def require_startable(self) -> None:
        """Refuse, if `init_at` cannot give the whole state."""

    def require_placeable(self) -> None:
        """Refuse, if `placed` would leave a part of the state stale."""

    def require_measurable(self, observables: Named) -> None:
        """Refuse an observable that it would get wrong."""

    def truncation_bias(
        self, users: Named, field: np.ndarray, rates: Mapping[str, Number], order: int
    ) -> dict[str, Real]:
        """If it matches only low moments: the bias of each of the users' observables.

        Args:
            field: a packed field of the run.
            rates: at which couplings change with the variable of the derivatives.
            order: the highest derivative; each adds a prime to the name.
        """
        return {}


@dataclasses.dataclass(frozen=True)
class Stepper:
    """A sampler in a loop of sweeps. Its own `stepper()` may carry the state in a faster form."""

    sampler: FullSampler

    def enter(self, state: HasField) -> Any:
        return state

    def leave(self, carried: Any) -> HasField:
        return carried

    def step(self, key: Array, carried: Any) -> tuple[Any, Info]:
        return self.sampler.step(key, carried)

    def snapshot(self, carried: Any) -> Snapshot:
        field = packed(self.sampler.model, carried.field)
        return Snapshot(field, known=self.sampler.measure(carried) or None)


def summed_biases(each: Iterable[Mapping[str, Real]]) -> dict[str, Real]:
    """The `truncation_bias` of several samplers that run in turn."""
    found: dict[str, Real] = {}
    for biases in each:
        for name, bias in biases.items():
            found[name] = np.add(found.get(name, 0.0), bias).tolist()
    return found


def shared_settings(settings: Json) -> Json:
    """Those that describe a sampler's density, and so hold for whatever it is a part of."""
    return {name: settings[name] for name in ("contour", "integrated") if name in settings}


def with_field(state: S, field: Field | None) -> S:
    if isinstance(state, tuple):
        return state._replace(field=field)  # type: ignore[attr-defined]
    return dataclasses.replace(state, field=field)  # type: ignore[type-var]


def _is_cache(node: PyTree) -> bool:
    return isinstance(node, Cache)


def has_caches(state: PyTree) -> bool:
    return any(map(_is_cache, jax.tree.leaves(state, is_leaf=_is_cache)))


def without_caches(state: S) -> S:
    return jax.tree.map(lambda x: Cache(None) if _is_cache(x) else x, state, is_leaf=_is_cache)


def with_caches_of(state: S, other: S) -> S:
    return jax.tree.map(lambda x, y: y if _is_cache(x) else x, state, other, is_leaf=_is_cache)


F = TypeVar("F", bound=Callable[..., object])


def sweep_method(step: F) -> F:
    """Jit a sampler's `step`, and let it take arrays of either precision."""

    @jit
    @standard()
    @functools.wraps(step)
    def method(self: FullSampler, key: Array, state: HasField) -> object:
        return step(working(self), key, working(state))

    return cast(F, method)


def unit_weight() -> Array:
    return jnp.ones((), complex_dtype())


def require_continuous(model: Model, method: str) -> None:
    if not model.space.continuous:
        raise ValueError(
            f"{method} needs continuous variables, and the domain is {brief(model.domain)}. For "
            "discrete ones use jchb.reweighting(model), jchb.reweighting(model, integrate=True) "
            "or jchb.exact"
        )

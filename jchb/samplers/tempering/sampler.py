"""`jchb.tempering`: replica exchange round a sampler that stays on its contour."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jchb._arrays import as_complex, complex_dtype, pytree, real_dtype, standard, static, working
from jchb._compiled import jit_with
from jchb._inputs import as_count
from jchb._limits import MOST_REPLICAS, require_memory
from jchb._random import child_key, key_words
from jchb._types import Field, Json, Number, PyTree, Real
from jchb.actions.groups.model import off_groups
from jchb.actions.profile import Profile, profile
from jchb.actions.sites import SiteModel
from jchb.samplers.adopted import Adopted, checked_sampler
from jchb.samplers.base import (
    Aids,
    FullSampler,
    HasField,
    Info,
    Named,
    Sampler,
    Stepper,
    shared_settings,
    sweep_method,
    with_field,
)
from jchb.samplers.checks import CROSSING, Finding
from jchb.samplers.composing import densities
from jchb.samplers.composing.checks import ASTRAY, ON_MODULUS
from jchb.samplers.modulus import Modulus
from jchb.samplers.reweighting.integration import at_rest
from jchb.samplers.schedules import neighbour_table
from jchb.samplers.snapshot import Snapshot
from jchb.samplers.starting import initial_field
from jchb.samplers.tempering import ladder
from jchb.samplers.tempering.checks import ROUND_TRIPS
from jchb.samplers.tempering.exchange import Exchange, Replicas
from jchb.samplers.tempering.explorers import explorer_for
from jchb.samplers.tempering.mirrors import mirrors_for
from jchb.samplers.traits import Traits
from jchb.samplers.undifferentiable import drawn_from

_WORK_FIELDS = 12  # that a replica holds at once
# The rungs that a ladder needs grow as the root of the number of variables. By default there are
# a few, and so many more for that root; a variable that runs to infinity has further to go.
# With these factors, 27 to 43% of the swaps were rejected on ordered rings of 8 to 64 sites.
_FEW_REPLICAS = 4
_FOR_COMPACT = 2.5
_FOR_UNBOUNDED = 4.0
_MOST_BY_DEFAULT = 128
_ADVICE = "Run longer, with more replicas, or add a jchb.move that leads from one to the other."


class TemperedState(NamedTuple):
    field: Field
    own: Any  # the state of the wrapped sampler
    replicas: Replicas


@pytree
class Tempering(FullSampler):
    sampler: FullSampler
    exchange: Exchange
    first_gaps: Array
    profile: Profile
    watched: bool = static()  # whether a user's sampler was taken to sample the modulus

    @property
    def model(self) -> SiteModel:  # type: ignore[override]
        return self.sampler.model

    @property
    def count(self) -> int:
        """Of the replicas, with both ends."""
        return len(self.first_gaps) + 1

    @property
    def traits(self) -> Traits:
        traits = self.sampler.traits
        own = (ROUND_TRIPS, ON_MODULUS) if self.watched else (ROUND_TRIPS,)
        checks = tuple(dict.fromkeys((*traits.checks, *own)))
        return dataclasses.replace(
            traits, checks=checks, advice=(*traits.advice, (CROSSING, _ADVICE))
        )

    @property
    def modulus(self) -> Modulus:
        return self.sampler.modulus or Modulus(self.model)

    @property
    def aids(self) -> Aids:
        aids = self.sampler.aids
        field = math.prod(self.model.packed_shape) * complex_dtype().itemsize
        return aids._replace(work_bytes=self.count * (_WORK_FIELDS * field + aids.work_bytes))

    def _state(self, key: Array, own: HasField, positions: Array) -> TemperedState:
        replicas = self.exchange.first_replicas(positions, self.first_gaps)
        return _joined(self.sampler.typed(key, own), replicas)

    @jit_with(static_argnames="start")
    @standard()
    def init(self, key: Array, start: str = "hot") -> TemperedState:
        """Every replica has a start of its own."""
        self = working(self)
        keys = jax.random.split(child_key(key_words(key), 1), self.count - 1)
        first = functools.partial(
            initial_field, model=self.model.straight, profile=self.profile, start=start
        )
        return self._state(key, self.sampler.init(key, start=start), jax.vmap(first)(keys).real)

    @standard()
    def init_at(self, key: Array, field: Field) -> TemperedState:
        self = working(self)
        own = self.sampler.init_at(key, field)
        position = self.sampler.position(own)
        return self._state(key, own, jnp.broadcast_to(position, (self.count - 1, *position.shape)))

    def position(self, state: TemperedState) -> Array:
        return self.sampler.position(with_field(state.own, state.field))

    def placed(
        self, key: Array, state: TemperedState, field: Field, position: Array
    ) -> TemperedState:
        return _joined(self.sampler.placed(key, state.own, field, position), state.replicas)

    def moved(self, state: TemperedState, move: Callable[[Array], Array]) -> TemperedState:  # type: ignore[override]
        return _joined(self.sampler.moved(state.own, move), state.replicas)

    def sweep(
        self, key: Array, state: TemperedState, step: Callable[[Array, Any], tuple[Any, Info]]
    ) -> tuple[Any, Replicas, Info]:
        """The swaps come first, so that the weight of the sampler's `step` is that of its field."""
        words = key_words(key)
        streams = key_words(child_key(words, 0))
        position, replicas, counters = self.exchange.sweep(
            self.modulus, streams, self.position(state), state.replicas
        )
        position = drawn_from(position, (self.modulus, state.field))
        own = self.sampler.placed(
            child_key(words, 1), state.own, self.modulus.field_at(position), position
        )
        own, info = step(child_key(words, 2), own)
        if self.watched:
            counters[ASTRAY] = densities.astray(self.model, own, info)
        return own, replicas, info._replace(counters=info.counters | counters)

    @sweep_method
    def step(self, key: Array, state: TemperedState) -> tuple[TemperedState, Info]:
        own, replicas, info = self.sweep(key, state, self.sampler.step)
        return _joined(own, replicas), info

    def stepper(self) -> Stepper:
        return Stepper(self) if self.modulus.integration is None else _Loop(self)

    @standard()
    def adapt(self, state: TemperedState, info: Info) -> TemperedState:  # type: ignore[override]
        replicas = self.exchange.tuned(state.replicas, info.counters)
        return TemperedState(state.field, self.sampler.adapt(state.own, info), replicas)

    def measure(self, state: TemperedState) -> dict[str, Array]:  # type: ignore[override]
        return self.sampler.measure(state.own)

    @property
    def has_findings(self) -> bool:
        return self.sampler.has_findings

    def findings(self, result: Mapping[str, object]) -> Iterable[Finding]:
        return self.sampler.findings(result)

    def truncation_bias(
        self, users: Named, field: np.ndarray, rates: Mapping[str, Number], order: int
    ) -> dict[str, Real]:
        return self.sampler.truncation_bias(users, field, rates, order)

    def require_measurable(self, observables: Named) -> None:
        self.sampler.require_measurable(observables)

    def continuing(self, settings: Json, traits: Traits | None) -> FullSampler:
        sampler = self.sampler.continuing(settings.get("sampler", {}), self.sampler.traits)
        return dataclasses.replace(self, sampler=sampler)

    def settings(self) -> Json:
        own = self.sampler.settings()
        return {
            "method": "tempering",
            "path": f"round {own['method']}",
            "replicas": self.count,
            "rungs": self.exchange.explorer.path,
            "sampler": own,
            **shared_settings(own),
        }


def _joined(own: HasField, replicas: Replicas) -> TemperedState:
    return TemperedState(jax.tree.map(as_complex, own.field), own, replicas)


@dataclasses.dataclass(frozen=True)
class _Loop(Stepper):
    """It carries the sampler's own form of a state, from which integrated sites are measured."""

    sampler: Tempering

    @property
    def _inner(self) -> Stepper:
        return self.sampler.sampler.stepper()

    def enter(self, state: TemperedState) -> tuple[PyTree, Replicas]:  # type: ignore[override]
        return self._inner.enter(state.own), state.replicas

    def leave(self, carried: tuple[PyTree, Replicas]) -> TemperedState:
        return _joined(self._inner.leave(carried[0]), carried[1])

    def step(self, key: Array, carried: tuple[PyTree, Replicas]) -> tuple[PyTree, Info]:
        def step(key: Array, own: HasField) -> tuple[PyTree, Info]:
            return self._inner.step(key, self._inner.enter(own))

        own, replicas, info = self.sampler.sweep(key, self.leave(carried), step)
        return (own, replicas), info

    def snapshot(self, carried: tuple[PyTree, Replicas]) -> Snapshot:
        return self._inner.snapshot(carried[0])


def usual_replicas(model: SiteModel) -> int:
    each = np.where(model.space.unbounded, _FOR_UNBOUNDED, _FOR_COMPACT)
    return min(_FEW_REPLICAS + math.ceil(math.sqrt(model.volume * each @ each)), _MOST_BY_DEFAULT)


def _modulus(sampler: FullSampler) -> Modulus:
    if any(check.name.endswith(ROUND_TRIPS.name) for check in sampler.traits.checks):
        raise ValueError("this sampler is tempered already: give that one more replicas")
    if (modulus := densities.modulus_of(sampler, "this sampler")) is not None:
        return modulus
    if not densities.is_positive(sampler.model):
        raise ValueError(
            "tempering needs a sampler that stays on its contour, and this one samples the complex "
            "weight itself, off the real axis, where no swap has a probability. Wrap "
            "jchb.reweighting(model) or jchb.hmc(model)"
        )
    return Modulus(sampler.model)


@standard()
def tempering(sampler: Sampler, *, replicas: int | None = None) -> Tempering:
    """Replica exchange, which carries a sampler between phases and topological sectors.

    Each chain gets a ladder of replicas, from the sampler's own weight down to independent
    variables. Neighbours swap their fields, and only the sampler's own is measured. The ladder is
    tuned in the warm-up, which should last some round trips. In a loop of your own, call
    `sampler.adapt(state, info)` after each sweep of yours.

    Args:
        sampler: one that stays on its contour: `reweighting`, `hmc`, a `cycle` of such, your own,
            or for a real action any.
        replicas: their number, with both ends. By default it grows as the root of the volume.

    Returns:
        A sampler, with the checks of the one that it wraps, and one of the round trips.

    Raises:
        ValueError: if the sampler leaves its contour, or there are fewer than three replicas.
    """
    inner = checked_sampler(sampler)
    model = off_groups(inner.model, "tempering", ". A flip of the centre can be a jchb.move")
    count = usual_replicas(model)
    if replicas is not None:
        count = as_count(replicas, "replicas", 3, MOST_REPLICAS)
    field = math.prod(model.packed_shape) * complex_dtype().itemsize
    require_memory(count * _WORK_FIELDS * field, "the replicas of one chain", "Use fewer.")
    modulus = _modulus(inner)
    inner.require_placeable()

    table = neighbour_table(model)
    shape = jax.lax.stop_gradient(inner.aids.profile or profile(model))
    sampled = jnp.ones(model.packed_shape, bool)
    if modulus.integration is not None:
        flat = jnp.zeros((model.volume, *model.space.shape), real_dtype())
        sampled = ~at_rest(model, modulus.integration[0], flat)[0].reshape(model.packed_shape)
    reference = ladder.reference_for(model, shape, sampled)
    explorer = explorer_for(modulus, table, shape, reference, inner.follows_force)
    exchange = Exchange(explorer, reference, mirrors_for(model, shape), table)
    return Tempering(
        sampler=inner,
        exchange=exchange,
        first_gaps=exchange.guessed_gaps(modulus, count=count),
        profile=shape,
        watched=modulus.plain and isinstance(inner, Adopted),
    )

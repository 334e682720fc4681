"""What the samplers on a group share: their starts, and the way of a sweep."""

from collections.abc import Callable
from typing import Any, ClassVar, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jchb._arrays import complex_dtype, real_dtype, standard, working
from jchb._compiled import jit_with
from jchb._inputs import as_choice
from jchb._random import key_words
from jchb._types import Field
from jchb.actions.groups import layout
from jchb.actions.groups.model import GroupModel
from jchb.actions.groups.probing import require_group_elements
from jchb.actions.model import packed
from jchb.samplers.base import (
    Aids,
    FullSampler,
    HasField,
    Info,
    Named,
    State,
    sweep_method,
    with_field,
)
from jchb.samplers.checks import Check
from jchb.samplers.groups.checks import ADVICE, GROUP_REWEIGHTING
from jchb.samplers.reweighting.checks import MODULUS
from jchb.samplers.traits import Traits
from jchb.samplers.undifferentiable import drawn_from
from jchb.spaces import algebra

S = TypeVar("S", bound=HasField)
_WORK_FIELDS = 4  # what a sweep needs beyond what the engine allows any sampler


class GroupSampler(FullSampler):
    """A subclass gives `sweep`. Its state is a named tuple that begins with the field."""

    model: GroupModel
    table: Array  # the model's, of neighbours
    state_type: ClassVar[type] = State

    def sweep(self, words: Array, links: Array, state: Any) -> tuple[Array, Any, Info]:
        """The new links, the state but for its field, and the report."""
        raise NotImplementedError

    def first_state(self, field: Field, fresh: bool) -> Any:
        """`fresh` is for a start that is far from equilibrium."""
        return State(field)

    def admitted(self, links: Array) -> Array:
        """Links near those given, at which its chains can be."""
        return algebra.unitarised(links)

    def links_of(self, field: Field) -> Array:
        return layout.links_of(self.model, packed(self.model, field))

    def field_of(self, links: Array) -> Field:
        return self.model.space.value(layout.packed_of(self.model, links))

    @jit_with(static_argnames="start")
    @standard()
    def init(self, key: Array, start: str = "hot") -> Any:
        self = working(self)
        model = self.model
        links = algebra.identity(model.size, model.components, model.volume)
        if as_choice("start", start, ("hot", "cold")) == "hot":
            count = model.components * model.volume
            links = algebra.haar(key_words(key), model.size, count).reshape(links.shape)
        return self.first_state(self.field_of(links), fresh=True)

    @standard()
    def init_at(self, key: Array, field: Field) -> HasField:
        self = working(self)
        return self.first_state(self.field_of(self.admitted(self.links_of(field))), fresh=False)

    def placed(self, key: Array, state: Any, field: Field, position: Array) -> Any:
        return with_field(state, field)

    def moved(self, state: S, move: Callable[[Array], Array]) -> S:
        field = self.model.space.value(move(packed(self.model, state.field)))
        return self.placed(jax.random.key(0), state, field, self.position(state))

    def _swept(self, words: Array, state: Any) -> tuple[Any, Info]:
        links, state, info = self.sweep(words, self.links_of(state.field), state)
        return with_field(state, self.field_of(links)), info

    @sweep_method
    def step(self, key: Array, state: HasField) -> tuple[Any, Info]:
        if not isinstance(state, self.state_type):  # another sampler's
            state = self.init_at(key, state.field)
        still, start = jax.lax.stop_gradient((self, state))
        swept = layout.chain_by_chain(self.model, GroupSampler._swept)
        new, info = swept(still, key_words(key), start)
        field, weight = drawn_from((new.field, info.weight), (self.model, state.field))
        counters = {name: jnp.asarray(x, real_dtype()) for name, x in info.counters.items()}
        return with_field(new, field), Info(weight, counters, info.checks)

    @property
    def aids(self) -> Aids:
        field = self.model.volume * self.model.space.width * complex_dtype().itemsize
        return Aids(work_bytes=_WORK_FIELDS * field)

    def require_measurable(self, observables: Named) -> None:
        for name, function in observables:
            what = f"the observable {name!r}"
            require_group_elements(function, self.model.couplings, self.model.size, what)


def on_the_group(*checks: Check) -> Traits:
    """Of a sampler that draws from the modulus of the weight, and gives its phase."""
    return Traits(
        samples="modulus",
        on_real_axis=True,
        checks=(GROUP_REWEIGHTING, *checks),
        exact_if_real=True,
        feels_jumps=True,
        advice=ADVICE,
    )


def weighed(terms: Array, counters: dict[str, Array]) -> Info:
    """The report of such a sampler, given the terms of the action at its new field."""
    angle = -terms.imag.sum()
    weight = jnp.exp(jax.lax.complex(jnp.zeros_like(angle), angle))
    return Info(weight, counters | {MODULUS: jnp.ones((), real_dtype())}, {})

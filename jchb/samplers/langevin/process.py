"""Complex Langevin: dφ = −∂S/∂φ·dt + √2·dW, with real noise."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple, Self, cast

import jax
import jax.numpy as jnp
from jax import Array

from jchb._arrays import materialised, pytree, real_dtype, static
from jchb._compiled import jit_with
from jchb._limits import MOST_STEPS
from jchb._loops import wanted, while_in_blocks
from jchb._random import key_words, normal, per_chain, threefry
from jchb._types import Field, Json, PyTree
from jchb.actions.model import packed, straightened, turned
from jchb.actions.places import is_costly
from jchb.actions.profile import Profile
from jchb.actions.sites import SiteModel
from jchb.samplers.base import Aids, FullSampler, HasField, Info, S, sweep_method, unit_weight
from jchb.samplers.langevin import records
from jchb.samplers.langevin.checks import LANGEVIN
from jchb.samplers.starting import initial_field
from jchb.samplers.traits import Traits

ORDER = {"second-order": 2, "euler": 1}
_RUNAWAY = 1000  # times the nominal number of steps in a sweep: a chain that needs more is lost
_UNKNOWN = 1e30  # as an offset
_SAME_ESTIMATE = 1.5  # a factor within which a stored step or span is taken for today's default


class _Members(NamedTuple):
    field: Field  # NaN once the chain has run away
    offset: Array  # packed and real: the half step of noise by which the field leads the walk


class LangevinState(_Members):
    """The second-order scheme measures a little ahead of its walk, and so carries that offset.

    An offset belongs to its field. With another one it would add noise where it should take noise
    away, and bias every average. So replacing the field alone marks the offset as unknown.
    """

    __slots__ = ()

    def _replace(self, /, **changes: PyTree) -> Self:  # type: ignore[override]
        if "field" in changes and "offset" not in changes:
            changes["offset"] = jnp.full_like(self.offset, _UNKNOWN)
        return super()._replace(**changes)  # type: ignore[arg-type]


class Drift(NamedTuple):
    force: Array  # the slope of the action in the variables of the walk
    gauge: Array  # the drift of the field; its largest entry sets the step


class Walk(NamedTuple):
    """Within a sweep."""

    position: Array
    force: Array
    largest: Array  # of the last drift's gauge
    kick: Array  # the noise of the next step
    left: Array  # of the sweep's time
    steps: Array  # made so far
    peak: Array  # the largest |Im ∂S/∂φ| so far


@pytree
class Langevin(FullSampler):
    model: SiteModel
    table: Array
    profile: Profile
    step_size: Array
    span: Array
    gentle: Array  # a drift above this shortens the step in proportion
    roughness: Array  # times stepᵖ: the bias, in units of an observable's fluctuation at one site
    typical_drift: Array  # the root of the stiffness
    scheme: str = static()
    estimated: tuple[str, ...] = static()  # of "step" and "span", those that came from a search

    @property
    def traits(self) -> Traits:
        return Traits(samples="weight", checks=(LANGEVIN,), exact_if_real=True, follows_drift=True)

    @property
    def aids(self) -> Aids:
        return Aids(self.profile)

    @property
    def has_plain_start(self) -> bool:
        return True

    @property
    def order(self) -> int:
        """The power of the step in the bias of an average."""
        return ORDER[self.scheme]

    @jit_with(static_argnames="start")
    def init(self, key: Array, start: str = "hot") -> LangevinState:
        field = initial_field(key, self.model, self.profile, start)
        return LangevinState(self.model.space.value(field), jnp.zeros_like(field.real))

    def init_at(self, key: Array, field: Field) -> LangevinState:
        return LangevinState(field, jnp.full(self.model.packed_shape, _UNKNOWN, real_dtype()))

    def moved(self, state: S, move: Callable[[Array], Array]) -> S:
        """The walk is what moves; the noise on top of it is the same in every direction."""
        assert isinstance(state, LangevinState)
        ahead = turned(self.model, jnp.where(state.offset < _UNKNOWN, state.offset, 0))
        field = move(packed(self.model, state.field) - ahead) + ahead
        return cast(S, LangevinState(self.model.space.value(field), state.offset))

    def position_of(self, field: Array) -> Array:
        """The variables of the walk, at a straightened field. A kernel makes them differ."""
        return field

    def field_at(self, position: Array) -> Array:
        return position

    def drift(self, position: Array, table: Array) -> Drift:
        force = self.model.straight.packed_force(position, table)
        return Drift(force, force)

    def _longest(self, largest: Array) -> Array:
        """The step that a drift of this size allows."""
        return self.step_size / jnp.maximum(1, largest / self.gentle)

    def _length(self, largest: Array, left: Array) -> Array:
        """Equal steps to the end of the sweep, so that measurements are evenly spaced in time."""
        return left / jnp.maximum(jnp.ceil(left / self._longest(largest) - 1e-3), 1)

    def _entered(self, measured: Array, offset: Array, table: Array) -> tuple[Array, Drift]:
        """The walk behind the position that was `measured`, and the drift at that position.

        The walk has the weight exp(−S) with a Gaussian of variance step/2 taken out. Where the
        offset is unknown, a quarter step of drift does that. Its force is taken an eighth of a step
        uphill, which makes it right for a Gaussian to second order, as the scheme is.
        """
        if self.scheme == "euler":
            return measured, self.drift(measured, table)
        unknown = offset.ravel()[0] >= _UNKNOWN

        def step(drift: Drift) -> Array:
            return self._length(records.largest(drift.gauge), self.span)

        def evaluate(number: Array, carry: tuple[Drift, Array]) -> tuple[Drift, Array]:
            first, _ = carry
            found = self.drift(measured + step(first) / 8 * first.force, table)
            return jax.tree.map(
                functools.partial(jnp.where, number == 0), found, first
            ), found.force

        nothing = jnp.zeros_like(measured)
        count = jnp.where(wanted(unknown), 2, 1)  # one loop, so that the force is compiled once
        drift, uphill = jax.lax.fori_loop(0, count, evaluate, (Drift(nothing, nothing), nothing))
        return measured - jnp.where(unknown, step(drift) / 4 * uphill, offset), drift

    def _noise(self, words: Array, count: Array) -> Array:
        shape = self.model.packed_shape
        word = threefry(words, count, jax.lax.iota(jnp.uint32, math.prod(shape)).reshape(shape))[0]
        if self.scheme == "euler":
            return normal(word)
        # ±√3 or 0, with odds 1:1:4, has a normal's first five moments: enough for order 2.
        sixth = jnp.uint32(2**32 // 6)
        size = jnp.asarray(3**0.5, real_dtype())
        return jnp.where(word < sixth, size, jnp.where(word > ~sixth, -size, 0))

    def _advanced(self, words: Array, table: Array, walk: Walk) -> Walk:
        step = self._length(walk.largest, walk.left)
        if self.scheme == "euler":
            position = walk.position - step * walk.force + jnp.sqrt(2 * step) * walk.kick
            force, gauge = self.drift(position, table)
        else:  # Leimkuhler and Matthews take the drift half a kick ahead, which costs nothing
            ahead = materialised(walk.position + jnp.sqrt(step / 2) * walk.kick)
            force, gauge = self._kept(self.drift(ahead, table))
            position = walk.position - step * force + jnp.sqrt(2 * step) * walk.kick
        return Walk(
            position=position,
            force=force,
            largest=records.largest(gauge),
            kick=self._noise(words, walk.steps + 1),
            left=walk.left - step,
            steps=walk.steps + 1,
            peak=jnp.maximum(walk.peak, jnp.max(abs(force.imag))),
        )

    def _kept(self, drift: Drift) -> Drift:
        """Computed once, for all that read it."""
        force = materialised(drift.force)
        return Drift(force, force)

    def _walked(self, words: Array, table: Array, position: Array, drift: Drift) -> Walk:
        """To the end of the sweep, or until the chain has run away."""
        nominal = jnp.ceil(self.span / self.step_size)
        budget = jnp.where(nominal < MOST_STEPS, jnp.minimum(_RUNAWAY * nominal, 2 * MOST_STEPS), 0)
        none = jnp.uint32(0)
        first = Walk(
            position=position,
            force=drift.force,
            largest=records.largest(drift.gauge),
            kick=self._noise(words, none),
            left=self.span,
            steps=none,
            peak=jnp.zeros_like(self.span),
        )
        return while_in_blocks(
            lambda walk: (walk.left > 0) & (walk.steps < budget),
            functools.partial(self._advanced, words, table),
            first,
        )

    def boundary_terms(self, start: Array, drift: Drift, end: Array, table: Array) -> Array:
        """At the straightened field at which a sweep began, with its `drift`, or at its `end`."""
        model = self.model.straight
        if is_costly(model) and model.space.unbounded.all():
            widths = jnp.broadcast_to(self.profile.deviation, start.shape)
            return records.below_cutoffs(1 - start * drift.force, abs(start.imag) / widths)
        return records.boundary_terms(model, end, table, self.profile)

    def own_counters(
        self, words: Array, table: Array, field: Array, step: Array
    ) -> dict[str, Array]:
        """Of a sweep that ended at this straightened field, with that average step."""
        return {"step_bias": self.roughness * step**self.order}

    @sweep_method
    def step(self, key: Array, state: HasField) -> tuple[LangevinState, Info]:
        if not isinstance(state, LangevinState):  # another sampler's
            state = self.init_at(key, state.field)
        model = self.model.straight
        words = key_words(key)
        table = per_chain(self.table, words)
        start = straightened(self.model, packed(self.model, state.field))
        position, drift = self._entered(self.position_of(start), state.offset, table)
        walk = self._walked(words, table, position, drift)

        offset = (self.order - 1) * jnp.sqrt(self._length(walk.largest, self.span) / 2) * walk.kick
        lost = ~(walk.left == 0) | ~jnp.isfinite(walk.largest)
        field = jnp.where(lost, jnp.nan, self.field_at(walk.position + offset))
        counters = {
            "runaway": lost.astype(real_dtype()),
            "steps": walk.steps.astype(real_dtype()),
            **self.own_counters(words, table, field, self.span / walk.steps),
            records.EXCURSIONS: records.excursion(walk.peak / self.typical_drift),
            "drift": records.drift_histogram(walk.largest),
        }
        word = threefry(words, 2**32 - 1, 0)[0]
        checks = {
            "boundary": self.boundary_terms(start, drift, field, table),
            "cycle": records.cycle_residuals(model, field, self.table, self.profile, word),
        }
        state = LangevinState(model.space.value(turned(self.model, field)), offset)
        return state, Info(unit_weight(), counters, checks)

    def continuing(self, settings: Json, traits: Traits | None) -> Self:
        """A default that was `estimated` can differ with the release, or with the rounding."""
        own = {"step": self.step_size, "span": self.span}
        for name in self.estimated:
            stored = settings.get(name)
            if (
                isinstance(stored, float)
                and 1 / _SAME_ESTIMATE < stored / own[name] < _SAME_ESTIMATE
            ):
                same = stored == self.settings()[name]
                own[name] = own[name] if same else jnp.asarray(stored, real_dtype())
        return dataclasses.replace(self, step_size=own["step"], span=own["span"])

    def settings(self) -> Json:
        numbers = {"step": float(f"{self.step_size:.6g}"), "span": float(f"{self.span:.6g}")}
        return {"method": "langevin", "path": self.scheme, **numbers}

"""`jchb.cycle`: one sweep of each of several samplers, in turn."""

import copy
import dataclasses
import functools
import operator
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jchb._arrays import (
    as_complex,
    in_type_of,
    is_traced,
    poison,
    pytree,
    refuted,
    standard,
    static,
    working,
)
from jchb._compiled import jit_with
from jchb._random import child_key, key_words
from jchb._text import brief
from jchb._types import Field, Json, Number, Real, Truth
from jchb.actions.sites import SiteModel
from jchb.samplers.adopted import Adopted, checked_sampler
from jchb.samplers.base import (
    Aids,
    FullSampler,
    HasField,
    Info,
    Named,
    Sampler,
    shared_settings,
    summed_biases,
    sweep_method,
    with_field,
)
from jchb.samplers.checks import Finding
from jchb.samplers.composing import densities
from jchb.samplers.composing.checks import (
    ASTRAY,
    ON_MODULUS,
    PartCheck,
    own_records,
    prefix_of,
    prefixed,
)
from jchb.samplers.groups.checks import GROUP_REWEIGHTING
from jchb.samplers.modulus import Modulus
from jchb.samplers.reweighting.checks import MODULUS, REWEIGHTING
from jchb.samplers.traits import Density, Traits, combined


class CycleState(NamedTuple):
    field: Field
    parts: tuple[Any, ...]  # each one's state, as its own last sweep left it


class Records(NamedTuple):
    """The names in one part's `Info`, and what the cycle puts before them."""

    prefix: str
    counters: tuple[str, ...]
    checks: tuple[str, ...]


@pytree
class Cycle(FullSampler):
    parts: tuple[FullSampler, ...]
    valid: Truth  # whether they have one model and density; under `jit` that cannot be raised
    records: tuple[Records, ...] = static()
    samples: Density = static()
    leader: int = static()  # the part whose model is the cycle's
    watched: tuple[int, ...] = static()  # users' parts, which were taken to sample the modulus

    @property
    def model(self) -> SiteModel:  # type: ignore[override]
        return self.parts[self.leader].model

    @property
    def traits(self) -> Traits:
        each = []
        for number, (part, records) in enumerate(zip(self.parts, self.records, strict=True), 1):
            checks = part.traits.checks
            if records.prefix:
                checks = tuple(
                    one if one in (REWEIGHTING, GROUP_REWEIGHTING) else PartCheck(number, one)
                    for one in checks
                )
            each.append(dataclasses.replace(part.traits, checks=checks))
        traits = combined(each)
        checks = (*traits.checks, ON_MODULUS) if self.watched else traits.checks
        return dataclasses.replace(
            traits, samples=self.samples, checks=tuple(dict.fromkeys(checks))
        )

    @property
    def modulus(self) -> Modulus | None:
        return next((one for part in self.parts if (one := part.modulus) is not None), None)

    @property
    def follows_force(self) -> bool:  # type: ignore[override]
        return any(part.follows_force for part in self.parts)

    @property
    def aids(self) -> Aids:
        work = sum(part.aids.work_bytes for part in self.parts)
        return self.parts[self.leader].aids._replace(work_bytes=work)

    def _joined(self, key: Array, states: Sequence[HasField]) -> CycleState:
        """The chain begins where the first part does, in the types that a sweep gives."""
        typed = tuple(part.typed(key, one) for part, one in zip(self.parts, states, strict=True))
        field = poison(typed[0].field, self.valid)
        state = self.placed(key, CycleState(field, typed), field, self.parts[0].position(typed[0]))
        later = jax.eval_shape(self.step, key, state)[0]
        return jax.tree.map(in_type_of, state, later)

    @jit_with(static_argnames="start")
    @standard()
    def init(self, key: Array, start: str = "hot") -> CycleState:
        self = working(self)
        each = zip(self.parts, jax.random.split(key, len(self.parts)), strict=True)
        return self._joined(key, [part.init(own, start=start) for part, own in each])

    @standard()
    def init_at(self, key: Array, field: Field) -> CycleState:
        self = working(self)
        each = zip(self.parts, jax.random.split(key, len(self.parts)), strict=True)
        return self._joined(key, [part.init_at(own, field) for part, own in each])

    def position(self, state: CycleState) -> Array:
        return self.parts[-1].position(with_field(state.parts[-1], state.field))

    def placed(self, key: Array, state: CycleState, field: Field, position: Array) -> CycleState:
        last = self.parts[-1].placed(key, state.parts[-1], field, position)
        return CycleState(jax.tree.map(as_complex, field), (*state.parts[:-1], last))

    def moved(self, state: CycleState, move: Callable[[Array], Array]) -> CycleState:  # type: ignore[override]
        last = self.parts[-1].moved(state.parts[-1], move)
        return CycleState(jax.tree.map(as_complex, last.field), (*state.parts[:-1], last))

    @sweep_method
    def step(self, key: Array, state: CycleState) -> tuple[CycleState, Info]:
        """Each part is told where the last one has left the field, and renews what went stale."""
        words = key_words(key)
        field = state.field
        position = self.position(state)
        states = []
        counters: dict[str, Array] = {}
        checks: dict[str, Array] = {}
        for number, (part, own) in enumerate(zip(self.parts, state.parts, strict=True)):
            own = part.placed(child_key(words, 2 * number), own, field, position)
            own, info = part.step(child_key(words, 2 * number + 1), own)
            states.append(own)
            field = jax.tree.map(as_complex, own.field)
            position = part.position(own)
            prefix = self.records[number].prefix
            counters |= {prefixed(prefix, name): value for name, value in info.counters.items()}
            checks |= {prefix + name: value for name, value in info.checks.items()}
            if number in self.watched:
                astray = densities.astray(self.model, own, info)
                counters[ASTRAY] = jnp.maximum(counters.get(ASTRAY, 0), astray)
        return CycleState(field, tuple(states)), Info(info.weight, counters, checks)

    @property
    def adapts(self) -> bool:
        return any(part.adapts for part in self.parts)

    def adapt(self, state: CycleState, info: Info) -> CycleState:  # type: ignore[override]
        states = []
        for part, own, records in zip(self.parts, state.parts, self.records, strict=True):
            prefix = records.prefix
            counters = {name: info.counters[prefixed(prefix, name)] for name in records.counters}
            checks = {name: info.checks[prefix + name] for name in records.checks}
            states.append(part.adapt(own, Info(info.weight, counters, checks)))
        return state._replace(parts=tuple(states))

    def measure(self, state: CycleState) -> dict[str, Array]:  # type: ignore[override]
        """The caches of all parts but the last are of an earlier field, and are made anew."""
        found: dict[str, Array] = {}
        for part, own in zip(self.parts[:-1], state.parts, strict=False):
            if jax.eval_shape(part.measure, own):
                key = jax.random.key(0)
                found |= part.measure(part.placed(key, own, state.field, self.position(state)))
        return found | self.parts[-1].measure(state.parts[-1])

    @property
    def has_findings(self) -> bool:
        return any(part.has_findings for part in self.parts)

    def findings(self, result: Any) -> Iterable[Finding]:
        found: list[Finding] = []
        for part, records in zip(self.parts, self.records, strict=True):
            seen = copy.copy(result)
            seen.diagnostics = result.diagnostics | own_records(records.prefix, result.diagnostics)
            found.extend(part.findings(seen))
        return dict.fromkeys(found)

    def truncation_bias(
        self, users: Named, field: np.ndarray, rates: Mapping[str, Number], order: int
    ) -> dict[str, Real]:
        return summed_biases(one.truncation_bias(users, field, rates, order) for one in self.parts)

    def require_measurable(self, observables: Named) -> None:
        for part in self.parts:
            part.require_measurable(observables)

    def continuing(self, settings: Json, traits: Traits | None) -> FullSampler:
        parts = (
            part.continuing(settings.get(f"part {number}", {}), part.traits)
            for number, part in enumerate(self.parts, 1)
        )
        return dataclasses.replace(self, parts=tuple(parts))

    def settings(self) -> Json:
        each = [part.settings() for part in self.parts]
        path = " + ".join(str(one["method"]) for one in each)
        parts = {f"part {number}": one for number, one in enumerate(each, 1)}
        return {"method": "cycle", "path": path, **parts, **shared_settings(each[-1])}


def _label(number: int, part: FullSampler) -> str:
    return f"part {number} ({type(part.own if isinstance(part, Adopted) else part).__name__})"


def _same_model(first: SiteModel, other: SiteModel, label: str) -> Truth:
    if not refuted(same := densities.equal(first, other)):
        return same
    cause = "another action, or other observables"
    if (other.shape, other.space) != (first.shape, first.space):
        cause = f"the shape {other.shape} and the domain {brief(other.domain)}"
    elif len({jax.tree.structure(first), jax.tree.structure(other)}) == 1:
        ours = first.named_couplings()
        for name, value in other.named_couplings().items():
            if refuted(densities.equal(ours[name], value)):
                cause = f"another value of {name}"
    raise ValueError(
        f"the parts of a cycle must have the same model, and that of {label} differs from the "
        f"first one's: it has {cause}. Make all of them from one model"
    )


def _same_density(first: Modulus | None, other: Modulus | None, label: str) -> Truth:
    if not refuted(same := densities.equal(first, other)):
        return same
    ours, theirs = map(densities.in_words, (first, other))
    if ours == theirs:
        theirs = "another such"
    cure = "Give all of them the same contour"
    if first is None or other is None:
        cure = (
            "The heat bath and Langevin go with each other; reweighting, hmc and move go with each "
            "other, and for a real action with those two"
        )
    raise ValueError(
        f"the parts of a cycle sample different densities: the first {ours}, and {label} "
        f"{theirs}. Run in turn, they would sample neither. {cure}"
    )


def _records(parts: Sequence[FullSampler]) -> tuple[Records, ...]:
    """A part's records keep their names, unless an earlier part has any of those."""
    found = []
    taken = set[str]()
    for number, part in enumerate(parts, 1):
        key = jax.random.key(0)
        info = jax.eval_shape(lambda one, key: one.step(key, one.init(key))[1], part, key)
        names = {*info.counters, *info.checks} - {MODULUS}
        prefix = "" if taken.isdisjoint(names) else prefix_of(number)
        if not taken.isdisjoint(prefix + name for name in names):
            raise ValueError(
                f"an earlier part holds a cycle whose records have the names of part {number}'s. "
                "Put that part last"
            )
        taken.update(prefix + name for name in names)
        found.append(Records(prefix, tuple(info.counters), tuple(info.checks)))
    return tuple(found)


@standard()
def cycle(*samplers: Sampler) -> Cycle:
    """One sweep of each sampler in turn, with the checks of all.

    Each part keeps its own state and its tuning. What it had computed from the field is renewed
    after another part has moved that. The weight of a sweep is the last part's.

    Args:
        samplers: jchb's or your own, of one model and one density. The heat bath and Langevin
            sample the complex weight. `reweighting`, `hmc` and `move` sample its modulus, each on
            its contour. For a real action those are the same.

    Returns:
        A sampler. Its `Info` has the records of all parts. Where a name is taken already, all of
        that part's names begin with its number, as in "part 2: accepted".

    Raises:
        TypeError: if there is no sampler, one is none, or one of yours lacks an `init_at` that it
            needs.
        ValueError: if their models or densities differ. Under `jit` that gives NaN.
    """
    if not samplers:
        raise TypeError("cycle needs one sampler or more, as in jchb.cycle(first, second)")
    given = list(map(checked_sampler, samplers))
    parts = [each for one in given for each in (one.parts if isinstance(one, Cycle) else [one])]
    labels = [_label(number, part) for number, part in enumerate(parts, 1)]
    agreements = [one.valid for one in given if isinstance(one, Cycle)]
    for part, label in zip(parts, labels, strict=True):
        agreements.append(_same_model(parts[0].model, part.model, label))
    leader = next((number for number, one in enumerate(parts) if is_traced(one.model)), 0)
    model = parts[leader].model

    moduli = list(map(densities.modulus_of, parts, labels))
    if None in moduli and any(moduli) and densities.is_positive(model):
        moduli = [one or Modulus(model) for one in moduli]
    for modulus, label in zip(moduli, labels, strict=True):
        agreements.append(_same_density(moduli[0], modulus, label))
    for part in parts:
        part.require_placeable()

    samples: Density = "weight"
    if moduli[0] is not None:
        declared = (part.traits.samples for part in parts if part.modulus is not None)
        samples = next(declared, "unknown")
    plain = moduli[0] is not None and moduli[0].plain
    return Cycle(
        parts=tuple(parts),
        valid=jnp.asarray(functools.reduce(operator.and_, agreements)),
        records=_records(parts),
        samples=samples,
        leader=leader,
        watched=tuple(n for n, part in enumerate(parts) if plain and isinstance(part, Adopted)),
    )

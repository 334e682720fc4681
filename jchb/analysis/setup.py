"""What was run. With the sums of a run, this is all that its verdict rests on.

A file holds it as JSON, under the names of these fields. An entry that an earlier release did not
write is None here, and is left out again when the run is saved.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np

from jchb._types import Json, Number, Shape
from jchb.analysis.layout import Layout, Shapes
from jchb.samplers import traits as sampler_traits
from jchb.samplers.known_checks import recognised, stored_traits
from jchb.samplers.traits import Traits
from jchb.spaces.base import Space
from jchb.spaces.naming import as_space, described

T = TypeVar("T")
Pairs = list[Any]  # a complex number as [re, im]; an array as nested lists of those


def pair(value: Number) -> Pairs:
    return np.stack([np.real(value), np.imag(value)], axis=-1).astype(float).tolist()


def _read(kind: type[T], stored: Json | None) -> T | None:
    """A record from the entries that it has fields for."""
    if stored is None:
        return None
    names = {field.name for field in dataclasses.fields(kind)}  # type: ignore[arg-type]
    return kind(**{name: value for name, value in stored.items() if name in names})


def _written(record: object) -> Json | None:
    """Without the entries that are None by default."""
    if record is None:
        return None
    absent = {field.name for field in dataclasses.fields(record) if field.default is None}  # type: ignore[arg-type]
    return {n: x for n, x in vars(record).items() if not (x is None and n in absent)}


@dataclasses.dataclass(frozen=True)
class ModelSetup:
    name: str
    shape: Shape
    space: Space
    couplings: dict[str, Pairs]
    residuals: list[str]  # the observables that must vanish
    fingerprint: Pairs

    @property
    def volume(self) -> int:
        return math.prod(self.shape)

    def as_json(self) -> Json:
        found = {
            "name": self.name,
            "shape": list(self.shape),
            "domain": self.space.name,
            "components": list(self.space.shape),
            "couplings": self.couplings,
            "residuals": self.residuals,
            "fingerprint": self.fingerprint,
        }
        return found if self.space.plain else found | {"space": list(described(self.space))}

    @classmethod
    def from_json(cls, stored: Json) -> Self:
        space = as_space(*stored.get("space", [stored["domain"], *stored["components"]]))
        return cls(
            name=stored["name"],
            shape=tuple(stored["shape"]),
            space=space,
            couplings=stored["couplings"],
            residuals=stored["residuals"],
            fingerprint=stored["fingerprint"],
        )


@dataclasses.dataclass(frozen=True)
class Signatures:
    """What the user's functions compute, by which a checkpoint notices an edit."""

    model: Json | None
    observables: dict[str, Json]


@dataclasses.dataclass(frozen=True)
class Singularities:
    """Which functions have poles, cuts or steps. The run's counters say whether it met them."""

    watched: bool
    action: bool
    steps: str  # the operations that make the action jump, in words
    integrates_action: bool  # whether `action` is measured on the real axis
    observables: list[str]
    wrt_moves: bool  # whether the coupling of the derivatives moves the singularities
    wrt_singular: bool  # and whether ∂S/∂coupling has any
    own_observables: bool = False  # whether the default `action`, with its cut, has been replaced
    unwatched: list[str] | None = None  # observables, since the sampler said that it stays real
    by_share: list[str] | None = None  # observables whose counter is a share of the sites

    @property
    def action_has_cut(self) -> bool:
        """As an observable."""
        return self.action and not (self.integrates_action or self.own_observables)


@dataclasses.dataclass(frozen=True)
class WellsSetup:
    """The action's wells. Each list has an entry for each well, but `first` and `last`."""

    points: list[list[list[float]]]  # for each sublattice, a site's coordinates
    heavy: list[bool]
    contributes: list[bool]
    loose: list[list[bool]]  # whether two are too loosely tied to be separate phases
    first: list[int | None] | None = None  # the well in which each chain began, if in any
    last: list[int | None] | None = None
    mirrors: list[Json] | None = None  # symmetries: the "pairs" of wells, and what each "keeps"


@dataclasses.dataclass(frozen=True)
class GivenStart:
    """The user's fields from which the chains began."""

    digest: str
    distinct: int
    wells: bool | None = None  # in a file that does not record its wells: whether there are any


@dataclasses.dataclass(frozen=True)
class SamplesSetup:
    """What `jchb.interpolate` keeps of single sweeps."""

    every: int  # sweeps
    width: int  # the numbers in a sample
    shapes: dict[str, list[int]]  # of the observables that are known at any value
    varying: list[str]  # those that depend on the value, and are measured at each anchor
    anchors: Pairs  # values; none if a sample holds its field
    series: Json | None = None  # how a function of the value follows from those at the anchors


class Attempt(NamedTuple):
    """One short run. `seconds` include its compilation; `estimates` are text, by name."""

    method: str
    shape: Shape
    verdict: str  # or "exact", or "" if it did not run
    seconds: float
    estimates: dict[str, str]
    outcome: str  # why it was chosen or not
    reasons: tuple[str, ...] = ()


@dataclasses.dataclass(frozen=True)
class Witness:
    """An independent method that a run is compared with. Values are (mean, error), by name."""

    method: str
    shape: list[int]  # of the lattice of the comparison
    values: dict[str, Pairs]
    spreads: dict[str, Any]  # of the observables, from one field to the next
    ours: dict[str, Pairs] | None = None  # on a smaller lattice, those of the run's own method


@dataclasses.dataclass(frozen=True)
class Solved:
    """What `jchb.solve` tried and chose."""

    method: str
    code: str | None  # that makes the sampler
    observables: bool  # whether the call had any
    attempts: tuple[Attempt, ...]
    comparison: str  # in words, all that the `witness` does not tell
    reference: tuple[str, dict[str, Pairs]] | None  # an unbiased method, with (mean, error) by name
    doubts: Sequence[tuple[bool, str]]  # that the run itself may not show
    closest: bool  # whether no method was sound
    wanted: dict[str, float]  # errors
    sweeps: int  # as planned
    final: bool  # whether a longer run would do no good
    witness: Witness | None = None
    key: list[int] | None = None  # of the call, if the run continues a pilot, which had its own

    def as_json(self) -> Json:
        found = _written(self)
        assert found is not None
        found["attempts"] = [one._asdict() for one in self.attempts]
        return found | ({"witness": _written(self.witness)} if self.witness else {})

    @classmethod
    def from_json(cls, stored: Json) -> Self:
        attempts = tuple(
            Attempt(**one | {"shape": tuple(one["shape"]), "reasons": tuple(one["reasons"])})
            for one in stored["attempts"]
        )
        witness = _read(Witness, stored.get("witness"))
        found = _read(cls, stored | {"attempts": attempts, "witness": witness})
        assert found is not None
        return found


@dataclasses.dataclass(frozen=True)
class Setup:
    """Two runs with the same setup are the same run."""

    model: ModelSetup
    sampler: Json  # its `settings()`
    layout: Layout
    chains: int
    warmup: int
    start: str | GivenStart
    precision: str
    wrt: str  # the variable of the derivatives
    observables: dict[str, Pairs]  # the further ones, each with a fingerprint
    not_holomorphic: dict[str, str]  # observables, each with the cause
    key: list[int] | None = None
    keep_every: int | None = None
    traits: Traits | None = None
    advice: dict[str, str] | None = None  # where a file without traits has those
    signatures: Signatures | None = None
    singular: Singularities | None = None
    unknown: dict[str, str] | None = None  # functions, with operations that may not be holomorphic
    # Of the elements that did not vary, those that cannot.
    constant: dict[str, list[bool]] | None = None
    wells: WellsSetup | None = None  # if there are several
    sought_wells: bool = True
    varied: list[str] | None = None  # the couplings in which `expectation` was differentiated
    solve: Solved | None = None
    samples: SamplesSetup | None = None
    # Only for a user's own loop, whose fields are not known: the checks that could not be made.
    unchecked: list[str] | None = None

    @property
    def settled_traits(self) -> Traits:
        """Also of a file that holds none."""
        if self.traits is not None:
            return self.traits
        layout = self.layout
        found = recognised(dict(layout.counters), dict(layout.checks), self.sampler["path"])
        return dataclasses.replace(found, advice=tuple((self.advice or {}).items()))

    def as_json(self) -> Json:
        found = _written(self)
        assert found is not None
        layout = self.layout
        kinds = {
            "observables": layout.observables,
            "checks": layout.checks,
            "counters": layout.counters,
        }
        found |= {
            "model": self.model.as_json(),
            "layout": {kind: [[n, list(shape)] for n, shape in own] for kind, own in kinds.items()},
            "derivatives": layout.derivatives,
            "start": self.start if isinstance(self.start, str) else _written(self.start),
        }
        nested = {
            "traits": self.traits and sampler_traits.as_json(self.traits),
            "signatures": _written(self.signatures),
            "singular": _written(self.singular),
            "solve": self.solve and self.solve.as_json(),
            "samples": _written(self.samples),
        }
        found |= {name: value for name, value in nested.items() if value is not None}
        if found.pop("sought_wells"):
            found["wells"] = _written(self.wells)
        return found

    @classmethod
    def from_json(cls, stored: Json) -> Self:
        def shapes(kind: str) -> Shapes:
            return tuple((name, tuple(shape)) for name, shape in stored["layout"][kind])

        start = stored["start"]
        samples = _read(SamplesSetup, stored.get("samples"))
        layout = Layout(
            shapes("observables"),
            shapes("checks"),
            shapes("counters"),
            stored["derivatives"],
            samples.width if samples else 0,
        )
        typed = {
            "model": ModelSetup.from_json(stored["model"]),
            "layout": layout,
            "samples": samples,
            "start": start if isinstance(start, str) else _read(GivenStart, start),
            "traits": stored.get("traits") and stored_traits(stored["traits"]),
            "signatures": _read(Signatures, stored.get("signatures")),
            "singular": _read(Singularities, stored.get("singular")),
            "wells": _read(WellsSetup, stored.get("wells")),
            "sought_wells": "wells" in stored,
            "solve": Solved.from_json(stored["solve"]) if stored.get("solve") else None,
        }
        found = _read(cls, stored | typed)
        assert found is not None
        return found

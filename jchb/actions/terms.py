"""A model whose action is a sum over the sites of one term, which a user wrote."""

import dataclasses
from collections.abc import Callable
from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jchb._arrays import as_complex, complex_dtype, forwarded, pytree, static
from jchb._compiled import jit
from jchb._functions.expansion import expand
from jchb._functions.frozen import Frozen
from jchb._types import Index, Number, Offset, PyTree, Shape
from jchb.actions.expanded import Expanded, Summed
from jchb.actions.formulas import Formulas
from jchb.actions.interfaces import NeighbourSums, Polynomial, Summable, regular
from jchb.actions.model import Own, Symmetry
from jchb.actions.places import behind
from jchb.actions.residuals import discrete_residuals, residuals_of
from jchb.actions.sites import FORBIDDEN, Neighbours, SiteModel, origin_of, total
from jchb.actions.stencil import wrapped
from jchb.actions.written import FromFunction
from jchb.spaces.base import Space


@dataclasses.dataclass(frozen=True)
class Form:
    """All that was given with a user's term, or found out about it, apart from the couplings."""

    name: str
    space: Space
    order: tuple[Offset, ...]  # the offsets that a term asks for, in the order of its arguments
    sites: tuple[Offset, ...]  # where each of those leads on this lattice
    offsets: tuple[Offset, ...]
    fingerprint: complex
    conditionals: tuple[str, ...]  # the `conditional` of each block of the space
    pairwise: bool = False
    clearing: int = 1  # the power of the logarithms' arguments that is periodic; 0 if none is
    own_observables: tuple[Own, ...] = ()
    identities: tuple[str, ...] = ()  # those of them that must vanish
    symmetry: Symmetry | None = None
    formulas: Formulas | None = None
    turn: bytes = b""  # the angles, in float64
    additive: bool = False
    weighted: bool = False
    forbidden: float = FORBIDDEN / 2  # a discrete value with a larger action has no weight
    polynomial: Frozen | None = None  # the regular part of the term, if it may be multiplied out
    # Makes the model again, given a shape and couplings.
    remake: Callable[[Shape, PyTree], "LocalModel"] | None = dataclasses.field(
        default=None, compare=False, repr=False
    )

    @property
    def conditional(self) -> str:
        return self.conditionals[0] if len(self.conditionals) == 1 else "general"

    @property
    def residuals(self) -> tuple[str, ...]:
        return ("I0", "I1", "I2") if self.offsets else ("I0", "I1")

    @property
    def reads(self) -> list[Offset]:
        """The distinct sites that one term reads."""
        return sorted(set(self.sites))

    def positions(self, site: Offset) -> set[int]:
        """The arguments of a term that stand for one site."""
        return {number for number, other in enumerate(self.sites) if other == site}


@pytree
class LocalModel(SiteModel, FromFunction, Polynomial, Summable):
    """A site is in several terms. Its *role* in one is the offset at which that term reads it."""

    function: Frozen = static()
    form: Form = static()
    place: Index | None = None

    name: ClassVar[str] = forwarded("form")
    space: ClassVar[Space] = forwarded("form")
    symmetry: ClassVar[Symmetry | None] = forwarded("form")
    own_observables: ClassVar[tuple[Own, ...]] = forwarded("form")
    residuals: ClassVar[tuple[str, ...]] = forwarded("form")
    identities: ClassVar[tuple[str, ...]] = forwarded("form")
    conditional: ClassVar[str] = forwarded("form")
    pairwise: ClassVar[bool] = forwarded("form")
    weighted: ClassVar[bool] = forwarded("form")
    formulas: ClassVar[Formulas | None] = forwarded("form")
    may_trap = True

    @property
    def offsets(self) -> tuple[Offset, ...]:
        return self.form.offsets

    @property
    def uniform(self) -> bool:  # type: ignore[override]
        return not self.function.places

    def with_form(self, form: Form) -> Self:
        return dataclasses.replace(self, form=form)

    def placed(self, place: Index) -> Self:
        return self if self.uniform else dataclasses.replace(self, place=place)

    @property
    def turn(self) -> np.ndarray | None:
        return np.frombuffer(self.form.turn).reshape(self.packed_shape) if self.form.turn else None

    @property
    def straight(self) -> Self:
        return self.with_form(dataclasses.replace(self.form, turn=b""))

    def _stand_in(self, number: int) -> Array:
        """For a site that does not interact with this one and so only adds a constant."""
        return jnp.full(self.space.shape, 0.5, complex_dtype())

    def _others(self, role: Offset) -> list[Array]:
        """The arguments that follow the fields, in the term that reads this site at `role`."""
        place = behind(0 if self.place is None else self.place, role, self.shape)
        return self.function.arguments([], self.couplings, place)

    def _arguments(self, role: Offset, site: Array, neighbours: Neighbours) -> list[Array]:
        """Those of the user's term in which `site` is the one read at offset `role`."""
        values = dict(zip(self.offsets, neighbours, strict=True)) | {origin_of(self): site}

        def read(number: int, offset: Offset) -> Array:
            relative = wrapped([a - b for a, b in zip(offset, role, strict=True)], self.shape)
            value = values[relative] if relative in values else self._stand_in(number)
            return as_complex(value)

        return [*(read(*numbered) for numbered in enumerate(self.form.order)), *self._others(role)]

    def _term(self, role: Offset, site: Array, neighbours: Neighbours) -> Array:
        return self.program(self._arguments(role, site, neighbours))

    def density(self, site: Array, neighbours: Neighbours) -> Array:
        if not self.singular and (expanded := self.expanded()):
            return expanded.density(site, neighbours)
        return self._term(origin_of(self), site, neighbours)

    @jit
    def site_action(self, site: Array, neighbours: Neighbours) -> Array:
        if not self.singular and (expanded := self.expanded()):
            return expanded.site_action(site, neighbours)
        return total([self._term(role, site, neighbours) for role in self.form.reads])

    def expanded(self) -> Expanded | None:
        """The regular part, multiplied out about this site."""
        if (function := self.form.polynomial) is None:
            return None
        expansion = expand(function.program(self.couplings), self.space.angles)
        if expansion is None:
            return None
        roles = [origin_of(self)] if self.uniform else {*self.form.reads, origin_of(self)}
        found = {role: expansion.coefficients(self._others(role), self.uniform) for role in roles}
        return Expanded(self, self.form.order, self.form.reads, expansion.monomials, found)

    def powers(
        self, component: int, site: Array, neighbours: Neighbours
    ) -> dict[int, Array] | None:
        expanded = self.expanded()
        return None if expanded is None else expanded.powers(component, site, neighbours)

    @jit
    def _regular_force(self, site: Array, neighbours: Neighbours) -> Array:
        if expanded := self.expanded():
            return expanded.force(site, neighbours)
        return SiteModel.site_force(regular(self), site, neighbours)

    def site_force(self, site: Array, neighbours: Neighbours) -> Array:
        if self.singular:
            return super().site_force(site, neighbours)
        return self._regular_force(site, neighbours)

    def _entire_powers(
        self, component: Index, site: Array, neighbours: Neighbours
    ) -> dict[int, Array] | None:
        if self.singular or not isinstance(component, int):
            return None
        return self.powers(component, site, neighbours)

    def source(self, component: Index, site: Array, neighbours: Neighbours) -> Array:
        if (powers := self._entire_powers(component, site, neighbours)) is None:
            return super().source(component, site, neighbours)
        return as_complex(powers.get(1, 0))

    def amplitudes(
        self, component: Index, site: Array, neighbours: Neighbours
    ) -> tuple[Array, Array]:
        if (powers := self._entire_powers(component, site, neighbours)) is None:
            return super().amplitudes(component, site, neighbours)
        return -as_complex(powers.get(1, 0)), -as_complex(powers.get(-1, 0))

    @property
    def summed_form(self) -> NeighbourSums | None:
        simple = self.uniform and self.pairwise and self.offsets and not self.space.shape
        special = self.form.polynomial and self.conditional != "general" and not self.singular
        return Summed(self, self.shape) if simple and special else None

    def _residuals(
        self, site: Array, neighbours: Neighbours, force: Array, one: Number = 1
    ) -> dict[str, Array]:
        bases = self.space.bases([as_complex(other) for other in neighbours])
        sums = list(map(total, zip(*bases, strict=True)))
        return residuals_of(self, site, sums, force, one)

    def _continuous_residuals(self, site: Array, neighbours: Neighbours) -> dict[str, Array]:
        return self._residuals(site, neighbours, self.site_force(site, neighbours))

    def site_observables(self, site: Array, neighbours: Neighbours) -> dict[str, Array]:
        residuals = self._continuous_residuals(site, neighbours)
        if not self.space.continuous:
            added = discrete_residuals(self, site, neighbours, self.form.forbidden)
            residuals = {name: value + added[name] for name, value in residuals.items()}
        if self.own_observables:
            return residuals
        basis = self.space.blocks[0].variable.basis(site) if self.space.plain else ()
        defaults = self.space.observables(self.space.value(site), basis)
        return {"action": self.density(site, neighbours), **defaults, **residuals}

"""A model whose action is a sum over the sites of one term, which a user wrote."""

import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jchb._arrays import as_complex, complex_dtype, passed_on, pytree, static
from jchb._functions.expansion import expand
from jchb._functions.frozen import Frozen, Program
from jchb._functions.signature import signature
from jchb.domains import CIRCLE, Domain
from jchb.lattice import Offset
from jchb.models.base import Model, Neighbours, total
from jchb.models.expanded import Expanded, Pooled, letters_of, residuals_of
from jchb.models.formulas import Formulas
from jchb.models.places import behind
from jchb.models.reading import Own, generic
from jchb.models.stencil import wrapped


@dataclasses.dataclass(frozen=True)
class Form:
    name: str
    domain: Domain
    components: tuple[int, ...]
    order: tuple[Offset, ...]  # the offsets that a term asks for, in the order of its arguments
    sites: tuple[Offset, ...]  # where each of those leads on this lattice
    offsets: tuple[Offset, ...]
    fingerprint: complex  # one value of the term, by which older checkpoints know it
    conditional: str = "general"
    pairwise: bool = False
    clearing: int = 1  # the power of the logarithms' arguments that is periodic; 0 if none is
    observables: tuple[Own, ...] | None = None
    symmetry: Any = None
    formulas: Formulas | None = None
    turn: bytes = b""  # the angles, in float64
    additive: bool = False
    weighted: bool = False
    identities: tuple[str, ...] = ()  # those of the observables that must vanish
    polynomial: Frozen | None = None  # the regular part of the term, if it may be multiplied out
    # Makes the model again, given a shape and couplings.
    remake: Any = dataclasses.field(default=None, compare=False, repr=False)

    @property
    def reads(self) -> list[Offset]:
        """The distinct sites that one term reads."""
        return sorted(set(self.sites))

    def positions(self, site: Offset) -> set[int]:
        """The arguments of a term that stand for one site."""
        return {number for number, other in enumerate(self.sites) if other == site}


@pytree
class LocalModel(Model):
    function: Frozen = static()
    form: Form = static()
    place: Any = None

    name, offsets, domain, components = passed_on("form", "name offsets domain components")
    conditional, pairwise, weighted = passed_on("form", "conditional pairwise weighted")
    symmetry, fingerprint = passed_on("form", "symmetry fingerprint")

    @property
    def program(self) -> Program:
        return self.function.program(self.couplings)

    @property
    def own_observables(self) -> tuple[Own, ...]:
        return self.form.observables or ()

    @property
    def residuals(self) -> tuple[str, ...]:
        return ("I0", "I1", "I2") if self.offsets else ("I0", "I1")

    @property
    def vanishing(self) -> tuple[str, ...]:
        return self.residuals + self.form.identities

    @property
    def signature(self) -> dict[str, Any]:
        return signature(self.function, generic(self.couplings))

    @property
    def uniform(self) -> bool:
        return not self.function.places

    def placed(self, place: Any) -> Self:
        return self if self.uniform else dataclasses.replace(self, place=place)

    @property
    def turn(self) -> np.ndarray | None:
        return np.frombuffer(self.form.turn).reshape(self.field_shape) if self.form.turn else None

    @property
    def straight(self) -> Self:
        return dataclasses.replace(self, form=dataclasses.replace(self.form, turn=b""))

    def _known(self) -> dict[str, Array]:
        return self.form.formulas(self.couplings) if self.form.formulas else {}

    def closed_log_z(self, source: Array | None) -> Array | None:
        found = self._known().get("log_z") if source is None else None
        return found if found is None else jax.lax.complex(found.real, CIRCLE.wrapped(found.imag))

    def closed_expectations(self) -> dict[str, Array] | None:
        return {name: value for name, value in self._known().items() if name != "log_z"} or None

    def may_trap(self) -> bool:
        return True

    def _stand_in(self, number: int) -> Array:
        """For a site that does not interact with this one and so only adds a constant."""
        return jnp.full(self.components, 0.5, complex_dtype())

    def _others(self, role: Offset) -> list[Array]:
        """The arguments that follow the fields, in the term that reads this site at `role`."""
        place = behind(0 if self.place is None else self.place, role, self.shape)
        return self.function.arguments([], self.couplings, place)

    def _arguments(self, role: Offset, site: Array, neighbours: Neighbours) -> list[Array]:
        """Those of the user's term in which `site` is the one read at offset `role`."""
        values = dict(zip(self.offsets, neighbours, strict=True)) | {self.origin: site}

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
        return self._term(self.origin, site, neighbours)

    def site_action(self, site: Array, neighbours: Neighbours) -> Array:
        if not self.singular and (expanded := self.expanded()):
            return expanded.site_action(site, neighbours)
        return total([self._term(role, site, neighbours) for role in self.form.reads])

    def expanded(self) -> Expanded | None:
        """The regular part, multiplied out about this site."""
        function = self.form.polynomial
        expansion = function and expand(function.program(self.couplings), self.domain.periodic)
        if not expansion:
            return None
        roles = [self.origin] if self.uniform else {*self.form.reads, self.origin}
        found = {role: expansion.coefficients(self._others(role)) for role in roles}
        return Expanded(self, self.form.order, expansion.monomials, found)

    def powers(self, component: int, site: Array, neighbours: Neighbours) -> dict[int, Any] | None:
        expanded = self.expanded()
        return expanded and expanded.powers(component, site, neighbours)  # type: ignore[return-value]

    def _regular_force(self, site: Array, neighbours: Neighbours) -> Array:
        if expanded := self.expanded():
            return expanded.force(site, neighbours)
        return Model.site_force(self.regular, site, neighbours)

    def site_force(self, site: Array, neighbours: Neighbours) -> Array:
        if self.singular:
            return super().site_force(site, neighbours)
        return self._regular_force(site, neighbours)

    def source(self, component: int, site: Array, neighbours: Neighbours) -> Array:
        if self.singular or (powers := self.powers(component, site, neighbours)) is None:
            return super().source(component, site, neighbours)
        return as_complex(powers.get(1, 0))

    def amplitudes(self, component: int, site: Array, neighbours: Neighbours) -> Any:
        if self.singular or (powers := self.powers(component, site, neighbours)) is None:
            return super().amplitudes(component, site, neighbours)
        return tuple(-as_complex(powers.get(n, 0)) for n in (1, -1))

    @property
    def pooling(self) -> Model | None:
        simple = self.uniform and self.pairwise and self.offsets and not self.components
        special = self.form.polynomial and self.conditional != "general" and not self.singular
        return Pooled((self,), self.shape) if simple and special else None

    def _residuals(self, site: Array, neighbours: Neighbours, force: Array, one: Any = 1) -> Any:
        sums = list(map(total, zip(*letters_of(self.domain, neighbours), strict=True)))
        return residuals_of(self, site, sums, force, one)

    def _default_residuals(self, site: Array, neighbours: Neighbours) -> dict[str, Array]:
        return self._residuals(site, neighbours, self.site_force(site, neighbours))

    def site_observables(self, site: Array, neighbours: Neighbours) -> dict[str, Array]:
        residuals = self._default_residuals(site, neighbours)
        if self.form.observables is not None:
            return residuals
        defaults = self.domain.observables(site, self.domain.letters(site))
        return {"action": self.density(site, neighbours), **defaults, **residuals}

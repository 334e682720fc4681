"""A model whose action is a sum over the sites of one term, which a user wrote."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jchb._arrays import complex_dtype, pytree, static
from jchb._functions.frozen import Frozen, Program
from jchb._functions.signature import signature
from jchb.domains import Domain
from jchb.lattice import Offset
from jchb.models import probing
from jchb.models.base import Model, Neighbours, total
from jchb.models.stencil import wrapped


@pytree
class LocalModel(Model):
    function: Frozen = static()
    form: probing.Form = static()

    @property
    def name(self) -> str:
        return self.form.name

    @property
    def program(self) -> Program:
        return self.function.program(self.couplings)

    @property
    def offsets(self) -> tuple[Offset, ...]:
        return self.form.offsets

    @property
    def domain(self) -> Domain:
        return self.form.domain

    @property
    def components(self) -> tuple[int, ...]:
        return self.form.components

    @property
    def conditional(self) -> str:
        return self.form.conditional

    @property
    def pairwise(self) -> bool:
        return self.form.pairwise

    @property
    def fingerprint(self) -> complex:
        return self.form.fingerprint

    @property
    def residuals(self) -> tuple[str, ...]:
        return ("I0", "I1", "I2") if self.offsets else ("I0", "I1")

    @property
    def signature(self) -> dict[str, Any]:
        return signature(self.function, probing.generic(self.couplings, 0))

    def may_trap(self) -> bool:
        return not self.domain.periodic  # hot starts fill the circle anyway

    def _stand_in(self, number: int) -> Array:
        """For a site that does not interact with this one and so only adds a constant."""
        return jnp.full(self.components, 0.5, complex_dtype())

    def _arguments(self, role: Offset, site: Array, neighbours: Neighbours) -> list[Array]:
        """Those of the user's term in which `site` is the one read at offset `role`."""
        values = dict(zip(self.offsets, neighbours, strict=True)) | {(0,) * len(self.shape): site}

        def read(number: int, offset: Offset) -> Array:
            relative = wrapped([a - b for a, b in zip(offset, role, strict=True)], self.shape)
            value = values[relative] if relative in values else self._stand_in(number)
            return jnp.asarray(value, complex_dtype())

        reads = [read(*numbered) for numbered in enumerate(self.form.order)]
        return [*reads, *jax.tree.leaves(self.couplings)]

    def _value(self, arguments: list[Array]) -> Array:
        return self.program(arguments)

    def _term(self, role: Offset, site: Array, neighbours: Neighbours) -> Array:
        return self._value(self._arguments(role, site, neighbours))

    def density(self, site: Array, neighbours: Neighbours) -> Array:
        return self._term((0,) * len(self.shape), site, neighbours)

    def site_action(self, site: Array, neighbours: Neighbours) -> Array:
        return total([self._term(role, site, neighbours) for role in self.form.reads])

    def _residuals(
        self, site: Array, neighbours: Neighbours, force: Array, one: Any = 1
    ) -> list[Array]:
        """f·force − f′·one for each test function f."""
        residuals = [f * force - slope * one for f, slope in self.domain.test_functions(site)]
        links = [self.domain.link_function(site, other) for other in neighbours]
        if links:
            residuals.append(total([f * force - slope * one for f, slope in links]) / len(links))
        return list(map(jnp.mean, residuals))

    def site_observables(self, site: Array, neighbours: Neighbours) -> dict[str, Array]:
        residuals = self._residuals(site, neighbours, self.site_force(site, neighbours))
        means = dict(zip(self.residuals, residuals, strict=True))
        return {"action": self.density(site, neighbours), **self.domain.observables(site), **means}

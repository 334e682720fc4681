"""A user's action with logarithms, poles, cuts or steps: a determinant, a measure, a θ term."""

import dataclasses
import functools
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jchb._arrays import complex_dtype, pytree, static, take
from jchb._functions import singular
from jchb._functions.singular import SINGULAR, Encounter
from jchb.lattice import Offset
from jchb.models.base import Neighbours
from jchb.models.profile import Profile
from jchb.models.terms import LocalModel

NEAR = 0.03  # how near a singularity counts as met, in widths of a site's weight
_AXIS_SITES, _AXIS_POINTS = 2, 128


@pytree
class SingularModel(LocalModel):
    stripped: bool = static(default=False)  # of the singular part

    @property
    def singular(self) -> bool:
        return not self.stripped

    @property
    def regular(self) -> Self:
        return dataclasses.replace(self, stripped=True)

    def _value(self, arguments: list[Array]) -> Array:
        if self.stripped:
            return singular.regular_part(self.program, arguments)
        return self.program(arguments)

    def _irregular(self, number: int) -> Array:
        index = number + 0.37 * np.arange(self.width).reshape(self.components)
        return jnp.asarray(0.55 + 0.3 * np.cos(1 + 2.4 * index), complex_dtype())

    def _stand_in(self, number: int) -> Array:
        return self._irregular(100 + number)

    def _irregular_rest(self) -> tuple[Array, list[Array]]:
        return self._irregular(0), [self._irregular(1 + n) for n in range(len(self.offsets))]

    def _vanishes_at(self, site: Array, neighbours: Neighbours) -> Array:
        def sizes(site: Array, neighbours: Neighbours) -> Array:
            each = (self._arguments(role, site, neighbours) for role in self.form.reads)
            return jnp.concatenate([singular.distances(self.program, one) for one in each])

        return ~jnp.all(sizes(site, neighbours) >= 1e-6 * sizes(*self._irregular_rest()))

    def vanishes_at_zero(self) -> Array:
        return self._vanishes_at(*super().rest())

    def rest(self) -> tuple[Array, list[Array]]:
        """Failing 0, a uniform field; failing that, as with a Vandermonde factor, a rough one."""
        site, rough = self._irregular_rest()
        uniform = ~self._vanishes_at(site, [site] * len(rough))
        moved = self.vanishes_at_zero()
        return moved * site, [moved * jnp.where(uniform, site, other) for other in rough]

    def source(self, component: int, site: Array, neighbours: Neighbours) -> Array:
        """Where the weight vanishes at 0, V′(0) is infinite, and b leaves the singular part out."""
        plain, rest = LocalModel.source, super().rest()
        own = plain(self, component, *rest) - plain(self.regular, component, *rest)
        own = jnp.where(self.vanishes_at_zero(), 0, own)
        return plain(self.regular, component, site, neighbours) + own

    def encounter(self, field: Array, table: Array, shape: Profile) -> Encounter:
        """What any term of the action meets at this field."""
        origin = (0,) * len(self.shape)

        def at_site(site: Array, neighbours: Neighbours) -> Encounter:
            arguments, count = self._arguments(origin, site, neighbours), len(self.form.order)
            values = jnp.stack(arguments[:count])
            points = singular.probes(values, NEAR * jnp.broadcast_to(shape.deviation, values.shape))
            return singular.action_encounter(
                self.program, tuple([*point, *arguments[count:]] for point in points)
            )

        met = Encounter(*map(jnp.any, self.at_sites(at_site, field, table)))
        # Without a periodic factor to clear them with, poles leave no equation to check.
        return met if self.form.clearing else met._replace(jump=met.jump | met.pole)

    def zero_factor(self, site: Array, neighbours: Neighbours) -> Array:
        """The product of the u in every log u that contains the site. It clears ∂S/∂φ of poles."""

        def factor(role: Offset) -> Array:
            arguments = self._arguments(role, site, neighbours)
            return singular.log_arguments(self.program, arguments, self.form.positions(role))

        return functools.reduce(jnp.multiply, map(factor, self.form.reads))

    def cleared_residuals(self, field: Array, table: Array) -> Array:
        """The `residuals`, with each test function multiplied by the `zero_factor`."""
        unit = abs(jax.lax.stop_gradient(self).zero_factor(*self._irregular_rest()))

        def at_site(site: Array, neighbours: Neighbours) -> Array:
            def factor(site: Array) -> Array:
                return (self.zero_factor(site, neighbours) / unit) ** self.form.clearing

            value, slope = factor(site), jax.jacfwd(factor, holomorphic=True)(site)
            force = value * self.site_force(site, neighbours) - slope
            return jnp.stack(self._residuals(site, neighbours, force, value))

        return jnp.mean(self.at_sites(at_site, field, table), axis=0)

    @property
    def singular_on_site(self) -> bool:
        """Whether each term is singular in one variable only, that of its own site."""
        own, reads = self.form.positions((0,) * len(self.shape)), set(range(len(self.form.order)))
        operations = self.program.of_kind(*SINGULAR, "step")
        return (
            self.width == 1
            and all(
                one.path and one.kind != "step" and one.sources & reads <= own for one in operations
            )
            and any(one.kind != "power" for one in operations)
        )

    def action_on_axis(self, field: Array, table: Array, shape: Profile, chance: Array) -> Array:
        """An estimate of S/V for a model that is `singular_on_site`, with no cut off the real axis.

        At a few sites the singular part is averaged over the site's conditional, on the real axis.
        Sites and grid move with `chance`, uniform in (0, 1), so the grid's error averages out.
        """
        flat, count = self.flattened(field), min(self.volume, _AXIS_SITES)
        first, offset = jnp.divmod(chance * self.volume, 1)
        sites = (first.astype(int) + jnp.arange(count) * (self.volume // count)) % self.volume
        x = shape.grid(0, _AXIS_POINTS, self.domain, (offset + 1e3 * chance) % 1) + 0j

        def averaged(site: Array) -> Array:
            around = [take(flat, take(row, site)) for row in table]

            def singular_part(x: Array) -> Array:
                x = x.reshape(self.components)
                return self.density(x, around) - self.regular.density(x, around)

            logs = -self.restricted(0, take(flat, site), around)(x)
            weights = jnp.exp(logs - jax.lax.stop_gradient(jnp.max(logs.real)))
            terms = jnp.where(weights == 0, 0, weights * jax.vmap(singular_part)(x))
            return terms.sum() / weights.sum()

        regular = self.regular.action(field, table) / self.volume
        return regular + jnp.mean(jax.vmap(averaged)(sites))

    def singular_in(self, name: str) -> tuple[bool, Array]:
        """Whether a coupling moves the singularities, and whether ∂S/∂coupling has any."""
        number = len(self.form.order) + list(self.named_couplings()).index(name)
        operations = self.program.of_kind(*SINGULAR, "step")
        moves, value = any(number in one.sources for one in operations), self.coupling(name)

        def singular_part(value: Array) -> Array:
            model, at = self.with_couplings(**{name: value}), self._irregular_rest()
            return model.density(*at) - model.regular.density(*at)

        uneven = 1 + 0.3 * jnp.cos(jnp.arange(value.size)).reshape(value.shape)
        slope = jax.jvp(singular_part, (jnp.asarray(value),), (uneven.astype(value.dtype),))[1]
        return moves, moves | (abs(slope) > 1e-5)

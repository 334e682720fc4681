"""A user's action with logarithms, poles, cuts or steps: a determinant, a measure, a θ term."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jchb._arrays import as_complex, complex_dtype, pytree, static, take
from jchb._compiled import jit
from jchb._functions import singular
from jchb._functions.singular import Encounter
from jchb._types import AnyArray, Index, Offset, Shape
from jchb.actions.interfaces import Factored
from jchb.actions.places import over_places
from jchb.actions.profile import Profile
from jchb.actions.sites import (
    Neighbours,
    SiteModel,
    flattened,
    origin_of,
    patterned,
    restricted,
    total,
    unit_vectors,
)
from jchb.actions.terms import LocalModel

NEAR = 0.03  # how near a singularity counts as met, in widths of a site's weight
_ABOUT = 0.25  # how near a zero counts for a process that it repels, in the same widths
_AXIS_SITES = 2  # at which the action is averaged on the real axis, in each sweep
_AXIS_POINTS = 128

T = TypeVar("T")


@pytree
class SingularModel(LocalModel, Factored):
    stripped: bool = static(default=False)  # of the singular part

    @property
    def singular(self) -> bool:  # type: ignore[override]
        return not self.stripped and bool(self.program.irregular)

    @property
    def regular(self) -> Self:
        return dataclasses.replace(self, stripped=True)

    def _term(self, role: Offset, site: Array, neighbours: Neighbours) -> Array:
        whole = self._arguments(role, site, neighbours)
        return singular.regular_part(self.program, whole) if self.stripped else self.program(whole)

    @property
    def additive(self) -> bool:  # type: ignore[override]
        return self.form.additive and not (self.stripped or self.logarithmic)

    @property
    def logarithmic(self) -> bool:  # type: ignore[override]
        return not self.stripped and singular.has_large_logarithms(self.program)

    @jit
    def _logarithms(self, site: Array, neighbours: Neighbours) -> Array:
        """What an `additive` action has beyond its regular part, in the site's terms."""
        each = (
            (self._arguments(role, site, neighbours), self.form.positions(role))
            for role in self.form.reads
        )
        return total([singular.logarithms(self.program, *one) for one in each])

    def singular_factor(self, site: Array, neighbours: Neighbours) -> Array:
        if self.weighted:
            return self.zero_factor(site, neighbours)
        logs = self._logarithms(site, neighbours)
        return jnp.where(jnp.isfinite(logs), jnp.exp(-logs), 0)

    def density(self, site: Array, neighbours: Neighbours) -> Array:
        if not self.additive:
            return super().density(site, neighbours)
        return self.regular.density(site, neighbours) + self._own_logarithms(site, neighbours)

    def _own_logarithms(self, site: Array, neighbours: Neighbours) -> Array:
        arguments = self._arguments(origin_of(self), site, neighbours)
        return singular.logarithms(self.program, arguments, set(range(len(self.form.order))))

    def log_weight(self, field: Array) -> Array:
        """Of a `weighted` model: the log of the user's factors, up to a constant."""
        return -self.at_terms(type(self)._own_logarithms, field, None).sum()

    def site_action(self, site: Array, neighbours: Neighbours) -> Array:
        if not self.additive:
            return super().site_action(site, neighbours)
        return self.regular.site_action(site, neighbours) + self._logarithms(site, neighbours)

    def site_force(self, site: Array, neighbours: Neighbours) -> Array:
        if not self.additive:
            return super().site_force(site, neighbours)
        poles = jax.jacfwd(self._logarithms, holomorphic=True)(as_complex(site), neighbours)
        return self._regular_force(site, neighbours) + poles

    def _irregular(self, number: int, shape: Shape | None = None) -> Array:
        shape = self.space.shape if shape is None else shape
        index = number + 0.37 * np.arange(math.prod(shape)).reshape(shape)
        return as_complex(0.55 + 0.3 * np.cos(1 + 2.4 * index))

    def _stand_in(self, number: int) -> Array:
        return self._irregular(100 + number)

    def _irregular_rest(self) -> tuple[Array, list[Array]]:
        around = enumerate(SiteModel.rest(self)[1], 1)
        return self._irregular(0), [self._irregular(n, other.shape) for n, other in around]

    def _vanishes_at(self, site: Array, neighbours: Neighbours) -> Array:
        def sizes(site: Array, neighbours: Neighbours) -> Array:
            each = (self._arguments(role, site, neighbours) for role in self.form.reads)
            return jnp.concatenate([singular.distances(self.program, one) for one in each])

        return ~jnp.all(sizes(site, neighbours) >= 1e-6 * sizes(*self._irregular_rest()))

    @jit
    def vanishes_at_zero(self) -> Array:
        return self._vanishes_at(*super().rest())

    @jit
    def rest(self) -> tuple[Array, list[Array]]:
        """Failing 0, a uniform field; failing that, as with a Vandermonde factor, a rough one."""
        site, rough = self._irregular_rest()
        moved = self.vanishes_at_zero()
        even = patterned(self, site)
        uniform = ~self._vanishes_at(site, even)
        return moved * site, [
            moved * jnp.where(uniform, *two) for two in zip(even, rough, strict=True)
        ]

    def source(self, component: Index, site: Array, neighbours: Neighbours) -> Array:
        """Where the weight vanishes at 0, V′(0) is infinite, and b leaves the singular part out."""
        plain = LocalModel.source
        rest = super().rest()
        own = plain(self, component, *rest) - plain(self.regular, component, *rest)
        own = jnp.where(self.vanishes_at_zero(), 0, own)
        return plain(self.regular, component, site, neighbours) + own

    def clear_of_zeros(self, field: Array) -> Array:
        """Whether a chain can start from this packed field."""
        if self.weighted and not self.logarithmic:
            return jnp.all(
                abs(self.at_terms(type(self).zero_factor, field, None)) > 1e-9 * self._unit()
            )
        return jnp.isfinite(self.packed_action(field)) & (abs(self.packed_force(field)) < 1e6).all()

    def at_terms(self, function: Callable[..., T], field: AnyArray, table: Array | None) -> T:
        """`at_sites`, for a function of the site's own term alone."""
        return self.at_sites(function, field, table)

    def encounter(self, field: Array, table: Array, shape: Profile) -> Encounter:
        """What any term of the action meets at this field."""

        def at_site(here: Self, site: Array, neighbours: Neighbours) -> Encounter:
            arguments = here._arguments(origin_of(self), site, neighbours)
            count = len(self.form.order)
            values = jnp.stack(arguments[:count])
            points = singular.probes(values, NEAR * jnp.broadcast_to(shape.deviation, values.shape))
            return singular.action_encounter(
                self.program, tuple([*point, *arguments[count:]] for point in points)
            )

        met = Encounter(*map(jnp.any, self.at_terms(at_site, field, table)))
        # Without a periodic factor to clear them with, poles leave no equation to check.
        return met if self.form.clearing else met._replace(jump=met.jump | met.pole)

    def skirts_zero(self, field: Array, table: Array, shape: Profile) -> Array:
        """Whether a zero of the weight is within about `_ABOUT` widths, along any variable.

        A zero at the distance d makes u(x + δ)·u(x − δ)/u(x)² about 1 − δ²/d². A u that only turns
        or grows exponentially leaves that at 1.
        """
        steps = (
            _ABOUT
            * unit_vectors(self)
            * jnp.broadcast_to(shape.deviation, unit_vectors(self).shape)
        )

        def at_site(here: Self, site: Array, neighbours: Neighbours) -> Array:
            points = site[None] + jnp.concatenate([0 * steps[:1], steps, -steps])
            points = points.astype(complex_dtype())
            if self.logarithmic:
                logs = jax.vmap(lambda x: here._log_of_zero_factor(x, neighbours))(points)
                ahead, behind = jnp.split(logs[1:] - logs[0], 2)
                return jnp.any(abs(jnp.expm1(ahead + behind)) > 1.05)
            u = jax.vmap(lambda x: here.zero_factor(x, neighbours))(points)
            ahead, behind = jnp.split(u[1:] / u[0], 2)
            return jnp.any(abs(ahead * behind - 1) > 1.05)

        return jnp.any(self.at_sites(at_site, field, table))

    def zero_factor(self, site: Array, neighbours: Neighbours) -> Array:
        """The product of the u in every log u that contains the site. It clears ∂S/∂φ of poles.

        In a `logarithmic` model it is in units of its size at one fixed field.
        """
        if self.logarithmic:
            fixed = jax.lax.stop_gradient(self)._log_of_zero_factor(*self._irregular_rest())
            return jnp.exp(self._log_of_zero_factor(site, neighbours) - fixed.real)

        def factor(role: Offset) -> Array:
            arguments = self._arguments(role, site, neighbours)
            return singular.log_arguments(self.program, arguments, self.form.positions(role))

        return functools.reduce(jnp.multiply, map(factor, self.form.reads))

    def _log_of_zero_factor(self, site: Array, neighbours: Neighbours) -> Array:
        each = (
            (self._arguments(role, site, neighbours), self.form.positions(role))
            for role in self.form.reads
        )
        return total([singular.log_of_arguments(self.program, *one) for one in each])

    def _unit(self) -> Array:
        """A typical size of the `zero_factor`."""
        if self.logarithmic:
            return jnp.ones(())
        model = jax.lax.stop_gradient(self)
        (site, around) = self._irregular_rest()
        if not self.weighted:
            return abs(model.zero_factor(site, around))
        rng = np.random.default_rng(5)
        fields = [rng.uniform(-1.5, 1.5, (8, *one.shape)) for one in (site, *around)]
        site, *around = (as_complex(one) for one in fields)
        return jnp.max(abs(jax.vmap(model.zero_factor)(site, around)))

    def _cleared(self, site: Array, neighbours: Neighbours) -> dict[str, Array]:
        """The residuals, with each test function multiplied by the `zero_factor`."""
        unit = self._unit()
        site = as_complex(site)

        def factor(site: Array) -> Array:
            return (self.zero_factor(site, neighbours) / unit) ** self.form.clearing

        value = factor(site)
        slope = jax.jacfwd(factor, holomorphic=True)(site)
        if self.weighted:  # the same, without 0·∞ at a zero
            force = value * self._regular_force(site, neighbours) - 2 * slope
        else:
            force = value * self.site_force(site, neighbours) - slope
        return self._residuals(site, neighbours, force, value)

    def _continuous_residuals(self, site: Array, neighbours: Neighbours) -> dict[str, Array]:
        cleared = self.clears_residuals and not self.stripped
        return (self._cleared if cleared else super()._continuous_residuals)(site, neighbours)

    def cleared_residuals(self, field: Array, table: Array) -> Array:
        found = self.at_sites(SingularModel._cleared, field, table)
        return jnp.stack([jnp.mean(found[name]) for name in self.residuals])

    @property
    def singular_on_site(self) -> bool:
        """Whether each term is singular in one variable only, that of its own site."""
        own = self.form.positions(origin_of(self))
        reads = set(range(len(self.form.order)))
        operations = self.program.irregular
        return (
            self.space.width == 1
            and not self.own_observables
            and all(
                one.path and one.kind != "step" and one.sources & reads <= own for one in operations
            )
            and any(one.kind != "power" for one in operations)
        )

    def action_on_axis(
        self, field: Array, table: Array, shape: Profile, chance: Array, kept: Array | None
    ) -> Array:
        """An estimate of S/V for a model that is `singular_on_site`, with no cut off the real axis.

        At a few sites the singular part is averaged over the site's conditional, on the real axis.
        Sites and grid move with `chance`, uniform in (0, 1), so the grid's error averages out.
        Sites that are `kept` are on the real axis already.
        """
        flat = flattened(self, field)
        count = min(self.volume, _AXIS_SITES)
        first, offset = jnp.divmod(chance * self.volume, 1)
        sites = (first.astype(int) + jnp.arange(count) * (self.volume // count)) % self.volume
        x = shape.grid(0, _AXIS_POINTS, self.space, (offset + 1e3 * chance) % 1) + 0j

        def averaged(site: Array) -> Array:
            around = [take(flat, take(row, site)) for row in table]

            def singular_part(x: Array) -> Array:
                x = x.reshape(self.space.shape)
                return self.density(x, around) - self.regular.density(x, around)

            logs = -restricted(self, 0, take(flat, site), around)(x)
            weights = jnp.exp(logs - jax.lax.stop_gradient(jnp.max(logs.real)))
            terms = jnp.where(weights == 0, 0, weights * jax.vmap(singular_part)(x))
            mean = terms.sum() / weights.sum()
            return mean if kept is None else jnp.where(kept[site], singular_part(flat[site]), mean)

        regular = self.regular.packed_action(field, table) / self.volume
        return regular + jnp.mean(jax.vmap(averaged)(sites))

    def singular_in(self, name: str) -> tuple[bool, Array]:
        """Whether a coupling moves the singularities, and whether ∂S/∂coupling has any."""
        number = len(self.form.order) + list(self.named_couplings()).index(name)
        moves = any(number in one.sources for one in self.program.irregular)
        value = self.coupling(name)

        def singular_part(value: Array) -> Array:
            model = self.with_couplings(**{name: value})
            at = self._irregular_rest()
            return over_places(model, lambda m: m.density(*at) - m.regular.density(*at))

        uneven = 1 + 0.3 * jnp.cos(jnp.arange(value.size)).reshape(value.shape)
        slope = jax.jvp(singular_part, (jnp.asarray(value),), (uneven.astype(value.dtype),))[1]
        return moves, moves | jnp.any(abs(slope) > 1e-5)

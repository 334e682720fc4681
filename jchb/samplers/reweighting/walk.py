"""Metropolis on the kept variables, with the modulus of what is left of the weight."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jchb._arrays import materialised, pytree, real_dtype, take
from jchb._functions.interpreter import quickened
from jchb.models.base import Model
from jchb.samplers.reweighting.contour import Path
from jchb.samplers.reweighting.division import Division
from jchb.samplers.reweighting.integrated import Integral, at_rest, integrated_sites
from jchb.samplers.reweighting.norms import Sites, change_of_action


class Spot(NamedTuple):
    """Where a chain is. All but `sizes` are shaped like a flat field."""

    position: Array  # real, along the contour
    values: Array  # real without a contour; integrated variables are at rest
    stretch: Array  # the log of the Jacobian
    sizes: Array  # log R of each integrated site


@pytree
class Walk:
    model: Model  # straight
    division: Division
    integral: Integral | None
    path: Path | None
    reach: Array  # of the uniform proposal, for each component
    table: Array

    def _sizes(self, values: Array) -> Array:
        if self.integral is None:
            return jnp.zeros(0, real_dtype())
        return self.integral.size(self.model, integrated_sites(self.division, values))

    def _mapped(self, position: Array) -> tuple[Array, Array]:
        values, stretch = position, jnp.zeros_like(position)
        if self.path is not None:
            found = self.path(position.reshape(self.model.field_shape))
            values, stretch = (one.reshape(position.shape) for one in found)
        chosen, values = at_rest(self.model, self.division, values)
        return values, jnp.where(chosen, 0, stretch)

    def spot(self, position: Array) -> Spot:
        values, stretch = self._mapped(position)
        return Spot(position, values, stretch, self._sizes(values))

    def terms(self, spot: Spot) -> Array:
        """The action, with the Jacobian and without the norms: a term for each site, if local."""
        model, field = self.model, spot.values.reshape(self.model.field_shape) + 0j
        stretch = spot.stretch.reshape(model.volume, -1).sum(axis=1)
        if not model.local:
            return (model.action(field) - stretch.sum())[None]

        def density(here: Model, site: Array, around: Any) -> Array:
            return quickened(lambda site: here.density(site, around) + 0j, site)

        return model.at_sites(density, field, self.table) - stretch

    def log_modulus(self, spot: Spot) -> Array:
        """Of the weight that is sampled."""
        return spot.sizes.sum() - self.terms(spot).real.sum()

    def visit(self, spot: Spot, chances: Array) -> tuple[Spot, Array]:
        """One proposal for every kept variable, and the fraction accepted."""
        model, division, shape = self.model, self.division, spot.position.shape
        move, chance = chances.reshape(2, *shape)
        reach = jnp.broadcast_to(self.reach.reshape(model.components), shape)
        position = model.domain.wrapped(spot.position + reach * (2 * move - 1))
        proposed, stretch = self._mapped(position)
        needed = jnp.log(chance) + (spot.stretch - stretch).real
        proposed, needed = materialised((proposed, needed))
        kept = ~at_rest(model, division, position)[0]
        size, components = division.sites.shape[1], np.arange(model.width)

        def stage(number: Array, carry: Any) -> Any:
            (values, sizes, moved), (at, component) = carry, jnp.divmod(number, model.width)
            sites, around, touched, owners, ranks = (jnp.asarray(one)[at] for one in division[2:7])

            def spread(flags: Array) -> Array:
                return (
                    flags[:, None] & (components == component)[None] if model.components else flags
                )

            def picked(flat: Array) -> Array:
                return take(flat.ravel(), sites * model.width + component.astype(jnp.uint32))

            def change(here: Model, site: Array, around: Any, x: Array) -> Array:
                return change_of_action(here, component if model.width > 1 else 0, site, around, x)

            beside = list(take(values, around) + 0j) if model.local else [values[None] + 0j]
            own = Sites(sites, take(values, sites) + 0j, beside)
            gain = -own.map(model, change, picked(proposed) + 0j).real
            new = self._sizes(jnp.where(spread(ranks < size), proposed, values))
            new, rise = materialised((new, new - sizes))
            gain += sum(take(jnp.append(rise, 0), touched))
            accepted = jnp.append(gain > picked(needed), False)
            taken = spread(take(accepted, ranks))
            sizes = jnp.where(take(accepted, owners), new, sizes)
            return jnp.where(taken, proposed, values), sizes, moved | taken

        start, count = (spot.values, spot.sizes, jnp.zeros(shape, bool)), len(division.sites)
        values, sizes, moved = (
            jax.lax.fori_loop(0, count * model.width, stage, start) if count else start
        )
        position, stretch = (
            jnp.where(moved, new, old)
            for new, old in ((position, spot.position), (stretch, spot.stretch))
        )
        share = (moved & kept).sum(dtype=real_dtype()) / jnp.maximum(kept.sum(), 1)
        return Spot(position, values, stretch, sizes), share

    def wind(self, position: Array, chances: Array) -> Spot:
        """Propose one more turn of the angles along an axis, which no local move can undo."""
        model, (pick, sign, chance) = self.model, chances
        axis = (pick * len(model.shape) * model.width).astype(jnp.int32)
        axes = (
            jax.lax.broadcasted_iota(real_dtype(), model.shape, n) * (2 * np.pi / length)
            for n, length in enumerate(model.shape)
        )
        ramp = jnp.stack(list(axes))[axis // model.width].ravel() * jnp.where(sign < 0.5, 1, -1)
        if model.components:
            ramp = jnp.outer(ramp, np.arange(model.width) == axis % model.width)
        both = jax.vmap(self.spot)(jnp.stack([position, model.domain.wrapped(position + ramp)]))
        old, new = jax.vmap(self.log_modulus)(both)
        accepted = jnp.log(chance) < new - old
        return jax.tree.map(lambda pair: jnp.where(accepted, pair[1], pair[0]), both)

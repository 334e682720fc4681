"""Wells of the action that a chain would not find from where an isolated site lies.

A site among neighbours at 0 feels the gradient term, which hides the outer wells of a potential.
Uniform and staggered fields do not, so the search runs along those.
"""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jchb._arrays import in_batches, real_dtype
from jchb.models.base import Model

_MOST = 8
_STEPS = 0.05 * np.sinh(np.linspace(-8.3, 8.3, 1025))  # to 100 widths of a site, by 1.6%
_DOUBT = 0.5  # of a well's free energy for each site, beside 10 for the lattice as a whole


class Wells(NamedTuple):
    """Those that may matter. What is left of a chance of 1 goes to the isolated site's own."""

    chances: Array  # (wells,)
    centres: Array  # (wells, *components)
    widths: Array  # (wells,), in units of the site's deviation
    staggered: Array  # (wells,)


def checker(model: Model) -> Array:
    """(−1)^Σx, shaped to multiply a field."""
    axes = range(len(model.shape))
    total = sum(jax.lax.broadcasted_iota(jnp.int32, model.field_shape, axis) for axis in axes)
    return 1 - 2 * (total % 2) * jnp.ones(model.field_shape, real_dtype())


def _along(model: Model, points: Array, staggered: Array, unit: Array) -> tuple[Array, ...]:
    """Re S/V on a line of fields, and the width of a site there."""

    def one(site: Array) -> tuple[Array, Array]:
        both = jnp.stack([site, jnp.where(staggered, -site, site)]) + 0j
        height = jax.vmap(lambda z: model.density(z, model.patterned(z, staggered)))(both)
        around, steps = model.patterned(both[0], staggered), jnp.array([-0.1, 0, 0.1])
        near = jax.vmap(lambda step: model.site_action(both[0] + step * unit, around))(steps).real
        return height.real.mean(), (near[0] - 2 * near[1] + near[2]) / 0.01

    heights, bends = in_batches(one, points, 1 if model.local else 16 * model.volume**2)
    widths = jnp.clip(jnp.where(bends > 0, bends, 1) ** -0.5, 1e-3, 3)
    return jnp.where(jnp.isfinite(heights), heights, jnp.inf), widths


def find_wells(model: Model, peak: Array, deviation: Array) -> Wells:
    """Minima behind a barrier from `peak`, unless so high that they carry no weight."""
    directions = [*model.axes, *[model.axes.sum(axis=0) / model.width**0.5] * (model.width > 1)]
    even = (model.offsets or not model.local) and all(length % 2 == 0 for length in model.shape)
    lines = list(itertools.product(directions, (False, True) if even else (False,)))
    steps, middle = jnp.asarray(_STEPS.astype(real_dtype())), len(_STEPS) // 2

    def search(direction: Array, staggered: Array) -> tuple[Array, ...]:
        unit = direction * deviation
        points = jax.vmap(lambda step: peak + step * unit)(steps)
        heights, widths = _along(model, points, staggered, unit)
        least = jax.lax.cummin(heights[: middle + 1], reverse=True)[:-1]
        climbed = [
            jax.lax.cummax(heights[:middle] - least, reverse=True),
            jax.lax.cummax(heights[middle:] - jax.lax.cummin(heights[middle:])),
        ]
        # What a chain has to climb on the way from the peak; a low barrier it crosses by itself.
        behind = model.volume * jnp.concatenate(climbed) > 2
        lowest = (heights < jnp.roll(heights, 1)) & (heights <= jnp.roll(heights, -1))
        beside = jnp.roll(heights, 1) + jnp.roll(heights, -1)
        inner = jnp.isfinite(beside).at[:: 2 * middle].set(False)
        free = heights - jnp.log(widths)
        home = jnp.min(jnp.where(behind | ~(lowest | (steps == 0)), jnp.inf, free))
        return jnp.where(behind & lowest & inner, free, jnp.inf), points, widths, home

    staggered = jnp.array([line[1] for line in lines])
    units = jnp.asarray(np.array([line[0] for line in lines], real_dtype()))
    free, points, widths, homes = jax.vmap(search)(units, staggered)
    depths, chosen = jax.lax.top_k(-free.ravel(), _MOST)
    level = jnp.minimum(-depths[0], homes.min()) + _DOUBT + 10 / model.volume
    kept = (-depths <= level) & jnp.isfinite(depths)
    return Wells(
        kept / jnp.maximum(kept.sum() + (homes.min() <= level), 1).astype(real_dtype()),
        points.reshape(-1, *model.components)[chosen],
        widths.ravel()[chosen],
        staggered[chosen // len(steps)],
    )

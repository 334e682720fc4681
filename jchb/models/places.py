"""For models that differ from site to site. A place is the number of a site."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jchb._arrays import in_batches
from jchb.lattice import Offset, Shape
from jchb.models.base import Model

FEW_COMPONENTS = 8  # each trace reads all of them, so one for each costs their square


def over_places(model: Model, function: Callable[[Any], Any], most: int | None = None) -> Any:
    """`function` of the model placed at each site that may differ, or at `most`, evenly spread."""
    if model.uniform:
        return jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], function(model))
    count = min(model.volume, most or model.volume, model.volume if model.local else 4)
    places = np.linspace(0, model.volume - 1, count).round().astype(np.uint32)
    size = 64 if model.local else 2**20
    return in_batches(lambda place: function(model.placed(place)), places, size)


def over_components(model: Model, function: Callable[[Any], Array]) -> Array:
    """`function` of each component's number, stacked. Beyond a few, they share one trace."""
    if model.width > FEW_COMPONENTS:
        return jax.vmap(function)(np.arange(model.width))
    return jnp.stack([function(component) for component in range(model.width)])


def behind(place: Any, offset: Offset, shape: Shape) -> Array:
    """The number of the site from which the site `place` lies at `offset`."""
    place = jnp.asarray(place, jnp.uint32)
    for axis, (step, length) in enumerate(zip(offset, shape, strict=True)):
        if step % length:
            stride = math.prod(shape[axis + 1 :])
            here = place // stride % length
            place += (here + -step % length) % length * stride - here * stride
    return place

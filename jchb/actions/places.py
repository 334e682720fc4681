"""For models that differ from site to site. A place is the number of a site."""

import functools
import math
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jchb._arrays import in_batches
from jchb._types import Index, Offset, Shape
from jchb.actions.model import Model
from jchb.actions.sites import SiteModel
from jchb.spaces.base import Variable

T = TypeVar("T")
M = TypeVar("M", bound=SiteModel)

_WHOLE_PLACES = 4  # of a model that is not local: each costs as much as the whole field
_MANY_VARIABLES = 64
FEW_COMPONENTS = 8  # each trace reads all of them, so one for each costs their square


def is_costly(model: SiteModel) -> bool:
    """Whether to be sparing with the action of one site, because that is a large field's."""
    return not model.local and model.volume * model.space.width > _MANY_VARIABLES


def over_places(model: M, function: Callable[[M], T], most: int | None = None) -> T:
    """`function` of the model placed at each site that may differ, or at `most`, evenly spread."""
    if model.uniform:
        return jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], function(model))
    count = min(model.volume, most or model.volume, model.volume if model.local else _WHOLE_PLACES)
    places = np.linspace(0, model.volume - 1, count).round().astype(np.uint32)
    size = 64 if model.local else 2**20
    return in_batches(lambda place: function(model.placed(place)), places, size)


def over_components(model: Model, function: Callable[[Variable, Index], Array]) -> Array:
    """`function` of each variable and its number, stacked. Many of a kind share one trace."""
    found = []
    for block in model.space.blocks:
        of_number = functools.partial(function, block.variable)
        if len(block.components) > FEW_COMPONENTS:
            found.append(jax.vmap(of_number)(np.array(block.components)))
        else:
            found.append(jnp.stack(list(map(of_number, block.components))))
    return found[0] if len(found) == 1 else jnp.concatenate(found)


def behind(place: Index, offset: Offset, shape: Shape) -> Array:
    """The number of the site from which the site `place` lies at `offset`."""
    place = jnp.asarray(place, jnp.uint32)
    for axis, (step, length) in enumerate(zip(offset, shape, strict=True)):
        if step % length:
            stride = math.prod(shape[axis + 1 :])
            here = place // stride % length
            place += (here + -step % length) % length * stride - here * stride
    return place

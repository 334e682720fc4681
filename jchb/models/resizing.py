"""The same model on a smaller lattice."""

import dataclasses
import math

from jchb.lattice import Shape
from jchb.models.base import Model


def _shrunk(shape: Shape, most: int) -> Shape:
    """The longest axis goes first; of equals the last, since a chemical potential has the first."""
    extents = list(shape)
    while math.prod(extents) > most and max(extents) > 2:
        axis = len(extents) - 1 - extents[::-1].index(max(extents))
        extents[axis] = max(extents[axis] // 4 * 2, 2)
    return tuple(extents)


def smaller(model: Model, most: int) -> Model | None:
    """With at most so many sites if it can, and always fewer; None if its size is part of it."""
    shape = _shrunk(model.shape, min(most, model.volume - 1)) if model.offsets else ()
    if shape == model.shape or not (model.local and model.uniform):
        return None
    if model.built_in:
        return dataclasses.replace(model, shape=shape)
    try:
        found = model.form.remake(shape=shape or (1,) * len(model.shape), couplings=model.couplings)  # type: ignore[attr-defined]
    except Exception:  # a user's function may be written for the one shape
        return None
    # Nor is it the same model if a function reads the shape, or a variable that has changed since.
    return found if found.function == model.function else None  # type: ignore[attr-defined]

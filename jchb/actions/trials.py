"""Fields and couplings with nothing special about them, at which a user's functions are tried."""

import itertools
import math
from typing import TypeVar

import jax
import numpy as np

from jchb._arrays import known
from jchb._functions.frozen import Frozen
from jchb._types import AnyArray, PyTree, Shape
from jchb.actions.model import Model
from jchb.spaces.base import Space

T = TypeVar("T")

# Two holomorphic functions that agree at one irregular point are the same. Functions of discrete
# variables can agree by chance, about as often as not, so those get this many fields.
_DISCRETE_FIELDS = 24
_WHOLE_EXPONENT = 4  # stands in for one that is traced


def points(rng: np.random.Generator, *shape: int) -> np.ndarray:
    """Of size 1, near the real axis."""
    return np.asarray(rng.uniform(-1, 1, shape) + 0.1j * rng.uniform(-1, 1, shape))


def with_discrete_values(space: Space, x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Coordinates with each discrete one drawn anew, with odds that are themselves random."""
    found = x.reshape(-1, space.width).copy()
    for component in np.flatnonzero(space.finite):
        count = space.variables[component].count
        found[:, component] = rng.choice(count, len(found), p=rng.dirichlet(np.ones(count)))
    return found.reshape(x.shape)


def irregular(shape: Shape, turn: float) -> np.ndarray:
    """Fixed complex numbers. Stored fingerprints depend on this formula."""
    index = turn * np.arange(1.0, 1 + math.prod(shape)).reshape(shape)
    return np.asarray(0.8 * np.sin(index * np.sqrt(index)) + 0.2j * np.cos(2.3 * index))


def probe_field(model: Model, turn: float = 1.0) -> np.ndarray:
    """A fixed, irregular complex packed field."""
    return irregular(model.packed_shape, turn)


def variants(space: Space, field: np.ndarray) -> list[np.ndarray]:
    """An irregular field; or, if it has discrete variables, many with other values for those."""
    if space.continuous:
        return [field]
    rng = np.random.default_rng(0)
    return [with_discrete_values(space, field, rng) for _ in range(_DISCRETE_FIELDS)]


def generic(couplings: T, seed: int = 0, keep_known: bool = False) -> T:
    """Couplings of the same structure with unremarkable values, in float64."""
    counter = itertools.count(1 + 1000 * seed)

    def replace(leaf: AnyArray) -> np.ndarray:
        value = known(leaf) if keep_known else None
        if value is None:
            value = 0.65 + 0.25 * np.sin(np.fromiter(counter, float, leaf.size)).reshape(leaf.shape)
            value = value * (1 + 0.3j) if leaf.dtype.kind == "c" else value
        return np.asarray(value, complex if leaf.dtype.kind == "c" else float)

    return jax.tree.map(replace, couplings)


def concrete(tree: T) -> T:
    """A model or its couplings in float64, with `generic` values for those that are traced."""
    return generic(tree, keep_known=True)


def typical(function: Frozen, couplings: PyTree) -> PyTree:
    """`generic` couplings, but exponents stay whole."""
    first = len(function.shapes)
    exponents = {n for one in function.program(couplings).operations for n in one.exponents}
    leaves, structure = jax.tree.flatten(generic(couplings))
    for number, given in enumerate(map(known, jax.tree.leaves(couplings))):
        if first + number in exponents and (given is None or np.all(given.real % 1 == 0)):
            leaves[number] = 0 * leaves[number] + (_WHOLE_EXPONENT if given is None else given)
    return jax.tree.unflatten(structure, leaves)


def places_of(function: Frozen, least: int = 1) -> np.ndarray:
    """The number of every place, repeated if there are fewer than `least`."""
    return np.arange(max(function.places, least), dtype=np.uint32) % max(function.places, 1)

"""Gauge cooling: a move along the complex orbits of a symmetry, back towards the real group.

The weight does not change along those orbits, so nothing holds a complex field there. A pass of
cooling is a step of steepest descent on Σ tr U·U†. An update on fixed subgroups does not commute
with it, but the update's average over the real transformations does. So cooling ends in a random
real one, which also makes any observable right: only its invariant part has an average.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jchb._arrays import materialised
from jchb._loops import repeated
from jchb._types import Index, Shape
from jchb.actions.groups.invariances import Invariance
from jchb.actions.groups.layout import gathered, sites_at
from jchb.spaces import algebra

# Of the step that would be best for one site alone. All sites move at once, and at 1 the shortest
# wave would never decay.
_DAMPING = 0.8
USUAL_PASSES = 3  # after a heat bath has moved every link


def _far_ends(invariance: Invariance, shape: Shape, sign: int) -> Array:
    """(components, sites): where each link ends; with sign −1, where one that ends here began."""
    ends = (end or (0,) * len(shape) for end in invariance.ends)
    return jnp.stack([sites_at(tuple(sign * step for step in end), shape) for end in ends])


def _has_end(invariance: Invariance) -> np.ndarray:
    return np.array([end is not None for end in invariance.ends]).reshape(1, 1, -1, 1)


def _allowed(invariance: Invariance, size: int) -> np.ndarray:
    """(N, N, sides, 1): the entries that a transformation may have."""
    diagonal = np.array(invariance.diagonal[: 1 + invariance.two_sided])
    return (np.eye(size, dtype=bool)[:, :, None] | ~diagonal[None, None])[..., None]


def transformed(invariance: Invariance, shape: Shape, links: Array, g: Array) -> Array:
    """`g` is (N, N, sides, sites), with one side unless `two_sided`, and one site if global."""
    right = algebra.inverse(g[:, :, -1:])
    if invariance.local:
        right = gathered(right[:, :, 0], _far_ends(invariance, shape, 1))
    if None in invariance.ends:
        right = jnp.where(_has_end(invariance), right, algebra.identity(len(links), 1, 1))
    return algebra.product(algebra.product(g[:, :, :1], links), right)


def _downhill(invariance: Invariance, shape: Shape, links: Array) -> Array:
    """The Hermitian g of one pass."""
    size, _, components, volume = links.shape
    leaving = algebra.summed(algebra.product(links, algebra.dagger(links)), 2)
    if invariance.local:
        first = np.arange(components, dtype=np.uint32)[:, None] * np.uint32(volume)
        links = gathered(links.reshape(size, size, -1), _far_ends(invariance, shape, -1) + first)
    if None in invariance.ends:
        links = jnp.where(_has_end(invariance), links, 0)
    arriving = algebra.summed(algebra.product(algebra.dagger(links), links), 2)
    if not invariance.local:
        leaving, arriving = (one.sum(axis=-1, keepdims=True) for one in (leaving, arriving))
    if invariance.two_sided:
        slope = jnp.stack([leaving, -arriving], axis=2)
        norm = algebra.trace(leaving).real[None]
    else:
        slope = (leaving - arriving)[:, :, None]
        norm = algebra.trace(leaving + arriving).real[None]
    slope = jnp.where(_allowed(invariance, size), slope, 0)
    step = materialised(algebra.times(algebra.traceless(slope), -_DAMPING * size / (2 * norm)))
    return algebra.exponential(step, largest=_DAMPING * size / 2)


def cooled(invariance: Invariance, shape: Shape, links: Array, passes: Index) -> Array:
    def one_pass(_: Array, links: Array) -> Array:
        return transformed(invariance, shape, links, _downhill(invariance, shape, links))

    return repeated(passes, one_pass, links)


def shuffled(invariance: Invariance, shape: Shape, links: Array, words: Array) -> Array:
    """After a random real transformation."""
    size = len(links)
    sides = 1 + invariance.two_sided
    sites = links.shape[-1] if invariance.local else 1
    g = algebra.haar(words, size, sides * sites).reshape(size, size, sides, sites)
    if any(invariance.diagonal):  # the phases of a Haar draw's diagonal are uniform
        g = algebra.unitarised(jnp.where(_allowed(invariance, size), g, 0))
    return transformed(invariance, shape, links, g)

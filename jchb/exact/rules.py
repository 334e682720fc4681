"""A model as a sum over finitely many values at each site, with a factor for each pair of sites."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jchb._arrays import complex_dtype
from jchb.models.base import Model
from jchb.models.profile import profile
from jchb.representations.grid import widened


class Factors(NamedTuple):
    """Z = Σ exp(Σ_x site[i_x] + ½·Σ_x Σ_offsets links[o][i_x, i_{x+o}]), over all choices of i."""

    nodes: Array  # (n, *components)
    site: Array  # (n,)
    links: Array  # (offsets, n, n)
    potential: Array  # (n,): the part of `site` that comes from the action, not from the rule


def _rule(
    model: Model, component: int, count: int, gauss: bool, room: float
) -> tuple[Array, Array]:
    """Nodes and log weights for ∫dx. They only need to suit the couplings, not to follow them."""
    model = jax.lax.stop_gradient(model)
    shape = profile(model)
    ends = widened((shape.lower.ravel()[component], shape.upper.ravel()[component]), room)
    aside = 0.309 * model.singular  # so that no node is a zero of the weight
    return model.domain.rule(model.isolated(component), ends, count, gauss, aside)


def factorise(model: Model, count: int, gauss: bool, room: float) -> Factors:
    """`count` nodes a variable: of a Gauss rule, or even over `room` times the site's own range."""
    rules = [_rule(model, component, count, gauss, room) for component in range(model.width)]
    axes = jnp.meshgrid(*(rule[0] for rule in rules), indexing="ij")
    nodes = jnp.stack([axis.ravel() for axis in axes], axis=-1).astype(complex_dtype())
    nodes = nodes.reshape(-1, *model.components)
    measure = functools.reduce(
        lambda a, b: (a[:, None] + b[None, :]).ravel(), (rule[1] for rule in rules)
    )
    zero, zeros = model.rest()

    def alone(x: Array) -> Array:
        return model.site_action(x, zeros) - model.site_action(zero, zeros)

    def link(index: int) -> Array:
        def joint(x: Array, y: Array) -> Array:
            around = [y if other == index else at_rest for other, at_rest in enumerate(zeros)]
            return model.site_action(x, around) - model.site_action(zero, around) - alone(x)

        return -jax.vmap(jax.vmap(joint, (None, 0)), (0, None))(nodes, nodes)

    links = jnp.array([link(index) for index in range(len(zeros))]).reshape(
        -1, len(nodes), len(nodes)
    )
    potential = -jax.vmap(alone)(nodes) - model.density(zero, zeros)
    return Factors(nodes, measure + potential, links, potential)

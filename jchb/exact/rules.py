"""A model as a sum over finitely many values at each site, with a factor for each pair of sites."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jchb._arrays import complex_dtype
from jchb.models.base import Model
from jchb.models.profile import profile


class Factors(NamedTuple):
    """Z = Σ exp(Σ_x site[i_x] + ½·Σ_x Σ_offsets links[o][i_x, i_{x+o}]), over all choices of i."""

    nodes: Array  # (n, *components)
    site: Array  # (n,)
    links: Array  # (offsets, n, n)
    potential: Array  # (n,): the part of `site` that comes from the action, not from the rule


def _gauss(x: Array, logs: Array, count: int) -> tuple[Array, Array]:
    """Nodes and log weights of the Gauss rule for masses exp(logs) at x, by Lanczos's method."""
    vectors = jnp.zeros((count, len(x))).at[0].set(jnp.sqrt(jax.nn.softmax(logs)))

    def extend(i: Array, vectors: Array) -> Array:
        new = x * vectors[i - 1]
        for _ in range(2):
            new = new - (vectors @ new) @ vectors
        return vectors.at[i].set(new / jnp.linalg.norm(new))

    vectors = jax.lax.fori_loop(1, count, extend, vectors)
    nodes, basis = jnp.linalg.eigh((vectors * x[None, :]) @ vectors.T)
    return nodes, 2 * jnp.log(abs(basis[0])) + jax.nn.logsumexp(logs)


def _rule(
    model: Model, component: int, count: int, gauss: bool, room: float
) -> tuple[Array, Array]:
    """Nodes and log weights for ∫dx. They only need to suit the couplings, not to follow them."""
    model = jax.lax.stop_gradient(model)
    aside = 0.309 * model.singular  # in steps, so that no node is a zero of the weight
    if model.domain == "circle":
        spacing = 2 * jnp.pi / count
        return (jnp.arange(count) + aside) * spacing, jnp.full(count, jnp.log(spacing))
    shape = profile(model)
    lower, upper = shape.lower.ravel()[component], shape.upper.ravel()[component]
    x = (lower + upper) / 2 + (upper - lower) * room * jnp.linspace(
        -0.5, 0.5, 512 if gauss else count
    )
    x += aside * (x[1] - x[0])
    step = jnp.log((upper - lower) * room / (len(x) - 1))
    if not gauss:
        return x, jnp.full(count, step)
    action = model.isolated(component)
    nodes, logs = _gauss(x, step - action(x).real, count)
    return nodes, logs + action(nodes).real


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

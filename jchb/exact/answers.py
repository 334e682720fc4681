"""log Z and averages by whichever method fits the model, checked against a coarser rule."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jchb._arrays import (
    as_complex,
    by_precision,
    complex_dtype,
    derivative,
    is_traced,
    known,
    poison,
    refuted,
    standard,
)
from jchb._compiled import jit_with
from jchb._inputs import as_count
from jchb._limits import require_memory
from jchb._text import warn
from jchb.exact import network, whole
from jchb.exact.chain import is_chain
from jchb.exact.insertion import own_expectations
from jchb.exact.rules import Factors, Rule, factorise, hides_wells
from jchb.exact.summing import log_sum, principal
from jchb.models.base import Model, checked_model

_LEAST_NODES, _WIDE_NODES = 9, 400
_SOURCE_BYTES = 64  # for each variable, at the least


def _choose_rule(model: Model, nodes: int | None) -> Rule:
    if not model.pairwise:
        root = 1 / (model.volume * model.width)
        most = min(int(whole.MOST_FIELDS**root), 2000)
        if most < _LEAST_NODES:
            raise ValueError(
                "beyond six variables, exact answers need a local action whose terms join at most "
                "two sites"
            )
        wanted, even = int(np.clip(2e5**root, 36, 256)), most > 30
    elif is_chain(model) or not model.offsets:
        most = int((1300 if model.offsets else 2000) ** (1 / model.width))
        wanted, even = (128 if model.width == 1 else 24), model.width == 1
        wanted = most if model.singular and not model.offsets and even else wanted
    else:
        most = 0
        if model.volume <= network.MOST_SITES:
            order = network.elimination_order(model.shape, model.offsets)
            most = int(order.most_nodes() ** (1 / model.width))
        wanted, even = 16, False
    wide = bool(known(hides_wells(model)))
    wanted = _WIDE_NODES if wide else wanted
    count = min(wanted, most) if nodes is None else as_count(nodes, "nodes", 4)
    if most < _LEAST_NODES:
        raise ValueError(
            f"a lattice of shape {model.shape} is too large to sum exactly. One dimension of any "
            "length works, and so do 4×4, 3×4, 2³ and 2⁴; beyond that use jchb.sample"
        )
    if count > 1.5 * most:
        raise ValueError(f"nodes can be at most {int(1.5 * most)} on this lattice, not {count}")
    if model.pairwise and model.offsets and not model.uniform:
        needed = 400 * model.volume * count ** (2 * model.width)
        require_memory(
            needed, "the sites' transfer matrices", "Use fewer nodes, or a shorter ring."
        )
    return Rule(count, False, 1.1, wide) if wide else Rule(count, not even, 1.6)


@jit_with(static_argnames="rule")
def _log_z(model: Model, source: Array | None, rule: Rule) -> Array:
    jacobian = 0 if model.turn is None else 1j * float(model.turn.sum())
    if not model.pairwise:
        return principal(whole.log_integral(model, rule, source) + jacobian)
    factors, extra = factorise(model, rule), None
    if source is not None:
        nodes = factors.nodes.reshape(-1, model.width)
        extra = model.turned(source).reshape(-1, model.width) @ nodes.T
    return principal(log_sum(model, factors, extra) + jacobian)


def _insertions(model: Model, factors: Factors) -> tuple[Array, Array, Array]:
    """At one site: ⟨δ(φ − node)⟩ and ⟨δ(φ − node)·φ̂⟩ for each node, and ⟨φ̂²⟩.

    They are derivatives of log Z in the site's own weights and in a source on its neighbours.
    """
    centre = np.ones(len(model.shape), int)
    sites = [
        np.ravel_multi_index(centre + o, model.shape, mode="wrap") for o in (0, *model.offsets)
    ]
    around = np.bincount(sites[1:], minlength=sites[0] + 1).astype(complex_dtype())

    def moved(own: Array, source: Array) -> Array:
        extra = (source * jnp.outer(around, factors.nodes)).at[sites[0]].add(own)
        return log_sum(model, factors, extra)

    def slopes(source: Array) -> tuple[Array, Array]:
        return jax.grad(moved, (0, 1), holomorphic=True)(jnp.zeros_like(factors.site[0]), source)

    zero = jnp.zeros((), complex_dtype())
    (marginal, mean), (joint, variance) = jax.jvp(slopes, (zero,), (zero + 1,))
    return marginal, joint + marginal * mean, variance + mean**2


@jit_with(static_argnames="rule")
def _expectations(model: Model, rule: Rule) -> dict[str, Array]:
    if not model.pairwise:
        return whole.averages(model, rule)
    factors = factorise(model, rule)
    x = factors.nodes
    if model.own_observables:
        return own_expectations(model, factors)
    if model.bare_means:
        marginal, joint, square = _insertions(model, factors)
        means = {"link": joint @ x, "around": square, "cubed": joint @ x**3}
        return model.combined(means | {"square": marginal @ x**2, "fourth": marginal @ x**4})

    def per_site(change: Callable[[Array], Factors]) -> Array:
        return derivative(lambda t: log_sum(model, change(t)))(jnp.zeros(())) / float(model.volume)

    def scaled(t: Array) -> Factors:
        site = factors.site + t * factors.potential
        return factors._replace(site=site, links=factors.links * (1 + t))

    found = {"action": -per_site(scaled)}
    for name, coupling in model.slopes_of_log_z.items():

        def moved(t: Array, coupling: str = coupling) -> Factors:
            return factorise(model.with_couplings(**{coupling: model.coupling(coupling) + t}), rule)

        found[name] = per_site(moved)
    own = jnp.zeros((1, len(x)), complex_dtype())
    marginal = jax.grad(lambda own: log_sum(model, factors, own), holomorphic=True)(own)[0]
    values = jax.vmap(lambda node: model.site_observables(node, [node] * len(model.offsets)))(x)
    local = [name for name in model.domain.observables(x[0]) if name in values]
    return found | {name: marginal @ values[name] for name in local}


def _converged(model: Model, source: Array | None, rule: Rule, fine: Array | None = None) -> Array:
    """Whether a coarser rule gives the same log Z; on the host, an error if it does not."""
    model, source, fine = jax.lax.stop_gradient((model, source, fine))
    fine = _log_z(model, source, rule) if fine is None else fine
    gap = fine - _log_z(model, source, rule.coarser())
    gap = jnp.hypot(gap.real, jnp.angle(jnp.exp(1j * gap.imag))) / float(model.volume)
    agrees = gap < by_precision(1e-6, 1e-4)
    if refuted(agrees):
        raise ValueError(
            f"the quadrature has not converged: two rules differ by {known(gap):.1g} in log Z per "
            "site. The coupling is too strong for this lattice, or near a zero of Z. Try more "
            "`nodes`, and float64 with jax.config.update('jax_enable_x64', True)"
        )
    # With traced couplings the rule was chosen without knowing the wells.
    missed = is_traced(model) and not rule.wide and hides_wells(model)
    return agrees & jnp.logical_not(missed) & model.converges()


@standard()
def log_z(model: Model, *, source: Any = None, nodes: int | None = None) -> Array:
    """log ∫ exp(−S + Σ source·φ) dφ, differentiable to any order in the couplings and the source.

    The imaginary part is the principal one, in (−π, π]; only for the Gaussian model is it the
    branch that is continuous from β = 0. Derivatives do not depend on the branch. If a coarser rule
    than `nodes` a variable disagrees, this raises, or under `jit` returns NaN.
    """
    checked_model(model)
    if source is not None:
        if model.domain.periodic:
            raise ValueError("a linear source is not periodic: it needs variables on the line")
        needed = _SOURCE_BYTES * model.volume * model.width
        require_memory(needed, "a source at every site", "Use a smaller lattice.")
        source = jnp.broadcast_to(as_complex(source), model.field_shape)
    if (closed := model.closed_log_z(source)) is not None:
        return poison(closed, model.converges())
    rule = _choose_rule(model, nodes)
    if source is not None:
        needed = _SOURCE_BYTES * model.volume * rule.nodes**model.width
        require_memory(needed, "a source at every site and node", "Use a shorter ring.")
    value = _log_z(model, source, rule)
    return poison(value, _converged(model, source, rule, value))


@standard()
def expectations(model: Model, *, nodes: int | None = None) -> dict[str, Array]:
    """The model's default observables, by direct insertion, and differentiable like `log_z`.

    For φ⁴ and the Gaussian model the residuals I1 and I2 are computed too, as a check. A logarithm
    can make `action` converge more slowly than the rest; it alone is then NaN, and likewise any of
    a user's observables. Of those, one that joins three sites is left out, with a warning.
    """
    if (closed := checked_model(model).closed_expectations()) is not None:
        return poison(closed, model.converges())
    rule = _choose_rule(model, nodes)
    converged = _converged(model, None, rule)
    found = _expectations(model, rule)
    own = [one.name for one in model.own_observables]
    if missing := [name for name in own if name not in (*found, *model.vanishing)]:
        warn(f"left out {', '.join(missing)}: an exact average can join at most two sites")
    if doubtful := [name for name in own or ["action"] * model.singular if name in found]:
        coarse = _expectations(jax.lax.stop_gradient(model), rule.coarser())
        for name in doubtful:
            size = jnp.maximum(jnp.max(abs(coarse[name])), 1)
            agrees = jnp.max(abs(found[name] - coarse[name])) < by_precision(1e-6, 1e-4) * size * (
                10 if own else 1
            )
            found[name] = poison(found[name], agrees)
    return poison(found, converged)

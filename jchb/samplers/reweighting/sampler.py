"""Reweighting: Metropolis on a positive weight, with the rest of exp(−S) in the averages."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jchb._arrays import is_traced, materialised, on_device, pytree, real_dtype, rounding, standard
from jchb._inputs import as_count, as_positive
from jchb._limits import MOST_NODES, require_memory
from jchb._random import uniform
from jchb.models.base import Model, Neighbours, checked_model
from jchb.models.profile import Profile, profile
from jchb.samplers.base import Info, State, plain_init, sweep_method
from jchb.samplers.discrete import drawn_from
from jchb.samplers.neighbours import Gathers
from jchb.samplers.reweighting.contour import Contour, frozen, residual_gain
from jchb.samplers.reweighting.division import divide
from jchb.samplers.reweighting.improved import Improved
from jchb.samplers.reweighting.integrated import MOST_VARIABLES, integral
from jchb.samplers.reweighting.validity import require_valid
from jchb.samplers.reweighting.walk import Walk
from jchb.samplers.schedules import Plan, coloured, lay_out, neighbour_table
from jchb.samplers.sweep import SPARE_BITS, Draw, Noise, Sweep

_NODE_BYTES = 64  # at the least, for each node of each site, also of those that are tried


@pytree
class MetropolisUpdate:
    reach: Array  # of the uniform proposal, for each component

    may_loop = True

    def __call__(
        self, model: Model, component: int, site: Array, neighbours: Neighbours, noise: Noise
    ) -> Draw:
        action, old = model.restricted(component, site, neighbours), site.ravel()[component].real
        new = model.domain.wrapped(old + self.reach[component] * (2 * uniform(noise.word) - 1))
        gain, new = materialised(((action(old) - action(new)).real, new))
        accepted = uniform(noise.spare, SPARE_BITS) < jnp.exp(gain)
        return Draw(jnp.where(accepted, new, old) + 0j)

    def settings(self) -> dict[str, Any]:
        return {"path": "Metropolis", "reach": [float(f"{value:.5g}") for value in self.reach]}


@pytree
class Auxiliary:
    """The couplings to sample at. `offset`, a typical Re S_aux − Re S, keeps the weights near 1."""

    couplings: Any
    offset: Array


@pytree
class Reweighting:
    model: Model
    auxiliary: Auxiliary | None
    update: MetropolisUpdate
    plan: Plan
    table: Array
    profile: Profile

    init, typed_states = plain_init, True

    @property
    def real_fields(self) -> bool:
        return self.model.turn is None

    @sweep_method
    def step(self, key: Array, state: State) -> tuple[State, Info]:
        sampled = self.model
        if self.auxiliary is not None:
            sampled = dataclasses.replace(sampled, couplings=self.auxiliary.couplings)
        sweep = Sweep(sampled, self.update, Gathers(self.plan), 1.0)
        field = jax.lax.stop_gradient(sweep.once(key, state)[0].field)
        action = self.model.action(field, self.table)
        exponent = jax.lax.complex(jnp.zeros_like(action.imag), -action.imag)
        if self.auxiliary is not None:
            exponent += (sampled.action(field, self.table) - action).real - self.auxiliary.offset
        moved = abs(field - state.field) > 8 * rounding() * abs(field)
        counters = {"accepted": moved.mean(dtype=real_dtype()), "modulus": jnp.exp(exponent.real)}
        # Metropolis feels Re S alone, so a derivative that changes only the phase is right.
        field = drawn_from(field, sampled, felt=lambda field, model: model.action(field).real)
        field = drawn_from(field, state)
        return State(field), Info(jnp.exp(exponent), counters, {})

    def settings(self) -> dict[str, Any]:
        leaves = jax.tree.leaves(self.auxiliary)
        auxiliary = [f"{value:.5g}" for leaf in leaves for value in jnp.ravel(leaf).tolist()]
        return {"method": "reweighting", **self.update.settings(), "auxiliary": auxiliary}


def _improved(
    model: Model, shape: Profile, reach: Array, integrate: bool, contour: Any, nodes: Any
) -> Improved:
    table, partly = neighbour_table(model), integrate and model.width > MOST_VARIABLES
    division = divide(model.shape, model.offsets, integrate, model.local, partly)
    if nodes is not None:
        points = max(len(division.integrated), 64) * nodes ** min(model.width, MOST_VARIABLES)
        require_memory(_NODE_BYTES * points, "the integrals of one chain", "Use fewer nodes.")
    found = integral(model, division, shape, nodes) if integrate else None
    kept = division.slots == len(division.integrated)
    kept = kept if integrate and kept.any() else None
    # A measurement costs as much as several passes with a table.
    passes = 1 if found is None or found.size.path != "table" else 2
    walk = Walk(None, on_device(division), found, None, reach, table)  # type: ignore[arg-type]
    sampler = Improved(model, walk, shape, np.ones((), bool), on_device(kept), passes)
    sampler = dataclasses.replace(sampler, chose_nodes=nodes is None)
    if contour is None:
        return sampler
    path = frozen(contour, model.field_shape)
    valid = require_valid(model.straight, path, sampler.moved(), shape)
    gain = residual_gain(model.straight, path, shape) if model.weighted and not integrate else None
    walk = dataclasses.replace(walk, path=path)
    return dataclasses.replace(sampler, walk=walk, valid=valid, residual_gain=gain)


@standard()
def reweighting(
    model: Model,
    *,
    auxiliary: Auxiliary | None = None,
    reach: Any = None,
    integrate: bool = False,
    contour: Contour | None = None,
    nodes: int | None = None,
) -> Reweighting | Improved:
    """Metropolis on exp(−Re S), with the phase as `info.weight`: ⟨A⟩ = ⟨wA⟩/⟨w⟩.

    Args:
        auxiliary: from `jchb.fit_auxiliary`, for plain reweighting.
        reach: proposals are uniform within ±reach, by default three times the width of a site.
        integrate: integrate out the largest set of sites found in which no two share a term, and
            sample the others. That leaves far less of a phase. Fields hold complex draws of the
            integrated sites, so observables must be holomorphic.
        contour: sample on this one, from `jchb.fit_contour` or `jchb.contour`. One that would
            change the integral is refused; under `jit` it gives NaN.
        nodes: of the quadrature for each integrated variable; by default chosen by trial.
    """
    if not isinstance(integrate, bool | np.bool_):
        raise TypeError(f"integrate must be True or False, not {integrate!r}")
    if integrate and not checked_model(model).local:
        raise ValueError(
            "integrate=True needs a local model: in a field_model all sites interact. Try a "
            "contour from jchb.fit_contour"
        )
    if nodes is not None and not integrate:
        raise ValueError("nodes are those of the integrated sites: pass integrate=True")
    nodes = None if nodes is None else as_count(nodes, "nodes", 4, MOST_NODES)
    improved = integrate or contour is not None
    if improved and auxiliary is not None:
        raise ValueError(
            "an auxiliary action is for plain reweighting, without integrate or contour"
        )
    plan, shape = lay_out(coloured(), checked_model(model)), profile(model)
    if auxiliary is not None and not (
        isinstance(auxiliary, Auxiliary)
        and jax.tree.structure(auxiliary.couplings) == jax.tree.structure(model.couplings)  # type: ignore[operator]
    ):
        raise TypeError("auxiliary must come from jchb.fit_auxiliary, for this kind of model")
    if reach is None:
        reach = model.domain.stride(shape.deviation.ravel())
    elif not is_traced(reach):
        reach = as_positive(reach, "reach")
    reach = jnp.broadcast_to(jnp.asarray(reach, real_dtype()), (model.width,))
    if improved:
        return _improved(model, shape, reach, bool(integrate), contour, nodes)
    update = MetropolisUpdate(reach)
    return Reweighting(model, auxiliary, update, plan, neighbour_table(model), shape)

"""Reweighting with a larger average phase: with sites integrated out, on a contour, or both."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jchb._arrays import (
    as_complex,
    materialised,
    poison,
    pytree,
    real_dtype,
    standard,
    static,
    take,
    working,
)
from jchb._compiled import jit_with
from jchb._random import key_words, site_words, uniform
from jchb.models.base import Model
from jchb.models.profile import Profile
from jchb.representations.flows import UNIFORMS
from jchb.samplers.base import Info, Snapshot, initial_field, sweep_method
from jchb.samplers.discrete import drawn_from
from jchb.samplers.reweighting.checks import OVERSHOOT, PARTS, TAIL, part_sizes
from jchb.samplers.reweighting.draws import Draws, combined, no_draws
from jchb.samplers.reweighting.integrated import MOST_VARIABLES, Integral, at_rest, integrated_sites
from jchb.samplers.reweighting.norms import Quadrature
from jchb.samplers.reweighting.walk import Spot, Walk


class ImprovedState(NamedTuple):
    field: Array  # complex: on the contour, with a draw of each integrated site
    position: Array  # real: where the kept variables are along the contour

    def moved(self, model: Model, move: Callable[[Array], Array]) -> "ImprovedState":
        """The chain itself is real, and needs no cooling."""
        return self


class Chances(NamedTuple):
    visits: Array
    winding: Array
    draws: Array
    picks: Array


class Carried(NamedTuple):
    position: Array  # flat
    field: Array
    draws: Draws | None


@pytree
class Improved:
    """`step` gives one field with its weight. In a run, `_Loop` measures with less noise."""

    model: Model
    walk: Walk  # without its model
    profile: Profile
    valid: Any  # whether the contour is; under `jit` that cannot be raised
    kept_sites: Array | None  # a mask, if some sites are kept and some integrated
    passes: int = static()
    residual_gain: Array | None = None
    chose_nodes: bool = static(default=False)  # whether their number is the default

    typed_states = True

    def continuing(self, stored: dict[str, Any]) -> "Improved":
        """With the nodes of a stored run: their default depends on the wells that were found."""
        if not self.chose_nodes or (integral := self.walk.integral) is None:
            return self
        grid = dataclasses.replace(integral.grid, count=stored.get("nodes", integral.grid.count))
        size = integral.size if integral.size.path == "table" else Quadrature(grid)
        walk = dataclasses.replace(self.walk, integral=Integral(grid, size, integral.width))
        return dataclasses.replace(self, walk=walk)

    @property
    def weighs_fields(self) -> bool:
        """Whether each field has the model's own weight, which can then cancel a pole."""
        return self.walk.integral is None

    @property
    def draws_conditionals(self) -> bool:
        return self.walk.path is None

    @property
    def work_bytes(self) -> int:
        """What a sweep of one chain needs, beyond a few fields."""
        if (integral := self.walk.integral) is None:
            return 0
        variables = len(integral.width)
        nodes = len(self.walk.division.integrated) * integral.grid.count**variables
        return 10 * variables * nodes * real_dtype().itemsize

    def walker(self) -> Walk:
        return dataclasses.replace(self.walk, model=self.model.straight)

    def moved(self) -> Array:
        """The variables to which a contour applies, shaped like a field."""
        flat = np.zeros((self.model.volume, *self.model.components), real_dtype())
        return ~at_rest(self.model, self.walk.division, flat)[0].reshape(self.model.field_shape)

    def stepper(self) -> "_Loop":
        return _Loop(self)

    def on_contour(self, position: Array) -> Array:
        path = self.walk.path
        return self.model.turned(position + 0j if path is None else path(position)[0])

    @jit_with(static_argnames="start")
    @standard()
    def init(self, key: Array, start: str = "hot") -> ImprovedState:
        self = working(self)
        position = initial_field(key, self.model.straight, self.profile, start).real
        position = poison(position, self.valid)
        return ImprovedState(self.on_contour(position), position)

    def init_at(self, key: Array, field: Array) -> ImprovedState:
        """At the real part of the field, along the contour."""
        position = poison(self.model.straightened(field).real, self.valid)
        return ImprovedState(self.on_contour(position), position)

    @sweep_method
    def step(self, key: Array, state: Any) -> tuple[ImprovedState, Info]:
        loop = self.stepper()
        carried, info = loop.step(key, loop.enter(state))
        if carried.draws is not None:
            info = info._replace(weight=info.weight * carried.draws.factor)
        new, causes = loop.leave(carried), (self.model, self.walk.path, state)
        return ImprovedState(*(drawn_from(part, causes) for part in new)), info

    def chances(self, words: Array) -> Chances:
        """All the uniform numbers of a sweep. Drawn in one piece, they compile sooner."""
        count, variables = len(self.walk.division.integrated), self.model.volume * self.model.width
        rows = 1 + min(self.model.width, MOST_VARIABLES) + UNIFORMS
        shapes = (self.passes, 2, variables), (3,), (rows, count), (3,)
        ends = np.cumsum(list(map(math.prod, shapes)))
        numbers = jax.lax.iota(jnp.uint32, -(-ends[-1] // 2))
        every = jnp.concatenate(materialised(list(map(uniform, site_words(words, numbers)))))
        return Chances(*map(jnp.reshape, jnp.split(every, ends), shapes))

    def advance(self, position: Array, chances: Chances) -> tuple[Spot, Array]:
        """The Metropolis part of a sweep, from a flat position; and the fraction accepted."""
        walk, winds = self.walker(), self.model.domain.periodic and self.model.offsets
        spot = walk.wind(position, chances.winding) if winds else walk.spot(position)
        spot, accepted = jax.lax.scan(walk.visit, spot, chances.visits)
        return spot, accepted.mean()

    def settings(self) -> dict[str, Any]:
        walk, found = self.walk, dict[str, Any]()
        paths = ["Metropolis"] + ["on a contour"] * (walk.path is not None)
        if walk.integral is not None:
            paths.append(f"integrated by {walk.integral.size.path}")
            found = {"integrated": len(walk.division.integrated), "nodes": walk.integral.grid.count}
        if walk.path is not None:
            found["contour"] = walk.path.settings(self.model.field_shape)
        reach = [float(f"{value:.5g}") for value in walk.reach]
        own = {"path": ", ".join(paths), "reach": reach, "passes": self.passes}
        return {"method": "reweighting", **own, **found}


@dataclasses.dataclass(frozen=True)
class _Loop:
    """Its weight lacks the factor of the draws, which the snapshot applies with less noise."""

    sampler: Improved

    def enter(self, state: Any) -> Carried:
        model, walk = self.sampler.model, self.sampler.walker()
        field = as_complex(state.field)
        position = model.flattened(field).real
        if hasattr(state, "position"):  # which holds unless the field was replaced
            near = abs(self.sampler.on_contour(state.position) - field) <= 1e-3 * (1 + abs(field))
            drawn = at_rest(walk.model, walk.division, position)[0]
            own = state.position.reshape(position.shape)
            position = jnp.where(near.reshape(own.shape) | drawn, own, position)
        if walk.integral is None:
            return Carried(position, field, None)
        return Carried(position, field, no_draws(field, len(walk.division.integrated)))

    def _with_others(self, carried: Carried, mask: Array) -> Array:
        assert carried.draws is not None
        model, slots = self.sampler.model, self.sampler.walk.division.slots
        mask = take(jnp.append(mask, False), slots)
        shape = model.shape + (1,) * len(model.components)
        return jnp.where(mask.reshape(shape), carried.draws.other, carried.field)

    def leave(self, carried: Carried) -> ImprovedState:
        draws = carried.draws
        field = carried.field if draws is None else self._with_others(carried, draws.taken)
        return ImprovedState(field, carried.position.reshape(field.shape))

    def snapshot(self, carried: Carried) -> Snapshot:
        if (draws := carried.draws) is None:
            return Snapshot(carried.field)
        fields = jax.vmap(lambda mask: self._with_others(carried, mask))(draws.masks())
        return Snapshot(carried.field, others=(fields, draws.factors))

    def _drawn(self, spot: Spot, chances: Chances) -> tuple[Array, Carried, dict[str, Array]]:
        """log Z/R for each site of the lattice, what there is to measure, and counters."""
        model, walk = self.sampler.model, self.sampler.walker()
        division, integral = walk.division, walk.integral
        assert integral is not None
        count, variables = len(division.integrated), len(integral.width)
        sites = integrated_sites(division, spot.values)
        found = integral.measure(walk.model, sites, chances.draws[1:])
        chosen, slots = at_rest(walk.model, division, spot.values)[0], division.slots % count

        def placed(draws: Array) -> Array:
            draws = take(jnp.pad(draws, ((0, 0), (0, model.width - variables))), slots)
            field = jnp.where(chosen, draws.reshape(chosen.shape), spot.values)
            return model.turned(field.reshape(model.field_shape))

        logs = found.log_norm - spot.sizes
        draws = combined(placed(found.other), found.excess, chances.draws[0], chances.picks)
        counters = {
            OVERSHOOT: jnp.sum(jnp.maximum(logs.real, 0) ** 2),
            TAIL: jnp.mean(jnp.exp(found.tail - spot.sizes)),
        }
        carried = Carried(spot.position, placed(found.point), draws)
        return take(jnp.append(logs, 0), division.slots), carried, counters

    def step(self, key: Array, carried: Carried) -> tuple[Carried, Info]:
        model, walk = self.sampler.model, self.sampler.walker()
        chances = self.sampler.chances(key_words(key))
        spot, accepted = self.sampler.advance(carried.position, chances)
        logs, counters = -1j * walk.terms(spot).imag, dict[str, Array]()
        if walk.integral is None:
            field = model.turned(spot.values.reshape(model.field_shape) + 0j)
            carried = Carried(spot.position, field, None)
        else:
            norms, carried, counters = self._drawn(spot, chances)
            logs += norms
        counters |= {"accepted": accepted, "modulus": jnp.exp(logs.real.sum())}
        if model.local:  # slabs along the last axis: a chemical potential acts along the first
            order = np.arange(model.volume).reshape(model.shape[::-1]).T.ravel()
            inside = order[None] < part_sizes(model.volume)[:, None]
            angles = jnp.where(inside, logs.imag[None], 0).sum(axis=1)
            counters[PARTS] = jnp.stack([jnp.cos(angles), jnp.sin(angles)])
        return carried, Info(jnp.exp(logs.sum()), counters, {})

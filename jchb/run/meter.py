"""What is measured after each sweep."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jchb._arrays import complex_dtype, pytree, real_dtype, static, working
from jchb._functions.frozen import Frozen
from jchb.analysis.layout import Layout, Shapes
from jchb.models.base import Model
from jchb.run.observables import Observable, frozen_observables
from jchb.run.watch import Watch, watch_for
from jchb.samplers.base import Info, Sampler, Snapshot
from jchb.samplers.schedules import neighbour_table


def _packed(values: Mapping[str, Any], dtype: np.dtype) -> Array:
    return jnp.concatenate(
        [jnp.zeros(0, dtype), *(jnp.asarray(v).ravel().astype(dtype) for v in values.values())]
    )


def _shapes(values: Mapping[str, Any]) -> Shapes:
    return tuple((name, jnp.shape(value)) for name, value in values.items())


@pytree
class Meter:
    table: Array
    watch: Watch | None = None
    extras: tuple[tuple[str, Frozen], ...] = static(default=())
    derivatives: int = static(default=0)
    # Derivatives are in the variable `label`, with which the couplings `wrt` change at `rates`.
    label: str = static(default="")
    wrt: tuple[str, ...] = static(default=())
    rates: tuple[Array, ...] = ()

    def values(self, model: Any, seen: Snapshot) -> dict[str, Array]:
        model = working(model)
        extras = {name: function([seen.field]) for name, function in self.extras}
        if seen.means is not None:
            return model.measured(seen.field, seen.means) | extras
        values = model.observables(seen.field, self.table)
        if self.watch is not None and self.watch.integrates_action:
            where = seen.field, self.table, self.watch.profile
            values["action"] = model.action_on_axis(*where, seen.chance)
        return values | extras

    def _watched(self, model: Model, seen: Snapshot, info: Info) -> Info:
        if self.watch is not None:
            info = self.watch.added_to(info, model, seen.field, self.table)
        return Info(info.weight, *(dict(sorted(named.items())) for named in info[1:]))

    def action(self, model: Model, seen: Snapshot) -> Array:
        model = working(model)
        if seen.means is not None:
            return model.combined_action(seen.means)
        return model.action(seen.field, self.table)

    def row(self, model: Model, seen: Snapshot, info: Info) -> tuple[Array, Array]:
        """The complex row and the real counters of one sweep."""
        model = working(model)
        info = self._watched(model, seen, info)
        named = {"": info.weight} | self.values(model, seen)
        parts = [_packed(named, complex_dtype()), _packed(info.checks, complex_dtype())]

        bare = seen.at_any_couplings(model)

        def moved(shift: Array) -> Array:
            moves = zip(self.wrt, self.rates, strict=True)
            other = model.with_couplings(**{n: model.coupling(n) + r * shift for n, r in moves})
            named = {"": self.action(other, bare)} | self.values(other, bare)
            return _packed(named, complex_dtype())

        for _ in range(self.derivatives):
            moved = _slope(moved)  # type: ignore[assignment]
            parts.append(moved(jnp.zeros(())))
        return jnp.concatenate(parts), _packed(info.counters, real_dtype())

    def layout(self, sampler: Sampler) -> Layout:
        found: list[Shapes] = []

        def trial(sampler: Sampler, meter: Meter, key: Array) -> None:
            state, info = sampler.step(key, sampler.init(key))
            seen = Snapshot(jnp.asarray(state.field, complex_dtype()), chance=jnp.zeros(()))
            info = meter._watched(sampler.model, seen, info)
            named = meter.values(sampler.model, seen), info.checks, info.counters
            found.extend(map(_shapes, named))

        jax.eval_shape(trial, sampler, self, jax.random.key(0))
        return Layout(found[0], found[1], found[2], self.derivatives)


def _slope(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    return lambda shift: jax.jvp(function, (shift,), (jnp.ones_like(shift),))[1]


def meters_for(
    samplers: Sequence[Sampler], observables: Mapping[str, Observable] | None
) -> list[Meter]:
    """A meter for each sampler. Those of like models share their table and their functions."""
    made: dict[Any, Meter] = {}
    meters = []
    for sampler in samplers:
        model = sampler.model
        own = tuple(one.name for one in model.own_observables)
        kind = type(model), model.field_shape, model.offsets, model.domain, own
        if kind not in made:
            extras = frozen_observables(model, observables)
            made[kind] = Meter(neighbour_table(model), extras=extras)
        if hasattr(sampler, "require_measurable"):
            sampler.require_measurable(made[kind].extras)
        meters.append(dataclasses.replace(made[kind], watch=watch_for(sampler, made[kind].extras)))
    return meters


def differentiating(meter: Meter, order: int, label: str, rates: Mapping[str, Any]) -> Meter:
    found = working(tuple(rates.values()))
    return dataclasses.replace(meter, derivatives=order, label=label, wrt=tuple(rates), rates=found)

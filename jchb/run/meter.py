"""What is measured after each sweep."""

import dataclasses
from collections import OrderedDict
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jchb import _traces
from jchb._arrays import as_complex, complex_dtype, derivative, pytree, real_dtype, static, working
from jchb._functions.frozen import Frozen
from jchb.analysis import phases
from jchb.analysis.layout import Layout, Shapes
from jchb.analysis.record import Record
from jchb.models.base import Model
from jchb.run.census import Census
from jchb.run.groups import by_groups
from jchb.run.observables import frozen_observables
from jchb.run.watch import Watch, watch_for
from jchb.samplers.base import Info, Sampler, Snapshot
from jchb.samplers.checks import DRAWN
from jchb.samplers.examiners import LATER_COUNTERS
from jchb.samplers.schedules import neighbour_table

Slopes = tuple[int, str, Mapping[str, Any]]  # the order, the variable, and each coupling's rate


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
    kept_sites: Array | None = None  # those that the chain samples, if others are only drawn
    residual_gain: Array | None = None  # where a contour has made the residuals tiny
    census: Census | None = None  # if the action has several wells
    left_out: tuple[str, ...] = static(default=())  # counters that a resumed run's file lacks

    def continuing(self, stored: Record) -> "Meter":
        """Without what an earlier release did not measure, and so has no columns for."""
        counters = dict(stored.layout.counters)
        return dataclasses.replace(
            self,
            watch=self.watch if (stored.setup.get("singular") or {}).get("watched") else None,
            census=self.census if phases.COUNTER in counters else None,
            left_out=tuple(name for name in LATER_COUNTERS if name not in counters),
        )

    def values(self, model: Any, seen: Snapshot) -> dict[str, Array]:
        """Of the snapshot's first field. With `kept_sites` they include the check DRAWN."""
        model = working(model)
        extras = {name: function([seen.field]) for name, function in self.extras}
        if seen.means is not None:
            return model.measured(seen.field, seen.means) | extras
        if self.kept_sites is None:
            values = model.observables(seen.field, self.table)
        else:
            values = by_groups(model, seen.field, self.table, self.kept_sites)
        if self.residual_gain is not None:
            values |= {name: values[name] * self.residual_gain for name in model.residuals}
        if self.watch is not None and self.watch.integrates_action:
            where = seen.field, self.table, self.watch.profile
            values["action"] = model.action_on_axis(*where, seen.chance, self.kept_sites)
        return values | extras

    def _measured(self, model: Model, seen: Snapshot, info: Info) -> tuple[dict[str, Array], Info]:
        """The observables, and the sweep's report with the meter's own counters and checks."""
        named = dict(seen.blend(lambda one: OrderedDict(self.values(model, one))))
        if self.kept_sites is not None:
            info = info._replace(checks=info.checks | {DRAWN: named.pop(DRAWN)})
        if self.watch is not None:
            info = self.watch.added_to(info, model, seen, self.table)
        if self.census is not None:
            wells = self.census.count(model, seen.field)
            info = info._replace(counters=info.counters | {phases.COUNTER: wells})
        counters = {name: x for name, x in info.counters.items() if name not in self.left_out}
        info = info._replace(counters=counters)
        return named, Info(info.weight, *(dict(sorted(each.items())) for each in info[1:]))

    def action(self, model: Model, seen: Snapshot) -> Array:
        model = working(model)
        if seen.means is not None:
            return model.combined_action(seen.means)
        return model.action(seen.field, self.table)

    def row(self, model: Model, seen: Snapshot, info: Info) -> tuple[Array, Array]:
        """The complex row and the real counters of one sweep."""
        model = working(model)
        named, info = self._measured(model, seen, info)
        parts = [
            _packed(each, complex_dtype()) for each in ({"": info.weight} | named, info.checks)
        ]
        bare = seen.at_any_couplings(model)

        def moved(shift: Array) -> Array:
            moves = zip(self.wrt, self.rates, strict=True)
            other = model.with_couplings(**{n: model.coupling(n) + r * shift for n, r in moves})
            action = self.action(other, bare)

            def tilted(one: Snapshot) -> tuple[Array, Array]:
                found = self.values(other, one)
                values = _packed({name: found[name] for name in named}, complex_dtype())
                if bare.others is None:
                    return jnp.ones(()), values
                change = self.action(other, one) - action
                weight = jnp.exp(jax.lax.stop_gradient(change) - change)
                return weight, weight * values

            weight, values = bare.blend(tilted)
            if bare.others is not None:  # the action and values of one field that would do the same
                action, values = action - jnp.log(weight), values / weight
            return jnp.concatenate([as_complex(action)[None], values])

        for _ in range(self.derivatives):
            moved = derivative(moved)  # type: ignore[assignment]
            parts.append(moved(jnp.zeros(())))
        return jnp.concatenate(parts), _packed(info.counters, real_dtype())

    def layout(self, sampler: Sampler) -> Layout:
        return _traces.kept("layout", (sampler, self), lambda: self._traced_layout(sampler))

    def _traced_layout(self, sampler: Sampler) -> Layout:
        found: list[Shapes] = []

        def trial(sampler: Sampler, meter: Meter, key: Array) -> None:
            state, info = sampler.step(key, sampler.init(key))
            seen = Snapshot(as_complex(state.field), chance=jnp.zeros(()))
            named, info = meter._measured(sampler.model, seen, info)
            found.extend(map(_shapes, (named, info.checks, info.counters)))

        jax.eval_shape(trial, sampler, self, jax.random.key(0))
        return Layout(found[0], found[1], found[2], self.derivatives)


def meters_for(
    samplers: Sequence[Sampler], observables: Any, slopes: Slopes | None = None
) -> list[Meter]:
    """A meter for each sampler. Those of like models share their table and their functions."""
    order, label, rates = slopes or (0, "", {})
    varied = order, label, tuple(rates), working(tuple(rates.values()))
    made: dict[Any, Meter] = {}
    meters = []
    for sampler in samplers:
        model = sampler.model
        own = tuple(one.name for one in model.own_observables)
        kind = type(model), model.field_shape, model.offsets, model.domain, own
        if kind not in made:
            extras = frozen_observables(model, observables)
            made[kind] = Meter(neighbour_table(model), None, extras, *varied)
        if hasattr(sampler, "require_measurable"):
            sampler.require_measurable(made[kind].extras)
        own_parts: Any = {
            name: getattr(sampler, name, None) for name in ("kept_sites", "residual_gain")
        }
        watch = watch_for(sampler, made[kind].extras)
        meters.append(dataclasses.replace(made[kind], watch=watch, **own_parts))
    return meters

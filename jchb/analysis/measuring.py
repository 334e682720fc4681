"""What is measured after each sweep, and how it is packed into two vectors."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jchb._arrays import complex_dtype, pytree, real_dtype, static, working
from jchb._functions.frozen import Frozen
from jchb.analysis.observables import Observable, frozen_observables
from jchb.analysis.watch import Watch, watch_for
from jchb.models.base import Model
from jchb.models.scalar import Hopping
from jchb.samplers.base import Info, Sampler, Snapshot
from jchb.samplers.schedules import neighbour_table

Shapes = tuple[tuple[str, tuple[int, ...]], ...]


def size_of(shapes: Shapes) -> int:
    return sum(math.prod(shape) for _, shape in shapes)


def columns_of(shapes: Shapes) -> dict[str, np.ndarray]:
    """For each name, its positions in the packed vector, in its own shape."""
    ends = np.cumsum([math.prod(shape) for _, shape in shapes], dtype=int)
    return {
        name: np.arange(end - math.prod(shape), end).reshape(shape)
        for (name, shape), end in zip(shapes, ends, strict=True)
    }


@dataclasses.dataclass(frozen=True)
class Layout:
    """A row is [w, observables, checks], then [∂S, ∂observables] for each order of derivative."""

    observables: Shapes
    checks: Shapes
    counters: Shapes
    derivatives: int = 0

    @property
    def plain_size(self) -> int:
        return 1 + size_of(self.observables) + size_of(self.checks)

    @property
    def size(self) -> int:
        return self.plain_size + self.derivatives * (1 + size_of(self.observables))

    def blocks(self, rows: Any) -> list[Any]:
        """Split the last axis by order of derivative; each block starts with its weight or ∂S."""
        block = 1 + size_of(self.observables)
        starts = [self.plain_size + order * block for order in range(self.derivatives)]
        return [rows[..., : self.plain_size], *(rows[..., at : at + block] for at in starts)]

    def summands(self, rows: Any) -> Any:
        """What is added up: w·[1, O], and its derivatives, given that ∂w = −w·∂S."""
        xp = rows.__array_namespace__()
        plain, *slopes = self.blocks(rows)
        weight = plain[..., :1]
        parts = [weight, weight * plain[..., 1:]]
        if slopes:
            values = plain[..., 1 : slopes[0].shape[-1]]
            action, first = slopes[0][..., :1], slopes[0][..., 1:]
            parts += [-weight * action, weight * (first - action * values)]
        if len(slopes) > 1:
            bend, second = action**2 - slopes[1][..., :1], slopes[1][..., 1:]
            parts += [weight * bend, weight * (second - 2 * action * first + bend * values)]
        return xp.concat(parts, axis=-1)

    def centred(self, sums: Any, origin: Any) -> Any:
        """The summands, or their sums, that O − origin would give. `origin` is a plain row."""
        parts = [
            b - b[..., :1] * origin[: b.shape[-1]].reshape(*[1] * (b.ndim - 1), -1)
            for b in self.blocks(sums)
        ]
        return sums.__array_namespace__().concat(parts, axis=-1)

    def origin(self, terms: Any) -> Any:
        """A typical row, from the summands of one sweep of all chains; 0 for the weight."""
        xp = terms.__array_namespace__()
        typical = xp.mean(terms[:, : self.plain_size] / terms[:, :1], axis=0)
        return xp.where(xp.isfinite(typical) & (xp.arange(self.plain_size) > 0), typical, 0)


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
    wrt: str = static(default="")

    def values(self, model: Any, seen: Snapshot) -> dict[str, Array]:
        model = working(model)
        extras = {name: function([seen.field]) for name, function in self.extras}
        if seen.means is not None:
            return model.combined(seen.means) | extras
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
        if seen.means is not None and isinstance(model, Hopping):
            return model.combined_action(seen.means)
        return model.action(seen.field, self.table)

    def row(self, model: Model, seen: Snapshot, info: Info) -> tuple[Array, Array]:
        """The complex row and the real counters of one sweep."""
        model = working(model)
        info = self._watched(model, seen, info)
        named = {"": info.weight} | self.values(model, seen)
        parts = [_packed(named, complex_dtype()), _packed(info.checks, complex_dtype())]

        def moved(shift: Array) -> Array:
            other = model.with_couplings(**{self.wrt: model.coupling(self.wrt) + shift})
            named = {"": self.action(other, seen)} | self.values(other, seen)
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


def checked_sampler(sampler: Sampler) -> Sampler:
    if not all(hasattr(sampler, name) for name in ("model", "init", "step", "settings")):
        raise TypeError(
            f"expected a sampler, such as jchb.heat_bath(model), not {type(sampler).__name__}"
        )
    return working(sampler)


def meter_for(
    sampler: Sampler,
    observables: Mapping[str, Observable] | None,
    derivatives: int = 0,
    wrt: str = "",
) -> Meter:
    extras = frozen_observables(sampler.model, observables)
    return Meter(
        neighbour_table(sampler.model), watch_for(sampler, extras), extras, derivatives, wrt
    )

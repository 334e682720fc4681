"""What is measured after each sweep, and how it is packed into two vectors."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jchb._arrays import complex_dtype, on_host, pytree, real_dtype, static
from jchb._holomorphy import cauchy_riemann, spoilers
from jchb.models.base import Model
from jchb.models.scalar import Hopping
from jchb.samplers.base import Info, Sampler, Snapshot
from jchb.samplers.schedules import neighbour_table

Observable = Callable[[Array], Any]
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


def _packed(values: Mapping[str, Any], dtype: np.dtype) -> Array:
    return jnp.concatenate(
        [jnp.zeros(0, dtype), *(jnp.ravel(v).astype(dtype) for v in values.values())]
    )


def _shapes(values: Mapping[str, Any]) -> Shapes:
    return tuple((name, jnp.shape(value)) for name, value in values.items())


@pytree
class Meter:
    table: Array
    extras: tuple[tuple[str, Observable], ...] = static(default=())
    # Values of the extras on a fixed field. A function that reads a global variable stays the same
    # object when that variable changes; this keeps `jit` from reusing the old compilation.
    fingerprint: tuple[str, ...] = static(default=())
    derivatives: int = static(default=0)
    wrt: str = static(default="")

    def values(self, model: Model, seen: Snapshot) -> dict[str, Array]:
        extras = {name: jnp.asarray(function(seen.field)) for name, function in self.extras}
        if seen.means is None:
            return model.observables(seen.field, self.table) | extras
        return model.combined(seen.means) | extras

    def action(self, model: Model, seen: Snapshot) -> Array:
        if seen.means is not None and isinstance(model, Hopping):
            return model.combined_action(seen.means)
        return model.action(seen.field, self.table)

    def row(self, model: Model, seen: Snapshot, info: Info) -> tuple[Array, Array]:
        """The complex row and the real counters of one sweep."""
        named = {"": info.weight} | self.values(model, seen)
        parts = [
            _packed(named, complex_dtype()),
            _packed(dict(sorted(info.checks.items())), complex_dtype()),
        ]

        def moved(shift: Array) -> Array:
            other = model.with_couplings(**{self.wrt: model.coupling(self.wrt) + shift})
            named = {"": self.action(other, seen)} | self.values(other, seen)
            return _packed(named, complex_dtype())

        for _ in range(self.derivatives):
            moved = _slope(moved)  # type: ignore[assignment]
            parts.append(moved(jnp.zeros(())))
        return jnp.concatenate(parts), _packed(dict(sorted(info.counters.items())), real_dtype())

    def layout(self, sampler: Sampler) -> Layout:
        found: list[Shapes] = []

        def trial(sampler: Sampler, meter: Meter, key: Array) -> None:
            state, info = sampler.step(key, sampler.init(key))
            values = meter.values(sampler.model, Snapshot(state.field))
            named = values, dict(sorted(info.checks.items())), dict(sorted(info.counters.items()))
            found.extend(map(_shapes, named))

        jax.eval_shape(trial, sampler, self, jax.random.key(0))
        return Layout(found[0], found[1], found[2], self.derivatives)


def _slope(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    return lambda shift: jax.jvp(function, (shift,), (jnp.ones_like(shift),))[1]


def probe_field(model: Model, turn: float = 1.0) -> np.ndarray:
    """A fixed, irregular complex field. Stored fingerprints depend on this formula."""
    index = turn * np.arange(1.0, 1 + model.volume * model.width).reshape(model.field_shape)
    return np.asarray(0.8 * np.sin(index * np.sqrt(index)) + 0.2j * np.cos(2.3 * index))


def fingerprint(function: Observable, model: Model) -> complex:
    """One number that changes if the function does."""
    with on_host():
        values = np.ravel(jax.jit(lambda field: jnp.asarray(function(field)))(probe_field(model)))
    return complex(np.nan_to_num(values @ np.cos(np.arange(len(values)))))


def not_holomorphic(function: Observable, model: Model) -> str | None:
    """What makes an observable depend on more than the complex weight, if anything does."""
    with on_host():
        point, direction = jnp.asarray(probe_field(model)), jnp.asarray(probe_field(model, 0.7))
        if jax.jit(lambda *at: cauchy_riemann(function, *at))(point, direction):
            return None
        return spoilers(function, point)


def checked_sampler(sampler: Sampler) -> Sampler:
    if not all(hasattr(sampler, name) for name in ("model", "init", "step", "settings")):
        raise TypeError(
            f"expected a sampler, such as jchb.heat_bath(model), not {type(sampler).__name__}"
        )
    return sampler


def default_names(model: Model) -> list[str]:
    names: list[str] = []
    field = jax.ShapeDtypeStruct(model.field_shape, complex_dtype())
    jax.eval_shape(lambda model, field: names.extend(model.observables(field)), model, field)
    return names


def meter_for(
    model: Model, observables: Mapping[str, Observable] | None, derivatives: int = 0, wrt: str = ""
) -> Meter:
    extras = {} if observables is None else observables
    if not isinstance(extras, Mapping) or not all(
        isinstance(name, str) and name and callable(function) for name, function in extras.items()
    ):
        raise TypeError('observables must map names to functions of the field: {"m": jnp.mean}')
    taken = set(extras) & set(default_names(model)) if extras else set()
    if taken:
        raise ValueError(f"{min(taken)!r} is already a default observable: choose another name")
    table = neighbour_table(model)
    prints = tuple(repr(fingerprint(function, model)) for function in extras.values())
    return Meter(table, tuple(extras.items()), prints, derivatives, wrt)

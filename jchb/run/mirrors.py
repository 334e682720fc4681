"""The symmetries that take one well of an action to another, and the observables that they keep.

Simple maps are tried. One counts only if it leaves the action of an irregular field as it is, to
rounding. A symmetry that is missed here costs a needless doubt, and never a wrong "ok".
"""

import dataclasses
import itertools
from collections.abc import Callable, Iterator, Mapping
from fractions import Fraction
from typing import Any

import numpy as np
from jax import Array

from jchb._arrays import on_host, rounding, standard
from jchb._functions.host import interpreted
from jchb.analysis import phases
from jchb.analysis.record import Record
from jchb.models.base import Model
from jchb.models.landscape import field_at
from jchb.models.reading import concrete, probe_field
from jchb.run.observables import Named

Map = Callable[[np.ndarray], np.ndarray]  # of values whose last axis is the components
_TURNS = sorted({2 * np.pi * float(Fraction(k, n)) for n in range(1, 9) for k in range(n)})
_NEAR = 0.1  # of the distance between the nearest two wells; their places are not known exactly


def _matrices(width: int) -> Iterator[np.ndarray]:
    """Changes of sign, and the rotations and reflections of each plane of the first components."""
    one = np.eye(width)
    yield from (one, -one)
    yield from (one - 2 * np.outer(axis, axis) for axis in one[: 8 * (width > 1)])
    planes = itertools.combinations(range(min(width, 4)), 2)
    for plane, turn, sign in itertools.product(planes, _TURNS, (1, -1)):
        matrix, cos, sin = one.copy(), np.cos(turn), np.sin(turn)
        matrix[np.ix_(plane, plane)] = [[cos, -sign * sin], [sin, sign * cos]]
        yield matrix


def _site_maps(model: Model, points: np.ndarray) -> Iterator[Map]:
    if model.domain.periodic:
        axes = [np.ones(model.width), *np.eye(model.width)[: 4 * (model.width > 1)]]
        shifts = [turn * axis for turn in _TURNS for axis in axes]
        matrices = [m.round() for m in _matrices(model.width) if np.allclose(m, m.round())]
        pairs = list(itertools.product(matrices, shifts))
    else:
        pairs = [(matrix, np.zeros(model.width)) for matrix in _matrices(model.width)]
        sums = [np.round(a[0] + b[0], 1) for a, b in itertools.combinations(points, 2)]
        pairs += [(-np.eye(model.width), shift) for shift in sums if shift.any()]
    for matrix, shift in pairs:
        yield lambda x, matrix=matrix, shift=shift: x @ matrix + shift  # type: ignore[misc]


def _candidates(model: Model, points: np.ndarray) -> Iterator[tuple[Map, list[tuple[int, int]]]]:
    """Maps of a whole field, each with the pairs of wells of which it takes one to the other."""

    def distances(images: np.ndarray) -> np.ndarray:
        gaps = images[:, None] - points[None]
        gaps = np.angle(np.exp(1j * gaps)) if model.domain.periodic else gaps
        return np.linalg.norm(gaps, axis=(2, 3))

    others = ~np.eye(len(points), dtype=bool)
    near = _NEAR * distances(points)[others].min()

    def pairs(images: np.ndarray) -> list[tuple[int, int]]:
        return [(i, j) for i, j in np.argwhere((distances(images) < near) & others).tolist()]

    for site_map in _site_maps(model, points):
        if moved := pairs(site_map(points)):
            yield lambda x, f=site_map: f(x.reshape(-1, model.width)).reshape(x.shape), moved  # type: ignore[misc]
    if moved := pairs(points[:, ::-1]):  # a step along an axis swaps the sublattices
        yield lambda x: np.roll(x, 1, axis=0), moved


@interpreted
def _field_at(model: Model, point: Array) -> Array:
    return field_at(model, point)


@standard()
def _measure(model: Model, field: Array, *, extras: Named) -> tuple[Array, dict[str, Array]]:
    field = model.turned(field)
    return model.action(field), dict(model.observables(field)) | {n: f([field]) for n, f in extras}


_measured = interpreted(_measure, static_argnames="extras")


def _kept_by(
    model: Model, extras: Named, field: np.ndarray, precision: float
) -> Callable[..., Any]:
    """For a map: the observables that it leaves alone, or None if it changes the action."""
    action, values = _measured(model, field, extras=extras)

    def kept(image: np.ndarray) -> set[str] | None:
        other_action, others = _measured(model, image, extras=extras)
        change = other_action - action
        change = np.hypot(change.real, np.angle(np.exp(1j * change.imag)))
        if not change <= precision * (abs(action) + model.volume):
            return None
        return {
            name
            for name, value in values.items()
            if np.all(
                abs(others[name] + 0j - value) <= precision * np.max(abs(value + 0j), initial=0)
            )
        }

    return kept


def with_mirrors(record: Record, model: Model, extras: Named, rates: Mapping[str, Any]) -> Record:
    """Only a run that has not passed between all its wells needs them.

    `rates` are those of the couplings in which derivatives were taken. For a derivative, a symmetry
    must hold at nearby couplings too.
    """
    if not phases.needs_symmetries(record):
        return record
    wells, precision = record.setup["wells"], max(100 * rounding(), 1e-11)
    points, mirrors = np.array(wells["points"]), []
    with on_host(), np.errstate(all="ignore"):
        model = concrete(model)
        moved = {name: model.coupling(name) + 0.01 * rate for name, rate in rates.items()}
        field = _field_at(model, points[0]) + 0.4 * probe_field(model)
        here = _kept_by(model, extras, field, precision)
        nearby = (
            _kept_by(model.with_couplings(**moved), extras, field, precision) if rates else None
        )
        for mapping, pairs in _candidates(model, points):
            if (kept := here(mapping(field))) is not None:
                slopes = (nearby and nearby(mapping(field))) or set()
                mirrors.append(
                    {"pairs": pairs, "keeps": sorted(kept), "keeps_slopes": sorted(slopes)}
                )
    return dataclasses.replace(record, setup=record.setup | {"wells": wells | {"mirrors": mirrors}})

"""The symmetries that take one well of an action to another, and the observables that they keep.

Simple maps are tried. One counts only if it leaves the action of an irregular field as it is, to
rounding. A symmetry that is missed here costs a needless doubt, and never a wrong "ok".
"""

import dataclasses
import functools
import itertools
import operator
from collections.abc import Iterator, Mapping, Sequence

import jax
import numpy as np
from jax import Array

from jchb._arrays import on_host, rounding, standard
from jchb._functions.host import interpreted
from jchb._types import Number
from jchb.actions.landscape import field_at
from jchb.actions.model import turned
from jchb.actions.sites import SiteModel
from jchb.actions.trials import concrete, probe_field, variants
from jchb.analysis import phases
from jchb.analysis.record import Record
from jchb.samplers.base import Named
from jchb.spaces.base import SiteMap, Space

_NEAR = 0.1  # of the distance between the nearest two wells; their places are not known exactly
_JOINT = 12  # of each block's maps, so many are also tried together with those of the others
_MOST_JOINT = 2000
_AT_ONCE = 2**15  # variables, in the fields that are measured together
_NUDGE = 0.01  # of a coupling, to see whether a symmetry holds for a derivative too


def _blockwise(space: Space, maps: Sequence[SiteMap], x: np.ndarray) -> np.ndarray:
    """A map for each block, on coordinates of any shape."""
    rows = x.reshape(-1, space.width)
    moved = [one(block.of(rows)) for one, block in zip(maps, space.blocks, strict=True)]
    return np.concatenate(moved, axis=-1).reshape(x.shape)


def _site_maps(space: Space, points: np.ndarray) -> Iterator[SiteMap]:
    """Those of each block by itself, and the simplest of all blocks together."""
    each = [list(block.variable.mirrors(block.of(points[:, 0]))) for block in space.blocks]
    for number, own in enumerate(each):
        for one in own:
            maps = [one if other == number else np.asarray for other in range(len(each))]
            yield functools.partial(_blockwise, space, maps)
    if len(each) > 1:
        joint = itertools.product(*(own[:_JOINT] for own in each))
        for together in itertools.islice(joint, _MOST_JOINT):
            yield functools.partial(_blockwise, space, together)


def _candidates(space: Space, points: np.ndarray) -> Iterator[tuple[SiteMap, list[list[int]]]]:
    """Maps of a whole field, each with the pairs of wells of which it takes one to the other."""
    wells = space.embedded(points)

    def distances(images: np.ndarray) -> np.ndarray:
        return np.linalg.norm(space.embedded(images)[:, None] - wells[None], axis=(2, 3))

    others = ~np.eye(len(points), dtype=bool)
    near = _NEAR * distances(points)[others].min()

    def pairs(images: np.ndarray) -> list[list[int]]:
        return np.argwhere((distances(images) < near) & others).tolist()

    for site_map in _site_maps(space, points):
        if moved := pairs(site_map(points)):
            yield site_map, moved
    if moved := pairs(points[:, ::-1]):  # a step along an axis swaps the sublattices
        yield functools.partial(np.roll, shift=1, axis=0), moved


@interpreted
def _field_at(model: SiteModel, point: Array) -> Array:
    return field_at(model, point)


@functools.partial(interpreted, static_argnames="extras")
@standard()
def _measured(model: SiteModel, fields: Array, *, extras: Named) -> tuple[Array, dict[str, Array]]:
    def measure(field: Array) -> tuple[Array, dict[str, Array]]:
        field = turned(model, field)
        values = dict(model.packed_observables(field)) | {n: f([field]) for n, f in extras}
        return model.packed_action(field), values

    return jax.vmap(measure)(fields)


def _kept_by(
    model: SiteModel, extras: Named, fields: np.ndarray, maps: Sequence[SiteMap], precision: float
) -> Iterator[set[str] | None]:
    """For each map: the observables that it leaves alone, or None if it changes the action."""
    everything: list[SiteMap] = [np.asarray, *maps]
    size = min(max(_AT_ONCE // fields.size, 1), len(everything))

    def measurements() -> Iterator[tuple[Array, dict[str, Array]]]:
        """In batches of one size, which share a trace."""
        for first in range(0, len(everything), size):
            batch = (everything[first : first + size] + everything[:1] * size)[:size]
            images = np.stack([mapping(field) for mapping in batch for field in fields])
            found = _measured(model, images, extras=extras)
            for rows in np.split(np.arange(len(images)), size):
                yield jax.tree.map(operator.itemgetter(rows), found)

    def same(value: Array, other: Array) -> bool:
        return bool(
            np.all(abs(other + 0j - value) <= precision * np.max(abs(value + 0j), initial=0))
        )

    measured = measurements()
    actions, values = next(measured)
    for other_actions, others in itertools.islice(measured, len(maps)):
        change = np.where(other_actions == actions, 0, other_actions - actions)  # both may be ∞
        change = np.hypot(change.real, np.angle(np.exp(1j * change.imag)))
        if np.all(np.isfinite(change) & (change <= precision * (abs(actions) + model.volume))):
            yield {name for name, value in values.items() if same(value, others[name])}
        else:
            yield None


def with_mirrors(
    record: Record,
    model: SiteModel,
    extras: Named,
    rates: Mapping[str, Number],
    of_action: Sequence[str] = (),
) -> Record:
    """Only a run that has not passed between all its wells needs them.

    `rates` are those of the couplings in which derivatives were taken. For a derivative, a symmetry
    must hold at nearby couplings too. It then keeps the observables `of_action`, the slopes of S.
    """
    wells = record.setup.wells
    if wells is None or not phases.needs_symmetries(record):
        return record
    precision = max(100 * rounding(), 1e-11)
    points = np.array(wells.points)
    mirrors = []
    with on_host(), np.errstate(all="ignore"):
        model = concrete(model)
        irregular = np.asarray(_field_at(model, points[0])) + 0.4 * probe_field(model)
        fields = np.stack(variants(model.space, irregular))
        candidates = list(_candidates(model.space, points))
        maps = [mapping for mapping, _ in candidates]
        here = zip(candidates, _kept_by(model, extras, fields, maps, precision), strict=True)
        moved = {name: model.coupling(name) + _NUDGE * rate for name, rate in rates.items()}
        for (mapping, pairs), kept in here:
            if kept is not None:
                slopes = None
                if rates:
                    nearby = model.with_couplings(**moved)
                    (slopes,) = _kept_by(nearby, extras, fields, [mapping], precision)
                kept |= set(() if slopes is None else of_action)
                mirrors.append(
                    {"pairs": pairs, "keeps": sorted(kept), "keeps_slopes": sorted(slopes or ())}
                )
    wells = dataclasses.replace(wells, mirrors=mirrors)
    return record.with_setup(dataclasses.replace(record.setup, wells=wells))

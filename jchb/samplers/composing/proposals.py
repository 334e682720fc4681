"""A user's proposal for `jchb.move`, and the trials that it must pass."""

import dataclasses
import functools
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
    is_traced,
    real_dtype,
    standard,
    without_mesh,
)
from jchb._functions.digest import digest
from jchb._functions.frozen import trace
from jchb._random import threefry, uniform
from jchb._text import brief
from jchb._types import Field, Shape
from jchb.actions.groups.probing import random_elements
from jchb.actions.model import Model, straightened, turned
from jchb.actions.trials import concrete, probe_field, variants
from jchb.samplers.composing.checks import FLUX, MOVED, OUTSIDE

Propose = Callable[[Array, Any], Any]  # of a key and a field

_WHAT = "the proposal"
_TRIAL_NUMBERS = 2**22  # in all the fields that a trial proposes
_MOST_DRAWS = 256
_FEWEST_DRAWS = 32
_SAME = 1e-3  # two proposed fields that are this near, in every variable, are one
_OFTEN = 12  # so many equal proposals show an outcome with a probability of its own
_UNEQUAL = 4.5  # errors between the counts of a move and of its reverse


def _as_seen(model: Model, position: Array) -> Field:
    """The field at a position. Numbers that can only be real have a real type."""
    if model.turn is not None:
        return model.space.value(turned(model, position + 0j))
    return model.space.value(position)


def _proposed(function: Propose, model: Model, key: Array, position: Array) -> tuple[Array, Array]:
    """The new position, and whether it is in the space. If not, the old one stands in."""

    def fitting(given: Any, what: str, value_shape: Shape) -> Array:
        wanted = model.shape + value_shape
        if getattr(given, "shape", None) != wanted:
            found = getattr(given, "shape", brief(given))
            raise ValueError(f"{what} must have the field's shape, {wanted}, and is {found}")
        return as_complex(given)

    field = model.space.checked(function(key, _as_seen(model, position)), _WHAT, fitting)
    new = straightened(model, as_complex(model.space.coordinates(field)))
    slack = by_precision(1e-9, 1e-4) * (1 + abs(new).max())
    inside = jnp.all(jnp.isfinite(new) & (model.space.distance(new) <= slack))
    if size := model.space.group_size:
        inside &= jnp.all(abs(jnp.linalg.det(new.reshape(-1, size, size)) - 1) <= slack)
        return jnp.where(inside, new, position), inside
    return jnp.where(inside, model.space.wrapped(new.real), position), inside


@dataclasses.dataclass(frozen=True)
class Proposal:
    """Two are equal if they compute the same, so they can be static arguments of `jit`."""

    function: Propose = dataclasses.field(compare=False)
    digest: bytes
    fingerprint: tuple[float, ...]  # by which a checkpoint knows it

    def __call__(self, model: Model, key: Array, position: Array) -> tuple[Array, Array]:
        return _proposed(self.function, model, key, position)


def judged(
    words: Array, changes: Array, inside: Array, old: Array
) -> tuple[Array, dict[str, Array]]:
    """Metropolis's test, given the changes of the action's terms; and the counters of a move."""
    rise = jnp.sum(changes.real)
    accepted = inside & (jnp.log(uniform(threefry(words, 1, 0)[0])) < -rise)
    flux = jnp.where(accepted, jnp.tanh(rise), 0)
    return accepted, {
        MOVED: accepted,
        OUTSIDE: ~inside & jnp.isfinite(old).all(),
        FLUX: jnp.stack([flux, flux**2]),
    }


def _trial_position(model: Model) -> np.ndarray:
    if size := model.space.group_size:
        count = model.volume * model.space.width // size**2
        elements = random_elements(np.random.default_rng(0), size, count)
        return elements.reshape(model.packed_shape).astype(complex_dtype())
    return variants(model.space, probe_field(model).real)[0].astype(real_dtype())


def _equal_to(model: Model, positions: np.ndarray, one: np.ndarray) -> np.ndarray:
    space = model.space
    each, own = (space.embedded(x.reshape(-1, model.volume, space.width)) for x in (positions, one))
    return np.all(np.abs(each - own) <= _SAME, axis=(1, 2))


def _require_reversible(
    model: Model, draws: Callable[[np.ndarray], np.ndarray], start: np.ndarray
) -> None:
    """If an outcome comes often, as of a flip or a winding, the way back must come as often.

    A proposal with a density has no such outcome. The run's own check judges that.
    """
    ahead = draws(start)
    others = ahead[~_equal_to(model, ahead, start)][:_OFTEN]
    if not len(others):
        return
    counts = [int(_equal_to(model, ahead, one).sum()) for one in others]
    there = max(counts)
    if there < _OFTEN:
        return
    back = int(_equal_to(model, draws(others[np.argmax(counts)]), start).sum())
    if abs(there - back) > _UNEQUAL * np.sqrt(there + back):
        raise ValueError(
            f"the proposal is not symmetric: in {len(ahead)} trials it made one move {there} "
            f"times, and the reverse {back} times. Metropolis would then sample another weight. "
            "Draw the direction at random, as with jax.random.rademacher(key, ())"
        )


@standard()
def checked_proposal(function: Propose, model: Model) -> Proposal:
    if not callable(function):
        raise TypeError(f"propose must be a function of (key, field), not {brief(function)}")
    model = concrete(model)
    with jax.core.eval_context(), without_mesh():
        start = _trial_position(model)
        count = int(np.clip(_TRIAL_NUMBERS // start.size, _FEWEST_DRAWS, _MOST_DRAWS))
        keys = jax.random.split(jax.random.key(0, impl="threefry2x32"), count)
        call = functools.partial(_proposed, function, model)
        jaxpr = trace(call, _WHAT, keys[0], start)
        if is_traced(jaxpr.consts):
            raise TypeError(f"{_WHAT} uses a traced value from outside: give it plain numbers")
        many = jax.jit(jax.vmap(call, (0, None)))

        def draws(position: np.ndarray) -> np.ndarray:
            found, inside = jax.device_get(many(keys, position))
            if not inside.all():
                raise ValueError(
                    f"the proposal leaves the space {brief(model.domain)}: in {np.sum(~inside)} of "
                    f"{count} trials it gave a field that is not finite, has a value that the "
                    "space lacks, or is off the real manifold"
                )
            return found

        _require_reversible(model, draws, start)
        points = model.space.embedded(draws(start).reshape(count, model.volume, -1))
    points = points.real.reshape(count, -1).astype(float)
    uneven = 2 + np.cos(np.arange(points.shape[1]))
    moments = (np.mean(uneven * (2 + np.tanh(points)) ** n) for n in (1, 2))
    return Proposal(function, digest(jaxpr), tuple(float(f"{one:.6g}") for one in moments))

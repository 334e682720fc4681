"""Chains that begin from fields of the user's."""

import contextlib
import hashlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jchb._arrays import complex_dtype, is_traced
from jchb._types import Field, Shape
from jchb.actions.model import Model, straightened, turned
from jchb.analysis.effort import Effort, Start
from jchb.analysis.record import Record
from jchb.analysis.setup import GivenStart
from jchb.samplers.base import FullSampler, HasField

_DIGITS = 12  # of a digest
_ROUGHLY = 1e-3  # a determinant this near 1 is mended, as after a file with few digits


def chains_of(start: Start, model: Model) -> int | None:
    """The number of fields, if there is one for each chain."""
    counts: list[int] = []

    def noted(given: Any, _what: str, value_shape: Shape) -> np.ndarray:
        if (shape := np.shape(given)) and shape[0] and shape[1:] == model.shape + value_shape:
            counts.append(shape[0])
        return np.full(1, np.nan)

    with contextlib.suppress(ValueError, TypeError):  # `checked_fields` says what is wrong
        model.space.checked(start, "start", noted)
    return counts[0] if counts else None


def _for_each_chain(given: object, what: str, one: Shape, chains: int) -> np.ndarray:
    try:
        array = np.asarray(given)
    except ValueError:
        raise ValueError(f"the fields of {what} differ in shape") from None
    if array.dtype.kind not in "biufc":
        raise TypeError(
            f"{what} must be 'mixed', 'hot', 'cold' or an array such as result.fields, not "
            f"{type(given).__name__}"
        )
    each = (chains, *one)
    if array.shape not in (one, each):
        cure = f": pass chains={len(array)}" if array.ndim and array.shape[1:] == one else ""
        raise ValueError(
            f"{what} has shape {array.shape}, and needs {one} for one field, or {each} for one a "
            f"chain{cure}"
        )
    with np.errstate(over="ignore"):
        array = array.astype(complex_dtype())
    if len(bad := np.argwhere(~np.isfinite(array))):
        raise ValueError(
            f"{what} must be finite, and is {array[tuple(bad[0])]} at {bad[0].tolist()}"
        )
    return np.broadcast_to(array, each)


def _require_group_elements(matrices: np.ndarray) -> None:
    """All zeros pass: they stand for a chain that has run away, in a run that is resumed."""
    determinants = np.linalg.det(matrices)
    slack = _ROUGHLY * np.linalg.norm(matrices, axis=-1).prod(axis=-1)
    if (wrong := (abs(determinants - 1) > slack) & matrices.any(axis=(1, 2))).any():
        raise ValueError(
            "start must hold group elements, and one of its matrices has the determinant "
            f"{determinants[wrong][0]:.3g}. jchb.spaces.haar draws some"
        )


def checked_fields(effort: Effort, model: Model) -> np.ndarray:
    """A packed field for each chain."""
    if is_traced(effort.fields):
        raise TypeError("start must be a concrete array: this runs on the host, outside jit")

    def checked(given: object, what: str, value_shape: Shape) -> np.ndarray:
        return _for_each_chain(given, what, model.shape + value_shape, effort.chains)

    fields = model.space.checked(effort.fields, "start", checked)
    found = np.asarray(model.space.coordinates(fields), complex_dtype())
    if size := model.space.group_size:
        _require_group_elements(found.reshape(-1, size, size))
    return found


def own_start(stored: Record) -> Field:
    """What resumes a run that began from fields, in place of those: its own last ones."""
    return stored.setup.model.space.value(np.nan_to_num(stored.fields))


def described(effort: Effort, stored: Record | None = None) -> str | GivenStart:
    """For the verdict, and to know the run again. The effort's fields are packed."""
    if (fields := effort.fields) is None:
        return effort.start
    if stored and stored.effort.start == "given":
        own = stored.setup.model.space.coordinates(own_start(stored))
        if np.array_equal(fields, own):
            return stored.setup.start
    digests = [hashlib.sha256(np.asarray(field + 0).tobytes()).digest() for field in fields]
    return GivenStart(hashlib.sha256(b"".join(digests)).hexdigest()[:_DIGITS], len(set(digests)))


def state_at(sampler: FullSampler, key: Array, field: Array) -> HasField:
    """At a packed field. A sampler that stays on the real axis takes the real part."""
    model = sampler.model
    if model.space.group_size:  # there the sampler finds the real part itself
        return sampler.init_at(key, model.space.value(field))
    straight = straightened(model, field)
    height = jnp.zeros_like(straight.imag) if sampler.traits.on_real_axis else straight.imag
    field = turned(model, jax.lax.complex(model.space.wrapped(straight.real), height))
    return sampler.init_at(key, model.space.value(field))

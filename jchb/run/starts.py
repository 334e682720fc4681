"""Chains that begin from fields of the user's."""

import contextlib
import hashlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jchb._arrays import complex_dtype, is_traced, without_keys
from jchb.analysis.effort import Effort
from jchb.analysis.record import Record
from jchb.models.base import Model
from jchb.samplers.base import with_field


def chains_of(start: Any, model: Model) -> int | None:
    """The number of fields, if there is one for each chain."""
    with contextlib.suppress(ValueError, TypeError):  # `checked_fields` says what is wrong
        if (shape := np.shape(start)) and shape[0] and shape[1:] == model.field_shape:
            return shape[0]
    return None


def checked_fields(effort: Effort, model: Model) -> np.ndarray:
    """A complex field for each chain."""
    if is_traced(effort.fields):
        raise TypeError("start must be a concrete array: this runs on the host, outside jit")
    try:
        given = np.asarray(effort.fields)
    except ValueError:
        raise ValueError("the fields of start differ in shape") from None
    if given.dtype.kind not in "iufc":
        kind = type(effort.fields).__name__
        raise TypeError(
            f"start must be 'mixed', 'hot', 'cold' or an array such as result.fields, not {kind}"
        )
    one, each = model.field_shape, (effort.chains, *model.field_shape)
    if given.shape not in (one, each):
        others = given.ndim and given.shape[1:] == one
        raise ValueError(
            f"start has shape {given.shape}, and needs {one} for one field, or {each} for one a "
            "chain" + (f": pass chains={len(given)}" if others else "")
        )
    with np.errstate(over="ignore"):
        given = given.astype(complex_dtype())
    if len(bad := np.argwhere(~np.isfinite(given))):
        raise ValueError(
            f"start must be finite, and is {given[tuple(bad[0])]} at {bad[0].tolist()}"
        )
    return np.broadcast_to(given, each)


def own_start(stored: Record) -> np.ndarray:
    """What resumes a run that began from fields, in place of those: its own last ones."""
    return np.nan_to_num(stored.fields)


def described(effort: Effort, stored: Record | None = None) -> Any:
    """For the verdict, and to know the run again."""
    if (fields := effort.fields) is None:
        return effort.start
    if stored and stored.effort.start == "given" and np.array_equal(fields, own_start(stored)):
        return stored.setup["start"]
    digests = [hashlib.sha256(np.asarray(field + 0).tobytes()).digest() for field in fields]
    return {
        "digest": hashlib.sha256(b"".join(digests)).hexdigest()[:12],
        "distinct": len(set(digests)),
    }


def require_startable(sampler: Any) -> None:
    """What a state has computed from its field would be stale beside another one."""
    if hasattr(sampler, "init_at"):
        return

    def others(start: str) -> list[Any]:
        state = sampler.init(jax.random.key(0), start=start)
        return jax.tree.leaves(without_keys(with_field(state, None)))

    if others("cold") and not all(map(np.array_equal, others("hot"), others("cold"))):
        raise TypeError(
            "this sampler's state holds more that depends on its field. To start from a field, "
            "give it a method init_at(key, field) that returns the whole state"
        )


def state_at(sampler: Any, key: Array, field: Array) -> Any:
    """A sampler that stays on the real axis takes the real part."""
    model, cold = sampler.model, sampler.init(key, start="cold")
    straight = model.straightened(field)
    height = straight.imag * (not getattr(sampler, "real_fields", False))
    field = model.turned(jax.lax.complex(model.domain.wrapped(straight.real), height))
    if hasattr(sampler, "init_at"):
        return sampler.init_at(key, field)
    real = not jnp.iscomplexobj(jax.eval_shape(sampler.step, key, cold)[0].field)
    return with_field(cold, field.real if real else field)

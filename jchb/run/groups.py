"""The default observables, where a chain samples only some sites and the others are drawn."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jchb._arrays import materialised, real_dtype, take
from jchb.models.base import Model
from jchb.samplers.checks import DRAWN


def by_groups(model: Model, field: Array, table: Array, kept: Array) -> dict[str, Array]:
    """Residuals of drawn sites vanish whatever the chain does, so they are kept apart, as DRAWN."""
    pooling: Any = model.pooling
    if pooling is None:
        terms = model.at_sites(Model.ordered_observables, field, table)
    else:
        letters = materialised(model.domain.letters(flat := model.flattened(field)))
        pool = pooling.pool([[take(one, row) for one in letters] for row in table])
        terms = pooling.for_sites(Model.ordered_observables, None, flat, materialised(pool))
    masks = jnp.stack([kept, ~kept, jnp.ones_like(kept)]).astype(real_dtype())
    shares = masks / masks.sum(axis=1, keepdims=True)
    rows = jnp.stack(materialised(list(terms.values())))
    means = jax.lax.complex(*(shares @ part.T for part in (rows.real, rows.imag)))
    sampled, drawn, whole = (dict(zip(terms, row, strict=True)) for row in means)
    sampled, drawn = model.combined(sampled), model.combined(drawn)
    found = model.measured(field, whole) | {name: sampled[name] for name in model.residuals}
    return found | {DRAWN: jnp.stack([drawn[name] for name in model.residuals])}

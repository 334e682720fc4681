"""`jchb.field_model`: a model whose action is any function of the whole field."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jchb._arrays import as_complex, complex_dtype, in_batches, pytree, standard
from jchb.lattice import Offset
from jchb.models.base import Neighbours
from jchb.models.defining import define
from jchb.models.expanded import residuals_of
from jchb.models.landscape import field_at
from jchb.models.singular import SingularModel

Function = Callable[[Array, Any], Array]


@pytree
class FieldModel(SingularModel):
    """One term, which reads the whole field. That is every site's one neighbour."""

    local = False

    @property
    def uniform(self) -> bool:
        return False

    def placed(self, place: Any) -> Self:
        return dataclasses.replace(self, place=place)

    def alternating(self, site: Array, other: Array) -> list[Array]:
        field = field_at(self, jnp.stack([site, other]))
        return [field.reshape(self.volume, *self.components)]

    def _arguments(self, role: Offset, site: Array, neighbours: Neighbours) -> list[Array]:
        flat = as_complex(neighbours[0])
        # A choice, and not `.at[place].set`: a GPU scatters complex128 one element at a time.
        places = jax.lax.broadcasted_iota(jnp.uint32, flat.shape, 0)
        here = places == jnp.asarray(0 if self.place is None else self.place, jnp.uint32)
        flat = jnp.where(here, jnp.broadcast_to(as_complex(site), flat.shape), flat)
        return self.function.arguments([flat.reshape(self.field_shape)], self.couplings)

    def density(self, site: Array, neighbours: Neighbours) -> Array:
        return self.site_action(site, neighbours) / self.volume

    def along(self, function: Callable[[Array], Array], x: Any) -> Array:
        size = (self.volume * self.width) ** 2  # of a matrix, as for a determinant
        return in_batches(function, jnp.ravel(jnp.asarray(x)), size).reshape(jnp.shape(x))

    def at_sites(
        self, function: Callable[..., Any], field: Array, table: Any, most: int = 4
    ) -> Any:
        """At a few sites only: each costs as much as the whole field."""
        flat = self.flattened(field)
        places = np.linspace(0, self.volume - 1, min(most, self.volume)).astype(np.uint32)
        return self.for_sites(lambda here, site: function(here, site, [flat]), places, flat[places])

    def at_terms(self, function: Callable[..., Any], field: Array, table: Array) -> Any:
        return self.at_sites(function, field, table, 1)

    def _position(self, field: Array) -> Array:
        return self.flattened(field).astype(complex_dtype())

    def _of_flat(self, method: Callable[..., Array], flat: Array) -> Array:
        return method(self.placed(0), flat[0], [flat])

    def _slope(self, method: Callable[..., Array], flat: Array) -> tuple[Array, Array]:
        return jax.value_and_grad(functools.partial(self._of_flat, method), holomorphic=True)(flat)

    @standard()
    def action(self, field: Array, table: Array | None = None) -> Array:
        return self._of_flat(FieldModel.site_action, self._position(field))

    @standard()
    def force(self, field: Array, table: Array | None = None) -> Array:
        force = self._slope(FieldModel.site_action, self._position(field))[1]
        return self.straightened(force.reshape(self.field_shape))

    def _whole_residuals(self, field: Array, cleared: bool) -> dict[str, Array]:
        flat, unit = self._position(field), self._unit() if cleared else 1
        model = self.regular if self.weighted else self
        force = model._slope(FieldModel.site_action, flat)[1]
        if not cleared:
            return residuals_of(self, flat, [], force)
        power = self.form.clearing
        value, slope = self._slope(lambda m, *at: (m.zero_factor(*at) / unit) ** power, flat)
        return residuals_of(self, flat, [], value * force - (1 + self.weighted) * slope, value)

    def cleared_residuals(self, field: Array, table: Array) -> Array:
        return jnp.stack(list(self._whole_residuals(field, True).values()))

    @standard()
    def observables(self, field: Array, table: Array | None = None) -> dict[str, Array]:
        return self.measured(field, self._whole_residuals(field, self.weighted))


@standard()
def field_model(
    action: Function,
    *,
    shape: Any = (),
    couplings: Any = None,
    domain: str = "line",
    components: int | None = None,
    weight: Function | None = None,
    observables: Mapping[str, Function] | None = None,
    symmetry: Any = None,
    turn: Any = 0.0,
    identities: Mapping[str, Function] | None = None,
    exact: Callable[[Any], Mapping[str, Any]] | None = None,
    name: str | None = None,
) -> FieldModel:
    """The weight `weight(field, couplings)`·exp(−`action(field, couplings)`), with nothing local.

    The arguments are those of `local_model`, but every function takes the whole field, of shape
    `shape`, then `components` if given. Nothing is averaged over the sites for you. The heat bath
    and reweighting evaluate the whole action for each variable, and Langevin once a step.

    >>> def mean_field(field, c):
    ...     return jnp.sum(field**4) + 1j * c["g"] * jnp.sum(field) ** 2
    >>> field_model(mean_field, shape=(3,), couplings={"g": 0.1}).residuals
    ('I0', 'I1')
    """
    return define((FieldModel, FieldModel), **locals())

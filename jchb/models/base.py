"""What every model offers to samplers, exact methods and analysis."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jchb._arrays import complex_dtype, pytree, standard, static, sums, take
from jchb._inputs import as_choice
from jchb.domains import LINE, Domain
from jchb.lattice import Offset, Shape

Neighbours = Sequence[Array]


@pytree
class Model:
    """A translation-invariant action on a periodic lattice. The couplings are its only leaves.

    A subclass describes one site: the methods that take `site` and `neighbours` see scalars (or
    vectors of components), with the neighbours in the order of `offsets`.
    """

    couplings: Any
    shape: Shape = static()

    # True if `source` and `site_observables` need only the sum of the neighbours, and take arrays.
    pools: ClassVar[bool] = False
    # Default observables that are (∂log Z/∂coupling)/V, with the coupling of each.
    slopes_of_log_z: ClassVar[dict[str, str]] = {}

    @property
    def name(self) -> str:
        raise NotImplementedError

    @property
    def offsets(self) -> tuple[Offset, ...]:
        """Where the sites lie that share a term of the action with the origin."""
        raise NotImplementedError

    @property
    def domain(self) -> Domain:
        return LINE

    @property
    def components(self) -> tuple[int, ...]:
        """The shape of the value at one site: `()` or `(n,)`."""
        return ()

    @property
    def conditional(self) -> str:
        """How the action depends on one variable x, whatever the couplings.

        "linear": V(x) + b·x, with only b set by the other variables. "harmonic": a multiple of
        exp(ix) plus one of exp(−ix). "general": neither.
        """
        return "general"

    @property
    def pairwise(self) -> bool:
        """Whether no term of the action joins three or more sites."""
        return True

    @property
    def fingerprint(self) -> complex:
        """A number that tells apart actions of the same name."""
        return 0j

    @property
    def signature(self) -> dict[str, Any] | None:
        """What a user's action computes, as a checkpoint keeps it."""
        return None

    @property
    def singular(self) -> bool:
        """Whether the action has poles, cuts or steps, as a weight with zeros has."""
        return False

    @property
    def regular(self) -> Self:
        """The model without those: what is left of its action is entire."""
        return self

    @property
    def residuals(self) -> tuple[str, ...]:
        """The default observables that vanish by the Schwinger-Dyson equations."""
        return ("I1", "I2")

    def density(self, site: Array, neighbours: Neighbours) -> Array:
        """The terms of the action that belong to a site; each term belongs to one."""
        raise NotImplementedError

    def site_action(self, site: Array, neighbours: Neighbours) -> Array:
        """Every term of the action that contains the site: minus the log of its conditional."""
        raise NotImplementedError

    def site_observables(self, site: Array, neighbours: Neighbours) -> dict[str, Array]:
        """What is averaged over the sites to give the default observables."""
        raise NotImplementedError

    def combined(self, means: dict[str, Array]) -> dict[str, Array]:
        """The default observables, from the averages of `site_observables`."""
        return means

    def combined_action(self, means: dict[str, Array]) -> Array:
        """S, from the same. A model that `pools` must have it."""
        raise NotImplementedError

    def closed_log_z(self, source: Array | None) -> Array | None:
        """log Z, if there is a formula for it."""
        return None

    def closed_expectations(self) -> dict[str, Array] | None:
        return None

    @property
    def volume(self) -> int:
        return math.prod(self.shape)

    @property
    def width(self) -> int:
        """The number of variables at a site."""
        return math.prod(self.components)

    @property
    def field_shape(self) -> tuple[int, ...]:
        return self.shape + self.components

    def coupling(self, name: str) -> Array:
        """One coupling by name; in nested couplings, join the keys with dots."""
        named = self.named_couplings()
        return named[as_choice("coupling", name, named)]

    def named_couplings(self) -> dict[str, Array]:
        return {
            jax.tree_util.keystr(path, simple=True, separator=".") or "coupling": leaf
            for path, leaf in jax.tree.leaves_with_path(self.couplings)
        }

    def with_couplings(self, **changes: Any) -> Self:
        """The same model with some couplings replaced. The new values are not validated."""
        named = self.named_couplings()
        for name, value in changes.items():
            old, new = self.coupling(name), jnp.asarray(value)
            named[name] = new.astype(jnp.result_type(old, new))
        structure = jax.tree.structure(self.couplings)
        return dataclasses.replace(self, couplings=jax.tree.unflatten(structure, named.values()))

    @standard()
    def action(self, field: Array, table: Array | None = None) -> Array:
        """S of a field. `table`, a `neighbour_table` for `offsets`, only makes it faster."""
        return sums([self.at_sites(self.density, field, table)])[0]

    @standard()
    def force(self, field: Array, table: Array | None = None) -> Array:
        """∂S/∂φ at every site."""
        return self.at_sites(self.site_force, field, table).reshape(self.field_shape)

    @standard()
    def observables(self, field: Array, table: Array | None = None) -> dict[str, Array]:
        """The default observables of a field."""
        names: list[str] = []

        def listed(site: Array, neighbours: Neighbours) -> list[Array]:
            terms = self.site_observables(site, neighbours)
            names[:] = terms  # vmap would sort a dictionary's keys
            return [jnp.asarray(term, complex_dtype()) for term in terms.values()]

        totals = sums(self.at_sites(listed, field, table))
        return self.combined(
            {name: total / self.volume for name, total in zip(names, totals, strict=True)}
        )

    def flattened(self, field: Array) -> Array:
        """The field, with its sites along one axis."""
        if jnp.shape(field) != self.field_shape:
            raise ValueError(
                f"the field must have shape {self.field_shape}, not {jnp.shape(field)}"
            )
        return jnp.reshape(jnp.asarray(field), (self.volume, *self.components))

    def at_sites(self, function: Callable[..., Any], field: Array, table: Array | None) -> Any:
        """`function(site, neighbours)` at every site, along a leading axis."""
        flat = self.flattened(field)
        if table is not None:
            return jax.vmap(function)(flat, [take(flat, row) for row in table])
        axes = tuple(range(len(self.shape)))
        rolled = [jnp.roll(field, tuple(-step for step in o), axes) for o in self.offsets]
        return jax.vmap(function)(flat, [other.reshape(flat.shape) for other in rolled])

    def site_force(self, site: Array, neighbours: Neighbours) -> Array:
        def action(value: Array) -> Array:
            return jnp.asarray(self.site_action(value, neighbours), complex_dtype())

        return jax.jacfwd(action, holomorphic=True)(jnp.asarray(site, complex_dtype()))

    def restricted(
        self, component: int, site: Array, neighbours: Neighbours
    ) -> Callable[..., Array]:
        """`site_action` as an elementwise function of one component of the site.

        At a zero of the weight, or where a logarithm overflows, it is large and finite.
        """

        def action(x: Array) -> Array:
            x = jnp.asarray(x, complex_dtype())
            value = jnp.asarray(site, x.dtype).at[component].set(x) if self.components else x
            found = jnp.asarray(self.site_action(value, neighbours), x.dtype)
            return jnp.where(jnp.isfinite(found), found, 1e30) if self.singular else found

        return jnp.vectorize(action)

    def rest(self) -> tuple[Array, list[Array]]:
        """A site and its neighbours at 0, or near 0 if the weight vanishes there."""
        zero = jnp.zeros(self.components, complex_dtype())
        return zero, [zero] * len(self.offsets)

    def vanishes_at_zero(self) -> Any:
        return False

    def may_trap(self) -> bool:
        """Whether the action can have wells that the weight of an isolated site does not show."""
        return False

    def isolated(self, component: int = 0) -> Callable[..., Array]:
        """The action of one variable when all the others are at rest."""
        return self.restricted(component, *self.rest())

    def source(self, component: int, site: Array, neighbours: Neighbours) -> Array:
        """The b of a "linear" conditional V(x) + b·x, with V′(0) = 0."""
        zero = jnp.zeros((), complex_dtype())
        return jax.jvp(self.restricted(component, site, neighbours), (zero,), (zero + 1,))[1]

    def amplitudes(
        self, component: int, site: Array, neighbours: Neighbours
    ) -> tuple[Array, Array]:
        """The A and B of a "harmonic" conditional exp(A·e^{ix} + B·e^{−ix})."""
        action = self.restricted(component, site, neighbours)
        level, quarter, half = (action(x) for x in (0.0, jnp.pi / 2, jnp.pi))
        even, odd = (half - level) / 2, 1j * (quarter - (half + level) / 2)
        return (even + odd) / 2, (even - odd) / 2

    def converges(self) -> Any:
        """False if the integral is known to diverge: a check that also works under `jit`."""
        return True


def total(values: Sequence[Array]) -> Array:
    return functools.reduce(jnp.add, values)


def probe_field(model: Model, turn: float = 1.0) -> np.ndarray:
    """A fixed, irregular complex field. Stored fingerprints depend on this formula."""
    index = turn * np.arange(1.0, 1 + model.volume * model.width).reshape(model.field_shape)
    return np.asarray(0.8 * np.sin(index * np.sqrt(index)) + 0.2j * np.cos(2.3 * index))


def checked_model(model: Model) -> Model:
    if not isinstance(model, Model):
        raise TypeError(f"expected a model, such as jchb.phi4(...), not {type(model).__name__}")
    return model

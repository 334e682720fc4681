"""What every model offers to samplers, exact methods and analysis."""

import collections
import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jchb._arrays import as_complex, complex_dtype, derivative, pytree, standard, static, sums, take
from jchb._compiled import hold
from jchb._inputs import as_choice
from jchb.domains import LINE, Domain
from jchb.lattice import Offset, Shape, rolled

Neighbours = Sequence[Array]


@pytree
class Model:
    """An action on a periodic lattice. The couplings are its only leaves.

    A subclass describes one site: the methods that take `site` and `neighbours` see scalars (or
    vectors of components), with the neighbours in the order of `offsets`. Those values are
    `straightened`, and the site is the one at which the model was `placed`.
    """

    couplings: Any
    shape: Shape = static()

    name: ClassVar[str]
    domain: ClassVar[Domain] = LINE
    components: ClassVar[tuple[int, ...]] = ()  # the shape of the value at one site: () or (n,)
    # How the action depends on one variable x, whatever the couplings. "linear": V(x) + b·x, with
    # only b set by the other variables. "harmonic": a multiple of exp(ix) plus one of exp(−ix).
    conditional: ClassVar[str] = "general"
    pairwise: ClassVar[bool] = True  # whether no term of the action joins three or more sites
    weighted: ClassVar[bool] = False  # whether all that is `singular` is a user's entire `weight`
    symmetry: ClassVar[Any] = None  # a `symmetry.Symmetry` of the action, if one is declared
    fingerprint: ClassVar[complex] = 0j  # tells apart actions of the same name
    built_in: ClassVar[bool] = False
    # If False, a site has one neighbour: the whole field, `flattened`.
    local: ClassVar[bool] = True
    # True if `site_observables` hold no couplings, so that their means serve at any.
    bare_means: ClassVar[bool] = False
    # Default observables that are (∂log Z/∂coupling)/V, with the coupling of each.
    slopes_of_log_z: ClassVar[dict[str, str]] = {}

    @property
    def offsets(self) -> tuple[Offset, ...]:
        """Where the sites lie that share a term of the action with the origin."""
        raise NotImplementedError

    @property
    def uniform(self) -> bool:
        """Whether the action is the same at every site."""
        return True

    def placed(self, place: Any) -> Self:
        """The model as the site with that number sees it."""
        return self

    @property
    def turn(self) -> np.ndarray | None:
        """The angle by which each variable's contour is turned, shaped like a field."""
        return None

    @property
    def straight(self) -> Self:
        """The same model, for fields that are `straightened` already."""
        return self

    @property
    def pooling(self) -> "Model | None":
        """The model as a function of a few sums over the neighbours, if it is one.

        It has `pool(letters)`, which makes them from each neighbour's `domain.letters`. Its
        `source`, `amplitudes` and `site_observables` take them in place of the neighbours.
        """
        return None

    @property
    def own_observables(self) -> tuple[Any, ...]:
        """A user's default observables, each an `reading.Own`."""
        return ()

    @property
    def additive(self) -> bool:
        """Whether all that is `singular` is constants times logarithms."""
        return False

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

    @property
    def vanishing(self) -> tuple[str, ...]:
        """The residuals, and a user's identities."""
        return self.residuals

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
        """S, from the same. A model with `bare_means` must have it."""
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
    def origin(self) -> Offset:
        return (0,) * len(self.shape)

    @property
    def width(self) -> int:
        """The number of variables at a site."""
        return math.prod(self.components)

    @property
    def axes(self) -> np.ndarray:
        """For each variable of a site, the value in which it is 1 and the others are 0."""
        return np.eye(self.width).reshape(self.width, *self.components)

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
        return sums([self.at_sites(type(self).density, field, table)])[0]

    @standard()
    def force(self, field: Array, table: Array | None = None) -> Array:
        """∂S/∂φ at every site."""
        found = self.at_sites(type(self).site_force, field, table)
        return self.straightened(found.reshape(self.field_shape))

    @standard()
    def observables(self, field: Array, table: Array | None = None) -> dict[str, Array]:
        """The default observables of a field."""
        terms = self.at_sites(Model.ordered_observables, field, table)
        totals = zip(terms, sums(list(terms.values())), strict=True)
        return self.measured(field, {name: total / self.volume for name, total in totals})

    def ordered_observables(self, site: Array, neighbours: Neighbours) -> dict[str, Array]:
        """`site_observables`, complex, in a dictionary whose keys `vmap` does not sort."""
        terms = self.site_observables(site, neighbours)
        return collections.OrderedDict((name, as_complex(term)) for name, term in terms.items())

    def measured(self, field: Array, means: dict[str, Array]) -> dict[str, Array]:
        """The default observables, given the averages of `site_observables`."""
        fields = [as_complex(field)]
        own = {one.name: one.function(fields, self.couplings) + 0j for one in self.own_observables}
        return own | self.combined(means)

    def turned(self, x: Array) -> Array:
        """The field at the positions x along its contour."""
        return x if self.turn is None else x * np.exp(1j * self.turn).astype(complex_dtype())

    def straightened(self, field: Array) -> Array:
        """The inverse of `turned`."""
        if self.turn is None:
            return field
        return field * np.exp(-1j * self.turn).astype(complex_dtype())

    def flattened(self, field: Array) -> Array:
        """The field, `straightened`, with its sites along one axis."""
        if jnp.shape(field) != self.field_shape:
            raise ValueError(
                f"the field must have shape {self.field_shape}, not {jnp.shape(field)}"
            )
        return jnp.reshape(self.straightened(jnp.asarray(field)), (self.volume, *self.components))

    def at_sites(self, function: Callable[..., Any], field: Array, table: Array | None) -> Any:
        """`function(placed model, site, neighbours)` at every site, along a leading axis."""
        flat = self.flattened(field)
        if table is None:
            around = rolled(flat.reshape(self.field_shape), self.offsets)
        else:
            around = list(take(flat, table))
        return self.for_sites(function, jax.lax.iota(jnp.uint32, self.volume), flat, around)

    def for_sites(self, function: Callable[..., Any], places: Any, *arguments: Any) -> Any:
        """`jax.vmap` of `function(placed model, *arguments)`."""
        return jax.vmap(lambda place, *one: function(self.placed(place), *one))(places, *arguments)

    def site_force(self, site: Array, neighbours: Neighbours) -> Array:
        slope = jax.jacfwd(lambda x: as_complex(self.site_action(x, neighbours)), holomorphic=True)
        return slope(as_complex(site))

    def restricted(
        self, component: int, site: Array, neighbours: Neighbours
    ) -> Callable[..., Array]:
        """`site_action` as an elementwise function of one component of the site.

        At a zero of the weight, or where a logarithm overflows, it is large and finite.
        """

        def action(x: Array) -> Array:
            x = as_complex(x)
            value = self.with_component(site, component, x)
            found = jnp.asarray(self.site_action(value, neighbours), x.dtype)
            return jnp.where(jnp.isfinite(found), found, 1e30) if self.singular else found

        return functools.partial(self.along, action)

    def with_component(self, site: Array, component: Any, x: Array) -> Array:
        if not self.components:
            return x
        return jnp.where(np.arange(self.width) == component, x, site)

    def along(self, function: Callable[[Array], Array], x: Any) -> Array:
        """A function of one variable that costs about as much as `site_action`, at each x."""
        return jnp.vectorize(function)(x)

    def powers(self, component: int, site: Array, neighbours: Neighbours) -> dict[int, Any] | None:
        """The c of `regular.restricted` = Σ c[n]·domain.power(n) + constant, if any do that."""
        return None

    def singular_factor(self, site: Array, neighbours: Neighbours) -> Array:
        """What an `additive` action's logarithms multiply the site's conditional by."""
        raise NotImplementedError

    def alternating(self, site: Array, other: Array) -> list[Array]:
        """The neighbours of a site, if its sublattice has its value and the other has `other`."""
        return [other if sum(offset) % 2 else site for offset in self.offsets]

    def patterned(self, site: Array, staggered: Any = False) -> list[Array]:
        """The neighbours of a site in a uniform or a staggered field."""
        return self.alternating(site, site * jnp.where(staggered, -1, 1))

    def rest(self) -> tuple[Array, list[Array]]:
        """A site and its neighbours at 0, or near 0 if the weight vanishes there."""
        zero = jnp.zeros(self.components, complex_dtype())
        return zero, self.patterned(zero)

    def vanishes_at_zero(self) -> Any:
        return False

    def clear_of_zeros(self, field: Array) -> Any:
        """Whether a chain can start from this field."""
        return True

    def may_trap(self) -> bool:
        """Whether the action can have wells that the weight of an isolated site does not show."""
        return False

    def may_order(self) -> bool:
        """Whether the action can have several wells, even if hot starts find them unaided."""
        return self.may_trap()

    def isolated(self, component: Any = 0) -> Callable[..., Array]:
        """The action of one variable when all the others are at rest."""
        return self.restricted(component, *self.rest())

    def source(self, component: int, site: Array, neighbours: Neighbours) -> Array:
        """The b of a "linear" conditional V(x) + b·x, with V′(0) = 0."""
        return derivative(self.restricted(component, site, neighbours))(as_complex(0))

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


def checked_model(model: Model) -> Model:
    if not isinstance(model, Model):
        raise TypeError(f"expected a model, such as jchb.phi4(...), not {type(model).__name__}")
    hold(model)
    return model

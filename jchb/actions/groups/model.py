"""A model whose variables are elements of SU(N), made of a user's function."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import ClassVar, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jchb._arrays import as_complex, forwarded, pytree, standard, static, sums
from jchb._elementary import scaled, times_i
from jchb._functions.frozen import Frozen
from jchb._types import AnyArray, Field, Offset, PyTree, Shape
from jchb.actions.formulas import Formulas
from jchb.actions.groups import layout, plain, reading
from jchb.actions.groups.expressions import ZERO
from jchb.actions.groups.invariances import Invariance
from jchb.actions.groups.loops import Block, Constants, Loops, constants_of
from jchb.actions.groups.reading import Formula
from jchb.actions.groups.surroundings import Surroundings, surroundings_of
from jchb.actions.groups.words import Word
from jchb.actions.model import Model, Own, packed
from jchb.actions.sites import SiteModel, checked_model
from jchb.actions.stencil import wrapped
from jchb.actions.written import FromFunction
from jchb.spaces import algebra
from jchb.spaces.base import Space

T = TypeVar("T")


@dataclasses.dataclass(frozen=True)
class GroupForm:
    """All that was given with a user's action, or found out about it, apart from the couplings."""

    name: str
    space: Space
    local: bool
    order: tuple[Offset, ...]  # the offsets that a term asks for, in the order of its arguments
    fingerprint: complex
    own_observables: tuple[Own, ...]
    identities: tuple[str, ...] = ()
    read: tuple[Frozen, ...] = ()  # the terms, of the action or of observables, that are formulas
    offsets: tuple[Offset, ...] = ()  # of all the sites that a link or an observable needs
    tests: tuple[tuple[Word, ...], ...] = ()  # for each residual, the loops of its test function
    invariance: Invariance | None = None
    formulas: Formulas | None = None
    # Makes the model again, given a shape and couplings.
    remake: Callable[[Shape, PyTree], "GroupModel"] | None = dataclasses.field(
        default=None, compare=False, repr=False
    )

    @property
    def residuals(self) -> tuple[str, ...]:
        return tuple(f"I{number}" for number in range(1, len(self.tests) + 1))


_read = functools.lru_cache(maxsize=128)(reading.read)


@pytree
class GroupModel(SiteModel, FromFunction):
    """It has whole fields and `surroundings` to offer, and nothing of a site's coordinates."""

    function: Frozen = static()
    form: GroupForm = static()

    name: ClassVar[str] = forwarded("form")
    space: ClassVar[Space] = forwarded("form")
    local: ClassVar[bool] = forwarded("form")
    own_observables: ClassVar[tuple[Own, ...]] = forwarded("form")
    residuals: ClassVar[tuple[str, ...]] = forwarded("form")
    identities: ClassVar[tuple[str, ...]] = forwarded("form")
    formulas: ClassVar[Formulas | None] = forwarded("form")
    pairwise = False

    @property
    def offsets(self) -> tuple[Offset, ...]:
        return self.form.offsets

    @property
    def uniform(self) -> bool:  # type: ignore[override]
        return self.local and not self.function.places

    @property
    def size(self) -> int:
        """The N of SU(N)."""
        return self.space.group_size

    @property
    def components(self) -> int:
        return layout.components_of(self)

    def read(self, term: Frozen, order: Sequence[Offset]) -> Formula | None:
        sites = tuple(wrapped(offset, self.shape) for offset in order)
        return _read(term.program(self.couplings), sites, self.size, bool(term.places))

    def _formula_of(self, term: Frozen | None, order: Sequence[Offset]) -> Formula | None:
        return self.read(term, order) if term and term in self.form.read else None

    @property
    def formula(self) -> Formula | None:
        """The action's term, if it is a formula in traces."""
        return self._formula_of(self.function, self.form.order)

    @property
    def constants(self) -> Constants:
        if (formula := self.formula) is None:
            return Constants([], [])
        return constants_of(formula, self.function, self.couplings, self.size)

    @property
    def surroundings(self) -> list[Surroundings]:
        """For each of a site's links. Without a `formula` they hold only the test functions."""
        term = ZERO if (formula := self.formula) is None else formula.values.item()
        each = range(self.components)
        return [surroundings_of(term, self.form.tests, number, self.shape) for number in each]

    @property
    def is_linear(self) -> bool:
        """Whether each link's conditional is exp(linear) times powers of linear factors."""
        return self.formula is not None and all(one.rest == ZERO for one in self.surroundings)

    def _table(self, table: Array | None) -> Array:
        if table is not None:
            return table
        return jnp.stack([layout.sites_at(offset, self.shape) for offset in self.offsets])

    def _over_sites(self, function: Callable[[Block], T], pool: Array, table: Array) -> T:
        block = functools.partial(Block, pool, self.volume, self.offsets)
        return layout.in_blocks(lambda columns: function(block(columns)), table)

    def _values(self, formula: Formula, term: Frozen) -> Callable[[Block], Array]:
        """A function of a block, which gives (values of the formula, sites)."""
        constants = constants_of(formula, term, self.couplings, self.size)
        each = list(formula.values.flat)

        def values(block: Block) -> Array:
            loops = Loops(block, constants, (), (word for one in each for word in one.words))
            return jnp.stack(list(map(loops.at_each_site, each)))

        return values

    def plain_terms(self, field: Array) -> Array:
        """`terms`, from the user's function as it was written."""
        if not self.local:
            return plain.value_of(self.function, [field], self.couplings)[None]
        return plain.at_sites(self.function, self.form.order, field, self.couplings)

    def terms(self, links: Array, table: Array | None = None) -> Array:
        """The action's term at each site; one in all if the model is not local."""
        if (formula := self.formula) is None:
            return self.plain_terms(layout.packed_of(self, links))
        values = self._values(formula, self.function)
        return self._over_sites(values, layout.pool_of(links), self._table(table))[0]

    def _by_autodiff(self, links: Array) -> Array:
        def action(links: Array) -> Array:
            return self.plain_terms(layout.packed_of(self, links)).sum()

        slopes = jax.grad(action, holomorphic=True)(links)
        return algebra.traceless(algebra.product(links, slopes.swapaxes(0, 1)))

    def gradient(self, links: Array, table: Array | None = None) -> Array:
        """The action's G at each link, without its trace. See `surroundings.py`."""
        if self.formula is None:
            return self._by_autodiff(links)
        constants = self.constants

        def at(block: Block) -> list[Array]:
            return [
                one.gradient(one.loops(block, constants, one.action), one.action)
                for one in self.surroundings
            ]

        each = self._over_sites(at, layout.pool_of(links), self._table(table))
        return algebra.traceless(algebra.stacked(each, 2))

    def _residuals(self, links: Array) -> Callable[[Block], Array]:
        """A function of a block, which gives (residuals, sites), averaged over a site's links."""
        constants = self.constants
        known = self._by_autodiff(links) if self.formula is None else None

        def of_link(one: Surroundings, block: Block) -> Array:
            loops = one.loops(block, constants, one.action, *one.tests)
            if known is None:
                gradient = algebra.traceless(one.gradient(loops, one.action))
            else:
                own = known[:, :, one.link.component]
                gradient = layout.gathered(own, block.sites(one.link.offset))
            return jnp.stack(one.residuals(loops, gradient))

        def residuals(block: Block) -> Array:
            each = (of_link(one, block) for one in self.surroundings)
            return scaled(functools.reduce(jnp.add, each), 1 / self.components)

        return residuals

    def _plain_observable(self, own: Own, field: Array) -> Array:
        if own.term is None:
            return as_complex(plain.value_of(own.function, [field], self.couplings))
        return as_complex(plain.at_sites(own.term, own.order, field, self.couplings)).mean(axis=0)

    def _measured(self, field: Array, table: Array) -> list[Array]:
        """The own observables, and then the residuals in one array."""
        links = layout.links_of(self, field)
        quick = {
            own.name: (self._values(formula, own.term), formula.values.shape)
            for own in self.own_observables
            if own.term and (formula := self._formula_of(own.term, own.order))
        }
        functions = [values for values, _ in quick.values()] + [self._residuals(links)]
        found = self._over_sites(
            lambda block: [one(block) for one in functions], layout.pool_of(links), table
        )
        *means, residuals = (jnp.stack(sums(list(rows))) / self.volume for rows in found)
        known = dict(zip(quick, means, strict=True))
        each = [
            known[own.name].reshape(quick[own.name][1])
            if own.name in known
            else self._plain_observable(own, field)
            for own in self.own_observables
        ]
        return [*each, residuals]

    def _quickest(self, method: Callable[..., T], field: AnyArray, table: Array | None) -> T:
        """Only the engine gives a table, and it never differentiates in reverse mode."""
        method = method if table is None else layout.chain_by_chain(self, method)
        return method(self, as_complex(field), self._table(table))

    def _action(self, field: Array, table: Array) -> Array:
        return sums([self.terms(layout.links_of(self, field), table)])[0]

    @standard()
    def packed_action(self, field: AnyArray, table: Array | None = None) -> Array:
        return self._quickest(GroupModel._action, field, table)

    @standard()
    def packed_force(self, field: AnyArray, table: Array | None = None) -> Array:
        gradient = self.gradient(layout.links_of(self, field), table)
        return layout.packed_of(self, times_i(scaled(gradient, 0.5)))

    @standard()
    def packed_observables(self, field: AnyArray, table: Array | None = None) -> dict[str, Array]:
        *own, residuals = self._quickest(GroupModel._measured, field, table)
        names = (one.name for one in self.own_observables)
        return dict(zip((*names, *self.residuals), (*own, *residuals), strict=True))

    # A user's table is of offsets that only the model knows, so these do without.

    def action(self, field: Field, table: Array | None = None) -> Array:
        return super().action(field)

    def observables(self, field: Field, table: Array | None = None) -> dict[str, Array]:
        return super().observables(field)

    def force(self, field: Field, table: Array | None = None) -> Field:
        """Σ_a T_a·∇_a S at each link, where ∇_a is the derivative in θ of exp(iθ·T_a)·U.

        The generators have tr T_a·T_b = δ_ab/2, so ∇_a S is 2·tr(T_a·force).
        """
        return self.space.value(self.packed_force(packed(self, field)))


def off_groups(model: Model, what: str, instead: str = "") -> SiteModel:
    """`checked_model`, for what needs variables that are numbers."""
    if isinstance(model, GroupModel):
        raise ValueError(
            f"{what} is not available on a group, and the domain is {model.domain}{instead}"
        )
    return checked_model(model)

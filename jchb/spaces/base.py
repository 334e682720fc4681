"""What every space offers.

A site holds a *value*: a number, the pair ψ and ψ̄, a matrix, or a dict of those. That is what
users write and read. Samplers work on its *coordinates*: the real variables that the integral runs
over, in one array, which they continue to complex numbers. A field in coordinates is called
*packed*.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from types import ModuleType
from typing import ClassVar, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jchb._types import AnyArray, Field, Index, Number, Real, Shape, Truth

T = TypeVar("T")
Function = Callable[[Array], Array]  # of one variable, entry by entry
Basis = Sequence[Array]  # the functions of a variable of which its polynomials are made
SiteMap = Callable[[np.ndarray], np.ndarray]  # of coordinates, which lie along the last axis

KINDS: dict[str, type["Space"]] = {}  # by the word with which a space's name begins


def namespace(array: object) -> ModuleType:
    """NumPy for an array on the host, where JAX would compile every operation."""
    return np if isinstance(array, np.ndarray | np.generic) else jnp


class Block(NamedTuple):
    """Consecutive coordinates of a site that are variables of one kind."""

    variable: "Variable"
    start: int
    stop: int
    alone: bool  # whether the site has no others

    @property
    def components(self) -> range:
        return range(self.start, self.stop)

    def of(self, x: T) -> T:
        """Its share of an array whose last axis runs over a site's coordinates."""
        return x if self.alone else x[..., self.start : self.stop]  # type: ignore[index]


@dataclasses.dataclass(frozen=True)
class Space:
    """Where the value at one site lives. `jchb.spaces` has the functions that make one.

    A subclass sets `kind`, and gives `variables`, `value`, `coordinates` and `observables`. All
    else follows from its variables.
    """

    kind: ClassVar[str]
    # What to write in place of an operation that is not holomorphic.
    holomorphy_advice: ClassVar[str] = (
        'write φ² for |φ|², and give a complex field domain="complex"'
    )

    def __init_subclass__(cls) -> None:
        if "kind" in vars(cls):
            KINDS[cls.kind] = cls

    @classmethod
    def from_arguments(cls, *arguments: str) -> "Space":
        """From what its `name` has in brackets."""
        if arguments:
            raise ValueError(f"the domain {cls.kind!r} takes nothing in brackets")
        return cls()

    @property
    def name(self) -> str:
        """By this users give it, and files store it."""
        return self.kind

    @property
    def variables(self) -> tuple["Variable", ...]:
        """The real variable behind each coordinate."""
        raise NotImplementedError

    def value(self, x: AnyArray) -> Field:
        """From coordinates, holomorphically. Any axes before a site's stay in front."""
        raise NotImplementedError

    def coordinates(self, value: Field) -> AnyArray:
        """The inverse of `value`."""
        raise NotImplementedError

    def observables(self, value: Field, basis: Basis = ()) -> dict[str, Array]:
        """The default ones at a site, which may have components. Its `basis` may be quicker."""
        raise NotImplementedError

    @property
    def shape(self) -> Shape:
        """Of a site's coordinates."""
        return (len(self.variables),)

    @property
    def plain(self) -> bool:
        """Whether a value is its own coordinates."""
        return False

    @property
    def log_measure(self) -> float:
        """The log of the factor between the space's measure and that of its coordinates."""
        return 0.0

    @property
    def times_i(self) -> np.ndarray | None:
        """If a value is made of complex fields: the matrix of ψ → iψ, on its coordinates."""
        return None

    @property
    def group_size(self) -> int:
        """N, if every value is made of elements of SU(N); else 0."""
        return 0

    @property
    def names(self) -> tuple[str, ...]:
        """Those of the kinds of field, if a value is a dict."""
        return ()

    @functools.cached_property
    def value_shape(self) -> Shape:
        """Of a value that is an array."""
        return np.shape(self.value(np.zeros(self.shape, complex)))  # type: ignore[arg-type]

    def swapped(self, value: AnyArray) -> AnyArray:
        """With components, users see this of an array that has a value for each; and back."""
        return value

    def checked(
        self, field: object, what: str, check: Callable[[object, str, Shape], AnyArray]
    ) -> Field:
        """A user's field, after `check(array, its name, the shape of a value)` for each array."""
        return check(field, what, self.value_shape)

    def distance(self, x: AnyArray) -> AnyArray:
        """Of each coordinate from the real manifold."""
        return jnp.abs(x.imag) if isinstance(x, Array) else np.abs(x.imag)

    def admitted(self, x: np.ndarray) -> np.ndarray:
        """Arbitrary complex coordinates, changed so that a complex sampler could reach them."""
        return x

    @functools.cached_property
    def blocks(self) -> tuple[Block, ...]:
        runs = [(one, len(list(run))) for one, run in itertools.groupby(self.variables)]
        stops = itertools.accumulate(count for _, count in runs)
        return tuple(
            Block(variable, stop - count, stop, len(runs) == 1)
            for (variable, count), stop in zip(runs, stops, strict=True)
        )

    @property
    def width(self) -> int:
        """The number of coordinates."""
        return math.prod(self.shape)

    @property
    def periods(self) -> np.ndarray:
        """Of each coordinate; 0 if it has none."""
        return np.array([variable.period for variable in self.variables])

    @property
    def angles(self) -> tuple[bool, ...]:
        """Whether each coordinate is periodic."""
        return tuple(bool(variable.period) for variable in self.variables)

    @property
    def unbounded(self) -> np.ndarray:
        """Whether each coordinate runs to infinity."""
        return np.array([variable.runs_to_infinity for variable in self.variables])

    @property
    def finite(self) -> np.ndarray:
        """Whether each coordinate has only finitely many values."""
        return np.array([bool(variable.count) for variable in self.variables])

    @property
    def continuous(self) -> bool:
        """Whether every coordinate can be moved a little, and into the complex plane."""
        return not any(block.variable.count for block in self.blocks)

    def by_block(self, function: Callable[..., T], *arrays: Number) -> T:
        """`function(variable, *arrays)` for each block's share of the arrays, joined again."""
        found = [function(block.variable, *map(block.of, arrays)) for block in self.blocks]
        if len(found) == 1:
            return found[0]
        return jax.tree.map(lambda *parts: namespace(parts[0]).concatenate(parts, -1), *found)

    def for_component(self, component: Index, function: Callable[["Variable"], T]) -> T:
        """`function` of the variable behind one coordinate, whose number may be traced."""
        if isinstance(component, int | np.integer):
            return function(self.variables[component])
        found = function(self.blocks[0].variable)
        for block in self.blocks[1:]:
            choose = functools.partial(jnp.where, component >= block.start)
            found = jax.tree.map(choose, function(block.variable), found)
        return found

    def wrapped(self, x: Array) -> Array:
        """The same real point, with each angle in [−π, π]."""
        return self.by_block(lambda variable, own: variable.wrapped(own), x)

    def embedded(self, x: AnyArray) -> AnyArray:
        """Real coordinates as a point of a flat space, where means and distances make sense.

        The coordinates lie along the last axis, even if there is only one.
        """
        return self.by_block(lambda variable, own: variable.embedded(own), x)

    def bases(self, sites: Sequence[Array]) -> list[Basis]:
        """The `basis` of each of several sites."""
        each = [block.variable.bases(list(map(block.of, sites))) for block in self.blocks]
        if len(each) == 1:
            return each[0]
        # A variable with fewer functions repeats its last, which no polynomial reads.
        return [
            [jnp.concatenate([basis[end] for basis in parts], axis=-1) for end in (0, -1)]
            for parts in zip(*each, strict=True)
        ]


@dataclasses.dataclass(frozen=True)
class Variable(Space):
    """One real variable. Its methods work entry by entry, unless they say otherwise."""

    period: ClassVar[float] = 0.0
    runs_to_infinity: ClassVar[bool] = False

    @property
    def count(self) -> int:
        """The number of its values; 0 if it is continuous."""
        return 0

    @property
    def variables(self) -> tuple["Variable", ...]:
        return (self,)

    @property
    def shape(self) -> Shape:
        return ()

    def wrapped(self, x: Array) -> Array:
        return x

    def embedded(self, x: AnyArray) -> AnyArray:
        return x

    def basis(self, x: Array) -> Basis:
        """The functions of which a polynomial in this variable is made."""
        return (x,)

    def bases(self, sites: Sequence[Array]) -> list[Basis]:
        return list(map(self.basis, sites))

    def scales(self, action: Function, avoid_zero: Truth) -> Array:
        """Of exp(−Re action): its two ends, peak, mean and deviation. Chains start from these."""
        raise NotImplementedError

    def rough_scales(self, action: Function, avoid_zero: Truth) -> Array:
        """The same from fewer values of the action, if `scales` takes thousands."""
        return self.scales(action, avoid_zero)

    def disordered(self, scattered: Array, chance: Array) -> Array:
        """A hot start: `scattered` about the mean, or else drawn with the uniform `chance`."""
        return scattered

    def stride(self, deviation: Array) -> Array:
        """How far a Metropolis proposal should reach."""
        raise NotImplementedError

    def proposed(self, x: Array, reach: Array, chance: Array) -> Array:
        """A symmetric proposal from real x, given a uniform `chance`."""
        return self.wrapped(x + reach * (2 * chance - 1))

    def rule(
        self, action: Function, ends: Sequence[Real], count: int, gauss: bool, aside: float
    ) -> tuple[Array, Array]:
        """Nodes and log weights for its integral. An even rule is moved `aside` so many steps."""
        raise NotImplementedError

    def test_functions(self, x: Array) -> list[tuple[Number, Number]]:
        """Two functions f, each with f′, for the Schwinger-Dyson residuals f·∂S − f′."""
        raise NotImplementedError

    def link_function(self, x: Array, other: Basis) -> tuple[Number, Number]:
        """The same, for an f that is linear in the `basis` of a neighbour."""
        raise NotImplementedError

    def mirrors(self, wells: np.ndarray) -> Iterator[SiteMap]:
        """Simple maps of a block of such variables, which may be symmetries of an action.

        Args:
            wells: (wells, variables): where the action's wells are.
        """
        raise NotImplementedError

    def label(self, x: float) -> str:
        """A point, roughly, for a message."""
        return f"{round(x, 1) + 0.0:.2g}"

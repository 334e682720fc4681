"""A variable with finitely many values: `jchb.spaces.discrete`."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jchb._arrays import as_complex, is_traced, known, real_dtype
from jchb._functions.choice import one_of
from jchb._inputs import parse_complex
from jchb._limits import MOST_DISCRETE
from jchb._text import brief
from jchb._types import AnyArray, Field, Number, Real, Shape, Truth
from jchb.spaces.base import Basis, Function, SiteMap, Space, Variable, namespace

_DISTINCT = 1e-5  # of the largest value: float32 must tell any two apart, with room to spare
_MEMBER = 1e-2  # of the least gap: a number this near a value is that value, rounded
_SWAPPED = 8  # among so many of the first values, every exchange of two is tried as a symmetry


def _text(value: complex) -> str:
    """With every digit, in a form that `parse_complex` reads."""
    real = repr(value.real).removesuffix(".0")
    return f"{real}{value.imag:+}i" if value.imag else real


def _permuted(order: np.ndarray, x: np.ndarray) -> np.ndarray:
    return order[np.rint(x.real).astype(int) % len(order)].astype(x.dtype)


@dataclasses.dataclass(frozen=True)
class Discrete(Variable):
    """Its coordinate is the position of the value in the list: 0, 1, 2 and so on.

    So a chain stays real even if the values are not, and a function of them need not be
    holomorphic.
    """

    values: tuple[complex, ...]
    kind = "discrete"

    @classmethod
    def from_arguments(cls, *arguments: str) -> Space:
        return discrete([parse_complex(text, "a value") for text in arguments])

    @property
    def name(self) -> str:
        return f"discrete({', '.join(map(_text, self.values))})"

    @property
    def count(self) -> int:
        return len(self.values)

    def _table(self, like: AnyArray) -> np.ndarray:
        """The values in the precision of another array; real, if they all are."""
        table = np.array(self.values)
        single = np.finfo(np.result_type(like.dtype, np.float32)).bits == 32
        if table.imag.any():
            return table.astype(np.complex64 if single else complex)
        return table.real.astype(np.float32 if single else float)

    @functools.cached_property
    def _gap(self) -> float:
        return min(abs(a - b) for a, b in itertools.combinations(self.values, 2))

    def value(self, x: AnyArray) -> Field:
        table = self._table(x)
        if namespace(x) is not np:
            return one_of(table, x)
        place = np.asarray(x).real
        numbers = np.rint(np.nan_to_num(place)).astype(int) % self.count
        return np.where(np.isnan(place), np.nan, table[numbers])

    def coordinates(self, value: Field) -> AnyArray:
        """NaN for a number that is none of the values."""
        assert not isinstance(value, dict)
        xp = namespace(value)
        table = self._table(value)
        gaps = abs(value[..., None] - table.reshape(*[1] * value.ndim, -1))
        nearest = gaps.argmin(axis=-1).astype(gaps.dtype)
        return xp.where(gaps.min(axis=-1) <= _MEMBER * self._gap, nearest, xp.nan) + 0j

    def checked(
        self, field: object, what: str, check: Callable[[object, str, Shape], AnyArray]
    ) -> Field:
        """A chain that was lost is NaN throughout, and that is let through."""
        found = check(field, what, ())
        if (seen := known(found)) is not None:
            foreign = np.isnan(np.asarray(self.coordinates(seen))) & ~np.isnan(seen)
            if foreign.any():
                raise ValueError(
                    f"{what} holds {_text(complex(seen[foreign][0]))}, which is not a value of "
                    f"{brief(self.name)}"
                )
        return found

    def observables(self, value: Field, basis: Basis = ()) -> dict[str, Array]:
        spin = jnp.asarray(value)
        return {"phi": jnp.mean(spin), "phi2": jnp.sum(spin * spin)}

    def wrapped(self, x: Array) -> Array:
        return jnp.round(x) % self.count

    def embedded(self, x: AnyArray) -> AnyArray:
        """An axis for each value, so that a mean is the share of the sites that have it."""
        xp = namespace(x)
        numbers = xp.round(x) % self.count
        has = numbers[..., None] == np.arange(self.count).reshape(*[1] * x.ndim, -1)
        return has.astype(x.dtype).reshape(*x.shape[:-1], -1)

    def scales(self, action: Function, avoid_zero: Truth) -> Array:
        """Its deviation is 0: nothing may move it a little."""
        peak = jnp.argmin(action(jnp.arange(self.count, dtype=real_dtype())).real)
        return jnp.array([0, self.count - 1, peak, peak, 0], real_dtype())

    def disordered(self, scattered: Array, chance: Array) -> Array:
        return jnp.minimum(jnp.floor(chance * self.count), self.count - 1)

    def stride(self, deviation: Array) -> Array:
        return jnp.zeros_like(deviation)

    def proposed(self, x: Array, reach: Array, chance: Array) -> Array:
        """Any value, the old one too. Spins that always flip can run in a cycle for ever."""
        return self.disordered(x, chance) + 0 * x

    def rule(
        self, action: Function, ends: Sequence[Real], count: int, gauss: bool, aside: float
    ) -> tuple[Array, Array]:
        return jnp.arange(self.count, dtype=real_dtype()), jnp.zeros(self.count, real_dtype())

    def test_functions(self, x: Array) -> list[tuple[Number, Number]]:
        """It has no derivative; `residuals` takes the place of these."""
        return [(0, 0), (0, 0)]

    def link_function(self, x: Array, other: Basis) -> tuple[Number, Number]:
        return 0, 0

    def residuals(self, actions: Array, x: Array, around: Sequence[Array]) -> Array:
        """Σ_t w_t·(f_t − f_x)/Σ_t |w_t| for three functions f, with w the conditional's weights.

        Times w_x, each term changes sign as t and x are exchanged, so the average vanishes. For
        positive weights this is Callen's identity. It is bounded, so it has no tail. Each f tells
        all values apart, and so the residual's noise never rests on a rare one alone.

        Args:
            actions: those of the site, with each of the values in turn.
            x: the site's own coordinate.
            around: the same coordinate of its neighbours.
        """
        weights = jnp.exp(jax.lax.stop_gradient(actions.real.min()) - actions)
        weights /= jax.lax.stop_gradient(abs(weights).sum())
        values = as_complex(np.array(self.values) / np.max(np.abs(self.values)))
        roots = as_complex(np.exp(-2j * np.pi * np.arange(self.count) / self.count))
        of_value, of_root = (weights @ (f - one_of(f, x)) for f in (values, roots))
        neighbours = sum(one_of(values.conj(), other) for other in around) / max(len(around), 1)
        return jnp.stack([of_value, of_root, of_value * neighbours])

    def mirrors(self, wells: np.ndarray) -> Iterator[SiteMap]:
        """A change of sign, conjugation, shifts and reflections of the list, and exchanges."""
        numbers = np.arange(self.count)
        values = np.array(self.values)
        orders = [numbers]
        for image in (-values, values.conj()):
            order = np.asarray(self.coordinates(image)).real
            if not np.isnan(order).any():
                orders.append(order.astype(int))
        orders += [(shift + sign * numbers) % self.count for shift in numbers for sign in (1, -1)]
        for pair in itertools.combinations(numbers[:_SWAPPED], 2):
            exchanged = numbers.copy()
            exchanged[list(pair)] = pair[::-1]
            orders.append(exchanged)
        for distinct in dict.fromkeys(map(tuple, orders)):
            yield functools.partial(_permuted, np.array(distinct))

    def label(self, x: float) -> str:
        value = self.values[round(x) % self.count]
        return _text(complex(round(value.real, 2) + 0.0, round(value.imag, 2)))


def discrete(values: Iterable[complex]) -> Space:
    """A variable that takes one of the given values, each with the measure 1.

    `phi.here` is that number, as a float, and complex if any of the values is. Functions of it need
    not be holomorphic: `conj`, `abs` and `==` are fine. Reweighting runs such a model, plain or
    with `integrate=True`, and `jchb.exact` sums it on rings and small lattices.

    Args:
        values: from 2 to 256 different numbers, real or complex.

    Returns:
        A space, for `domain=`.

    Raises:
        TypeError: if the values are traced, or are no numbers.
        ValueError: if they are not one list, too few or too many, not finite, or one is repeated.

    >>> discrete([1, -1]).name
    'discrete(1, -1)'
    """
    listed = list(values) if isinstance(values, Iterator | set | frozenset) else values
    if is_traced(listed):
        raise TypeError("discrete values are static: put a factor that varies in the couplings")
    try:
        array = np.asarray(listed)
    except ValueError:
        raise ValueError("discrete takes one flat list of numbers, such as [1, -1]") from None
    if array.dtype.kind not in "biufc":
        raise TypeError(f"discrete takes numbers, such as [1, -1], not {brief(repr(values))}")
    if array.ndim != 1:
        raise ValueError(
            f"discrete takes one flat list of numbers, such as [1, -1], not the shape {array.shape}"
            ". For several variables at a site, pass components="
        )
    if not 2 <= len(array) <= MOST_DISCRETE:
        raise ValueError(f"discrete needs from 2 to {MOST_DISCRETE} values, not {len(array):,}")
    numbers = array.astype(complex) + 0.0
    if not np.isfinite(numbers).all():
        raise ValueError(f"the discrete values must be finite, not {brief(array.tolist())}")
    gaps = abs(numbers[:, None] - numbers[None, :])
    repeated = np.argwhere(np.triu(gaps <= _DISTINCT * abs(numbers).max(), 1))
    if len(repeated):
        first, second = repeated[0]
        raise ValueError(
            f"the discrete value {array[first]:.6g} is repeated, as entries {first} and {second}. "
            "List each once; to count one twice, give it a weight"
        )
    return Discrete(tuple(numbers.tolist()))

"""Several values at a site: components of one space, or named kinds of field."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Mapping

import jax.numpy as jnp
import numpy as np
from jax import Array

from jchb._inputs import unknown_name
from jchb._types import AnyArray, Field, Shape
from jchb.spaces.base import Basis, Space, Variable, namespace


def _leading(x: AnyArray, space: Space) -> Shape:
    """The axes of coordinates that come before a site's."""
    return x.shape[: x.ndim - len(space.shape)]


@dataclasses.dataclass(frozen=True)
class Repeated(Space):
    """So many `components`, each a value of the `base`. Their coordinates follow one another."""

    base: Space
    components: int

    @property
    def holomorphy_advice(self) -> str:  # type: ignore[override]
        return self.base.holomorphy_advice

    @property
    def name(self) -> str:
        return self.base.name

    @functools.cached_property
    def variables(self) -> tuple[Variable, ...]:
        return self.base.variables * self.components

    @property
    def plain(self) -> bool:
        return self.base.plain

    @property
    def log_measure(self) -> float:
        return self.components * self.base.log_measure

    @property
    def times_i(self) -> np.ndarray | None:
        each = self.base.times_i
        return None if each is None else np.kron(np.eye(self.components), each)

    @property
    def group_size(self) -> int:
        return self.base.group_size

    def distance(self, x: AnyArray) -> AnyArray:
        return self.base.distance(x)

    def admitted(self, x: np.ndarray) -> np.ndarray:
        return self.base.admitted(x)

    def value(self, x: AnyArray) -> Field:
        each = self.base.value(x.reshape(*x.shape[:-1], self.components, *self.base.shape))
        assert not isinstance(each, dict)
        return self.base.swapped(each)

    def coordinates(self, value: Field) -> AnyArray:
        assert not isinstance(value, dict)
        each = self.base.coordinates(self.base.swapped(value))
        return each.reshape(*_leading(each, self.base)[:-1], self.width)

    def checked(
        self, field: object, what: str, check: Callable[[object, str, Shape], AnyArray]
    ) -> Field:
        return self.base.checked(
            field, what, lambda one, name, _: check(one, name, self.value_shape)
        )

    def observables(self, value: Field, basis: Basis = ()) -> dict[str, Array]:
        return self.base.observables(value, basis)


@dataclasses.dataclass(frozen=True)
class Named(Space):
    """A value is a dict, with an entry for each kind of field. Coordinates are in that order."""

    kinds: tuple[tuple[str, Space], ...]

    @property
    def holomorphy_advice(self) -> str:  # type: ignore[override]
        special = (part.holomorphy_advice for _, part in self.kinds if not part.plain)
        return next(special, Space.holomorphy_advice)

    @property
    def name(self) -> str:
        return ", ".join(f"{name}: {part.name}" for name, part in self.kinds)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(name for name, _ in self.kinds)

    @functools.cached_property
    def variables(self) -> tuple[Variable, ...]:
        return tuple(variable for _, part in self.kinds for variable in part.variables)

    @property
    def log_measure(self) -> float:
        return sum(part.log_measure for _, part in self.kinds)

    @property
    def group_size(self) -> int:
        """One kind is on a group only if all are, on the same; so the first speaks for them."""
        return self.kinds[0][1].group_size

    def distance(self, x: AnyArray) -> AnyArray:
        return self.kinds[0][1].distance(x)

    def admitted(self, x: np.ndarray) -> np.ndarray:
        return self.kinds[0][1].admitted(x)

    def value(self, x: AnyArray) -> Field:
        found = {}
        stops = itertools.accumulate(part.width for _, part in self.kinds)
        for (name, part), stop in zip(self.kinds, stops, strict=True):
            own = part.value(x[..., stop - part.width : stop].reshape(x.shape[:-1] + part.shape))
            assert not isinstance(own, dict)
            found[name] = own
        return found

    def coordinates(self, value: Field) -> AnyArray:
        assert isinstance(value, dict)
        each = []
        for name, part in self.kinds:
            own = part.coordinates(value[name])
            each.append(own.reshape(*_leading(own, part), part.width))
        on_host = all(namespace(own) is not jnp for own in each)
        return (namespace(each[0]) if on_host else jnp).concatenate(each, axis=-1)

    def checked(
        self, field: object, what: str, check: Callable[[object, str, Shape], AnyArray]
    ) -> Field:
        listed = ", ".join(map(repr, self.names))
        if not isinstance(field, Mapping):
            raise TypeError(
                f"{what} must be a dict, with an array for each of {listed}; it is a "
                f"{type(field).__name__}"
            )
        for name in field:
            if name not in self.names:
                raise ValueError(f"{what} has an {unknown_name('kind of field', name, self.names)}")
        found = {}
        for name, part in self.kinds:
            if name not in field:
                raise ValueError(f"{what} lacks {name!r}: it needs an array for each of {listed}")
            own = part.checked(field[name], f"{what}[{name!r}]", check)
            assert not isinstance(own, dict)
            found[name] = own
        return found

    def observables(self, value: Field, basis: Basis = ()) -> dict[str, Array]:
        assert isinstance(value, dict)
        return {
            f"{name}_{observable}": found
            for name, part in self.kinds
            for observable, found in part.observables(value[name]).items()
        }

"""Linear maps of a field that commute with translations along some of the lattice's axes.

Along those axes a map is diagonal in Fourier space. All else, the other axes and a site's
variables, makes up a *cell*, on which each Fourier mode has a matrix: a *block*. With every axis
the cell is one site. With none it is the whole lattice, and the map is one dense matrix.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jchb._arrays import as_complex, by_precision, pytree, static
from jchb._types import AnyArray, Shape
from jchb.actions.sites import total

_SMALL_BLOCK = 4  # up to this size, a sum of products is quicker than a product of matrices


@dataclasses.dataclass(frozen=True)
class Cells:
    """How a packed field of this `shape` is cut up, for translations along the `axes`."""

    shape: Shape
    axes: tuple[int, ...]

    @property
    def modes(self) -> Shape:
        return tuple(self.shape[axis] for axis in self.axes)

    @property
    def size(self) -> int:
        """The number of variables in a cell."""
        return math.prod(self.shape) // math.prod(self.modes)

    @property
    def _leading(self) -> tuple[int, ...]:
        return tuple(range(len(self.axes)))

    def split(self, field: AnyArray) -> Array:
        """With the `axes` first, and a cell along the last."""
        return jnp.moveaxis(field, self.axes, self._leading).reshape(*self.modes, self.size)

    def joined(self, cells: Array) -> Array:
        """The inverse of `split`."""
        others = [length for axis, length in enumerate(self.shape) if axis not in self.axes]
        return jnp.moveaxis(cells.reshape((*self.modes, *others)), self._leading, self.axes)

    def to_modes(self, field: AnyArray) -> Array:
        cells = self.split(as_complex(field))
        return jnp.fft.fftn(cells, axes=self._leading) if self.axes else cells

    def from_modes(self, modes: Array) -> Array:
        return self.joined(jnp.fft.ifftn(modes, axes=self._leading) if self.axes else modes)

    def reflected(self, blocks: Array) -> Array:
        """With the block of the mode −k in the place of that of k."""
        for axis in self._leading:
            blocks = jnp.roll(jnp.flip(blocks, axis), 1, axis)
        return blocks

    def identity(self) -> Array:
        """The blocks of the map that changes nothing."""
        return jnp.broadcast_to(as_complex(np.eye(self.size)), (*self.modes, self.size, self.size))

    def transposed(self, blocks: Array) -> Array:
        return self.reflected(blocks).mT

    def blocks_of(self, function: Callable[[Array], Array]) -> Array:
        """Of a linear function of the field, from what it does to each variable of one cell."""
        first = (jnp.arange(math.prod(self.modes)) == 0).reshape(self.modes)

        def column(unit: Array) -> Array:
            field = self.joined(jnp.tensordot(as_complex(first), unit, 0))
            return self.to_modes(function(field))

        return jax.vmap(column, out_axes=-1)(as_complex(np.eye(self.size)))

    def repeated(self, cell: Array) -> Array:
        """The field that has these values in every cell."""
        return self.joined(jnp.broadcast_to(cell, (*self.modes, self.size)))


@pytree
class Operator:
    """Make one with `operator`. It is called with a packed field."""

    blocks: Array  # (*modes, size, size)
    is_real: Array  # whether it takes real fields to real ones
    cells: Cells = static()

    def __call__(self, field: Array) -> Array:
        modes = self.cells.to_modes(field)
        if self.cells.size <= _SMALL_BLOCK:
            columns = range(self.cells.size)
            modes = total([self.blocks[..., n] * modes[..., n, None] for n in columns])
        else:
            modes = jnp.einsum("...ij,...j->...i", self.blocks, modes)
        found = self.cells.from_modes(modes)
        # Rounding must not take a real action's field off the real axis.
        stays_real = self.is_real & ~jnp.any(jnp.imag(field))
        return found - 1j * jax.lax.stop_gradient(jnp.where(stays_real, found.imag, 0))

    def _with(self, blocks: Array) -> Self:
        return dataclasses.replace(self, blocks=blocks)

    def transposed(self) -> Self:
        return self._with(self.cells.transposed(self.blocks))

    def inverse(self) -> Self:
        return self._with(jnp.linalg.inv(self.blocks))

    def scaled(self, factor: Array) -> Self:
        """By a real number."""
        return self._with(factor * self.blocks)

    def __matmul__(self, other: "Operator") -> "Operator":
        return Operator(self.blocks @ other.blocks, self.is_real & other.is_real, self.cells)

    def square(self) -> "Operator":
        """H·Hᵀ, if this is H."""
        return self @ self.transposed()

    def on(self, cells: Cells) -> "Operator":
        """The same map, in cells that are as large or larger."""
        if cells == self.cells:
            return self
        return Operator(cells.blocks_of(self), self.is_real, cells)

    def _averaged(self, by_mode: Array) -> Array:
        return self.cells.repeated(by_mode.reshape(-1, self.cells.size).mean(axis=0))

    def diagonal(self) -> Array:
        """Of its matrix, shaped like a field."""
        return self._averaged(jnp.diagonal(self.blocks, axis1=-2, axis2=-1))

    def spread(self) -> Array:
        """The root mean square of each variable, in what it makes of unit noise."""
        return jnp.sqrt(self._averaged(jnp.sum(abs(self.blocks) ** 2, axis=-1)))


def operator(cells: Cells, blocks: AnyArray) -> Operator:
    blocks = as_complex(blocks)
    imaginary = abs(blocks - cells.reflected(blocks).conj()).max(axis=(-2, -1))
    tolerance = by_precision(1e-10, 1e-4) * abs(blocks).max(axis=(-2, -1))
    return Operator(blocks, jnp.all(imaginary <= tolerance), cells)

"""A user's own kernel, read and checked."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jchb._arrays import known
from jchb._inputs import as_coupling
from jchb._types import Number
from jchb.actions.model import Model
from jchb.samplers.kernels.operators import Cells, Operator, operator

MOST_IN_A_CELL = 1024  # variables; finding a dense kernel costs their cube
_ASYMMETRY = 1e-5  # of the largest entry, which an inverse taken in float32 can have
_SINGULAR = 1e-12  # of the largest singular value


def require_small_cells(cells: Cells, cure: str) -> None:
    if cells.size > MOST_IN_A_CELL:
        raise ValueError(
            f"the kernel would be a dense matrix on {cells.size:,} variables, and the limit is "
            f"{MOST_IN_A_CELL:,}. {cure}"
        )


def _of_modes(model: Model, cells: Cells, numbers: Array) -> Array:
    """Blocks from a number for each mode. In a complex field ψ gets K(k), and so ψ̄ gets K(−k)."""
    one = np.eye(cells.size).reshape((1,) * numbers.ndim + (cells.size,) * 2)
    factors = numbers[..., None, None]
    times_i = model.space.times_i
    if times_i is None:
        return factors * one
    odd = (factors - cells.reflected(factors)) / 2
    return (factors - odd) * one - 1j * odd * times_i.reshape(one.shape)


def _blocks(model: Model, array: Array) -> tuple[Cells, Array]:
    width = model.space.width
    variables = model.volume * width
    fourier = Cells(model.packed_shape, tuple(range(len(model.shape))))
    if array.shape in ((), model.shape):
        return fourier, _of_modes(model, fourier, jnp.broadcast_to(array, model.shape))
    if array.shape == (*model.shape, width, width):
        return fourier, array
    if array.shape == (variables, variables):
        dense = Cells(model.packed_shape, ())
        require_small_cells(dense, "Give it in Fourier space")
        return dense, array
    forms = [f"{(variables, variables)} for a matrix", f"{model.shape} in Fourier space"]
    if width > 1:
        forms.append(f"{(*model.shape, width, width)} for a matrix at each Fourier mode")
    raise ValueError(f"kernel must have shape {', or '.join(forms)}; not {array.shape}")


def _require_regular(cells: Cells, blocks: np.ndarray, rounding: float) -> None:
    transposed = blocks.swapaxes(-1, -2)[np.ix_(*(-np.arange(n) for n in cells.modes))]
    if abs(blocks - transposed).max() > _ASYMMETRY * abs(blocks).max():
        rule = (
            "K(−k) must be the transpose of K(k)" if cells.axes else "it must equal its transpose"
        )
        raise ValueError(f"the kernel is not symmetric: {rule}, with no complex conjugate")
    sizes = np.linalg.svd(blocks.astype(complex), compute_uv=False)
    # Within a block, rounding hides a small singular value. Separate modes keep their digits.
    hidden = sizes.min(axis=-1) <= math.sqrt(cells.size) * rounding * sizes.max(axis=-1)
    if hidden.any() or sizes.min() <= _SINGULAR * sizes.max():
        raise ValueError(
            f"the kernel is singular: its singular values run from {sizes.min():.1e} to "
            f"{sizes.max():.1e}, so some mode of the field would never move"
        )


def read_kernel(model: Model, given: Number) -> Operator:
    """From a number, a matrix, or an array in Fourier space. Traced values cannot be checked."""
    array = as_coupling(given, "kernel")
    with jax.ensure_compile_time_eval():
        cells, blocks = _blocks(model, jax.lax.stop_gradient(jnp.asarray(array)))
        if (values := known(blocks)) is not None:
            _require_regular(cells, values, float(np.finfo(values.dtype).eps))
        return operator(cells, (blocks + cells.transposed(blocks)) / 2)

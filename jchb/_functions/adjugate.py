"""The inverse of a matrix of determinant 1. Readers of a trace know this function by its name."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

ADJUGATE = "adjugate"  # as a trace names it


@jax.jit
def adjugate(matrix: Array) -> Array:
    """The transposed cofactors of matrices along the last two axes: a polynomial."""
    size = matrix.shape[-1]
    one = np.eye(size, dtype=matrix.dtype).reshape((1,) * (matrix.ndim - 2) + (size, size))
    found = matrix
    for order in range(1, size):  # Faddeev and LeVerrier's recursion
        if order > 1:
            found = jnp.sum(matrix[..., :, :, None] * found[..., None, :, :], axis=-2)
        found = jnp.sum(found * one, axis=(-2, -1), keepdims=True) * (one / order) - found
    return found if size > 1 else jnp.ones_like(matrix)

"""The inverse of a matrix of determinant 1. Readers of a trace know this function by its name."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

ADJUGATE = "adjugate"  # as a trace names it


@jax.jit
def adjugate(matrix: Array) -> Array:
    """The transposed cofactors, of matrices along the last two axes: a polynomial in the entries."""
    size = matrix.shape[-1]
    if size == 3:
        columns = [matrix[..., number] for number in range(size)]
        return jnp.stack([jnp.cross(columns[n - 2], columns[n - 1]) for n in range(size)], -2)
    # Faddeev and LeVerrier's recursion
    one = jnp.broadcast_to(np.eye(size, dtype=matrix.dtype), matrix.shape)
    found = one
    for order in range(1, size):
        found = matrix if order == 1 else jnp.matmul(matrix, found, precision="highest")
        found = jnp.sum(found * one, axis=(-2, -1), keepdims=True) / order * one - found
    return found

"""Maps that are diagonal in Fourier space along some axes, against plain matrices."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jchb.samplers.kernels.operators import Cells, operator
from jchb.samplers.kernels.roots import nearest_root

SHAPE = 3, 4, 2
UNITS = np.eye(24, dtype=complex).reshape(24, *SHAPE)
AXES = pytest.mark.parametrize("axes", [(), (1,), (0, 1)])


def random_matrix(seed, axes):
    """Complex, and the same after any translation along the axes."""
    rng = np.random.default_rng(seed)
    found = rng.normal(size=SHAPE * 2) + 1j * rng.normal(size=SHAPE * 2)
    for axis in axes:
        found = sum(np.roll(found, n, (axis, axis + 3)) for n in range(SHAPE[axis]))
    return found.reshape(24, 24)


@jax.jit(static_argnums=1)
def seen(matrix, axes):
    cells = Cells(SHAPE, axes)
    made = operator(cells, cells.blocks_of(lambda x: (matrix @ x.ravel()).reshape(SHAPE)))
    whole = made.on(Cells(SHAPE, ()))
    each = made, made.transposed(), made.inverse(), whole, nearest_root(made.square())
    matrices = [jax.vmap(one)(UNITS).reshape(24, 24).T for one in each]
    return matrices, made.diagonal().ravel(), made.spread().ravel()


@AXES
@settings(max_examples=10, deadline=None, derandomize=True)
@given(seed=st.integers(0, 10**6))
def test_an_operator_is_its_matrix(axes, seed):
    matrix = random_matrix(seed, axes)
    (same, transposed, inverse, whole, root), diagonal, spread = seen(matrix, axes)
    np.testing.assert_allclose([same, transposed.T, whole], [matrix] * 3, atol=1e-10)
    np.testing.assert_allclose(inverse @ matrix, np.eye(24), atol=1e-8)
    np.testing.assert_allclose(diagonal, np.diag(matrix), atol=1e-10)
    np.testing.assert_allclose(spread, np.linalg.norm(matrix, axis=1))
    np.testing.assert_allclose(root @ root.T, matrix @ matrix.T, atol=1e-6)
    # No root has less noise than the sum of the kernel's singular values.
    assert np.linalg.norm(root) ** 2 == pytest.approx(np.linalg.norm(matrix @ matrix.T, "nuc"))


@AXES
def test_a_real_operator_keeps_real_fields_exactly_real(axes):
    matrices, *_ = seen(random_matrix(0, axes).real + 0j, axes)
    assert not np.any(np.imag(matrices))

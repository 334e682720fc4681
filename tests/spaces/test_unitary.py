"""SU(N): its elements, and the arithmetic on batches of them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st

import jchb
from jchb.actions.groups.probing import random_elements
from jchb.spaces import algebra
from jchb.spaces.naming import as_space, described
from tests.support import KEY


@jax.jit
def _operations(first, second, tangent):
    found = (
        algebra.product(first, second),
        algebra.inverse(first),
        algebra.exponential(tangent, 2.0),
    )
    return [jnp.moveaxis(one, -1, 0) for one in found]


@pytest.mark.parametrize("size", [3, 4])
@given(seed=st.integers(0, 10**6), lift=st.floats(0, 0.3))
def test_batches_multiply_invert_and_exponentiate_as_matrices_do(size, seed, lift):
    rng = np.random.default_rng(seed)
    a, b = random_elements(rng, size, 2, 5, lift=lift)
    angles = rng.uniform(-0.5, 0.5, (5, size**2 - 1)) * (1 + 1j * lift)
    x = 1j * np.tensordot(angles, algebra.generators(size), 1)
    found = _operations(*(np.moveaxis(one, 0, -1) for one in (a, b, x)))
    for own, wanted in zip(found, (a @ b, np.linalg.inv(a), scipy.linalg.expm(x)), strict=True):
        np.testing.assert_allclose(own, wanted, atol=1e-11)
    np.testing.assert_allclose(jchb.spaces.inverse(a), np.linalg.inv(a), atol=1e-11)


@pytest.mark.parametrize("size", [2, 3, 5])
def test_the_generators_are_orthonormal_and_complete(size):
    t = algebra.generators(size)
    np.testing.assert_allclose(np.einsum("aij,bji->ab", t, t), np.eye(len(t)) / 2, atol=1e-15)
    np.testing.assert_allclose(
        (t @ t).sum(axis=0), algebra.casimir(size) * np.eye(size), atol=1e-15
    )


def test_haar_draws_have_the_moments_of_su3_and_are_on_it_in_float32(float32):
    u = np.asarray(jchb.spaces.haar(KEY, 3, (200, 200))).reshape(-1, 3, 3)
    assert u.dtype == np.complex64
    assert not as_space("SU(3)").distance(u.reshape(-1, 9)).any()
    np.testing.assert_allclose(np.linalg.det(u), 1, atol=2e-6)
    t = np.trace(u, axis1=1, axis2=2).astype(complex)
    # The numbers of singlets in 3, 3⊗3̄, 3⊗3⊗3 and (3⊗3̄)²; and one entry's share of a row.
    moments = [(t, 0), (abs(t) ** 2, 1), (t**3, 1), (abs(t) ** 4, 2), (abs(u[:, 2, 0]) ** 2, 1 / 3)]
    for values, wanted in moments:
        error = values.std() / len(values) ** 0.5
        assert abs(values.mean() - wanted) < 4 * error < 0.1


def test_the_unitarity_norm_measures_the_way_from_the_real_group():
    u = random_elements(np.random.default_rng(0), 2) @ np.diag(np.exp([0.3, -0.3]))
    np.testing.assert_allclose(jchb.spaces.unitarity_norm(u), np.cosh(0.6) - 1)
    assert as_space("SU(2)", 1).distance(u.ravel()).max() > 0.1


def test_a_group_is_named_and_stored_like_any_space():
    space = as_space({"link": "SU(3)", "matter": jchb.spaces.special_unitary(3)}, {"link": 2})
    assert as_space(*described(space)) == space
    assert space.value(np.zeros(27))["link"].shape == (2, 3, 3)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: as_space("SU"), "needs its size"),
        (lambda: as_space("SU(1)"), "at least 2"),
        (lambda: as_space("SU(100)"), "at most 8"),
        (lambda: as_space({"u": "SU(2)", "x": "line"}), "on the same group"),
        (lambda: jchb.spaces.inverse(np.ones(3)), "square matrices"),
        (lambda: jchb.spaces.haar(KEY, 3, (10**6, 10**6)), "memory"),
    ],
)
def test_refusals_name_the_cause(call, words):
    with pytest.raises(ValueError, match=words):
        call()

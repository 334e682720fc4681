"""The draws of the complex heat bath on SU(2), summed over all their outcomes."""

import itertools
import math

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import iv

from jchb.representations import quaternions

NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(7)
NORMALS = np.array(list(itertools.product(NODES, repeat=3))).T
CHANCES = np.prod(list(itertools.product(WEIGHTS / WEIGHTS.sum(), repeat=3)), axis=1)
DRAW = jax.jit(quaternions.draw)


@given(st.floats(12, 60), st.lists(st.complex_numbers(max_magnitude=4), min_size=4, max_size=4))
def test_draws_have_the_first_and_second_moments_of_the_complex_weight(tether, rest):
    source = np.array(rest) + np.array([tether, 0, 0, 0])
    q = np.array(DRAW(list(source), list(NORMALS))[0])
    strength = np.sqrt(source @ source)
    # Z is I_1(α)/α, and the moments are its derivatives in the source.
    first, second = (iv(n, strength) / iv(1, strength) / strength ** (n - 1) for n in (2, 3))
    np.testing.assert_allclose((q * q).sum(axis=0), 1, atol=1e-12)
    np.testing.assert_allclose(q @ CHANCES, first * source, atol=1e-5)
    wanted = first * np.eye(4) + second * np.outer(source, source)
    np.testing.assert_allclose(q * CHANCES @ q.T, wanted, atol=1e-5)


def test_a_real_source_gives_real_draws():
    q, _ = DRAW([20 + 0j, 3 + 0j, -2 + 0j, 1 + 0j], list(NORMALS))
    assert not np.imag(q).any()


def test_the_stand_in_for_a_normal_variable_has_its_moments():
    values = np.asarray(quaternions.normal_atoms(np.arange(2**11, 2**32, 2**12).astype(np.uint32)))
    found = [np.mean(values**order) for order in (1, 2, 4, 6)]
    np.testing.assert_allclose(found, [0, 1, 3, 15], rtol=1e-3, atol=1e-6)


@pytest.mark.parametrize("power", [2.0, -1.5, 0.5 + 1j])
def test_atoms_for_a_power_match_five_moments_and_their_error_is_the_sixth(power):
    words = np.arange(2 * 16**3 * 60, dtype=np.uint32)  # every outcome once
    zeta = np.asarray(jax.jit(quaternions.power_atoms)(power + 0j, words))
    gaps = [np.mean(zeta**k) - math.prod(power - np.arange(k)) for k in range(1, 7)]
    np.testing.assert_allclose(gaps[:5], 0, atol=1e-9)
    np.testing.assert_allclose(abs(gaps[5]) / 720, quaternions.power_error(power, 1.0))

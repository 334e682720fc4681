import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jchb
from jchb._arrays import materialised
from jchb._inputs import as_count, as_shape, parse_complex
from jchb._random import (
    chain_words,
    child_key,
    key_words,
    site_words,
    threefry,
    uniform,
    words_on_host,
)


@pytest.mark.parametrize(
    ("text", "value"),
    {
        "0.5i": 0.5j, "0.5j": 0.5j, "i": 1j, "-i": -1j, "-0.5i": -0.5j, "0.3+0.6i": 0.3 + 0.6j,
        "0.3 + 0.6 I": 0.3 + 0.6j, "0.5*I": 0.5j, "I*0.5": 0.5j, "(0.3+0.6j)": 0.3 + 0.6j,
        "−0.5i": -0.5j, "0.3−0.6i": 0.3 - 0.6j, ".4": 0.4, "1e-1i": 0.1j, "0.6i+0.3": 0.3 + 0.6j,
    }.items(),
)  # fmt: skip
def test_couplings_as_people_type_them(text, value):
    assert parse_complex(text, "beta") == value


@given(st.complex_numbers(allow_nan=False, allow_infinity=False))
def test_python_notation_round_trips(value):
    assert parse_complex(repr(value), "beta") == value


@pytest.mark.parametrize(
    ("text", "cause"),
    [("0,5i", "ambiguous"), ("nan", "finite"), ("infi", "finite"), ("", "cannot read"),
     ("0.3 0.6i", "cannot read"), ("1+2", "cannot read"), ("0.5ii", "cannot read")],
)  # fmt: skip
def test_unclear_couplings_are_refused(text, cause):
    with pytest.raises(ValueError, match=cause):
        parse_complex(text, "beta")


@pytest.mark.parametrize(
    "shape", ["8x8x8", "8X8X8", "8×8×8", "8,8,8", "8^3", "8³", "8^2x8", [8, 8, 8], np.full(3, 8)]
)
def test_shapes(shape):
    assert as_shape(shape, 2) == (8, 8, 8)


@pytest.mark.parametrize("count", ["1e5", "100_000", 1e5, np.int32(100_000), jnp.array(100_000)])
def test_counts(count):
    assert as_count(count, "sweeps") == 100_000


@pytest.mark.parametrize(
    ("count", "cause"),
    [(0, "at least 1"), (-3, "at least 1"), (2.5, "whole"), (True, "whole"), (np.nan, "whole"),
     ("100,000", "ambiguous"), ("100.000", "ambiguous"), ("many", "cannot read")],
)  # fmt: skip
def test_bad_counts_are_refused(count, cause):
    with pytest.raises(ValueError, match=cause):
        as_count(count, "sweeps")


def test_integer_and_numpy_couplings_share_a_type():
    betas = [jchb.phi4([4], beta).beta for beta in (1, np.float32(1), np.complex64(1), "1")]
    assert all(beta == 1 and beta.dtype == np.complex128 for beta in betas)


def test_old_style_and_typed_keys_are_the_same_key():
    np.testing.assert_array_equal(key_words(jax.random.PRNGKey(7)), key_words(jax.random.key(7)))
    with pytest.raises(TypeError, match=r"jax\.random\.key"):
        key_words(7)


@given(st.integers(0, 2**31))
def test_the_unrolled_generator_is_that_of_jax(seed):
    key = jax.random.key(seed)
    high, low = threefry(key_words(key), 0, jnp.arange(5))
    packed = (high.astype(jnp.uint64) << 32) | low.astype(jnp.uint64)
    np.testing.assert_array_equal(packed, jax.random.bits(key, (5,), jnp.uint64))
    np.testing.assert_array_equal(site_words(key_words(key), np.uint32(range(5))), (high, low))
    folded = jax.random.key_data(jax.random.fold_in(key, 3))
    np.testing.assert_array_equal(jax.random.key_data(child_key(key_words(key), 3)), folded)
    np.testing.assert_array_equal(chain_words(key_words(key), jnp.arange(4))[3], folded)
    np.testing.assert_array_equal(words_on_host(key_words(key), 0, np.arange(4))[3], folded)


def test_uniforms_never_reach_the_ends_in_float32(float32):
    low, high = uniform(jnp.array([0, 2**32 - 1], jnp.uint32))
    assert 0 < low == 1 - high


@given(st.lists(st.floats(allow_nan=False, allow_subnormal=False), min_size=4, max_size=4))
def test_materialising_changes_no_bit(numbers):
    values = np.array(numbers).view(complex), np.array(numbers[:2]), np.uint32([0, 2**32 - 1])
    for kept, given_ in zip(jax.jit(materialised)(values), values, strict=True):
        assert np.asarray(kept).tobytes() == given_.tobytes()


def test_materialising_passes_derivatives_on():
    cubed = jax.grad(lambda z: materialised(z * z) * z, holomorphic=True)
    assert (cubed(2j), jax.grad(cubed, holomorphic=True)(2j)) == (-12, 12j)

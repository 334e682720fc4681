"""Random words for every site of a sweep, from JAX's own generator in a form that XLA fuses."""

from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri

from jchb._arrays import by_precision, materialised, real_dtype
from jchb._inputs import as_key
from jchb._types import AnyArray, Index

_FEW_WORDS = 128


def _threefry_blocks(key: AnyArray, a: Any, b: Any, blocks: Iterable[int]) -> tuple[Any, Any]:
    """Blocks of four rounds, each followed by the injection of the key."""
    keys = key[0], key[1], key[0] ^ key[1] ^ np.uint32(0x1BD11BDA)
    for block in blocks:
        for turn in (17, 29, 16, 24) if block % 2 else (13, 15, 26, 6):
            a = a + b
            b = a ^ ((b << turn) | (b >> (32 - turn)))
        a = a + keys[(block + 1) % 3]
        b = b + keys[(block + 2) % 3] + np.uint32(block + 1)
    return a, b


@jax.jit
def _threefry(key: Array, high: Array, low: Array) -> tuple[Array, Array]:
    words = _threefry_blocks(key, high + key[0], low + key[1], range(5))
    # XLA would copy the rounds into every kernel that reads the words, and compile each copy.
    return materialised(words) if words[0].size <= _FEW_WORDS else words


def threefry(key: Array, high: Index, low: Index) -> tuple[Array, Array]:
    """Threefry-2x32 with 20 rounds, of the counter (high, low) under two key words.

    These are the bits of `jax.random.bits`. On a CPU, JAX runs the rounds in a loop over whole
    arrays; unrolled, they stay in registers.
    """
    return _threefry(key, jnp.asarray(high, jnp.uint32), jnp.asarray(low, jnp.uint32))


@jax.jit
def site_words(key: Array, sites: Array) -> tuple[Array, Array]:
    """`threefry(key, 0, sites)` in three kernels: a processor overlaps short chains better."""
    words = key[0], sites + key[1]
    for blocks in ((0, 1), (2, 3), (4,)):
        words = materialised(_threefry_blocks(key, *words, blocks))
    return words


def key_words(key: Array) -> Array:
    key = as_key(key)
    if jax.random.key_impl(key) == "threefry2x32":
        return jax.random.key_data(key)
    return jax.random.bits(key, (2,), jnp.uint32)


def child_key(words: Array, index: Index) -> Array:
    """`jax.random.fold_in`, for a key given by its words."""
    return jax.random.wrap_key_data(jnp.stack(threefry(words, 0, index)), impl="threefry2x32")


@jax.jit
def chain_words(words: Array, chains: Array) -> Array:
    """The words of a key of its own for each chain number."""
    return jnp.stack(threefry(words, 0, chains), axis=-1)


def words_on_host(words: AnyArray, high: int, lows: np.ndarray) -> np.ndarray:
    """`threefry` in NumPy, which compiles nothing: a row of two words for each of the `lows`."""
    key = np.asarray(words, np.uint32)[:, None]
    low = lows.astype(np.uint32) + key[1]
    return np.stack(_threefry_blocks(key, key[0] + np.uint32(high), low, range(5)), axis=-1)


def per_chain(indices: Array, words: Array) -> Array:
    """The same indices, but each chain's own under `vmap`.

    A gather whose indices the chains share comes out with the chains along its last axis, and XLA
    then has to copy it back.
    """
    return indices + (words[0] & 0).astype(indices.dtype)


def uniform(word: Array, bits: int = 32) -> Array:
    """The low `bits` of a word as a number strictly inside (0, 1), symmetric about 1/2."""
    kept = min(bits, by_precision(32, 23))
    top = (word >> (bits - kept)) & jnp.uint32(2**kept - 1)
    return (top.astype(real_dtype()) + 0.5) / 2.0**kept


def normal(word: Array) -> Array:
    return ndtri(uniform(word))

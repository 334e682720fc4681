"""One dimension, any length: the trace of a power of the transfer matrix.

The power is taken by squaring. Eigenvalues would be quicker, but `eig` has no derivatives beyond
the first and is missing on some devices.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jchb.exact.rules import Factors
from jchb.models.base import Model

Scaled = tuple[Array, Array]  # an array, and the logarithm of a positive factor taken out of it


def exponential(logs: Array) -> Scaled:
    peak = jax.lax.stop_gradient(jnp.max(logs.real))
    return jnp.exp(logs - peak), peak


def rescaled(array: Array, log_scale: Array) -> Scaled:
    """The factor is a constant to autodiff, which keeps the result holomorphic."""
    size = jax.lax.stop_gradient(jnp.max(abs(array.real) + abs(array.imag)))
    return array / size, log_scale + jnp.log(size)


def _product(a: Scaled, b: Scaled) -> Scaled:
    return rescaled(jnp.matmul(a[0], b[0], precision="highest"), a[1] + b[1])


def is_chain(model: Model) -> bool:
    return (
        len(model.shape) == 1 and bool(model.offsets) and all(abs(o[0]) == 1 for o in model.offsets)
    )


def log_trace(model: Model, factors: Factors, extra: Array) -> Array:
    """log Z, with row x of `extra` added to the log weights of site x; later sites get none."""
    forward = [
        link if o == (1,) else link.T for o, link in zip(model.offsets, factors.links, strict=True)
    ]
    # With one offset the ring has two sites, and each of its two links takes half of their factor.
    logs = sum(forward) / 2 + (factors.site[:, None] + factors.site[None, :]) / 2
    transfer = exponential(logs)
    total: Scaled = jnp.eye(len(logs), dtype=logs.dtype), jnp.zeros(())

    def with_site(total: Scaled, row: Array) -> tuple[Scaled, None]:
        weights, peak = exponential(row)
        return _product((total[0] * weights[None, :], total[1] + peak), transfer), None

    def with_bit(carry: tuple[Scaled, Scaled], bit: Array) -> tuple[tuple[Scaled, Scaled], None]:
        total, power = carry
        total = jax.tree.map(lambda a, b: jnp.where(bit, a, b), _product(total, power), total)
        return (total, _product(power, power)), None

    total = jax.lax.scan(with_site, total, extra)[0]
    bits = jnp.array([bit == "1" for bit in reversed(f"{model.volume - len(extra):b}")])
    total = jax.lax.scan(with_bit, (total, transfer), bits)[0][0]
    return jnp.log(jnp.trace(total[0])) + total[1]

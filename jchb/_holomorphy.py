"""Find out whether a user's function is holomorphic, and name what spoils it."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import jaxprs_in_params

from jchb._arrays import complex_dtype, rounding

_SPOILERS = {"abs": "abs", "conj": "conj", "real": "real", "imag": "imag", "sign": "sign"}
_SPOILERS |= dict.fromkeys(("gt", "lt", "ge", "le", "max", "min"), "a comparison")


def _primitives(jaxpr: Any) -> Iterator[str]:
    for equation in jaxpr.eqns:
        yield equation.primitive.name
        for inner in jaxprs_in_params(equation.params):
            yield from _primitives(inner)


def spoilers(function: Callable[[Array], Any], point: Array) -> str:
    """The operations in `function` that are never holomorphic, in words."""
    names = _primitives(jax.make_jaxpr(function)(point).jaxpr)
    found = sorted({_SPOILERS[name] for name in names if name in _SPOILERS})
    return ", ".join(found) or "a cast to a real type, a pole or a branch cut"


def cauchy_riemann(function: Callable[[Array], Any], point: Array, direction: Array) -> Array:
    """Whether turning a direction by i turns the derivative along it by i."""

    def slope(along: Array) -> Array:
        return jax.jvp(lambda z: jnp.asarray(function(z), complex_dtype()), (point,), (along,))[1]

    straight, turned = slope(direction), slope(1j * direction)
    allowed = rounding() ** 0.4 * jnp.max(abs(straight)) + 100 * rounding()
    return ~(jnp.max(abs(turned - 1j * straight)) > allowed)

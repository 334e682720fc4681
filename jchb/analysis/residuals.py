"""Schwinger-Dyson residuals for any model and any test function, by autodiff."""

import itertools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jchb._arrays import complex_dtype, known, rounding
from jchb._inputs import as_count
from jchb.analysis.measuring import probe_field
from jchb.lattice import colouring
from jchb.models.base import Model, checked_model


def schwinger_dyson(
    model: Model, test: Callable[[Array], Array], *, reach: int = 1
) -> Callable[[Array], Array]:
    """The observable ∂A/∂φ_x − A·∂S/∂φ_x, whose average is zero. Its cost is linear in the volume.

    If `test(field)` is one number A, the observable has a value for each x. If it is a field A_x,
    depending on sites within `reach` of x, each x uses its own and the result is their mean: A = φ
    gives −I1, and A = φ̂/2d gives −I2. On the circle A must be periodic.
    """
    probe = jnp.asarray(probe_field(checked_model(model)), complex_dtype())

    def function(field: Array) -> Array:
        return jnp.asarray(test(field), field.dtype)

    shape = jax.eval_shape(function, probe).shape
    if shape == ():

        def everywhere(field: Array) -> Array:
            value, slopes = jax.value_and_grad(function, holomorphic=True)(field + 0j)
            return slopes - value * model.force(field)

        return everywhere
    if shape != model.field_shape:
        raise ValueError(
            f"the test function must return one number or a field of shape {model.field_shape}, "
            f"not shape {shape}"
        )

    # Sites out of each other's reach are varied together: a few derivatives give all ∂A_x/∂φ_x.
    reach = as_count(reach, "reach", least=0)
    box = list(itertools.product(range(-reach, reach + 1), repeat=len(model.shape)))
    colours = np.add.outer(colouring(model.shape, box) * model.width, np.arange(model.width))
    colours = colours.reshape(model.field_shape)

    def diagonal(field: Array) -> Array:
        def add(colour: Array, total: Array) -> Array:
            mask = (colour == colours).astype(field.dtype)
            return total + mask * jax.jvp(function, (field,), (mask,))[1]

        return jax.lax.fori_loop(0, colours.max() + 1, add, jnp.zeros_like(field))

    first = jax.grad(lambda field: function(field).ravel()[0], holomorphic=True)(probe).ravel()
    stray = known(jnp.sum(abs(first[1:]) * (colours.ravel()[1:] == colours.flat[0])))
    if stray is not None and stray > 100 * rounding():
        raise ValueError(f"the test function reaches further than reach={reach}: raise it")
    return lambda field: jnp.mean(diagonal(field + 0j) - function(field + 0j) * model.force(field))

"""Schwinger-Dyson residuals for any model and any test function, by autodiff."""

import dataclasses
import itertools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jchb._arrays import as_complex, known, rounding, standard
from jchb._inputs import as_count
from jchb._limits import require_memory
from jchb.lattice import colouring
from jchb.models.base import Model, checked_model
from jchb.models.reading import probe_field

_PROBE_BYTES = 128  # for each variable


@dataclasses.dataclass(frozen=True, eq=False)
class Residual:
    model: Model
    test: Callable[[Array], Array]
    colours: np.ndarray | None  # of the variables, if the test function is a field

    def tested(self, field: Array) -> Array:
        return jnp.asarray(self.test(field), field.dtype)

    @standard()
    def __call__(self, field: Array) -> Array:
        field = as_complex(field)
        if self.colours is None:
            value, slopes = jax.value_and_grad(self.tested, holomorphic=True)(field)
            return slopes - value * self.model.force(field)
        colours = self.colours.astype(np.int32)

        # Sites out of each other's reach vary together: a few derivatives give all ∂A_x/∂φ_x.
        def add(colour: Array, total: Array) -> Array:
            mask = (colour == colours).astype(field.dtype)
            return total + mask * jax.jvp(self.tested, (field,), (mask,))[1]

        diagonal = jax.lax.fori_loop(0, int(colours.max()) + 1, add, jnp.zeros_like(field))
        return jnp.mean(diagonal - self.tested(field) * self.model.force(field))


@standard()
def schwinger_dyson(
    model: Model, test: Callable[[Array], Array], *, reach: int = 1
) -> Callable[[Array], Array]:
    """The observable ∂A/∂φ_x − A·∂S/∂φ_x, whose average is zero. Its cost is linear in the volume.

    If `test(field)` is one number A, the observable has a value for each x. If it is a field A_x,
    depending on sites within `reach` of x, each x uses its own and the result is their mean: A = φ
    gives −I1, and A = φ̂/2d gives −I2. On the circle A must be periodic.
    """
    needed = _PROBE_BYTES * checked_model(model).volume * model.width
    require_memory(needed, f"a test on a lattice of shape {model.shape}", "Use a smaller one.")
    probe = as_complex(probe_field(model))
    residual = Residual(model, test, None)
    shape = jax.eval_shape(lambda field: residual.tested(field), probe).shape
    if shape == ():
        return residual
    if shape != model.field_shape:
        raise ValueError(
            f"the test function must return one number or a field of shape {model.field_shape}, "
            f"not shape {shape}"
        )
    reach = as_count(reach, "reach", least=0)
    steps = (range(-min(reach, n), min(reach, n) + 1) for n in model.shape)  # further ones repeat
    box = list(itertools.product(*steps))
    colours = np.add.outer(colouring(model.shape, box) * model.width, np.arange(model.width))
    first = jax.grad(lambda field: residual.tested(field).ravel()[0], holomorphic=True)(probe)
    stray = known(jnp.sum(abs(first.ravel()[1:]) * (colours.ravel()[1:] == colours.flat[0])))
    if stray is not None and stray > 100 * rounding():
        raise ValueError(f"the test function reaches further than reach={reach}: raise it")
    return Residual(model, test, colours.reshape(model.field_shape))

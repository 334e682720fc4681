"""Schwinger-Dyson residuals for any model and any test function, by autodiff."""

import dataclasses
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jchb._arrays import as_complex, known, rounding, standard
from jchb._inputs import as_count
from jchb._limits import require_memory
from jchb._types import Field
from jchb.actions.groups.model import GroupModel
from jchb.actions.model import Model, packed
from jchb.actions.reading import by_name
from jchb.actions.sites import checked_model
from jchb.actions.trials import probe_field
from jchb.lattice import colouring
from jchb.samplers.base import require_continuous
from jchb.spaces.algebra import generators

_PROBE_BYTES = 128  # for each variable


Test = Callable[[Any], Any]  # of a field; one number, or a field


@dataclasses.dataclass(frozen=True, eq=False)
class Residual:
    model: Model
    test: Test
    colours: np.ndarray | None  # of the variables, if the test function is a field

    def _number(self, x: Array) -> Array:
        return jnp.asarray(self.test(self.model.space.value(x)), x.dtype)

    def _field(self, x: Array) -> Array:
        return packed(self.model, self.test(self.model.space.value(x)))

    @standard()
    def __call__(self, field: Field) -> Array:
        x = packed(self.model, field)
        if self.colours is None:
            value, slopes = jax.value_and_grad(self._number, holomorphic=True)(x)
            return slopes - value * self.model.packed_force(x)
        colours = self.colours.astype(np.int32)

        # Sites out of each other's reach vary together: a few derivatives give all ∂A_x/∂φ_x.
        def add(colour: Array, total: Array) -> Array:
            mask = (colour == colours).astype(x.dtype)
            return total + mask * jax.jvp(self._field, (x,), (mask,))[1]

        diagonal = jax.lax.fori_loop(0, int(colours.max()) + 1, add, jnp.zeros_like(x))
        return jnp.mean(diagonal - self._field(x) * self.model.packed_force(x))


@dataclasses.dataclass(frozen=True, eq=False)
class GroupResidual(Residual):
    """With the Lie derivatives ∇_a. Its `colours` are of the links."""

    model: GroupModel

    def _matrices(self, x: Array) -> Array:
        return x.reshape(-1, self.model.size, self.model.size)

    def _basis(self) -> Array:
        return as_complex(generators(self.model.size))

    def _slopes(self, function: Callable[[Array], Array], x: Array) -> Array:
        """(links, generators)"""
        ambient = self._matrices(jax.grad(function, holomorphic=True)(x))
        return 1j * jnp.einsum("aij,ljk,lik->la", self._basis(), self._matrices(x), ambient)

    def _components(self, x: Array) -> Array:
        return 2 * jnp.einsum("aij,lji->la", self._basis(), self._matrices(self._field(x)))

    @standard()
    def __call__(self, field: Field) -> Array:
        x = packed(self.model, field)
        force = self._slopes(lambda x: self.model.plain_terms(x).sum(), x)
        if self.colours is None:
            found = self._slopes(self._number, x) - self._number(x) * force
            return found.reshape(*self.model.shape, -1)
        basis = self._basis()
        colours = jnp.asarray(self.colours.reshape(-1, basis[0].size)[:, 0] // basis[0].size)

        def add(number: Array, total: Array) -> Array:
            colour, generator = jnp.divmod(number, len(basis))
            moving = colours == colour
            tangent = 1j * moving[:, None, None] * (basis[generator][None] @ self._matrices(x))
            slopes = jax.jvp(self._components, (x,), (tangent.reshape(x.shape),))[1]
            return total + jnp.sum(moving * slopes[:, generator])

        count = (int(self.colours.max()) // basis[0].size + 1) * len(basis)
        divergence = jax.lax.fori_loop(0, count, add, jnp.zeros((), x.dtype))
        return (divergence - jnp.sum(self._components(x) * force)) / force.size


@standard()
def schwinger_dyson(model: Model, test: Test, *, reach: int = 1) -> Callable[[Field], Array]:
    """The observable ∂A/∂φ_x − A·∂S/∂φ_x, whose average is zero. Its cost is linear in the volume.

    On a group the derivatives are those along the generators T_a, as in `Model.force`. A test
    function that is a field then has a matrix Σ A_a·T_a for each link.

    Args:
        model: with continuous variables, or on a group.
        test: the function A of the field; on the circle it must be periodic. If it is one number,
            the observable has a value for each real variable. If it is a field A_x, each x uses its
            own and the result is their mean: A = φ gives −I1, and A = φ̂/2d gives −I2.
        reach: how far from x the sites may be on which A_x depends.

    Returns:
        A function of the field, for `observables=`.

    Raises:
        ValueError: for discrete variables, or if A has another shape or reaches further.
    """
    width = checked_model(model).space.width
    require_continuous(model, "a derivative of a test function")
    needed = _PROBE_BYTES * model.volume * width
    require_memory(needed, f"a test on a lattice of shape {model.shape}", "Use a smaller one.")
    probe = as_complex(probe_field(model))
    field = jax.eval_shape(model.space.value, probe)
    found, wanted = (
        jax.tree.map(np.shape, one)
        for one in (jax.eval_shape(lambda x: by_name(model.space, test, x), field), field)
    )
    kind: Any = GroupResidual if model.space.group_size else Residual
    residual: Residual = kind(model, test, None)
    if found == ():
        return residual
    if found != wanted:
        raise ValueError(
            f"the test function must return one number or a field of shape {wanted}, "
            f"not shape {found}"
        )
    reach = as_count(reach, "reach", least=0)
    steps = (range(-min(reach, n), min(reach, n) + 1) for n in model.shape)  # further ones repeat
    box = list(itertools.product(*steps))
    colours = np.add.outer(colouring(model.shape, box) * width, np.arange(width))
    first = jax.grad(lambda x: residual._field(x).ravel()[0], holomorphic=True)(probe)
    stray = known(jnp.sum(abs(first.ravel()[1:]) * (colours.ravel()[1:] == colours.flat[0])))
    if size := model.space.group_size:  # there all the entries of a link move together
        together = colours.ravel() // size**2 == colours.flat[0] // size**2
        stray = known(jnp.sum((abs(first.ravel()) * together)[size**2 :]))
    if stray is not None and stray > 100 * rounding():
        raise ValueError(f"the test function reaches further than reach={reach}: raise it")
    return dataclasses.replace(residual, colours=colours.reshape(model.packed_shape))

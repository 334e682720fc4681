"""The symmetries of an action that its kernel should share. They are found by trying them.

Any constant kernel gives the same averages, so a mistake here costs only time.
"""

import itertools

import jax
import numpy as np
from jax import Array

from jchb._arrays import on_host
from jchb._functions.host import probed
from jchb.actions.sites import SiteModel
from jchb.actions.trials import concrete, points

_TOLERANCE = 1e-5  # of the force; a user's constants may be in float32
_MOST_ROTATED = 12  # variables at a site; the search grows as the fourth power of their number


def _forces(model: SiteModel, fields: np.ndarray) -> np.ndarray:
    model = concrete(model)

    def of_all() -> Array:
        return jax.vmap(model.packed_force)(fields)

    if model.local:
        return probed(of_all)
    with on_host():
        return np.asarray(jax.jit(of_all)())


def translation_axes(model: SiteModel) -> tuple[int, ...]:
    """The axes of the lattice along which the action is the same at every site."""
    axes = tuple(range(len(model.shape)))
    if model.uniform or not axes:
        return axes
    field = points(np.random.default_rng(8), *model.packed_shape)
    moved = [np.roll(field, 1, axis) for axis in axes]
    force, *others = _forces(model, np.stack([field, *moved]))
    gaps = [abs(other - np.roll(force, 1, axis)).max() for axis, other in enumerate(others)]
    return tuple(axis for axis in axes if gaps[axis] <= _TOLERANCE * abs(force).max())


def _null_space(matrix: np.ndarray, tolerance: float) -> np.ndarray:
    """Orthonormal rows. The matrix has no fewer rows than columns."""
    _, sizes, rows = np.linalg.svd(matrix, full_matrices=False)
    return rows[sizes <= tolerance]


def _generators(model: SiteModel) -> np.ndarray:
    """The antisymmetric T for which rotating every site by exp(θ·T) leaves the action as it is.

    The action then changes by θ·Σ force·T·field, which must vanish for any field.
    """
    width = model.space.width
    planes = list(itertools.combinations(np.eye(width), 2))
    basis = np.array([np.outer(a, b) - np.outer(b, a) for a, b in planes])
    fields = points(np.random.default_rng(9), len(planes) + 1, *model.packed_shape)
    by_site = len(fields), model.volume, width
    forces = _forces(model, fields).reshape(by_site)
    if not np.isfinite(forces).all():
        return basis[:0]
    changes = np.einsum("fxi,fxj,pij->fp", forces, fields.reshape(by_site), basis, optimize=True)
    size = np.linalg.norm(forces)
    unchanged = _null_space(np.concatenate([changes.real, changes.imag]), _TOLERANCE * size)
    return np.tensordot(unchanged, basis, 1)


def rotation_average(model: SiteModel) -> np.ndarray | None:
    """The average of R·M·Rᵀ over the action's rotations R of a site's variables, as P·M.

    A chain wanders through all directions that such a symmetry relates, such as the phases of a
    condensate. So a kernel must not suit one of them alone.

    Returns:
        P, with four indices. None if there is no such symmetry.
    """
    width = model.space.width
    if not 2 <= width <= _MOST_ROTATED or not len(generators := _generators(model)):
        return None
    one = np.eye(width)
    commutators = np.concatenate([np.kron(turn, one) + np.kron(one, turn) for turn in generators])
    commuting = _null_space(commutators, 100 * _TOLERANCE)
    return (commuting.T @ commuting).reshape((width,) * 4)

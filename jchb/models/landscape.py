"""The action per site, for fields that take one value on even sites and another on odd ones.

Uniform and staggered fields are among those. A `point` has a row for each sublattice, or one row
where the lattice has no checkerboard, and a column for each component. Slopes are differences of
values, so that the user's action is traced only once.
"""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jchb._arrays import as_complex, in_batches, real_dtype
from jchb._compiled import jit
from jchb.models.base import Model
from jchb.models.places import over_places

_STEP = 0.02  # of differences, in widths of an isolated site
_PLACES = 8  # where sites differ, so many are averaged over
_DESCENT_STEPS, _SADDLE_STEPS = 30, 12
_STRIDES = np.array([0, 0.03, 0.2, 0.5, 1, 2])  # tried at each step of a descent
_PATH = np.linspace(0, 1, 17)
_SETTLED = 1e-3  # what a further step may still gain, in action per site


def has_checkerboard(model: Model) -> bool:
    coupled = bool(model.offsets) or (not model.local and model.volume > 1)
    return coupled and all(length % 2 == 0 for length in model.shape)


def checker(model: Model) -> Array:
    """(−1)^Σx, shaped to multiply a field."""
    axes = range(len(model.shape))
    total = sum(jax.lax.broadcasted_iota(jnp.int32, model.field_shape, axis) for axis in axes)
    return 1 - 2 * (total % 2) * jnp.ones(model.field_shape, real_dtype())


def field_at(model: Model, point: Array) -> Array:
    even, odd = (
        jnp.broadcast_to(point[row].reshape(model.components), model.field_shape) for row in (0, -1)
    )
    return jnp.where(checker(model) > 0, even, odd)


@jit
def _action(model: Model, point: Array) -> Array:
    sites = as_complex(point).reshape(-1, *model.components)
    if not model.local:  # each site's density is the whole action over the volume
        return model.density(sites[0], model.alternating(sites[0], sites[-1]))

    def density(here: Model) -> Array:
        return jax.vmap(lambda a, b: here.density(a, here.alternating(a, b)))(sites, sites[::-1])

    return over_places(model, density, _PLACES).mean()


@dataclasses.dataclass(frozen=True)
class Landscape:
    """`deviation` has an isolated site's width for each component. Methods take many points."""

    model: Model
    deviation: Array

    @property
    def rows(self) -> int:
        return 1 + has_checkerboard(self.model)

    def _each(self, function: Callable[[Array], Array], points: Array) -> Array:
        model = self.model
        size = model.width * (1 if model.local else 16 * model.volume**2)
        found = in_batches(function, points.reshape(-1, *points.shape[-2:]), size)
        return found.reshape(points.shape[:-2] + found.shape[1:])

    def action(self, points: Array) -> Array:
        return self._each(functools.partial(_action, self.model), points)

    def height(self, points: Array) -> Array:
        """Re S/V, and infinite wherever that is not finite."""
        found = self.action(points).real
        return jnp.where(jnp.isfinite(found), found, jnp.inf)

    def _modes(self) -> Array:
        """The uniform and the staggered move of each component, by one width."""
        signs = np.array([[1, 1], [1, -1]])[: self.rows, : self.rows]
        modes = np.einsum("mr,cd->mcrd", signs, np.eye(self.model.width))
        return modes.reshape(-1, *modes.shape[2:]).astype(real_dtype()) * self.deviation[None, None]

    def _expansion(self, points: Array) -> tuple[Array, Array, Array]:
        """The action, and its first and second derivative along each mode."""
        steps = _STEP * self._modes()
        steps = jnp.concatenate([0 * steps[:1], steps, -steps])
        values = self.action(points[:, None] + steps[None])
        here, (ahead, behind) = values[:, :1], jnp.split(values[:, 1:], 2, axis=1)
        return here[:, 0], (ahead - behind) / (2 * _STEP), (ahead + behind - 2 * here) / _STEP**2

    def _move(self, slopes: Array, bends: Array, most: float) -> Array:
        """Newton's step along each mode by itself, of at most so many widths."""
        lengths = -slopes / jnp.where(abs(bends) > 1e-3, bends, 1e-3)
        lengths = jnp.nan_to_num(lengths / jnp.maximum(abs(lengths) / most, 1))
        return jnp.einsum("pm,mrc->prc", lengths, self._modes())

    def descended(self, points: Array) -> Array:
        """The local minimum of Re S below each point."""
        strides = _STRIDES.astype(real_dtype())[None, :, None, None]

        def step(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            count, points, _ = carry
            _, slopes, bends = self._expansion(points)
            move = self._move(
                slopes.real, abs(bends.real), 0.2 if self.model.domain.periodic else 1
            )
            tried = points[:, None] + strides * move[:, None]
            heights = self.height(tried)
            best = jnp.argmin(heights, axis=1)[:, None] == np.arange(len(_STRIDES))[None]
            gain = jnp.where(jnp.isfinite(heights[:, 0]), heights[:, 0] - heights.min(axis=1), 0)
            return count + 1, jnp.where(best[..., None, None], tried, 0).sum(axis=1), gain.max()

        def go_on(carry: tuple[Array, Array, Array]) -> Array:
            return (carry[0] < _DESCENT_STEPS) & (carry[2] > _SETTLED / 10)

        return jax.lax.while_loop(go_on, step, (jnp.int32(0), points, jnp.ones(())))[1]

    def saddle_height(self, minima: Array) -> Array:
        """Re S/V at the complex saddle beside each minimum, or NaN if Newton's method finds none.

        A phase that varies across a well cancels part of its weight, and this says how much.
        """
        damping = 1 if self.model.width == 1 else 0.7  # the modes of several components are coupled

        def step(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            count, points, _ = carry
            action, slopes, bends = self._expansion(points)
            gains = slopes**2 / (2 * jnp.where(abs(bends) > 1e-3, bends, 1e-3))
            found = abs(gains).sum(axis=1) < 10 * _SETTLED
            heights = jnp.where(found, (action - gains.sum(axis=1)).real, jnp.nan)
            return count + 1, points + damping * self._move(slopes, bends, 1), heights

        def go_on(carry: tuple[Array, Array, Array]) -> Array:
            return (carry[0] < _SADDLE_STEPS) & jnp.isnan(carry[2]).any()

        start = jnp.int32(0), as_complex(minima), jnp.full(len(minima), jnp.nan, real_dtype())
        return jax.lax.while_loop(go_on, step, start)[2]

    def site_bends(self, points: Array) -> Array:
        """The eigenvalues of Re ∂²S for one site among neighbours at each point, in its widths."""
        model, axes = self.model, np.eye(self.model.width)
        pairs = _STEP * (axes[:, None] + axes[None, :]).reshape(-1, model.width)
        steps = np.concatenate([0 * pairs[:1], pairs, -pairs]).astype(real_dtype())
        steps = (steps * self.deviation[None]).reshape(-1, *model.components)

        def hessian(point: Array) -> Array:
            sites = as_complex(point).reshape(-1, *model.components)
            around = model.alternating(sites[0], sites[-1])
            near = jax.vmap(lambda step: model.site_action(sites[0] + step, around))(steps).real
            ahead, behind = near[1:].reshape(2, model.width, model.width)
            along = (ahead + behind - 2 * near[0]) / _STEP**2  # H_ii + H_jj + 2·H_ij
            diagonal = jnp.diagonal(along) / 4
            return jnp.nan_to_num((along - diagonal[:, None] - diagonal[None, :]) / 2)

        found = self._each(hessian, points)
        return found[:, 0] if model.width == 1 else jnp.linalg.eigvalsh(found)

    def _paths(self, starts: Array, ends: Array) -> Array:
        """Straight, and on the line also round the origin, as the valley of a symmetry runs."""
        t = _PATH.astype(real_dtype())[None, :, None, None]
        straight = starts[:, None] + t * self.model.domain.wrapped(ends - starts)[:, None]
        if self.model.domain.periodic or self.model.width == 1:
            return straight[:, None]

        def radius(points: Array) -> Array:
            return jnp.sqrt(jnp.sum(points**2, axis=(-2, -1), keepdims=True)) + 1e-20

        first, last = radius(starts)[:, None], radius(ends)[:, None]
        # A step aside, or opposite points would have no way round. It keeps to their pattern.
        signs = np.where(np.arange(self.model.width) % 2, 1, -1).astype(real_dtype())
        aside = (jnp.roll(starts, 1, axis=-1) * signs[None, None])[:, None]
        bent = straight + t * (1 - t) * aside
        return jnp.stack([straight, bent * (first + t * (last - first)) / radius(bent)], axis=1)

    def barrier(self, starts: Array, ends: Array) -> Array:
        """What the whole lattice has to climb on its way from each start to its end."""
        heights = self.height(self._paths(*jnp.broadcast_arrays(starts, ends)))
        climbs = jnp.nan_to_num(heights - jax.lax.cummin(heights, axis=2), nan=0, posinf=1e30)
        return float(self.model.volume) * climbs.max(axis=2).min(axis=1)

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
from jchb._types import Index, Real
from jchb.actions.places import is_costly, over_components, over_places
from jchb.actions.sites import SiteModel, restricted
from jchb.spaces.base import Variable
from jchb.spaces.continuous import Continuous

_STEP = 0.02  # of differences, in widths of an isolated site
_PLACES = 8  # where sites differ, so many are averaged over
_BATCH = 16
_LOCAL_BATCH = 512
_MOST_COMPARED = 1024  # points, each with each; longer lists are rays, which repeat little
_DESCENT_STEPS = 30
_SADDLE_STEPS = 12
_IMPASSABLE = 1e30  # a barrier with no path over it
_STRIDES = np.array([0, 0.03, 0.2, 0.5, 1, 2])  # tried at each step of a descent
_PATH = np.linspace(0, 1, 17)
_SETTLED = 1e-3  # what a further step may still gain, in action per site


def has_checkerboard(model: SiteModel) -> bool:
    coupled = bool(model.offsets) or (not model.local and model.volume > 1)
    return coupled and all(length % 2 == 0 for length in model.shape)


def checker(model: SiteModel) -> Array:
    """(−1)^Σx, shaped to multiply a field."""
    axes = range(len(model.shape))
    total = sum(jax.lax.broadcasted_iota(jnp.int32, model.packed_shape, axis) for axis in axes)
    return 1 - 2 * (total % 2) * jnp.ones(model.packed_shape, real_dtype())


def field_at(model: SiteModel, point: Array) -> Array:
    even, odd = (
        jnp.broadcast_to(point[row].reshape(model.space.shape), model.packed_shape)
        for row in (0, -1)
    )
    return jnp.where(checker(model) > 0, even, odd)


@jit
def _action(model: SiteModel, point: Array) -> Array:
    sites = as_complex(point).reshape(-1, *model.space.shape)
    if not model.local:  # each site's density is the whole action over the volume
        return model.density(sites[0], model.alternating(sites[0], sites[-1]))

    def density(here: SiteModel) -> Array:
        return jax.vmap(lambda a, b: here.density(a, here.alternating(a, b)))(sites, sites[::-1])

    return over_places(model, density, _PLACES).mean()


@jit
def _local_batch(model: SiteModel, points: Array) -> Array:
    return jax.vmap(functools.partial(_action, model))(points)


def _local_actions(model: SiteModel, points: Array) -> Array:
    """In batches of one size, so that one trace serves all lists."""
    count = len(points)
    spare = -count % _LOCAL_BATCH
    padded = jnp.concatenate([points, jnp.broadcast_to(points[:1], (spare, *points.shape[1:]))])
    batches = as_complex(padded).reshape(-1, _LOCAL_BATCH, *points.shape[1:])
    if len(batches) == 1:
        return _local_batch(model, batches[0])[:count]
    return jax.lax.map(functools.partial(_local_batch, model), batches).ravel()[:count]


@jit
def _wanted_actions(model: SiteModel, points: Array, wanted: Array) -> Array:
    def if_wanted(one: tuple[Array, Array]) -> Array:
        point, is_wanted = one
        return jax.lax.cond(is_wanted, _action, lambda *_: as_complex(0), model, point)

    return jax.lax.map(if_wanted, (points, wanted))


def _costly_actions(model: SiteModel, points: Array) -> Array:
    """Lists of a fixed length repeat many points, and each is evaluated once.

    They go in batches of one size, so that one compilation serves all lists.
    """
    count = len(points)
    firsts = jnp.arange(count)
    if count <= _MOST_COMPARED:
        same = jnp.all(points[:, None] == points[None], axis=(2, 3)) | np.eye(count, dtype=bool)
        firsts = jnp.argmax(same, axis=1)
    rows = np.arange(-(-count // _BATCH) * _BATCH).reshape(-1, _BATCH)
    padded = np.minimum(rows, count - 1)
    batches = as_complex(points)[padded]
    is_new = firsts[padded] == rows

    def evaluate(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        number, values = carry
        here = (np.arange(len(rows)) == number)[:, None]
        batch = jnp.where(here[..., None, None], batches, 0).sum(axis=0)
        found = _wanted_actions(model, batch, jnp.any(here & is_new, axis=0))
        return number + 1, jnp.where(here, found[None], values)

    start = jnp.int32(0), as_complex(np.zeros(rows.shape))
    return jax.lax.while_loop(lambda carry: carry[0] < len(rows), evaluate, start)[1].ravel()[
        firsts
    ]


@dataclasses.dataclass(frozen=True)
class Landscape:
    """`deviation` has an isolated site's width for each component. Methods take many points."""

    model: SiteModel
    deviation: Array

    @property
    def rows(self) -> int:
        return 1 + has_checkerboard(self.model)

    def _each(self, function: Callable[[Array], Array], points: Array) -> Array:
        model = self.model
        size = model.space.width * (1 if model.local else 16 * model.volume**2)
        found = in_batches(function, points.reshape(-1, *points.shape[-2:]), size)
        return found.reshape(points.shape[:-2] + found.shape[1:])

    def action(self, points: Array) -> Array:
        if self.model.local or is_costly(self.model):
            actions = _local_actions if self.model.local else _costly_actions
            listed = points.reshape(-1, *points.shape[-2:])
            return actions(self.model, listed).reshape(points.shape[:-2])
        return self._each(functools.partial(_action, self.model), points)

    def height(self, points: Array) -> Array:
        """Re S/V, and infinite wherever that is not finite."""
        found = self.action(points).real
        return jnp.where(jnp.isfinite(found), found, jnp.inf)

    def _modes(self) -> Array:
        """The uniform and the staggered move of each component, by one width."""
        signs = np.array([[1, 1], [1, -1]])[: self.rows, : self.rows]
        modes = np.einsum("mr,cd->mcrd", signs, np.eye(self.model.space.width))
        return modes.reshape(-1, *modes.shape[2:]).astype(real_dtype()) * self.deviation[None, None]

    def _expansion(self, points: Array) -> tuple[Array, Array, Array]:
        """The action, and its first and second derivative along each mode."""
        steps = _STEP * self._modes()
        steps = jnp.concatenate([0 * steps[:1], steps, -steps])
        values = self.action(points[:, None] + steps[None])
        here = values[:, :1]
        (ahead, behind) = jnp.split(values[:, 1:], 2, axis=1)
        return here[:, 0], (ahead - behind) / (2 * _STEP), (ahead + behind - 2 * here) / _STEP**2

    def _move(self, slopes: Array, bends: Array, most: Real) -> Array:
        """Newton's step along each mode by itself, of at most so many widths."""
        lengths = -slopes / jnp.where(abs(bends) > 1e-3, bends, 1e-3)
        lengths = jnp.nan_to_num(lengths / jnp.maximum(abs(lengths) / most, 1))
        return jnp.einsum("pm,mrc->prc", lengths, self._modes())

    def descended(self, points: Array) -> Array:
        """The local minimum of Re S below each point."""
        strides = _STRIDES.astype(real_dtype())[None, :, None, None]
        variables = self.model.space.variables
        steps = [one.descent_step if isinstance(one, Continuous) else 1 for one in variables]
        longest = np.tile(steps, self.rows).astype(real_dtype())[None]

        def step(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            count, points, _ = carry
            _, slopes, bends = self._expansion(points)
            move = self._move(slopes.real, abs(bends.real), longest)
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
        damping = (
            1 if self.model.space.width == 1 else 0.7
        )  # the modes of several components are coupled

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
        model = self.model
        axes = np.eye(self.model.space.width)
        pairs = _STEP * (axes[:, None] + axes[None, :]).reshape(-1, model.space.width)
        steps = np.concatenate([0 * pairs[:1], pairs, -pairs]).astype(real_dtype())
        steps = (steps * self.deviation[None]).reshape(-1, *model.space.shape)

        def hessian(point: Array) -> Array:
            sites = as_complex(point).reshape(-1, *model.space.shape)
            around = model.alternating(sites[0], sites[-1])
            near = jax.vmap(lambda step: model.site_action(sites[0] + step, around))(steps).real
            ahead, behind = near[1:].reshape(2, model.space.width, model.space.width)
            along = (ahead + behind - 2 * near[0]) / _STEP**2  # H_ii + H_jj + 2·H_ij
            diagonal = jnp.diagonal(along) / 4
            return jnp.nan_to_num((along - diagonal[:, None] - diagonal[None, :]) / 2)

        found = self._each(hessian, points)
        return found[:, 0] if model.space.width == 1 else jnp.linalg.eigvalsh(found)

    def _paths(self, starts: Array, ends: Array) -> Array:
        """Straight, and on the line also round the origin, as the valley of a symmetry runs."""
        space = self.model.space
        t = _PATH.astype(real_dtype())[None, :, None, None]
        straight = starts[:, None] + t * space.wrapped(ends - starts)[:, None]
        if space.unbounded.sum() < 2:
            return straight[:, None]
        on_line = space.unbounded.reshape(1, 1, 1, -1)

        def radius(points: Array) -> Array:
            squares = jnp.where(on_line, points**2, 0)
            return jnp.sqrt(jnp.sum(squares, axis=(-2, -1), keepdims=True)) + 1e-20

        first = radius(starts[:, None])
        last = radius(ends[:, None])
        # A step aside, or opposite points would have no way round. It keeps to their pattern.
        others = np.arange(space.width)
        others[space.unbounded] = np.roll(others[space.unbounded], 1)
        signs = np.where(np.cumsum(space.unbounded) % 2, -1, 1).astype(real_dtype())
        aside = (starts[..., others] * signs[None, None])[:, None]
        bent = straight + t * (1 - t) * aside
        bent = jnp.where(on_line, bent * (first + t * (last - first)) / radius(bent), straight)
        return jnp.stack([straight, bent], axis=1)

    def barrier(self, starts: Array, ends: Array) -> Array:
        """What the whole lattice has to climb on its way from each start to its end.

        No path leads from one discrete value to another.
        """
        starts, ends = jnp.broadcast_arrays(starts, ends)
        heights = self.height(self._paths(starts, ends))
        climbs = heights - jax.lax.cummin(heights, axis=2)
        climbs = jnp.nan_to_num(climbs, nan=0, posinf=_IMPASSABLE)
        found = float(self.model.volume) * climbs.max(axis=2).min(axis=1)
        finite = self.model.space.finite[None, None]
        return jnp.where(jnp.any(finite & (starts != ends), axis=(1, 2)), _IMPASSABLE, found)

    def is_stable(self, points: Array) -> Array:
        """Whether no site lowers Re S by changing one of its discrete variables."""
        model = self.model

        def of_site(site: Array, other: Array) -> Array:
            around = model.alternating(site, other)
            now = model.site_action(site, around).real

            def lowest(variable: Variable, component: Index) -> Array:
                if not variable.count:
                    return now
                values = jnp.arange(variable.count, dtype=real_dtype())
                return restricted(model, component, site, around)(values).real.min()

            return over_components(model, lowest).min() >= now - _SETTLED * (1 + 1e-2 * abs(now))

        def of_point(point: Array) -> Array:
            sites = as_complex(point).reshape(-1, *model.space.shape)
            return jax.vmap(of_site)(sites, sites[::-1]).all()

        return self._each(of_point, points)

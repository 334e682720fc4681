"""Complex Langevin: dφ = −∂S/∂φ·dt + √2·dW, with real noise."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jchb._arrays import (
    derivative,
    is_traced,
    known,
    materialised,
    pytree,
    real_dtype,
    standard,
    static,
)
from jchb._compiled import jit_with
from jchb._inputs import as_choice, as_positive
from jchb._limits import MOST_STEPS
from jchb._loops import while_in_blocks
from jchb._random import key_words, normal, per_chain, threefry
from jchb.models.base import Model, checked_model
from jchb.models.places import over_places
from jchb.models.profile import Profile, profile, setup
from jchb.samplers.base import Info, initial_field, sweep_method, unit_weight
from jchb.samplers.langevin import records
from jchb.samplers.schedules import neighbour_table

_ORDER = {"second-order": 2, "euler": 1}
_RUNAWAY = 1000  # times the nominal number of steps in a sweep: a chain that needs more is lost


class LangevinState(NamedTuple):
    field: Array  # NaN once the chain has run away
    offset: Array  # the half step of noise by which the measured field leads the walk

    def moved(self, model: Model, move: Callable[[Array], Array]) -> "LangevinState":
        """The walk is what moves; the noise on top of it is the same in every direction."""
        ahead = model.turned(self.offset)
        return self._replace(field=move(self.field - ahead) + ahead)


@pytree
class Langevin:
    model: Model
    table: Array
    profile: Profile
    step_size: Array
    span: Array
    gentle: Array  # a drift above this shortens the step in proportion
    roughness: Array  # times stepᵖ: the bias, in units of an observable's fluctuation at one site
    typical_drift: Array  # the root of the stiffness
    scheme: str = static()

    typed_states = True

    @property
    def order(self) -> int:
        """The power of the step in the bias of an average."""
        return _ORDER[self.scheme]

    @jit_with(static_argnames="start")
    def init(self, key: Array, start: str = "hot") -> LangevinState:
        field = initial_field(key, self.model, self.profile, start)
        return LangevinState(field, jnp.zeros_like(field.real))

    def _length(self, force: Array, left: Array) -> Array:
        """Equal steps to the end of the sweep, so that measurements are evenly spaced in time."""
        longest = self.step_size / jnp.maximum(1, records.largest(force) / self.gentle)
        return left / jnp.maximum(jnp.ceil(left / longest - 1e-3), 1)

    @sweep_method
    def step(self, key: Array, state: LangevinState) -> tuple[LangevinState, Info]:
        model, start = self.model.straight, self.model.straightened(state.field)
        words, shape = key_words(key), model.field_shape
        sites = jax.lax.iota(jnp.uint32, model.volume * model.width).reshape(shape)
        nominal = jnp.ceil(self.span / self.step_size)
        budget = jnp.where(nominal < MOST_STEPS, jnp.minimum(_RUNAWAY * nominal, 2 * MOST_STEPS), 0)
        table = per_chain(self.table, words)

        def noise(count: Array) -> Array:
            word = threefry(words, count, sites)[0]
            if self.scheme == "euler":
                return normal(word)
            # ±√3 or 0, with odds 1:1:4, has a normal's first five moments: enough for order 2.
            sixth, one = jnp.uint32(2**32 // 6), jnp.asarray(3**0.5, real_dtype())
            return jnp.where(word < sixth, one, jnp.where(word > ~sixth, -one, 0))

        def advance(carry: Any) -> Any:
            walk, force, kick, left, count, peak = carry
            step = self._length(force, left)
            # Leimkuhler and Matthews take the drift half a kick ahead, which costs nothing.
            if self.scheme != "euler":
                ahead = materialised(walk + jnp.sqrt(step / 2) * kick)
                force = materialised(model.force(ahead, table))
            walk = walk - step * force + jnp.sqrt(2 * step) * kick
            if self.scheme == "euler":
                force = model.force(walk, table)
            peak = jnp.maximum(peak, jnp.max(abs(force.imag)))
            return walk, force, noise(count + 1), left - step, count + 1, peak

        def go_on(carry: Any) -> Array:
            return (carry[3] > 0) & (carry[4] < budget)

        first = model.force(start, table), noise(jnp.uint32(0)), self.span, jnp.uint32(0)
        walk, force, kick, left, count, peak = while_in_blocks(
            go_on, advance, (start - state.offset, *first, jnp.zeros((), real_dtype()))
        )
        offset = (self.order - 1) * jnp.sqrt(self._length(force, self.span) / 2) * kick
        lost = ~(left == 0) | ~jnp.isfinite(records.largest(force))
        field = jnp.where(lost, jnp.nan, walk + offset)
        counters = {
            "runaway": lost.astype(real_dtype()),
            "steps": count.astype(real_dtype()),
            "step_bias": self.roughness * (self.span / count) ** self.order,
            records.EXCURSIONS: records.excursion(peak / self.typical_drift),
            "drift": records.drift_histogram(force),
        }
        word = threefry(words, 2**32 - 1, 0)[0]
        checks = {
            "boundary": records.boundary_terms(model, field, table, self.profile),
            "cycle": records.cycle_residuals(model, field, self.table, self.profile, word),
        }
        state = LangevinState(self.model.turned(field), offset)
        return state, Info(unit_weight(), counters, checks)

    def settings(self) -> dict[str, Any]:
        numbers = {"step": float(f"{self.step_size:.6g}"), "span": float(f"{self.span:.6g}")}
        return {"method": "langevin", "path": self.scheme, **numbers}


@setup
def _scales(model: Model, shape: Profile) -> tuple[Array, Array]:
    """A typical ∂²S/∂φ² and ∂⁴S/∂φ⁴ of one variable, in a uniform field.

    Where a probe hits a zero of the weight, the regular part of the action stands in.
    """
    model, peak = jax.lax.stop_gradient(model), shape.peak + 0j
    steps = np.array([-1.5, -0.5, 0, 0.5, 1.5])[:, None] + [-0.2, 0, 0.2]

    def largest(model: Model, site: Array) -> Array:
        def one(here: Model, unit: Array) -> Array:
            width = jnp.sum(unit * shape.deviation)
            slope = derivative(lambda t: here.site_action(site + t * unit, here.patterned(site)))
            second = derivative(slope)
            bends = jax.vmap(second)(width * steps.ravel().astype(site.dtype)).reshape(steps.shape)
            fourth = jnp.mean(abs(jnp.diff(bends, 2))) / (0.2 * width) ** 2
            return jnp.stack([jnp.maximum(width**-2, abs(bends[2, 1])), fourth])

        found = over_places(model, lambda here: jax.vmap(lambda unit: one(here, unit))(model.axes))
        return found.max(axis=(0, 1))

    centres = peak[None]
    if shape.wells is not None:
        centres = jnp.concatenate([centres, shape.wells.points[:, 0].reshape(-1, *peak.shape)])
    regular = jax.vmap(lambda site: largest(model.regular, site))(centres)
    found = regular[0]
    if model.singular:
        found = largest(model, peak)
        found = jnp.where(found < 1e6 * (1 + regular[0]), found, regular[0] + jnp.array([2, 8]))
    stiffness, fourth = found
    if shape.wells is not None:
        fourth = jnp.maximum(fourth, jnp.where(shape.wells.chances > 0, regular[1:, 1], 0).max())
    return stiffness, fourth


def _require_short_sweeps(step: Array, span: Array, stiffness: Array | None) -> None:
    """`stiffness` is given if the step follows from it. Under `jit`, such a sweep gives NaN."""
    step_size, length = known(step), known(span)
    if step_size is None or length is None or length < MOST_STEPS * step_size:
        return
    cause = "Use a larger step or a shorter span"
    if stiffness is not None:
        cause = (
            f"The action is stiff: ∂²S/∂φ² is {known(stiffness):.1e}. Use another method, "
            "rescale the field, or pass a shorter span"
        )
    with np.errstate(all="ignore"):
        raise ValueError(
            f"a Langevin sweep would take {length / step_size:.1e} steps of {step_size:.1e}, and "
            f"the limit is a million. {cause}"
        )


@standard()
def langevin(
    model: Model, *, scheme: str = "second-order", step: Any = None, span: Any = 0.2
) -> Langevin:
    """Complex Langevin, with the drift from autodiff. One sweep is `span` of Langevin time.

    "second-order" is the scheme of Leimkuhler and Matthews: one drift a step, and a bias of order
    step². The default `step` follows the action's stiffness, and it shrinks while the drift is
    unusually large. "euler" is the paper's: Δt and the drift's move |Δφ| both stay below `step`
    (default 0.001). Measuring at equal spans of time weights each step by its length.

    A sweep of a million steps is refused. A chain that stops being finite, or needs a thousand
    times its nominal number of steps or two million, has run away: its field is NaN from then on,
    and the other chains go on.
    """
    scheme, table = as_choice("scheme", scheme, _ORDER), neighbour_table(checked_model(model))
    shape = profile(model)
    stiffness, fourth = _scales(model, shape)
    euler = scheme == "euler"

    def time(value: Any, name: str) -> Array:
        return jnp.asarray(value if is_traced(value) else as_positive(value, name), real_dtype())

    if euler:
        default, gentle, roughness = jnp.asarray(0.001), jnp.ones(()), stiffness / 2
    else:
        # The scheme is exact for a Gaussian, so its bias comes with the fourth derivative. It also
        # keeps I1 = 0 at any step, and the verdict needs this estimate to see the bias at all.
        default, roughness = 0.025 / jnp.maximum(1, stiffness), 0.06 * fourth
        gentle = model.domain.gentle_drift * jnp.sqrt(stiffness)
    times = default.astype(real_dtype()) if step is None else time(step, "step"), time(span, "span")
    _require_short_sweeps(*times, None if euler or step is not None else stiffness)
    return Langevin(model, table, shape, *times, gentle, roughness, jnp.sqrt(stiffness), scheme)

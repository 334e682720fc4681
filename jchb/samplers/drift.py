"""Complex Langevin: dφ = −∂S/∂φ·dt + √2·dW, with real noise."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jchb._arrays import is_traced, pytree, real_dtype, static
from jchb._inputs import as_choice, as_positive
from jchb._random import key_words, normal, threefry
from jchb.models.base import Model, checked_model
from jchb.models.profile import Profile, profile
from jchb.samplers import criteria
from jchb.samplers.base import Info, initial_field, unit_weight
from jchb.samplers.schedules import neighbour_table

_DEFAULT_STEP = {"heun": 0.0125, "euler": 0.001}
_MOST_STEPS = {"heun": 200, "euler": 5000}  # times the nominal number; beyond that, a runaway
_STIFFNESS = 10.0  # Heun's step shrinks once the curvature of S, or its slope/5, exceeds this


class LangevinState(NamedTuple):
    field: Array  # NaN once the chain has run away
    stiffness: Array  # the root mean square of ∂²S/∂φ² along the last step


@pytree
class Langevin:
    model: Model
    table: Array
    profile: Profile
    step_size: Array
    span: Array
    scheme: str = static()

    @jax.jit(static_argnames="start")
    def init(self, key: Array, start: str = "hot") -> LangevinState:
        field = initial_field(key, self.model, self.profile, start)
        return LangevinState(field, jnp.max(self.profile.deviation**-2))

    def _advance(
        self, state: LangevinState, left: Array, word: Array
    ) -> tuple[LangevinState, Array]:
        """One step, no longer than `left`; it returns the time that is left afterwards."""
        field, force = state.field, self.model.force(state.field, self.table)
        largest = jnp.sqrt(jnp.max(force.real**2 + force.imag**2))
        if self.scheme == "euler":
            longest = self.step_size / jnp.maximum(1, largest)
        else:
            excess = jnp.maximum(state.stiffness, largest / 5) / _STIFFNESS
            longest = self.step_size / jnp.maximum(1, excess)
        # Equal steps to the end of the sweep, so that measurements are evenly spaced in time.
        steps = jnp.maximum(jnp.ceil(left / longest - 1e-3), 1)
        step = left / steps
        if self.scheme == "euler":
            field = field - step * force + jnp.sqrt(2 * step) * normal(word)
            return LangevinState(field, state.stiffness), left - step
        # Noise of ±1 or 0 with odds 1:1:4 has a normal's first five moments: enough for order 2.
        sixth = jnp.uint32(2**32 // 6)
        kick = (word < sixth).astype(step.dtype) - (word > ~sixth).astype(step.dtype)
        move = jnp.sqrt(6 * step) * kick - step * force
        change = self.model.force(field + move, self.table) - force
        stiffness = jnp.sqrt(_norm(change) / (_norm(move) + 1e-30))
        return LangevinState(field + move - step / 2 * change, stiffness), left - step

    @jax.jit
    def step(self, key: Array, state: LangevinState) -> tuple[LangevinState, Info]:
        words, shape = key_words(key), self.model.field_shape
        sites = jax.lax.iota(jnp.uint32, self.model.volume * self.model.width).reshape(shape)
        budget = _MOST_STEPS[self.scheme] * jnp.ceil(self.span / self.step_size)

        def go_on(carry: tuple[LangevinState, Array, Array]) -> Array:
            return (carry[1] > 0) & (carry[2] < budget)

        def advance(
            carry: tuple[LangevinState, Array, Array],
        ) -> tuple[LangevinState, Array, Array]:
            state, left, count = carry
            return *self._advance(state, left, threefry(words, count, sites)[0]), count + 1

        state, left, count = jax.lax.while_loop(go_on, advance, (state, self.span, jnp.uint32(0)))
        lost = ~(left == 0) | ~jnp.isfinite(_norm(state.field))
        field = jnp.where(lost, jnp.nan, state.field)
        counters = {
            "runaway": lost.astype(real_dtype()),
            "steps": count.astype(real_dtype()),
            "drift": criteria.drift_histogram(self.model, field, self.table),
        }
        checks = {
            "boundary": criteria.boundary_terms(self.model, field, self.table, self.profile),
            "cycle": criteria.cycle_residuals(self.model, field, self.table, self.profile),
        }
        return LangevinState(field, state.stiffness), Info(unit_weight(), counters, checks)

    def settings(self) -> dict[str, Any]:
        numbers = {"step": float(f"{self.step_size:.6g}"), "span": float(f"{self.span:.6g}")}
        return {"method": "langevin", "path": self.scheme, **numbers}


def _norm(field: Array) -> Array:
    return jnp.sum(field.real**2 + field.imag**2)


def langevin(model: Model, *, scheme: str = "heun", step: Any = None, span: Any = 0.1) -> Langevin:
    """Complex Langevin, with the drift from autodiff. One sweep is `span` of Langevin time.

    "heun" is of second order; its `step` (default 0.0125) shrinks where the action is stiff.
    "euler" is the paper's scheme: Δt and the drift's move |Δφ| both stay below `step` (default
    0.001). Measuring at equal spans of time weights each step by its length.

    A chain that stops being finite, or needs hundreds of times its nominal number of steps, has
    run away: its field is NaN from then on, and the other chains go on.
    """
    scheme = as_choice("scheme", scheme, _DEFAULT_STEP)
    times = {"step": _DEFAULT_STEP[scheme] if step is None else step, "span": span}
    step, span = (
        jnp.asarray(value if is_traced(value) else as_positive(value, name), real_dtype())
        for name, value in times.items()
    )
    return Langevin(
        model, neighbour_table(checked_model(model)), profile(model), step, span, scheme
    )

"""The complex heat bath: a schedule, over a site update, from a representation."""

import warnings
import zlib
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jchb._arrays import pytree, real_dtype, standard, static
from jchb.lattice import colouring, wavefronts
from jchb.models.base import Model, checked_model
from jchb.models.free import Gaussian
from jchb.models.profile import Profile, profile, rotation
from jchb.models.scalar import Hopping
from jchb.samplers.alias import Memo
from jchb.samplers.base import Info, State, initial_field, sweep_method, unit_weight
from jchb.samplers.checkerboard import Board, Checkerboard, board_for
from jchb.samplers.harmonic import harmonic_table
from jchb.samplers.rebuilt import DirectUpdate, fft
from jchb.samplers.schedules import Plan, Schedule, coloured, lay_out, lazy
from jchb.samplers.shifted import ShiftUpdate, shift
from jchb.samplers.sweep import LAZY_BITS, SiteUpdate, lazy_threshold, sweep
from jchb.samplers.tabulated import TableUpdate, on_site_potential, table


class Recipe(Protocol):
    """A site update that has yet to be fitted to a model."""

    def bind(self, model: Model, memo: Memo) -> SiteUpdate: ...


@pytree
class HeatBath:
    model: Model
    update: SiteUpdate
    plan: Plan
    probability: Array
    profile: Profile
    board: Board | None
    order: str = static()
    stages: str = static(default="")  # a checksum of a user's schedule, whose name may say nothing

    draws_conditionals = True

    def checkerboard(self) -> Checkerboard | None:
        """The faster form of this sampler, if it has one."""
        if self.board and isinstance(self.model, Hopping) and isinstance(self.update, TableUpdate):
            return Checkerboard(self.model, self.update, self.board, self.probability)
        return None

    @jax.jit(static_argnames="start")
    def init(self, key: Array, start: str = "hot") -> State:
        return State(initial_field(key, self.model, self.profile, start))

    @sweep_method
    def step(self, key: Array, state: State) -> tuple[State, Info]:
        if stepper := self.checkerboard():
            split, info = stepper.step(key, stepper.enter(state))
            return stepper.leave(split), info
        field, counters = sweep(
            key, state.field, self.model, self.plan, self.update, self.probability
        )
        return State(field), Info(unit_weight(), counters, {})

    def settings(self) -> dict[str, Any]:
        probability = int(lazy_threshold(self.probability)) / 2**LAZY_BITS
        own = {"order": self.order, "probability": probability}
        if self.stages:
            own["stages"] = self.stages
        update = {
            f"update_{key}" if key in (*own, "method") else key: value
            for key, value in self.update.settings().items()
        }
        return {"method": "heat-bath", **update, **own}


def default_update(model: Model) -> Recipe:
    if isinstance(model, Gaussian):
        return shift()
    if not model.offsets and model.width == 1:
        return DirectUpdate
    if model.conditional == "harmonic":
        return harmonic_table()
    if model.conditional == "linear":
        if all(on_site_potential(model, component) for component in range(model.width)):
            return table()
        warnings.warn(
            "a coupling of the on-site potential is traced, so no table can be built and each "
            "update runs an FFT, thousands of times slower. jax.grad without jit, jchb.scan "
            "and sample(derivatives=...) keep the table",
            stacklevel=4,
        )
    return fft()


@jax.jit
def default_probability(model: Model, deviation: Array) -> Array:
    """No damping at weak imaginary coupling, and more as a plain checkerboard nears instability.

    Damping also narrows the cloud of sources b. With few neighbours that cloud reaches the zeros
    of the conditional's norm first, and its width goes as the square root of their number.
    """
    turn = rotation(model, deviation)
    width = turn / max(len(model.offsets), 1) ** 0.5
    return jnp.minimum(
        jnp.interp(turn, jnp.array([0.4, 0.7, 1.0, 1.4]), jnp.array([1.0, 0.88, 0.62, 0.3])),
        jnp.interp(width, jnp.array([0.35, 0.42, 0.5]), jnp.array([1.0, 0.6, 0.3])),
    )


@standard()
def assemble(model: Model, update: Any, schedule: Schedule | None, memo: Memo) -> HeatBath:
    plan = lay_out(coloured() if schedule is None else schedule, checked_model(model))
    update = default_update(model) if update is None else update
    if hasattr(update, "bind"):
        update = update.bind(model, memo)
    if not (callable(update) and hasattr(update, "settings")):
        raise TypeError(f"expected a site update, such as jchb.samplers.table(), not {update!r}")
    shape = profile(model)
    if schedule is None:
        # The Gaussian update brings its own, better damping.
        damped = (
            1.0 if isinstance(update, ShiftUpdate) else default_probability(model, shape.deviation)
        )
        schedule = lazy(coloured(), damped)
    probability = jnp.asarray(schedule.probability, real_dtype())
    board = board_for(plan) if isinstance(model, Hopping) else None
    own = getattr(schedule.stages, "func", schedule.stages) not in (colouring, wavefronts)
    stages = f"{zlib.crc32(np.asarray(plan.slots, '<i4').tobytes()):08x}" if own else ""
    return HeatBath(model, update, plan, probability, shape, board, schedule.name, stages)

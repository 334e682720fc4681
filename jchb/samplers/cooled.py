"""`jchb.cooled`: after each sweep, move the field along a symmetry, back towards the real axis.

Complex fields can drift without bound along the complexified orbits of a continuous symmetry, where
no invariant feels it. An update need not be covariant, but its average over the real
transformations is, and then also under the complex ones. So each move ends in a random real one.
"""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.sparse.linalg import cg

from jchb._arrays import as_complex, pytree, real_dtype, standard, static, working
from jchb._compiled import jit
from jchb._random import child_key, key_words, threefry, uniform
from jchb.models.base import Model
from jchb.models.symmetry import Symmetry, checked_symmetry, not_invariant, read_symmetry
from jchb.samplers.base import Info, checked_sampler, declared, with_field
from jchb.samplers.checks import Examiner

_MOST_STEP = 0.5  # of an imaginary angle
_SHUFFLES = 16  # if angles do not simply add, so many draws come near enough to the Haar measure
_PASSED_ON = {"model", "init", "init_at", "profile", "advice", "findings", "truncation_bias"}
_PASSED_ON |= {"real_fields", "weighs_fields", "draws_conditionals"}
_PASSED_ON |= {"kept_sites", "work_bytes", "residual_gain"}


@pytree
class Cooled:
    sampler: Any
    symmetry: Symmetry = static()
    averaged: tuple[str, ...] = static()  # the built-in observables that it changes

    @property
    def typed_states(self) -> bool:
        return declared(self.sampler, "typed_states")

    def __getattr__(self, name: str) -> Any:
        if name not in _PASSED_ON:
            raise AttributeError(name)
        return getattr(self.sampler, name)

    def continuing(self, stored: dict[str, Any]) -> "Cooled":
        if not declared(self.sampler, "continuing"):
            return self
        own = {key: value for key, value in stored.items() if key not in ("cooled", "averaged")}
        return dataclasses.replace(self, sampler=self.sampler.continuing(own))

    def _downhill(self, field: Array) -> Array:
        """The imaginary angles of a Gauss-Newton step that lowers Σ(Im φ)²."""

        def height(angles: Array) -> Array:
            return self.model.straightened(self.symmetry(field, 1j * angles)).imag

        zeros = jnp.zeros(self.symmetry.angles, real_dtype())
        now, slope = jax.linearize(height, zeros)
        back = jax.linear_transpose(slope, zeros)
        # The second term is the curvature that the linear fit leaves out, roughly.
        damping = jnp.sum(now**2) / zeros.size if not self.model.domain.periodic else 0
        step = cg(
            lambda x: back(slope(x))[0] + damping * x, back(-now)[0], maxiter=min(zeros.size, 4)
        )[0]
        return jnp.clip(jnp.nan_to_num(step), -_MOST_STEP, _MOST_STEP)

    def _moved(self, words: Array, field: Array) -> Array:
        symmetry, model, real = self.symmetry, self.model, getattr(self, "real_fields", False)
        numbers = jnp.arange(math.prod(symmetry.angles), dtype=jnp.uint32).reshape(symmetry.angles)

        def angles(draw: Any) -> Array:
            return 2 * jnp.pi * uniform(threefry(words, draw, numbers)[0])

        downhill = 0 if real else 1j * self._downhill(field)
        field = symmetry(
            field, angles(0) + downhill if symmetry.commutes else downhill + 0 * angles(0)
        )
        if not symmetry.commutes:
            field = jax.lax.fori_loop(0, _SHUFFLES, lambda n, x: symmetry(x, angles(n)), field)
        return jax.lax.complex(model.domain.wrapped(field.real), field.imag * (not real))

    @jit
    @standard()
    def step(self, key: Array, state: Any) -> tuple[Any, Info]:
        self, words = working(self), key_words(key)
        state, info = self.sampler.step(child_key(words, 0), state)

        def move(field: Array) -> Array:
            return self._moved(key_words(child_key(words, 1)), as_complex(field))

        info = info._replace(counters=info.counters | {"cooled": jnp.ones((), real_dtype())})
        if hasattr(state, "moved"):
            return state.moved(self.model, move), info
        return with_field(state, move(state.field)), info

    def require_measurable(self, observables: Any) -> None:
        def measure(model: Model, field: Array) -> dict[str, Array]:
            return {name: function([field], model.couplings) for name, function in observables}

        if observables and (names := not_invariant(self.model, self.symmetry, measure)):
            raise ValueError(
                f"the observable {names[0]!r} is not invariant under the symmetry, and cooling "
                "moves the field along that. Measure an invariant, or leave cooling out"
            )

    def settings(self) -> dict[str, Any]:
        return self.sampler.settings() | {
            "cooled": list(self.symmetry.angles),
            "averaged": list(self.averaged),
        }


class CoolingExaminer(Examiner):
    marks = ("cooled",)
    residual_advice = "Compare with a run without cooling."

    def notes(self, evidence: Any) -> list[str]:
        names = ", ".join(evidence.record.setup["sampler"].get("averaged", ()))
        averaged = f"; not invariant, and so averaged over the symmetry: {names}"
        return ["cooled" + averaged * bool(names)]


@standard()
def cooled(sampler: Any, symmetry: Any = None) -> Cooled:
    """Any sampler, kept near the real axis along a continuous symmetry of its model.

    `symmetry` is by default the model's own: `transform(field, angle)`, holomorphic in both and of
    period 2π, or the pair of such a function and the shape of its angles. A false one is refused,
    and so is an observable of yours that it changes.
    """
    checked_sampler(sampler)
    model = sampler.model
    found = model.symmetry if symmetry is None else read_symmetry(model, symmetry)
    if found is None:
        raise ValueError("this model declares no symmetry: pass symmetry= to it, or to cooled")
    found = checked_symmetry(model, found)
    changed = not_invariant(model, found, lambda model, field: model.observables(field))
    wrapper = Cooled(sampler, found, tuple(changed))
    wrapper.require_measurable(
        [(one.name, one.function) for one in model.own_observables if one.given]
    )
    return wrapper

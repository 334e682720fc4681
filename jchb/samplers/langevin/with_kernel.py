"""Complex Langevin with a kernel: the same walk, in the variables u of z = m + H·u."""

import dataclasses
import functools
from collections.abc import Callable
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jchb._arrays import materialised, pytree, real_dtype, static
from jchb._types import Json
from jchb.actions.model import packed
from jchb.actions.places import is_costly
from jchb.actions.profile import sparing_profile
from jchb.actions.sites import SiteModel
from jchb.actions.trials import probe_field
from jchb.samplers.base import S
from jchb.samplers.kernels import checks, making
from jchb.samplers.kernels.kernel import Kernel
from jchb.samplers.kernels.operators import Operator
from jchb.samplers.langevin import records
from jchb.samplers.langevin.process import Drift, Langevin, Walk
from jchb.samplers.schedules import neighbour_table
from jchb.samplers.traits import Traits

# The scheme is exact for the Gaussian, and weakens the terms of degree n beside it by the fraction
# (n − 1)(n − 2)·step²/24. For n from 3 to 6 that changes the action by 0.03 to 0.08 times
# step²·|∂³S|, in a time in which the Gaussian relaxes at the rate 1.
_BIAS = 0.06
# The default step changes it by so much in all; on a large lattice, by a tenth of that in each
# region that fluctuates by itself.
_CHANGE = 6e-4
_MANY_REGIONS = 100
_LONGEST_STEP = 0.2  # of the time of relaxation
_MOST_STEPS = 100  # in a default sweep
# A step is shortened if it would move the field by more than so many widths, and the drift is
# also so many times its typical size.
_LONGEST_MOVE = 0.6
_RARE_DRIFT = 8.0
_OVERSHOOT = 1.5  # a step that turns out so many times too long is not taken
_NEVER_SLOW = 1e6  # stands for the relaxation of a kernel that was traced
_PROBE_DRAWS = 2**32 - 3, 2**32 - 2  # the counters of their noise, which no step reaches


@pytree
class KernelLangevin(Langevin):
    kernel: Kernel
    anharmonicity: Array  # over the Gaussian's fields; a run takes it at its own, if it can
    fingerprint: Array  # of a user's kernel, by which a checkpoint knows it
    is_auto: bool = static()

    @property
    def traits(self) -> Traits:
        traits = super().traits
        return dataclasses.replace(traits, checks=(*traits.checks, checks.KERNEL))

    def moved(self, state: S, move: Callable[[Array], Array]) -> S:
        """The kernel need not share the symmetry, and then the walk does not: the field moves."""
        field = self.model.space.value(move(packed(self.model, state.field)))
        return cast(S, self.init_at(jax.random.key(0), field))

    def position_of(self, field: Array) -> Array:
        return self.kernel.position(field)

    def field_at(self, position: Array) -> Array:
        return self.kernel.field(position)

    def drift(self, position: Array, table: Array) -> Drift:
        """A long wave is spread thinly over many u, so the gauge is K·∂S, in its typical sizes."""
        kernel = self.kernel
        slope = materialised(self.model.straight.packed_force(kernel.field(position), table))
        return Drift(kernel.back(slope), kernel.whole(slope) / kernel.typical_drift)

    def _advanced(self, words: Array, table: Array, walk: Walk) -> Walk:
        """Steps are long, and the drift can outgrow one. That one is made again, shorter."""
        later = super()._advanced(words, table, walk)
        too_far = walk.left - later.left > _OVERSHOOT * self._longest(later.largest)
        again = walk._replace(largest=later.largest, steps=later.steps)
        return jax.tree.map(functools.partial(jnp.where, too_far), again, later)

    def _kept(self, drift: Drift) -> Drift:
        return drift

    def boundary_terms(self, start: Array, drift: Drift, end: Array, table: Array) -> Array:
        """With L = (∂ − ∂S)·K·∂, and f = (z − m)²/2 for each variable."""
        kernel = self.kernel
        away = (start - kernel.mean) / kernel.spread
        terms = kernel.diagonal / (kernel.spread * kernel.typical_drift) - away * drift.gauge
        return records.below_cutoffs(terms, abs(away.imag))

    def own_counters(
        self, words: Array, table: Array, field: Array, step: Array
    ) -> dict[str, Array]:
        kernel = self.kernel
        third = self.anharmonicity
        if not is_costly(self.model):  # it takes four forces
            noise = jnp.stack([self._noise(words, jnp.uint32(draw)) for draw in _PROBE_DRAWS])
            third = kernel.anharmonicity(self.model.straight, table, field, noise)
        return {
            "step_bias": self.roughness * third * step**2,
            records.CORRELATED: kernel.correlated_sites,
            checks.RELAXATION: jnp.minimum(kernel.slowest * self.span, _NEVER_SLOW),
            checks.TURN: kernel.turn,
            checks.NOISE_TURN: kernel.noise_turn,
        }

    def settings(self) -> Json:
        numbers = [float(f"{number:.6g}") for number in self.fingerprint.tolist()]
        kernel = making.AUTO if self.is_auto else numbers
        return super().settings() | {"path": f"{self.scheme}, with a kernel", "kernel": kernel}


def _fingerprint(model: SiteModel, given: Operator | None) -> Array:
    """Its size, and how far it takes one irregular field from others. None of those is near 0."""
    if given is None:
        return jnp.zeros(0, real_dtype())
    probes = [probe_field(model, turn) for turn in (1.0, 1.7)]
    image = given(jnp.asarray(probes[0]))
    size = jnp.linalg.norm(image.ravel())
    others = (2 * phase * one / np.linalg.norm(one) for one in probes for phase in (1, 1j))
    return jnp.stack([size, *(jnp.linalg.norm((image / size - one).ravel()) for one in others)])


def _default_step(model: SiteModel, kernel: Kernel, third: Array) -> Array:
    regions = model.volume * model.space.width / kernel.correlated_sites
    change = _CHANGE * jnp.sqrt(jnp.maximum(regions / _MANY_REGIONS, 1))
    step = jnp.sqrt(change / (_BIAS * jnp.sqrt(kernel.rate) * third))
    return jnp.minimum(step, _LONGEST_STEP / kernel.rate)


def made(
    model: SiteModel, given: Operator | None, step: Array | None, span: Array | None
) -> KernelLangevin:
    """With the user's kernel, or else with the self-consistent Gaussian's."""
    table = neighbour_table(model)
    shape = sparing_profile(model)
    draft = making.drafted(model, table, shape, given)
    explicit = making.explicit(draft)
    estimated = tuple(name for name, time in (("step", step), ("span", span)) if time is None)
    third = making.typical_anharmonicity(model.straight, table, explicit, draft.gaussian)
    if step is None:
        step = _default_step(model, explicit, third)
    kernel = making.finished(model, table, draft, step, explicit.rate)
    if span is None:
        span = step * jnp.clip(jnp.round(1 / (kernel.rate * step)), 1, _MOST_STEPS)
    stride = step * jnp.max(kernel.typical_drift / kernel.spread)
    return KernelLangevin(
        model=model,
        table=table,
        profile=shape,
        step_size=step,
        span=span,
        gentle=jax.lax.stop_gradient(jnp.maximum(_RARE_DRIFT, _LONGEST_MOVE / stride)),
        roughness=_BIAS * jnp.sqrt(kernel.rate / model.volume),
        typical_drift=jnp.sqrt(kernel.rate / kernel.correlated_sites),
        scheme="second-order",
        estimated=estimated,
        kernel=kernel,
        anharmonicity=third * (kernel.rate / explicit.rate) ** 1.5,
        fingerprint=_fingerprint(model, given),
        is_auto=given is None,
    )

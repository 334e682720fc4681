"""The update for a real action, which has no sign problem and so stays on the real axis.

A comb of equally spaced points is laid over the old value, with a random spacing and with a random
tooth on that value. The new value is a tooth, drawn with the conditional's weights. Every tooth
would have laid the same comb with the same probability, so this is Gibbs sampling, and exact.
"""

import functools
import itertools
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jchb._arrays import (
    is_traced,
    known,
    materialised,
    on_host,
    pytree,
    real_dtype,
    rounding,
    standard,
)
from jchb._elementary import cos_sin, horner
from jchb._functions.host import interpreted
from jchb._random import uniform
from jchb.models.base import Model, Neighbours, total
from jchb.models.places import over_components
from jchb.models.profile import Profile, site_profile
from jchb.models.reading import concrete
from jchb.samplers.checks import Examiner
from jchb.samplers.conditional import Conditional
from jchb.samplers.heat_bath.fft import scattered
from jchb.samplers.sweep import SPARE_BITS, Draw, Noise, unless

REAL = "real comb"
_TOOTH_BITS = 3
_TEETH = 2**_TOOTH_BITS
_TOLERANCE = 100  # of a phase, in roundings
_FINEST, _COARSEST = 0.6, 1.2  # the spacing, in the narrowest and the broadest width of a site


def _polynomial(weight: Conditional, teeth: list[Array]) -> tuple[list[Array], Array]:
    """Its values in real arithmetic, and whether its coefficients make it real."""
    powers, degree = weight.powers, max(map(abs, weight.powers))
    coefficients = [0j + powers.get(n, 0) for n in range(1, degree + 1)]
    size = total([abs(c.real) + abs(c.imag) for c in powers.values()])
    if not weight.model.domain.periodic:
        imaginary = total([abs(c.imag) for c in coefficients])
        real = [c.real for c in coefficients]
        return [x * horner(x, real) for x in teeth], imaginary <= _TOLERANCE * rounding() * size
    gaps = [c.conjugate() - powers.get(-n, 0) for n, c in enumerate(coefficients, 1)]
    imaginary = total([abs(gap.real) + abs(gap.imag) for gap in gaps])
    waves = [jax.lax.complex(*cos_sin(x)) for x in teeth]
    values = [2 * (wave * horner(wave, coefficients)).real for wave in waves]
    return values, imaginary <= _TOLERANCE * rounding() * size


def _heights(weight: Conditional, teeth: list[Array]) -> tuple[list[Array], Array]:
    """The conditional's action at each tooth, and whether its weight is positive at all of them.

    Each tooth is an array of its own, since XLA vectorises over sites only if those come last.
    """
    if weight.powers and not weight.model.singular:
        return _polynomial(weight, teeth)
    action = weight.model.restricted(*weight.at)(jnp.stack(teeth) + 0j)
    heights = jnp.where(jnp.isnan(action.real), jnp.inf, action.real)
    return list(heights), _complex_share(heights, action.imag, _TOLERANCE * rounding()) < 1e-9


def _complex_share(heights: Array, phases: Array, rounding: float) -> Array:
    """The largest weight, relative to the heaviest point's, whose phase differs from that one's."""
    heaviest = jnp.arange(len(heights)) == jnp.argmin(heights)
    turns = (phases - jnp.where(heaviest, phases, 0).sum()) / (2 * np.pi)
    differs = abs(turns - jnp.round(turns)) > rounding * (1 + abs(heights) + abs(phases))
    return jnp.where(differs, jnp.exp(heights.min() - heights), 0).max()


@interpreted
@standard()
def _is_real(model: Model, shape: Profile) -> Array:
    def trial(here: Model, component: Any, *at: Any) -> Array:
        x = shape.grid(component, 64, model.domain, 0.3)
        action = here.restricted(component, *at)(x + 0j)
        return _complex_share(action.real, action.imag, 1e-13)

    def trials(here: Model, *at: Any) -> Array:
        return jax.vmap(lambda component: trial(here, component, *at))(jnp.arange(model.width))

    count = 8 if not model.local else 32 if model.uniform else max(32, model.volume)
    places, *others = scattered(model, shape, min(count, 4096), 3 + 0j)
    return model.for_sites(trials, places, *others).max() < 1e-12


@interpreted
@standard()
def _spacings(model: Model, shape: Profile) -> Array:
    model = jax.lax.stop_gradient(model)
    peak, deviation = jnp.ravel(shape.peak), jnp.ravel(shape.deviation)

    def width_at_peak(component: int) -> Array:
        near = peak[component] + deviation[component] * jnp.array([-0.1, 0, 0.1])
        bend = jnp.diff(model.isolated(component)(near).real, 2)[0] / 0.1**2
        return jnp.clip(jnp.nan_to_num(bend), 1, 1e4) ** -0.5

    narrow = over_components(model, width_at_peak)
    if shape.wells is not None:
        narrow = jnp.minimum(narrow, jnp.where(shape.wells.matters, shape.wells.widths, 1).min())
    broad = jnp.full_like(deviation, 2 * np.pi / _TEETH) if model.domain.periodic else deviation
    return jnp.stack([_FINEST * jnp.minimum(narrow * deviation, broad), _COARSEST * broad], axis=1)


@pytree
class CombUpdate:
    spacings: Array  # the least and the greatest, for each component

    loops = discrete = stays_real = True

    @staticmethod
    def suits(model: Model, shape: Profile) -> bool:
        """Whether the weight is positive for real fields, at any value of the traced couplings."""
        unknown = any(known(leaf) is None for leaf in jax.tree.leaves(model))
        if unknown and model.singular:  # a weight's sign can depend on them
            return False
        probed = concrete(model)
        with on_host(), np.errstate(all="ignore"):
            shape = site_profile(probed) if is_traced(shape) else jax.device_get(shape)
            return bool(_is_real(probed, shape))

    @classmethod
    def made(cls, model: Model, shape: Profile) -> Self:
        return cls(jnp.asarray(_spacings(model, shape), real_dtype()))

    def __call__(
        self, model: Model, component: int, site: Array, neighbours: Neighbours, noise: Noise
    ) -> Draw:
        least, most = jnp.asarray(self.spacings)[component]
        share = uniform(noise.spare, SPARE_BITS - _TOOTH_BITS)
        spacing = least * jnp.exp(share * jnp.log(most / least))
        own_tooth = (noise.spare >> (SPARE_BITS - _TOOTH_BITS)).astype(real_dtype())
        site, neighbours = site.real + 0j, [other.real + 0j for other in neighbours]
        old, spacing, own_tooth = materialised((site.real.ravel()[component], spacing, own_tooth))
        teeth = [old + spacing * (tooth - own_tooth) for tooth in range(_TEETH)]
        heights, positive = _heights(Conditional(model, component, site, neighbours), teeth)
        heights = materialised(heights)
        lowest = functools.reduce(jnp.minimum, heights)
        weights = [jnp.exp(lowest - height) for height in heights]
        *below, whole = materialised(list(itertools.accumulate(weights)))
        level = uniform(noise.word) * whole
        tooth = total([(edge < level).astype(real_dtype()) for edge in below])
        new = model.domain.wrapped(old + spacing * (tooth - own_tooth))
        return unless(positive & jnp.isfinite(whole), new + 0j)

    def counted(self, counters: dict[str, Array]) -> dict[str, Array]:
        return counters | {REAL: jnp.ones((), real_dtype())}

    def settings(self) -> dict[str, Any]:
        return {"path": REAL, "teeth": _TEETH}


class CombExaminer(Examiner):
    marks = (REAL,)
    samples_axis = feels_jumps = True
    residual_advice = "The chains miss a part of the real axis: warm up longer, and run longer."

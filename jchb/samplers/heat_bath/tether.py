"""A Gaussian tether to a site's own value, which moves the poles of its conditional away.

An anchor y = φ + ξ/√k is drawn, with real Gaussian ξ, and then φ from its conditional times
exp(−k(φ − y)²/2). That is Gibbs sampling of a model with the anchors as further variables, so it is
exact, and no anchor need be kept. The stiffer potential has the zeros of its norm further out.
"""

import dataclasses
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jchb._arrays import is_traced, passed_on, pytree, real_dtype
from jchb._inputs import as_positive
from jchb.lattice import Offset
from jchb.models.base import Model, Neighbours
from jchb.samplers.base import declared
from jchb.samplers.heat_bath.alias import Memo
from jchb.samplers.heat_bath.general import general
from jchb.samplers.heat_bath.table import table
from jchb.samplers.sweep import Draw, Noise, Outcome

# Five values with a normal's moments: the odds of Gauss and Hermite in 11 bits, and the points
# moved so that the second and the fourth moment are exact. The sixth is then right to 0.1%.
_BITS, _INNER, _OUTER = 11, 455, 23


def _points() -> tuple[float, float]:
    p, q = 2 * _INNER / 2**_BITS, 2 * _OUTER / 2**_BITS
    outer = max(np.roots([q * (p + q), -2 * q, 1 - 3 * p]).real)
    return float(np.sqrt((1 - q * outer) / p)), float(np.sqrt(outer))


def anchor_noise(word: Array) -> Array:
    """ξ, from the low bits of a word, which hardly affect what an update draws from it."""
    level, (inner, outer) = word & (2 ** (_BITS - 1) - 1), _points()
    size = jnp.where(level < _OUTER, outer, jnp.where(level < _OUTER + _INNER, inner, 0.0))
    return jnp.where(word & 2 ** (_BITS - 1), size, -size).astype(real_dtype())


@pytree
class Anchored(Model):
    """`couplings` is (model, k). Each site has its anchor as one more neighbour, the last."""

    @property
    def inner(self) -> Model:
        return self.couplings[0]

    @property
    def offsets(self) -> tuple[Offset, ...]:
        return (*self.inner.offsets, self.origin)

    domain, components, conditional = passed_on("inner", "domain components conditional")
    singular, additive, weighted = passed_on("inner", "singular additive weighted")
    uniform, local = passed_on("inner", "uniform local")
    vanishes_at_zero, along = passed_on("inner", "vanishes_at_zero along")

    @property
    def regular(self) -> "Anchored":
        return anchored(self.inner.regular, self.couplings[1])

    def placed(self, place: Any) -> "Anchored":
        return anchored(self.inner.placed(place), self.couplings[1])

    def singular_factor(self, site: Array, neighbours: Neighbours) -> Array:
        return self.inner.singular_factor(site, neighbours[:-1])

    def powers(self, component: int, site: Array, neighbours: Neighbours) -> dict[int, Any] | None:
        if (found := self.inner.powers(component, site, neighbours[:-1])) is None:
            return None
        strength, anchor = self.couplings[1], neighbours[-1].ravel()[component]
        return found | {1: found.get(1, 0) - strength * anchor, 2: found.get(2, 0) + strength / 2}

    def rest(self) -> tuple[Array, list[Array]]:
        site, around = self.inner.rest()
        return site, [*around, 0 * site]

    def site_action(self, site: Array, neighbours: Neighbours) -> Array:
        spring = self.couplings[1] / 2 * jnp.sum((site - neighbours[-1]) ** 2)
        return self.inner.site_action(site, neighbours[:-1]) + spring

    def source(self, component: int, site: Array, neighbours: Neighbours) -> Array:
        pull = self.couplings[1] * neighbours[-1].ravel()[component]
        return self.inner.source(component, site, neighbours[:-1]) - pull


def anchored(model: Model, strength: Any) -> Anchored:
    strength = strength if is_traced(strength) else np.asarray(strength)
    return Anchored((model, strength), model.shape)


@pytree
class Tether:
    """`update` is bound to the `Anchored` model. With a `strength` of 0 this changes nothing."""

    update: Any
    strength: Array
    advice: ClassVar = {"poles": "another strength of the tether"}

    @property
    def damps(self) -> Array:
        """A lazy schedule on top of a tether adds bias."""
        return self.strength > 0

    @property
    def loops(self) -> bool:
        return declared(self.update, "loops")

    @property
    def recovers(self) -> Array:
        """A site that has strayed too far for an update would stay there for good."""
        return self.strength > 0

    def _recovered(self, draw: Draw, old: Array) -> Draw:
        drawn = draw.outcome < Outcome.OUTSIDE.value
        return Draw(jnp.where(drawn, draw.value, old / 2), draw.outcome)

    def counted(self, counters: dict[str, Array]) -> dict[str, Array]:
        skipped, tethered = counters["outside"] + counters["unrepresentable"], 1.0 * self.recovers
        counters = getattr(self.update, "counted", dict)(counters)
        return counters | {"tethered": tethered, "strayed": tethered * skipped}

    def __call__(
        self, model: Model, component: int, site: Array, neighbours: Neighbours, noise: Noise
    ) -> Draw:
        anchor = site + anchor_noise(noise.word) / jnp.sqrt(jnp.maximum(self.strength, 1e-30))
        # The other components' anchors only add a constant.
        tied = anchored(model, self.strength)
        draw = self.update(tied, component, site, [*neighbours, anchor], noise)
        return self._recovered(draw, site.ravel()[component])

    def settings(self) -> dict[str, Any]:
        strength = float(f"{self.strength:.5g}")
        return self.update.settings() | ({"tether": strength} if strength else {})

    def error_rule(self, model: Model, component: int) -> tuple[np.ndarray, np.ndarray]:
        if not hasattr(self.update, "error_rule"):
            return np.zeros(1), np.zeros(1)
        return self.update.error_rule(anchored(model, self.strength), component)


@pytree
class TableTether(Tether):
    """The same, quicker: the anchor's noise only moves the place in the table along Re b."""

    def locate(self, model: Model, component: int, site: Array, neighbours: Neighbours) -> Any:
        tied = anchored(model, self.strength)
        return self.update.locate(tied, component, site, [*neighbours, site])

    def draw(self, component: int, old: Array, position: Any, noise: Noise) -> Draw:
        pull = -jnp.sqrt(self.strength) * anchor_noise(noise.word)
        position = self.update.moved(component, position, pull)
        return self._recovered(self.update.draw(component, old, position, noise), old)


def tied(update: Any, strength: Any) -> Tether:
    kind = TableTether if declared(update, "locate") else Tether
    return kind(update, jnp.asarray(strength, real_dtype()))


@dataclasses.dataclass(frozen=True)
class TetherRecipe:
    update: Any
    strength: float

    def bind(self, model: Model, memo: Memo) -> Tether:
        if model.domain.periodic:
            raise ValueError("a tether is for variables on the line; on the circle it adds bias")
        update = self.update
        if update is None:
            update = table() if table().suits(model) else general()
        if hasattr(update, "for_tether"):
            update = update.for_tether(model, self.strength)
        if hasattr(update, "bind"):
            update = update.bind(anchored(model, self.strength), memo)
        return tied(update, self.strength)


def tether(update: Any = None, *, strength: float) -> TetherRecipe:
    """Wrap a site update, or else the default one, in a tether exp(−strength·(φ − y)²/2).

    It is exact, but one that is too stiff lets sites run off the real axis. `heat_bath` chooses at
    most 0.7/σ² by itself, with σ the width of an isolated site: 3 for φ⁴ + φ².
    """
    return TetherRecipe(update, as_positive(strength, "strength"))

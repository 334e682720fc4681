"""`jchb.cooled`: after each sweep, move the field along a symmetry, back towards the real axis.

Complex fields can drift without bound along the complexified orbits of a continuous symmetry, where
no invariant feels it. An update need not be covariant, but its average over the real
transformations is, and then also under the complex ones. So each move ends in a random real one.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.sparse.linalg import cg

from jchb._arrays import pytree, real_dtype, standard, static, working
from jchb._compiled import jit
from jchb._random import child_key, key_words, threefry, uniform
from jchb._types import Field, Index, Json, Number, Real
from jchb.actions.groups import layout
from jchb.actions.groups.invariances import Invariance
from jchb.actions.groups.model import GroupModel, off_groups
from jchb.actions.model import Model, Symmetry, straightened
from jchb.actions.sites import SiteModel
from jchb.actions.symmetry import DeclaredSymmetry, checked_symmetry, not_invariant, read_symmetry
from jchb.samplers.adopted import checked_sampler
from jchb.samplers.base import Aids, FullSampler, HasField, Info, Named, S, Sampler
from jchb.samplers.checks import Finding
from jchb.samplers.groups import cooling
from jchb.samplers.groups.off_the_group import ComplexSampler, checked_cooling
from jchb.samplers.known_checks import COOLING
from jchb.samplers.modulus import Modulus
from jchb.samplers.traits import Traits
from jchb.spaces import algebra

_MOST_STEP = 0.5  # of an imaginary angle
_ITERATIONS = 4  # of conjugate gradients; the next sweep's step goes on from there
_SHUFFLES = 16  # if angles do not simply add, so many draws come near enough to the Haar measure
_SETTINGS = "cooled", "averaged"


@pytree
class _Wrapper(FullSampler):
    """A sampler, and after each of its sweeps a move that leaves the action as it is."""

    sampler: FullSampler

    def _cooled(self, words: Array, field: Array) -> Array:
        """That move, of a packed field."""
        raise NotImplementedError

    @property
    def model(self) -> SiteModel:  # type: ignore[override]
        return self.sampler.model

    @property
    def traits(self) -> Traits:
        traits = self.sampler.traits
        return dataclasses.replace(traits, checks=tuple(dict.fromkeys((*traits.checks, COOLING))))

    @property
    def aids(self) -> Aids:
        return self.sampler.aids

    @property
    def adapts(self) -> bool:
        return self.sampler.adapts

    @property
    def has_findings(self) -> bool:
        return self.sampler.has_findings

    @property
    def has_plain_start(self) -> bool:
        return self.sampler.has_plain_start

    def init(self, key: Array, start: str = "hot") -> Any:
        return self.sampler.init(key, start=start)

    def init_at(self, key: Array, field: Field) -> HasField:
        return self.sampler.init_at(key, field)

    def typed(self, key: Array, state: S) -> S:
        """The move makes a real field complex, whatever the sampler's sweep does."""
        state = self.sampler.typed(key, state)
        later = jax.eval_shape(lambda: self.sampler.moved(state, lambda field: field))
        return jax.tree.map(lambda leaf, like: leaf.astype(like.dtype), state, later)

    def adapt(self, state: S, info: Info) -> S:
        return self.sampler.adapt(state, info)

    def measure(self, state: HasField) -> dict[str, Array]:
        return self.sampler.measure(state)

    def moved(self, state: S, move: Callable[[Array], Array]) -> S:
        return self.sampler.moved(state, move)

    @property
    def modulus(self) -> Modulus | None:
        return self.sampler.modulus

    @property
    def follows_force(self) -> bool:  # type: ignore[override]
        return self.sampler.follows_force

    def position(self, state: HasField) -> Array:
        return self.sampler.position(state)

    def placed(self, key: Array, state: HasField, field: Field, position: Array) -> HasField:
        return self.sampler.placed(key, state, field, position)

    def require_placeable(self) -> None:
        self.sampler.require_placeable()

    def findings(self, result: Mapping[str, object]) -> Iterable[Finding]:
        return self.sampler.findings(result)

    def truncation_bias(
        self, users: Named, field: np.ndarray, rates: Mapping[str, Number], order: int
    ) -> dict[str, Real]:
        return self.sampler.truncation_bias(users, field, rates, order)

    def continuing(self, settings: Json, traits: Traits | None) -> FullSampler:
        own = {key: value for key, value in settings.items() if key not in _SETTINGS}
        return dataclasses.replace(self, sampler=self.sampler.continuing(own, traits))

    def require_startable(self) -> None:
        self.sampler.require_startable()

    @jit
    @standard()
    def step(self, key: Array, state: HasField) -> tuple[Any, Info]:
        self = working(self)
        words = key_words(key)
        state, info = self.sampler.step(child_key(words, 0), state)
        move = functools.partial(self._cooled, key_words(child_key(words, 1)))
        counters = info.counters | {"cooled": jnp.ones((), real_dtype())}
        return self.sampler.moved(state, move), info._replace(counters=counters)


@pytree
class Cooled(_Wrapper):
    symmetry: Symmetry = static()
    averaged: tuple[str, ...] = static()  # the built-in observables that it changes

    def _downhill(self, field: Array) -> Array:
        """The imaginary angles of a Gauss-Newton step that lowers Σ(Im φ)²."""
        space = self.model.space

        def height(angles: Array) -> Array:
            return straightened(self.model, self.symmetry(field, 1j * angles)).imag

        zeros = jnp.zeros(self.symmetry.angles, real_dtype())
        now, slope = jax.linearize(height, zeros)
        back = jax.linear_transpose(slope, zeros)
        # The curvature that the linear fit leaves out, roughly. A shift of angles has none.
        curved = [block.of(now) for block in space.blocks if block.variable.runs_to_infinity]
        damping = sum(jnp.sum(part**2) for part in curved) / zeros.size
        step, _ = cg(
            lambda x: back(slope(x))[0] + damping * x,
            back(-now)[0],
            maxiter=min(zeros.size, _ITERATIONS),
        )
        return jnp.clip(jnp.nan_to_num(step), -_MOST_STEP, _MOST_STEP)

    def _cooled(self, words: Array, field: Array) -> Array:
        symmetry = self.symmetry
        real = self.traits.on_real_axis
        numbers = jnp.arange(math.prod(symmetry.angles), dtype=jnp.uint32).reshape(symmetry.angles)

        def angles(draw: Index) -> Array:
            return 2 * jnp.pi * uniform(threefry(words, draw, numbers)[0])

        downhill = jnp.zeros(symmetry.angles) if real else 1j * self._downhill(field)
        if symmetry.commutes:
            field = symmetry(field, angles(0) + downhill)
        else:
            field = symmetry(field, downhill)
            field = jax.lax.fori_loop(0, _SHUFFLES, lambda n, x: symmetry(x, angles(n)), field)
        height = jnp.zeros_like(field.imag) if real else field.imag
        return jax.lax.complex(self.model.space.wrapped(field.real), height)

    def require_measurable(self, observables: Named) -> None:
        def measure(model: Model, field: Array) -> dict[str, Array]:
            return {name: function([field], model.couplings) for name, function in observables}

        self.sampler.require_measurable(observables)
        if observables and (names := not_invariant(self.model, self.symmetry, measure)):
            raise ValueError(
                f"the observable {names[0]!r} is not invariant under the symmetry, and cooling "
                "moves the field along that. Measure an invariant, or leave cooling out"
            )

    def settings(self) -> Json:
        own = list(self.symmetry.angles), list(self.averaged)
        return self.sampler.settings() | dict(zip(_SETTINGS, own, strict=True))


@pytree
class CooledOnGroup(_Wrapper):
    """Its random transformation is an exact Haar draw, so any observable may be measured."""

    invariance: Invariance = static()

    def _cooled(self, words: Array, field: Array) -> Array:
        shape = self.model.shape
        links = layout.links_of(self.model, field)
        real = self.traits.on_real_axis
        if not real:
            links = cooling.cooled(self.invariance, shape, links, cooling.USUAL_PASSES)
        links = cooling.shuffled(self.invariance, shape, links, words)
        return layout.packed_of(self.model, algebra.unitarised(links) if real else links)

    def require_measurable(self, observables: Named) -> None:
        self.sampler.require_measurable(observables)

    def settings(self) -> Json:
        return self.sampler.settings() | {"cooled": self.invariance.name}


def _on_a_group(sampler: FullSampler, model: GroupModel) -> FullSampler:
    """jchb's complex samplers must cool within a sweep, and do so unless they were told not to."""
    passes = checked_cooling(model, cooling.USUAL_PASSES, 0)
    if isinstance(sampler, ComplexSampler):
        return sampler if sampler.cooling else dataclasses.replace(sampler, cooling=passes)  # type: ignore[type-var]
    assert model.form.invariance is not None
    return CooledOnGroup(sampler, model.form.invariance)


@standard()
def cooled(sampler: Sampler, symmetry: DeclaredSymmetry | None = None) -> FullSampler:
    """Any sampler, kept near the real axis along a continuous symmetry of its model.

    On a group this is gauge cooling, along the symmetry that jchb has found in the action.

    Args:
        sampler: jchb's or your own.
        symmetry: `transform(field, angle)`, holomorphic in both and of period 2π, or the pair of
            such a function and the shape of its angles. By default it is the model's own.

    Returns:
        A sampler, with the checks of the one that it wraps.

    Raises:
        ValueError: if the symmetry is missing or false, or changes an observable of yours.
    """
    inner = checked_sampler(sampler)
    model = inner.model
    if isinstance(model, GroupModel) and symmetry is None:
        return _on_a_group(inner, model)
    model = off_groups(model, "a declared symmetry", ". Leave it out: jchb finds one by itself")
    found = model.symmetry if symmetry is None else read_symmetry(model, symmetry)
    if found is None:
        raise ValueError("this model declares no symmetry: pass symmetry= to it, or to cooled")
    found = checked_symmetry(model, found)
    changed = not_invariant(model, found, lambda model, field: model.packed_observables(field))
    wrapper = Cooled(inner, found, tuple(changed))
    given = tuple((one.name, one.function) for one in model.own_observables if one.given)
    wrapper.require_measurable(given)
    return wrapper

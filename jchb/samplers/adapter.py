"""`jchb.samplers.from_blackjax`: any of BlackJAX's MCMC algorithms, on the weight's modulus.

BlackJAX itself is never imported: the user hands over one of its algorithms.
"""

import dataclasses
import inspect
import math
import zlib
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jchb._arrays import pytree, real_dtype, standard, static, working
from jchb._loops import wanted
from jchb._random import child_key, key_words
from jchb._text import brief
from jchb._types import Field, Json, PyTree
from jchb.actions.groups.model import off_groups
from jchb.actions.model import Model
from jchb.actions.sites import SiteModel
from jchb.samplers.base import Info, require_continuous, sweep_method
from jchb.samplers.hmc.checks import ACCEPTANCE, DIVERGENCES, TRAJECTORIES, UNADJUSTED
from jchb.samplers.hmc.sampler import RealAction
from jchb.samplers.on_contour import ContourSampler, Ground, ground_for
from jchb.samplers.reweighting.contour import Contour
from jchb.samplers.traits import Traits

# These algorithms multiply what they are given by a Gaussian prior, whose covariance is this
# parameter. They are known by the modules that define them.
_PRIORS = {"elliptical_slice": "cov", "marginal_latent_gaussian": "covariance"}
# These propose from a fixed distribution, so they can never follow an angle round and round.
_ANCHORED = {*_PRIORS, "irmh"}
_LISTED = 8  # of a parameter's numbers, so many stand in the settings; more get a checksum


class BlackjaxState(NamedTuple):
    field: Field
    position: Array  # where that is along the contour
    own: Any  # BlackJAX's state
    belongs_to: Array  # the position for which that was made


@dataclasses.dataclass(frozen=True, eq=False)
class Algorithm:
    """What is static of the call `make(logdensity, **parameters)`."""

    make: Callable[..., Any]
    name: str
    structure: jax.tree_util.PyTreeDef  # of the parameters
    fixed: tuple[object, ...]  # each of their leaves, such as a count or a function; or None

    def _key(self) -> tuple[object, ...]:
        return id(self.make), self.structure, self.fixed

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Algorithm) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())

    def parameters(self, numbers: tuple[Array | None, ...]) -> dict[str, Any]:
        leaves = [a if b is None else b for a, b in zip(self.fixed, numbers, strict=True)]
        return jax.tree.unflatten(self.structure, leaves)


def _name_of(algorithm: Callable[..., Any]) -> str:
    """BlackJAX's algorithms are objects round a function, whose module has the name."""
    function = getattr(algorithm, "differentiable", algorithm)
    function = getattr(function, "func", function)
    name = getattr(function, "__name__", type(function).__name__)
    if name == "as_top_level_api":
        return function.__module__.rpartition(".")[2]
    return name.removesuffix("_as_top_level_api")


def _log_prior(name: str, parameters: Mapping[str, Any], x: Array) -> Array:
    """Of the Gaussian that the algorithm brings itself."""
    if name not in _PRIORS:
        return jnp.zeros((), x.dtype)
    mean = parameters.get("mean")
    gap = x if mean is None else x - mean
    if (svd := parameters.get("cov_svd")) is not None:
        return -jnp.sum((svd.U_t @ gap) ** 2 / svd.Gamma) / 2
    covariance = jnp.asarray(parameters[_PRIORS[name]])
    solved = gap / covariance if covariance.ndim < 2 else jnp.linalg.solve(covariance, gap)
    return -gap @ solved / 2


@jax.custom_jvp
def _real_action(potential: RealAction, position: Array) -> Array:
    return potential.terms(position).real.sum()


@_real_action.defjvp
def _real_action_jvp(
    primals: tuple[RealAction, Array], tangents: tuple[RealAction, Array]
) -> tuple[Array, Array]:
    """By the model's own force, which is quicker than autodiff of a sum over the sites."""
    potential, position = primals
    return _real_action(*primals), jnp.sum(potential.force(position) * tangents[1])


def _reported(info: object) -> dict[str, Array]:
    """What BlackJAX's own info says of a transition. A slice sampler never rejects."""
    acceptance = getattr(info, "acceptance_rate", getattr(info, "is_accepted", 1.0))
    return {
        ACCEPTANCE: jnp.nan_to_num(jnp.asarray(acceptance, real_dtype())),
        DIVERGENCES: jnp.asarray(getattr(info, "is_divergent", False)),
    }


@pytree
class FromBlackjax(ContourSampler):
    model: SiteModel
    ground: Ground
    numbers: tuple[Array | None, ...]  # the leaves of the parameters that are not `fixed`
    algorithm: Algorithm = static()
    adjusted: bool = static(default=True)  # whether it is free of an error from its step

    @property
    def follows_force(self) -> bool:  # type: ignore[override]
        return not self.model.singular

    @property
    def traits(self) -> Traits:
        return self.traits_with(TRAJECTORIES) if self.adjusted else self.traits_with(UNADJUSTED)

    def kernel(self) -> Any:
        """BlackJAX's pair of `init` and `step`, on flattened positions."""
        still = jax.lax.stop_gradient(self)
        potential = RealAction(still.modulus, still.ground.table)
        parameters = self.algorithm.parameters(still.numbers)

        def logdensity(x: Array) -> Array:
            action = _real_action(potential, x.reshape(self.model.packed_shape))
            return -action - _log_prior(self.algorithm.name, parameters, x)

        return self.algorithm.make(logdensity, **parameters)

    def _own_at(self, key: Array, position: Array) -> PyTree:
        init = self.kernel().init
        flat = jax.lax.stop_gradient(position).ravel()
        takes_key = len(inspect.signature(init).parameters) > 1
        found = init(flat, child_key(key_words(key), 2)) if takes_key else init(flat)
        return jax.tree.map(lambda leaf: jnp.asarray(leaf, leaf.dtype), working(found))

    def first_state(self, key: Array, field: Field, position: Array) -> BlackjaxState:
        return BlackjaxState(field, position, self._own_at(key, position), position)

    def placed(
        self, key: Array, state: BlackjaxState, field: Field, position: Array
    ) -> BlackjaxState:
        """Whether or not the field has moved: a momentum is never kept for a rejection alone."""
        return BlackjaxState(field, position, state.own, jnp.full_like(position, jnp.inf))

    def _current(self, key: Array, state: BlackjaxState) -> PyTree:
        """BlackJAX's state holds the density and its gradient, which a new field leaves stale."""
        position = self.position(state)
        stale = ~jnp.all(position == state.belongs_to)

        def renewed() -> PyTree:
            fresh = self._own_at(key, position)
            return jax.tree.map(lambda a, b: jnp.where(stale, a, b), fresh, state.own)

        return jax.lax.cond(wanted(stale), renewed, lambda: state.own)

    def _picked(self, key: Array, own: Any) -> tuple[Array, PyTree]:
        """The position to measure, and the state to go on from, with angles wrapped."""
        shape = self.model.packed_shape
        if hasattr(own, "position"):
            position = self.model.space.wrapped(own.position.reshape(shape))
            return position, own._replace(position=position.ravel())
        # An orbital algorithm gives a whole orbit, with a weight for each point.
        point = own.positions[jax.random.categorical(key, jnp.log(own.weights))]
        return self.model.space.wrapped(point.reshape(shape)), own

    @sweep_method
    def step(self, key: Array, state: BlackjaxState) -> tuple[BlackjaxState, Info]:
        if not isinstance(state, BlackjaxState):  # another sampler's
            state = self.init_at(key, state.field)
        still, start = jax.lax.stop_gradient((self, state))
        words = key_words(key)
        own, info = still.kernel().step(child_key(words, 0), still._current(key, start))
        position, own = still._picked(child_key(words, 1), own)
        own = jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), own, start.own)
        terms = still.modulus.terms(position, still.ground.table)
        field, info = self.arrived(position, terms, _reported(info), state)
        state = BlackjaxState(field, position, own, position)
        # As the next sweep will read it from the field, which may round.
        return state._replace(belongs_to=jax.lax.stop_gradient(self.position(state))), info

    def settings(self) -> Json:
        parameters = self.algorithm.parameters(self.numbers)
        described = {name: _described(value) for name, value in sorted(parameters.items())}
        own = {"path": self.algorithm.name, "parameters": described}
        return {"method": "blackjax", **own, **self.contour_settings()}


def _described(value: PyTree) -> object:
    """A parameter in the settings."""
    found: list[object] = []
    for leaf in jax.tree.leaves(value):
        if not _is_numbers(leaf):
            plain = isinstance(leaf, int | str)
            found.append(leaf if plain else getattr(leaf, "__name__", type(leaf).__name__))
            continue
        rounded = [float(f"{number:.5g}") for number in np.ravel(leaf)]
        checksum = f"{len(rounded)} numbers, {zlib.crc32(repr(rounded).encode()):08x}"
        found.extend(rounded if len(rounded) <= _LISTED else [checksum])
    return found[0] if len(found) == 1 else found


def _is_numbers(leaf: object) -> bool:
    """Python's integers are counts, and stay static."""
    return isinstance(leaf, float | np.floating | np.ndarray | Array)


def _first_info(sampler: FromBlackjax) -> object:
    """Of one traced transition, which also shows whether the algorithm can run the model."""

    def trial(sampler: FromBlackjax, key: Array) -> PyTree:
        own = sampler._own_at(key, jnp.zeros(sampler.model.packed_shape, real_dtype()))
        own, info = sampler.kernel().step(key, own)
        return sampler._picked(key, own), info

    try:
        return jax.eval_shape(trial, sampler, jax.random.key(0))[1]
    except Exception as error:
        size = math.prod(sampler.model.packed_shape)
        raise ValueError(
            f"BlackJAX's {sampler.algorithm.name} cannot be run as an MCMC algorithm with these "
            f"parameters, on a flat field of {size} real numbers: {type(error).__name__}: "
            f"{brief(error)}"
        ) from error


@standard()
def from_blackjax(
    model: Model,
    algorithm: Callable[..., Any],
    *,
    contour: Contour | None = None,
    **parameters: PyTree,
) -> FromBlackjax:
    """One of BlackJAX's MCMC algorithms on exp(−Re S), with the phase as `info.weight`.

    It works on the flattened field: a vector of all the real variables, site after site. Nothing
    is tuned. An algorithm that brings a Gaussian prior, such as `elliptical_slice`, gets the weight
    divided by that, so the model stays what it is.

    Args:
        model: with continuous variables.
        algorithm: such as `blackjax.nuts`.
        contour: sample on this one, from `jchb.fit_contour` or `jchb.contour`.
        parameters: the algorithm's own, such as `step_size` and `inverse_mass_matrix`.

    Returns:
        A sampler, whose acceptance and divergences the verdict judges. An algorithm without a
        Metropolis test, such as `mclmc`, is never "ok".

    Raises:
        TypeError: if `algorithm` cannot be called.
        ValueError: for discrete variables, or if the algorithm refuses its parameters.
    """
    model = off_groups(model, "an algorithm of BlackJAX", ". Use jchb.hmc")
    require_continuous(model, "BlackJAX")
    if not callable(algorithm):
        raise TypeError(f"algorithm must be one like blackjax.nuts, not {brief(algorithm)}")
    name = _name_of(algorithm)
    if name in _ANCHORED and any(model.space.angles):
        raise ValueError(f"BlackJAX's {name} is for variables on the line, and these are angles")
    leaves, structure = jax.tree.flatten(parameters)
    numbers = tuple(jnp.asarray(leaf) if _is_numbers(leaf) else None for leaf in leaves)
    fixed = tuple(None if _is_numbers(leaf) else leaf for leaf in leaves)
    call = Algorithm(algorithm, name, structure, fixed)
    sampler = FromBlackjax(model, ground_for(model, contour), working(numbers), call)
    info = _first_info(sampler)
    unadjusted = hasattr(info, "energy_change") and not hasattr(info, "acceptance_rate")
    return dataclasses.replace(sampler, adjusted=not unadjusted)

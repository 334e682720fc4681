"""`jchb.fit_contour`: the contour on which reweighting has the largest average phase.

That phase is Z/∫|P|, and Z is the same on every contour. So the gradient of its logarithm is
−⟨∂ log|P|⟩, an average under |P| with no sign problem, however small the phase itself.
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import NamedSharding, PartitionSpec

from jchb._arrays import is_traced, real_dtype, standard, without_mesh, working
from jchb._compiled import jit, jit_with
from jchb._inputs import as_count
from jchb._limits import MOST_STEPS, require_memory
from jchb._random import chain_words, key_words, threefry
from jchb._text import warn
from jchb._types import PyTree
from jchb.actions.groups.model import off_groups
from jchb.actions.model import Model
from jchb.run import signals
from jchb.run.devices import Devices, Fleet
from jchb.samplers.base import require_continuous
from jchb.samplers.reweighting.contour import Contour, Path, real_axis
from jchb.samplers.reweighting.improved import Improved
from jchb.samplers.reweighting.sampler import reweighting
from jchb.samplers.reweighting.validity import fault
from jchb.studies.optimising import Optimizer, descend, descent

Parameters = dict[str, Array]  # of a contour, or something for each of them

_STREAM = 0xC047  # runs number their chains in stream 0, so no run has the fit's random numbers
_WARMUP = 30  # sweeps
_BLOCK = 20  # the contour is checked after each block of steps


@functools.cache  # so that like fits share a compilation
def _adam(steps: int) -> Optimizer:
    import optax  # slow to import, and only fits need it

    return optax.adam(optax.cosine_decay_schedule(0.02, steps, alpha=0.02), b2=0.9)


def _with(sampler: Improved, parameters: Parameters) -> Improved:
    path = dataclasses.replace(sampler.walk.path, parameters=parameters)  # type: ignore[type-var]
    return dataclasses.replace(sampler, walk=dataclasses.replace(sampler.walk, path=path))


@jit
def _started(sampler: Improved, streams: Array) -> tuple[Array, Parameters]:
    """Hot positions, and for each parameter the change that moves a variable by its width."""
    keys = jax.random.wrap_key_data(streams, impl="threefry2x32")
    positions = jax.vmap(sampler.init)(keys).position
    path = sampler.walk.path
    width = jnp.broadcast_to(sampler.profile.deviation, positions.shape)
    assert path is not None

    def unit(name: str) -> Array:
        def moved(size: Array) -> Array:
            other = path.parameters | {name: path.parameters[name] + size}
            return jax.vmap(dataclasses.replace(path, parameters=other).point)(positions)

        speed = jnp.sqrt(jnp.mean(abs(jax.jvp(moved, (0.0,), (1.0,))[1] / width) ** 2))
        return jnp.where(speed > 0, 1 / speed, 1)

    flat = positions.reshape(len(streams), sampler.model.volume, *sampler.model.space.shape)
    return flat, {name: unit(name) for name in path.parameters}


@jit_with(static_argnums=0)
def _step(
    optimizer: Optimizer,
    sampler: Improved,
    units: Parameters,
    streams: Array,
    number: np.uint32,
    carry: tuple[Array, Parameters, PyTree],
) -> tuple[tuple[Array, Parameters, PyTree], Path | None]:
    """A sweep, and then a step of the moves: the changes of the parameters, in their units."""
    positions, moves, state = carry

    def at(moves: Parameters) -> Improved:
        start = sampler.walk.path.parameters  # type: ignore[union-attr]
        return _with(sampler, jax.tree.map(lambda p, u, m: p + u * m, start, units, moves))

    def swept(words: Array, position: Array) -> Array:
        chances = sampler.chances(jnp.stack(threefry(words, 0, number)))
        return at(moves).advance(position, chances)[0].position

    def log_moduli(moves: Parameters) -> Array:
        walk = at(moves).walker()
        return jax.vmap(lambda position: walk.log_modulus(walk.configuration(position)))(positions)

    def loss(moves: Parameters) -> Array:
        """log ∫|P| for each variable, less that of the contour that was sampled."""
        change = log_moduli(moves) - now
        return jax.nn.logsumexp(change, b=1 / len(change)) / positions[0].size

    positions = jax.vmap(swept)(streams, positions)
    now = log_moduli(moves)
    return (positions, *descend(optimizer, loss, moves, state)), at(moves).walk.path


@standard()
@without_mesh()
def fit_contour(
    key: Array,
    model: Model,
    contour: Contour | None = None,
    *,
    integrate: bool = False,
    steps: int = 300,
    chains: int = 16,
    optimizer: Optimizer | None = None,
    devices: Devices = None,
    progress: bool | None = None,
) -> Contour:
    """The contour for `jchb.reweighting(model, contour=…, integrate=…)` with the largest phase.

    It starts from `contour`, and fits all its parameters. By default that is the real axis, with a
    shift and a turn for each component, or on the circle a shift and a first harmonic. Each of the
    `steps` is a sweep of the chains and a step of `optimizer`, any optax one, for which a unit
    moves a variable by about its width. No run shares random numbers with the fit.

    If the descent leaves the contours that keep the integral, it warns and returns the last that
    did. So it does after Ctrl-C.

    Args:
        key: a JAX random key.
        model: one with continuous variables.
        contour: from `jchb.contour`.
        integrate: as for `jchb.reweighting`.
        steps: of the descent.
        chains: over which each gradient is averaged.
        optimizer: by default Adam.
        devices: those to run on; by default all.
        progress: whether to show it; by default, only in a terminal or a notebook.

    Returns:
        A `Contour` of the same family.

    Raises:
        TypeError: under `jit`, `vmap` or `grad`.
        ValueError: if a variable is discrete, or the first contour has no parameters or changes the
            integral.
    """
    words = key_words(key)
    model = off_groups(model, "a contour")
    require_continuous(model, "a contour")
    steps = as_count(steps, "steps", most=MOST_STEPS)
    chains = as_count(chains, "chains")
    contour = real_axis(model.space) if contour is None else contour
    if is_traced((words, model, contour)):
        raise TypeError("fit_contour runs on the host: fit first, and use the contour under jit")
    sampler: Any = working(reweighting(model, integrate=integrate, contour=contour))
    if not contour.parameters:
        raise ValueError("this contour has no parameters to fit: give them to jchb.contour by name")
    size = model.volume * model.space.width * (2 + len(model.offsets))
    require_memory(256 * chains * size, "this fit", "Use fewer chains.")
    optimizer = _adam(steps) if optimizer is None else optimizer
    if devices is None and jax.process_count() > 1:  # each host makes the same fit
        devices = jax.local_devices()
    fleet = Fleet(chains, devices)
    numbers = np.arange(fleet.each * fleet.mesh.size, dtype=np.uint32)
    streams = chain_words(jnp.stack(threefry(words, _STREAM, 0)), numbers)
    sampler, streams = jax.device_get((sampler, streams))
    with signals.preemptible():
        positions, units = jax.device_get(_started(sampler, streams))
    moves = jax.tree.map(lambda leaf: np.zeros(np.shape(leaf), real_dtype()), contour.parameters)
    best = sampler.walk.path
    checks = (sampler.on_path(), sampler.profile)
    spread, shared = (NamedSharding(fleet.mesh, PartitionSpec(*axes)) for axes in (["chains"], []))
    streams, positions = jax.device_put((streams, positions), spread)
    start, placed, units = jax.device_put(((moves, optimizer.init(moves)), sampler, units), shared)
    carry = positions, *start
    with descent(progress, _WARMUP + steps + 1, "contour") as advance:
        for number in range(_WARMUP + steps + 1):
            carry, path = _step(optimizer, placed, units, streams, np.uint32(number), carry)
            carry = carry if number >= _WARMUP else (carry[0], *start)
            path = jax.device_get(path)
            advance(1)
            if number <= _WARMUP or (_WARMUP + steps - number) % _BLOCK:
                continue
            if found := fault(model.straight, path, *checks):
                warn(f"the fit stopped at the last valid contour. At the next, {found}")
                break
            best = path
    return dataclasses.replace(contour, parameters=best.parameters)

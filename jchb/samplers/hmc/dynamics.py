"""One trajectory of hybrid Monte Carlo, and the tuning of its step and masses.

Each variable is measured in units of its own *scale*, the inverse root of its mass. Steps and
lengths are in those units, where a site in its conditional oscillates with a period of 2π.
"""

from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from jchb._arrays import real_dtype
from jchb._loops import while_in_blocks
from jchb._random import normal, threefry, uniform
from jchb._types import Real

LENGTH = 2.0  # about a third of a period, after which neither x nor x² remembers much
MOST_STEPS = 1024  # of a trajectory
DIVERGENT = 1000.0  # an error in the energy beyond this means that the integrator has broken down
# The optimum is a flat one at 0.65 (Beskos and others, 2013). Above it fewer trajectories diverge.
ACCEPTANCE = 0.85
_JITTER = 0.5  # the step, and with it the length, is drawn within this share of the tuned one
SHORT_SHARE = 0.25  # of those steps, the shortest that count as short
_LONGEST_STEP = 0.4  # leapfrog is unstable beyond 2, and an action is stiffer in its tails
_RETREAT = 0.7  # a divergence puts the ceiling at this share of the step
_LOWEST_CEILING = 0.05  # a wall or a zero of the weight makes trajectories diverge at any step
_SETTLING = 20  # sweeps, before which a divergence may be due to the start
_FORGETTING = 2.0  # each sweep counts in the masses in proportion to its number
_MOST_SURPRISE = 3.0  # in the log of a mass, from one trajectory
# The warm-up's gains are (sweeps + delay)^−decay, so that it may end at any sweep.
_STEP_GAIN = 2.0
_DECAY = 0.6
_DELAY = 8.0


class Potential(Protocol):
    """Of a real position."""

    def terms(self, position: Array) -> Array:
        """The sum of their real parts is the potential."""

    def force(self, position: Array) -> Array: ...

    def wrapped(self, position: Array) -> Array: ...


class Tuning(NamedTuple):
    step: Array
    ceiling: Array  # of the step; each divergence in the warm-up lowers it
    # Of each variable: the mean of log |change of the force / change of the variable| along
    # trajectories. That is ∂²S for a Gaussian, even far from equilibrium. Unlike a variance it
    # holds on the circle, and among several wells.
    log_mass: Array
    last_log_mass: Array  # by the last trajectory alone
    last_divergent: Array
    sweeps: Array  # of tuning so far


def first_tuning(scale: Array, sharing: int = 1) -> Tuning:
    """The error in the energy grows as step²·√N, for N variables; `sharing` have each scale."""
    step, ceiling, zero = (
        jnp.asarray(one, real_dtype())
        for one in (min(_LONGEST_STEP, (sharing * scale.size) ** -0.25), _LONGEST_STEP, 0)
    )
    log_mass = -2 * jnp.log(scale)
    return Tuning(step, ceiling, log_mass, log_mass, jnp.zeros((), bool), zero)


def tuned(tuning: Tuning, acceptance: Array, length: Real) -> Tuning:
    """Robbins and Monro's rule for the step, and a mean that forgets the start for the masses."""
    age = tuning.sweeps + _DELAY
    lowered = jnp.clip(_RETREAT * tuning.step, _LOWEST_CEILING, tuning.ceiling)
    counts = tuning.last_divergent & (tuning.sweeps >= _SETTLING)
    ceiling = jnp.where(counts, lowered, tuning.ceiling)
    step = tuning.step * jnp.exp(_STEP_GAIN * age**-_DECAY * (acceptance - ACCEPTANCE))
    surprise = jnp.clip(tuning.last_log_mass - tuning.log_mass, -_MOST_SURPRISE, _MOST_SURPRISE)
    return tuning._replace(
        step=jnp.clip(step, length / MOST_STEPS, ceiling),
        ceiling=ceiling,
        log_mass=tuning.log_mass + _FORGETTING / age * surprise,
        sweeps=tuning.sweeps + 1,
    )


class Trajectory(NamedTuple):
    position: Array  # the old one, if it was rejected
    terms: Array  # of the potential there
    tuning: Tuning
    acceptance: Array  # its probability
    divergent: Array
    short: Array  # whether its step was
    steps: Array


class _Leap(NamedTuple):
    number: Array
    position: Array
    momentum: Array
    first_force: Array
    force: Array


def _leapfrog(
    potential: Potential, position: Array, momentum: Array, scale: Array, step: Array, count: Array
) -> _Leap:
    """The half kicks at both ends are turns of the same loop, so the force is compiled once."""

    def leap(now: _Leap) -> _Leap:
        force = potential.force(now.position)
        first = now.number == 0
        last = now.number == count
        momentum = now.momentum - jnp.where(first | last, step / 2, step) * scale * force
        position = now.position + jnp.where(last, 0, step) * scale * momentum
        first_force = jnp.where(first, force, now.first_force)
        return _Leap(now.number + 1, position, momentum, first_force, force)

    nothing = jnp.zeros_like(position)
    start = _Leap(jnp.zeros_like(count), position, momentum, nothing, nothing)
    return while_in_blocks(lambda now: now.number <= count, leap, start)


def jittered(tuning: Tuning, length: Real, chance: Array) -> tuple[Array, Array]:
    """The step of one trajectory, given a uniform number; and how many it takes."""
    count = jnp.clip(jnp.ceil(length / tuning.step), 1, MOST_STEPS).astype(jnp.int32)
    return jnp.minimum(tuning.step, length) * (1 + _JITTER * (2 * chance - 1)), count


def trajectory(
    words: Array, potential: Potential, position: Array, tuning: Tuning, widest: Array, length: Real
) -> Trajectory:
    """Fresh momenta, leapfrog, and Metropolis's test.

    The length is jittered through the step, at a fixed number of steps. Chains that run side by
    side then finish together, and a short step now and then frees one from a stiff place.

    Args:
        words: of a random key.
        widest: the largest scale that each variable may have, for where the action is flat.
    """
    scale = jnp.minimum(jnp.exp(-tuning.log_mass / 2), widest)
    variables = jax.lax.iota(jnp.uint32, position.size).reshape(position.shape)
    momentum = normal(threefry(words, 0, variables)[0])
    jitter, chance = map(uniform, threefry(words, 1, 0))
    step, count = jittered(tuning, length, jitter)
    end = _leapfrog(potential, position, momentum, scale, step, count)

    proposal = potential.wrapped(end.position)
    old, new = jax.vmap(potential.terms)(jnp.stack([position, proposal]))
    error = jnp.sum((new - old).real) + jnp.sum(end.momentum**2 - momentum**2) / 2
    error = jnp.where(jnp.isnan(error), jnp.inf, error)
    accepted = jnp.log(chance) < -error
    divergent = error > DIVERGENT
    log_mass = jnp.log(abs((end.force - end.first_force) / (end.position - position)))
    log_mass = jnp.where(divergent | ~jnp.isfinite(log_mass), tuning.log_mass, log_mass)
    return Trajectory(
        position=jnp.where(accepted, proposal, position),
        terms=jnp.where(accepted, new, old),
        tuning=tuning._replace(last_log_mass=log_mass, last_divergent=divergent),
        acceptance=jnp.exp(-jnp.maximum(error, 0)),
        divergent=divergent,
        short=jitter < SHORT_SHARE,
        steps=count,
    )

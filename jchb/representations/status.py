"""Why a weight could not be represented: a code under `jit`, an exception outside it."""

import enum
from typing import Any

import jax.numpy as jnp
from jax import Array

from jchb._arrays import known


class Status(enum.IntEnum):
    """The outcome of a construction. `Status(int(code)).message` gives the cause and the cure."""

    OK = 0
    NOT_NORMALISABLE = 1
    ZERO_NORM = 2
    UNRESOLVED = 3
    BOX_TOO_SMALL = 4
    NEGATIVE = 5
    NO_PATH = 6
    OBSTRUCTED = 7
    MARGINAL_ZERO = 8
    THIN_BASE = 9
    NOT_SHIFTED = 10
    NO_ATOMS = 11

    @property
    def message(self) -> str:
        return _MESSAGES[self]


_MESSAGES = {
    Status.OK: "the representation is sound",
    Status.NOT_NORMALISABLE: (
        "the weight cannot be normalised: it is not finite, or does not decay fast enough at large "
        "|x|. Check the sign of the action's highest term; for a periodic weight pass "
        "domain='circle'"
    ),
    Status.ZERO_NORM: (
        "the weight has zero norm, as far as rounding can tell, so it defines no expectation "
        "values. Move the couplings off this zero; float64 can go nearer to it than float32"
    ),
    Status.UNRESOLVED: (
        "the grid does not resolve the weight: it has a kink, a jump or fast oscillations (on the "
        "circle, check that its period is 2π). Use more points, or leave `points` to be chosen"
    ),
    Status.BOX_TOO_SMALL: (
        "the weight or its representation does not fit the box. Widen `box`, or leave it to be "
        "chosen"
    ),
    Status.NEGATIVE: (
        "the weight is not positive on this support. Widen the strip, or let two_branches choose it"
    ),
    Status.NO_PATH: (
        "no path dz/du = 1/P(z) from here closes, so it gives no one-branch representation. Try "
        "another `start`, or two_branches, which needs no such path"
    ),
    Status.OBSTRUCTED: (
        "a Fourier mode with k·Y = 0 is not that of a real function, and no shift along Y can "
        "change it. Choose a `direction` orthogonal to no mode of the weight, or use split_marginal"
    ),
    Status.MARGINAL_ZERO: (
        "the marginal weight has a zero between its two branches, where the conditional has a "
        "pole. Use split_marginal, which never divides by the marginal"
    ),
    Status.THIN_BASE: (
        "the base weight P₀ vanishes where P does not. Pass a `base` with wider tails, or none"
    ),
    Status.NOT_SHIFTED: (
        "the weight is not a positive one shifted into the plane. Use one_branch or two_branches"
    ),
    Status.NO_ATOMS: (
        "no atoms within reach match these moments: the weight is near a zero of its norm or far "
        "from the real axis. Lower `order`, or use two_branches"
    ),
}


class RepresentationError(ValueError):
    """A weight was refused; `status` says why."""

    def __init__(self, status: Status) -> None:
        super().__init__(status.message)
        self.status = status


def first_failure(earlier: Any, *checks: tuple[Any, Status]) -> Array:
    """`earlier` if that is a failure, else the status of the first check that does not hold."""
    status = jnp.asarray(earlier, jnp.int32)
    for holds, failure in checks:
        status = jnp.where((status != 0) | holds, status, jnp.int32(failure.value))
    return status


def require(status: Array) -> None:
    """Raise on a failure, if the status is known on the host."""
    if code := known(status):
        raise RepresentationError(Status(int(code)))

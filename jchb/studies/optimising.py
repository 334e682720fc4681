"""What the fits share."""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from typing import Any, Protocol, TypeVar

import jax
from jax import Array

from jchb._budget import paced
from jchb._progress import shown
from jchb._text import warn
from jchb._types import PyTree

T = TypeVar("T")
_WHOLE = contextvars.ContextVar("whole fits", default=False)


class Optimizer(Protocol):
    """Any of optax, which is slow to import."""

    @property
    def init(self) -> Callable[..., Any]: ...

    @property
    def update(self) -> Callable[..., Any]: ...


def descend(
    optimizer: Optimizer, loss: Callable[[T], Array], position: T, state: PyTree
) -> tuple[T, PyTree]:
    """The position and the state after one step, given all that a line search asks for."""
    import optax  # slow to import, and only fits need it

    value, gradient = jax.value_and_grad(loss)(position)
    update = optax.with_extra_args_support(optimizer).update
    updates, state = update(gradient, state, position, value=value, grad=gradient, value_fn=loss)
    return optax.apply_updates(position, updates), state


@contextlib.contextmanager
def descent(progress: bool | None, steps: int, fitted: str) -> Iterator[Callable[[int], object]]:
    """Show the progress of a fit, which Ctrl-C ends with a warning."""
    try:
        with shown(progress, 0, steps, "steps") as advance:
            yield paced(advance, steps, f"the fit of its {fitted}")
    except KeyboardInterrupt:
        if _WHOLE.get():
            raise
        warn(f"interrupted: the {fitted} is valid, but not the best")


@contextlib.contextmanager
def whole_fits() -> Iterator[None]:
    """Where a fit is a step of a longer job, Ctrl-C ends the job: half a fit is not repeatable."""
    token = _WHOLE.set(True)
    try:
        yield
    finally:
        _WHOLE.reset(token)

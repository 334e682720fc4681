"""What the fits share."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array


def descend(optimizer: Any, loss: Callable[[Any], Array], position: Any, state: Any) -> Any:
    """The position and the state after one step, given all that a line search asks for."""
    import optax  # slow to import, and only fits need it

    value, gradient = jax.value_and_grad(loss)(position)
    update = optax.with_extra_args_support(optimizer).update
    updates, state = update(gradient, state, position, value=value, grad=gradient, value_fn=loss)
    return optax.apply_updates(position, updates), state

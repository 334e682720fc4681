"""Fits with optax: the coupling at which an observable takes a value, and an auxiliary action."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jchb._arrays import complex_dtype, real_dtype, standard, without_mesh
from jchb._inputs import as_choice, as_complex_scalar, as_count, as_key
from jchb._limits import require_memory
from jchb._random import chain_words, key_words
from jchb.analysis.chains import WARMUP, start_chains, step_chains
from jchb.analysis.differentiable import expectation
from jchb.analysis.observables import default_names
from jchb.analysis.scanning import Derived, Scan, derived
from jchb.models.base import Model
from jchb.samplers.base import Sampler
from jchb.samplers.metropolis import Auxiliary, reweighting


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fit(Derived):
    """`mean` and `error` are those of the fitted coupling; `path` lists the values tried."""

    path: np.ndarray


def _update(optimizer: Any, state: Any, position: Any, loss: Callable[[Any], Array]) -> Any:
    """One step, with all that a line search or Polyak's rule asks for."""
    import optax

    value, gradient = jax.value_and_grad(loss)(position)
    extras = {"value": value, "grad": gradient, "value_fn": loss}
    return optax.with_extra_args_support(optimizer).update(gradient, state, position, **extras)


def _bowl(centre: Array) -> Callable[[Array], Array]:
    """The loss of `fit` if the observable is linear in β: a line search runs no chains."""
    return lambda position: jnp.sum((position - centre) ** 2) / 2


@standard()
@without_mesh()
def fit(
    key: Array,
    make_sampler: Callable[[Any], Sampler],
    observable: str,
    target: Any,
    initial: Any,
    *,
    optimizer: Any = None,
    steps: int = 12,
    chains: int = 20,
    sweeps: int = 2_000,
    warmup: int = WARMUP,
) -> Fit:
    """Find the complex β at which `make_sampler(β)` gives ⟨observable⟩ = target.

    `optimizer`, any optax one, gets the gradient in (Re β, Im β) of ½|⟨O⟩ − target|² over |∂⟨O⟩|²,
    so that a rate of 1 is Newton's method. The default caps steps at 0.15 and averages the second
    half. A last, independent run corrects β once more and gives its error and verdict.
    """
    import optax  # slow to import, and only fits need it

    target = complex(as_complex_scalar(target, "target"))
    initial, steps = complex(as_complex_scalar(initial, "initial")), as_count(steps, "steps")
    as_choice("observable", observable, default_names(make_sampler(initial).model))
    if optimizer is None:
        rate = optax.sgd(lambda step: 1 / jnp.maximum(1, step + 1 - steps // 2))
        optimizer = optax.chain(optax.clip_by_global_norm(0.15), rate)

    @jax.jit
    def measure(key: Array, beta: Array) -> tuple[Array, Array, Any]:
        def value(beta: Array) -> Any:
            sampler = make_sampler(beta)
            return expectation(
                key,
                sampler,
                observable,
                chains=chains,
                sweeps=sweeps,
                warmup=warmup,
                diagnostics=True,
            )

        return jax.jvp(value, (beta,), (jnp.ones_like(beta),), has_aux=True)

    def as_beta(position: Array) -> Array:
        return jax.lax.complex(position[0], position[1]).astype(complex_dtype())

    *keys, last_key = jax.random.split(as_key(key), steps + 1)
    position = safe = jnp.array([initial.real, initial.imag], real_dtype())
    state, path = optimizer.init(position), [initial]
    for step_key in keys:
        value, slope, _ = measure(step_key, as_beta(position))
        newton = (value - target) / slope
        if jnp.isfinite(newton):
            gradient = jnp.stack([newton.real, newton.imag])
            updates, state = _update(optimizer, state, position, _bowl(position - gradient))
            safe, position = position, optax.apply_updates(position, updates)
        else:  # the sampler broke down there: go halfway back
            position = (position + safe) / 2
        path.append(complex(as_beta(position)))
    _, slope, diagnostics = measure(last_key, as_beta(position))
    result = diagnostics.result()
    history = path[-1] - (result[observable].history - target) / complex(slope)
    left = abs(result[observable].mean - target)
    doubts = []
    if not left <= 6 * abs(diagnostics.error):
        doubts.append(("failed", (
            f"The fit did not converge: {observable} is still {left:.2g} from the target. Take "
            "more steps or start nearer; the target may be out of the sampler's reach."
        )))  # fmt: skip
    found = derived(history, Scan(np.array(path[-1:]), (result,)), doubts)
    return Fit(found.estimate, found.verdict, found.reasons, found.runs, np.array(path))


@standard()
@without_mesh()
def fit_auxiliary(
    key: Array,
    model: Model,
    observable: str,
    *,
    samples: int = 20_000,
    steps: int = 200,
    optimizer: Any = None,
) -> Auxiliary:
    """Effective couplings for `jchb.reweighting` that minimise the variance of one observable.

    No positive weight has a better average phase than |exp(−S)|, by the Cauchy-Schwarz inequality.
    What an auxiliary action can do is favour the fields on which the observable is far from its
    mean. The fit moves the real parts of the couplings, on `samples` fields drawn from |exp(−S)|.
    """
    import optax  # slow to import, and only fits need it

    sampler, chains = reweighting(model), 50
    as_choice("observable", observable, default_names(model))
    rounds, steps = -(-as_count(samples, "samples", 1000) // chains), as_count(steps, "steps")
    needed = 64 * rounds * chains * model.volume * model.width * (2 + len(model.offsets))
    require_memory(needed, "this fit", "Use fewer samples.")
    optimizer = (
        optax.adam(optax.cosine_decay_schedule(0.02, steps)) if optimizer is None else optimizer
    )

    def auxiliary(shift: Any) -> Any:
        return jax.tree.map(jnp.add, model.couplings, shift)

    @jax.jit
    def run(words: Array) -> tuple[Any, Array]:
        streams = chain_words(words, jnp.arange(chains, dtype=jnp.uint32))

        def advance(states: Any, first: Array) -> tuple[Any, Any]:
            def sweep(i: Array, states: Any) -> Any:
                return step_chains(sampler, streams, states, 5 * first + i)[0]

            states = jax.lax.fori_loop(0, 5, sweep, states)
            return states, states.field

        states = start_chains(sampler, streams, jnp.ones(chains, bool))
        fields = jax.lax.scan(advance, states, jnp.arange(rounds + WARMUP // 5))[1][-rounds:]
        fields = fields.reshape(-1, *model.field_shape)
        actions = jax.vmap(model.action)(fields)
        values, phases = (
            jax.vmap(lambda f: model.observables(f)[observable])(fields),
            jnp.exp(-1j * actions.imag),
        )
        distances = abs(values - phases @ values / phases.sum()) ** 2

        def excess(shift: Any) -> Array:
            other = dataclasses.replace(model, couplings=auxiliary(shift))
            return (jax.vmap(other.action)(fields) - actions).real

        def log_variance(shift: Any) -> Array:
            """log ⟨|O − ⟨O⟩|²·exp(Δ)⟩⟨exp(−Δ)⟩ under |P|, with Δ = Re S_aux − Re S."""
            delta = excess(shift)
            return jax.nn.logsumexp(delta, b=distances) + jax.nn.logsumexp(-delta)

        def descend(_: int, carry: tuple[Any, Any]) -> tuple[Any, Any]:
            updates, state = _update(optimizer, carry[1], carry[0], log_variance)
            return optax.apply_updates(carry[0], updates), state

        zero = jax.tree.map(lambda leaf: jnp.zeros(jnp.shape(leaf)), model.couplings)
        shift = jax.lax.fori_loop(0, steps, descend, (zero, optimizer.init(zero)))[0]
        return shift, jnp.mean(excess(shift))

    shift, offset = run(key_words(key))
    if not dataclasses.replace(model, couplings=auxiliary(shift)).converges() or not jnp.isfinite(
        offset
    ):
        raise ValueError(
            "the fitted auxiliary action has no lower bound: use reweighting without one"
        )
    return Auxiliary(auxiliary(shift), offset)

"""`jchb.fit_auxiliary`: the couplings at which reweighting should sample."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jchb._arrays import standard, without_mesh
from jchb._inputs import as_choice, as_count
from jchb._limits import MOST_STEPS, require_memory
from jchb._types import PyTree
from jchb.actions.groups.model import off_groups
from jchb.actions.model import Model
from jchb.run.devices import Devices
from jchb.run.observables import default_names
from jchb.run.sample import sample
from jchb.samplers.reweighting.sampler import Auxiliary, reweighting
from jchb.studies.optimising import Optimizer, descend, descent


@standard()
@without_mesh()
def fit_auxiliary(
    key: Array,
    model: Model,
    observable: str,
    *,
    samples: int = 20_000,
    steps: int = 200,
    optimizer: Optimizer | None = None,
    devices: Devices = None,
    progress: bool | None = None,
) -> Auxiliary:
    """Effective couplings for `jchb.reweighting` that minimise the variance of one observable.

    No positive weight has a better average phase than |exp(−S)|, by the Cauchy-Schwarz inequality.
    What an auxiliary action can do is favour the fields on which the observable is far from its
    mean. The fit moves the real parts of the couplings, on `samples` fields drawn from |exp(−S)|.
    Ctrl-C cuts the sampling or the descent short.

    Args:
        key: a JAX random key.
        model: the one to be reweighted.
        observable: the name of one of its default observables.
        samples: at least 1,000.
        steps: of the descent.
        optimizer: any of optax's; by default Adam, with a decaying rate.
        devices: those to run on; by default all.
        progress: whether to show it; by default, only in a terminal or a notebook.

    Returns:
        An `Auxiliary`, for `jchb.reweighting(model, auxiliary=...)`.

    Raises:
        ValueError: if the observable is unknown, or the fitted action has no lower bound.
    """
    import optax  # slow to import, and only fits need it

    model = off_groups(model, "an auxiliary action")
    sampler = reweighting(model)
    chains = 50
    as_choice("observable", observable, default_names(model))
    rounds = -(-as_count(samples, "samples", 1000) // chains)
    steps = as_count(steps, "steps", most=MOST_STEPS)
    needed = 64 * rounds * chains * model.volume * model.space.width * (2 + len(model.offsets))
    require_memory(needed, "this fit", "Use fewer samples.")
    if optimizer is None:
        optimizer = optax.adam(optax.cosine_decay_schedule(0.02, steps))

    def auxiliary(shift: PyTree) -> Model:
        return dataclasses.replace(model, couplings=jax.tree.map(jnp.add, model.couplings, shift))

    kept = sample(
        key,
        sampler,
        chains=chains,
        sweeps=5 * rounds,
        start="hot",
        keep_every=5,
        devices=devices,
        progress=progress,
    )._record.configurations
    assert kept is not None
    if not kept.size:
        raise KeyboardInterrupt("interrupted before any field was drawn")
    fields = kept.reshape(-1, *model.packed_shape)
    actions, values = jax.jit(
        jax.vmap(lambda f: (model.packed_action(f), model.packed_observables(f)[observable]))
    )(fields)
    phases = jnp.exp(-1j * actions.imag)
    data = jnp.asarray(fields), actions, abs(values - phases @ values / phases.sum()) ** 2

    def excess(shift: PyTree, fields: Array, actions: Array) -> Array:
        return (jax.vmap(auxiliary(shift).packed_action)(fields) - actions).real

    @jax.jit
    def step(shift: PyTree, state: PyTree, fields: Array, actions: Array, distances: Array) -> Any:
        def log_variance(shift: PyTree) -> Array:
            """log ⟨|O − ⟨O⟩|²·exp(Δ)⟩⟨exp(−Δ)⟩ under |P|, with Δ = Re S_aux − Re S."""
            delta = excess(shift, fields, actions)
            return jax.nn.logsumexp(delta, b=distances) + jax.nn.logsumexp(-delta)

        return descend(optimizer, log_variance, shift, state)

    shift = jax.tree.map(lambda leaf: jnp.zeros(jnp.shape(leaf)), model.couplings)
    state = optimizer.init(shift)
    with descent(progress, steps, "auxiliary action") as advance:
        for _ in range(steps):
            shift, state = jax.block_until_ready(step(shift, state, *data))
            advance(1)
    offset = jnp.mean(jax.jit(excess)(shift, *data[:2]))
    if not (auxiliary(shift).converges() and jnp.isfinite(offset)):
        raise ValueError(
            "the fitted auxiliary action has no lower bound: use reweighting without one"
        )
    return Auxiliary(auxiliary(shift).couplings, offset)

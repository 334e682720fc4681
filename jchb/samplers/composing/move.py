"""`jchb.move`: Metropolis with a symmetric proposal of the user's."""

import jax
import jax.numpy as jnp
from jax import Array

from jchb._arrays import pytree, standard, static
from jchb._random import child_key, key_words
from jchb._types import Json
from jchb.actions.groups.model import GroupModel, off_groups
from jchb.actions.model import Model
from jchb.actions.sites import SiteModel, checked_model
from jchb.samplers.base import Info, sweep_method
from jchb.samplers.composing.checks import MOVES
from jchb.samplers.composing.proposals import Proposal, Propose, checked_proposal, judged
from jchb.samplers.groups.metropolis import GroupMove
from jchb.samplers.on_contour import ContourSampler, Ground, Positioned, ground_for
from jchb.samplers.reweighting.contour import Contour
from jchb.samplers.schedules import neighbour_table
from jchb.samplers.traits import Traits


@pytree
class Move(ContourSampler):
    model: SiteModel
    ground: Ground
    proposal: Proposal = static()

    @property
    def traits(self) -> Traits:
        return self.traits_with(MOVES)

    @sweep_method
    def step(self, key: Array, state: Positioned) -> tuple[Positioned, Info]:
        if not isinstance(state, Positioned):  # another sampler's
            state = self.init_at(key, state.field)
        still, start = jax.lax.stop_gradient((self, state))
        words = key_words(key)
        old = still.position(start)
        new, inside = self.proposal(still.model, child_key(words, 0), old)
        both = jnp.stack([old, new])
        before, after = jax.vmap(lambda x: still.modulus.terms(x, still.ground.table))(both)
        accepted, counters = judged(words, after - before, inside, old)
        position = jnp.where(accepted, new, old)
        field, info = self.arrived(position, jnp.where(accepted, after, before), counters, state)
        return Positioned(field, position), info

    def settings(self) -> Json:
        path = "Metropolis" if self.ground.path is None else "Metropolis, on a contour"
        own = {"proposal": list(self.proposal.fingerprint)}
        return {"method": "move", "path": path, **own, **self.contour_settings()}


@standard()
def move(model: Model, propose: Propose, *, contour: Contour | None = None) -> Move | GroupMove:
    """Metropolis on exp(−Re S) with a proposal of your own, and the phase as `info.weight`.

    One flip or winding rarely reaches every field, so run it in a `jchb.cycle` with a sampler that
    does.

    Args:
        model: with variables of any kind, discrete ones too.
        propose: `propose(key, field)` gives a new field. It must be symmetric: from the new field,
            the old one is as likely. Angles need not be wrapped.
        contour: that of the sampler which it runs with. The proposal then moves the real field of
            which the contour is the image.

    Returns:
        A sampler.

    Raises:
        ValueError: if in trials the proposal has another shape, leaves the space, or makes a move
            far more often than its reverse. What only the run shows is in the verdict.
        TypeError: if `propose` is no function of JAX arrays.
    """
    model = checked_model(model)
    proposal = checked_proposal(propose, model)
    if isinstance(model, GroupModel) and contour is None:
        return GroupMove(model, neighbour_table(model), proposal)
    return Move(model, ground_for(off_groups(model, "a contour"), contour), proposal)

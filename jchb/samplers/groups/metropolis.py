"""Metropolis on a group, for any action: link by link, or with a proposal of the user's."""

import itertools

import jax.numpy as jnp
import numpy as np
from jax import Array

from jchb._arrays import on_device, pytree, real_dtype, static, take
from jchb._loops import repeated
from jchb._random import child_key, key_words, threefry, uniform
from jchb._types import Json
from jchb.actions.groups import layout
from jchb.actions.groups.model import GroupModel
from jchb.actions.groups.words import seen_from
from jchb.actions.stencil import wrapped
from jchb.lattice import colouring
from jchb.samplers.base import Info, State
from jchb.samplers.composing.checks import MOVES
from jchb.samplers.composing.proposals import Proposal, judged
from jchb.samplers.groups.base import GroupSampler, on_the_group, weighed
from jchb.samplers.groups.checks import ACCEPTED
from jchb.samplers.traits import Traits
from jchb.spaces import algebra

_HITS = 3  # a step is short beside a heat bath's, so a sweep takes this many passes
_LONGEST = 3.0  # √tr X·X† of a proposal


def colours_of(model: GroupModel) -> Array:
    """For each site. Two of one colour are in no term together."""
    if not model.local:
        return on_device(np.arange(model.volume, dtype=np.uint32))  # type: ignore[return-value]
    pairs = itertools.permutations(model.form.order, 2)
    apart = {seen_from(*pair, model.shape) for pair in pairs} - {(0,) * len(model.shape)}
    return on_device(colouring(model.shape, sorted(apart)).ravel().astype(np.uint32))  # type: ignore[return-value]


@pytree
class GroupMetropolis(GroupSampler):
    """It evaluates the whole action for each colour and each of a site's links."""

    model: GroupModel
    table: Array
    colours: Array
    reach: Array  # the largest angle of a proposal, along each generator
    positive: bool = static(default=False)  # whether it stands in for the heat bath

    @property
    def traits(self) -> Traits:
        return on_the_group()

    def _steps(self, words: Array) -> Array:
        """(N, N, sites), with each as likely as its inverse."""
        rows = jnp.arange(1, self.model.size**2, dtype=jnp.uint32)[:, None]
        sites = jnp.arange(self.model.volume, dtype=jnp.uint32)[None]
        tangent = algebra.tangent_of(
            self.reach * (2 * uniform(threefry(words, rows, sites)[0]) - 1)
        )
        excess = jnp.sqrt(algebra.square_norm(tangent)) / _LONGEST
        return algebra.exponential(algebra.times(tangent, 1 / jnp.maximum(excess, 1)), _LONGEST)

    def _around(self, values: Array, sign: int) -> Array:
        """For each term, the sum over the sites that it reads; with sign −1, the reverse."""
        if not self.model.local:
            return values.sum(keepdims=True)
        shape = self.model.shape
        reads = {wrapped([sign * step for step in one], shape) for one in self.model.form.order}
        return jnp.asarray(sum(take(values, layout.sites_at(one, shape)) for one in sorted(reads)))

    def sweep(self, words: Array, links: Array, state: State) -> tuple[Array, State, Info]:
        model = self.model
        components = jnp.uint32(model.components)
        colours = self.colours.max() + 1
        sites = jnp.arange(model.volume, dtype=jnp.uint32)

        def stage(number: Array, now: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            links, terms, count = now
            own = key_words(child_key(words, number))
            in_turn = self.colours == number // components % colours
            component = (jnp.arange(model.components, dtype=jnp.uint32) == number % components)[
                :, None
            ]
            moved = algebra.product(self._steps(own)[:, :, None], links)
            proposal = jnp.where((component & in_turn[None])[None, None], moved, links)
            new = model.terms(proposal, self.table)
            changes = jnp.where(new.real == terms.real, 0, new.real - terms.real)  # both may be ∞
            rise = self._around(changes, -1)
            accepted = in_turn & (jnp.log(uniform(threefry(own, 0, sites)[0])) < -rise)
            links = jnp.where(accepted[None, None, None], proposal, links)
            terms = jnp.where(self._around(accepted.astype(jnp.int32), 1) > 0, new, terms)
            return links, terms, count + accepted.mean(dtype=real_dtype())

        start = links, model.terms(links, self.table), jnp.zeros((), real_dtype())
        links, terms, count = repeated(_HITS * components * colours, stage, start)
        info = weighed(terms, {ACCEPTED: count / (_HITS * model.components)})
        return algebra.unitarised(links), state, info

    def settings(self) -> Json:
        method = "heat-bath" if self.positive else "reweighting"
        return {"method": method, "path": "Metropolis", "reach": float(f"{float(self.reach):.6g}")}


@pytree
class GroupMove(GroupSampler):
    """`jchb.move`."""

    model: GroupModel
    table: Array
    proposal: Proposal = static()

    @property
    def traits(self) -> Traits:
        return on_the_group(MOVES)

    def sweep(self, words: Array, links: Array, state: State) -> tuple[Array, State, Info]:
        old = layout.packed_of(self.model, links)
        new, inside = self.proposal(self.model, child_key(words, 0), old)
        proposal = algebra.unitarised(layout.links_of(self.model, new))
        before, after = (self.model.terms(one, self.table) for one in (links, proposal))
        accepted, counters = judged(words, after - before, inside, old)
        info = weighed(jnp.where(accepted, after, before), counters)
        return jnp.where(accepted, proposal, links), state, info

    def settings(self) -> Json:
        return {"method": "move", "path": "Metropolis", "proposal": list(self.proposal.fingerprint)}

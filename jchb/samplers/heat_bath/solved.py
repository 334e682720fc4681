"""The update for any conditional on the line: a few atoms, solved for each time.

The conditional is integrated along a segment whose ends lie deep in its two valleys. The atoms keep
the positive weights of a Gauss rule, and Newton's method moves them until the moments match.
"""

import functools
import itertools
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jchb._arrays import materialised, pytree, real_dtype, take
from jchb._elementary import inverse, root, scaled, square_modulus, times_i
from jchb._functions.host import interpreted
from jchb._loops import in_parts, rejoined, split, until_done, wanted
from jchb._random import uniform
from jchb._types import Index, Json
from jchb.actions.profile import Profile, profile
from jchb.actions.sites import Neighbours, SiteModel, for_sites, isolated, total
from jchb.samplers.conditional import Conditional
from jchb.samplers.heat_bath.trials import scattered
from jchb.samplers.updates import SPARE_BITS, Draw, ErrorRule, Noise, Outcome, Update
from jchb.spaces.line import gauss_rule

_RISE = 22.0  # of the action, from the middle of the segment to its ends
_NODES = 20  # of the first rule
_LEVELS = 4  # a rough conditional gets twice the nodes, up to three times
_ROUGH = 2e-3  # the most that the rule's two halves may differ; its error is below the square
_EDGE = 1e-6  # the most weight at an end
_SETTLED = 3e-3  # a last step of an atom, in widths; the moments are then right to its square
_FARTHEST = 1.5  # of an atom from the mean, in halves of the segment
_TILTS = 0.5 * np.sinh(np.linspace(-3.9, 3.9, 25))  # real sources, in units of 1/σ


class Segment(NamedTuple):
    centre: Array
    half: Array


def _segment(weight: Conditional, start: Segment, power: Array, most: int = 12) -> Segment:
    """Move and turn the segment until the action rises equally to both ends, as |x|^power."""
    rigid = weight.model.singular and not weight.model.weighted  # a turn might cross a pole

    def step(old: Segment) -> tuple[Segment, Array]:
        ends = [old.centre - old.half, old.centre, old.centre + old.half]
        below, middle, above = (
            map(weight.height, ends) if weight.powers else weight.height(jnp.stack(ends))
        )
        rise = scaled(above + below, 0.5) - middle
        tilt = scaled(above - below, 0.5)
        rise = jax.lax.complex(jnp.maximum(rise.real, 0.05 * _RISE), rise.imag * (not rigid))
        move = tilt * inverse(rise)
        growth = (_RISE - rise) * inverse(_RISE + rise)
        done = (square_modulus(move) < 0.3**2) & (square_modulus(growth) < 0.2**2)
        move = scaled(move, jax.lax.rsqrt(power**2 + square_modulus(move) / 9))
        half = old.half * (power + growth) * inverse(power - growth)
        return Segment(old.centre - move * old.half, half), done

    return until_done(step, start, most)[0]


@functools.cache
def _rounds(order: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes in [−1, 1] for each round, and the factors of their weights in each of some sums.

    Rounds 1, 2, 4 and 8 each complete a level, which halves the gaps that those before it leave.
    The sums are of tⁿ up to the `order`, of one half of the nodes less the other, and of each end.
    """
    rounds = np.arange(2 ** (_LEVELS - 1))[:, None]
    shifts = np.sum([(rounds >> bit & 1) / 2 ** (bit + 1) for bit in range(_LEVELS - 1)], axis=0)
    number = np.arange(_NODES)
    nodes = 2 * (number + shifts) / (_NODES - 1) - 1
    # At first the halves are the even and the odd nodes, and later the old and the new ones.
    halves = np.where(rounds == 0, (-1) ** number, -1)
    ends = [(rounds == 0) & (number == end) for end in (0, _NODES - 1)]
    return nodes, np.stack([*(nodes**n for n in range(order + 1)), halves, *ends], axis=1)


def _moments(
    weight: Conditional, segment: Segment, order: int, dtype: np.dtype
) -> tuple[Any, Array]:
    """⟨tⁿ⟩ from n = 1, for x = centre + t·half, and whether the rule resolves them."""
    nodes, factors = (jnp.asarray(one.astype(dtype)) for one in _rounds(order))
    summed = weight.on_segment(*segment, dtype)

    def add(carry: Any) -> Any:
        number, parts, done = carry
        terms = map(jax.lax.complex, *summed(nodes[number], factors[number]))
        *sums, halves, first, last = map(jnp.add, map(jax.lax.complex, *parts), terms)
        complete = number & (number + 1) == 0
        fine = complete & ~(square_modulus(halves) > _ROUGH**2 * square_modulus(sums[0]))
        new = in_parts([*sums, jnp.where(complete, sums[0], halves), first, last])
        new = jax.tree.map(lambda old, new: jnp.where(done > 0, old, new), parts, new)
        return number + 1, *materialised((new, jnp.where(fine, 1, done)))

    def go_on(carry: Any) -> Array:
        return (carry[0] < len(nodes)) & wanted(carry[2] == 0)

    zero = jnp.zeros((), dtype)
    _, parts, done = jax.lax.while_loop(go_on, add, (0, ([zero] * (order + 4),) * 2, zero))
    norm, *sums, _, first, last = map(jax.lax.complex, *parts)
    *moments, ends = (one * inverse(norm) for one in (*sums, first + times_i(last)))
    inside = (square_modulus(ends) < _EDGE**2) & (segment.half.real > 0.8 * abs(segment.half.imag))
    return moments, (done > 0) & inside


def _centred(moments: list[Array]) -> list[Array]:
    """The moments about the mean, from n = 1, by repeated synthetic division."""
    found: list[Any] = [1, *moments]
    for first in range(1, len(found)):
        for n in range(len(found) - 1, first - 1, -1):
            found[n] = found[n] - moments[0] * found[n - 1]
    return found[1:]


@jax.jit
def _newton(
    weights: list[Array], moments: list[Any], atoms: list[Array]
) -> tuple[list[Array], Array]:
    """One step. The Jacobian is a Vandermonde matrix, which Björck and Pereyra's method inverts."""
    moments = rejoined(moments)
    terms = [scaled(z, w) for z, w in zip(atoms, weights, strict=True)]
    count = len(atoms)
    steps = []
    for n, moment in enumerate(moments, 1):
        steps.append(scaled(moment - total(terms), 1 / n))
        terms = list(map(jnp.multiply, terms, atoms))
    for k in range(count - 1):
        for i in range(count - 1, k, -1):
            steps[i] -= atoms[k] * steps[i - 1]
    for k in range(count - 2, -1, -1):
        for i in range(k + 1, count):
            steps[i] *= inverse(atoms[i] - atoms[i - k - 1])
        for i in range(k, count - 1):
            steps[i] -= steps[i + 1]
    steps = materialised([scaled(step, 1 / w) for step, w in zip(steps, weights, strict=True)])
    size = functools.reduce(jnp.maximum, map(square_modulus, steps))
    # A long step is shortened, and a very long one turned: real atoms find no complex solution.
    damping = jnp.where(size > 0.5, jnp.where(size > 4, 0.67 + 0.2j, 0.7) * jax.lax.rsqrt(size), 1)
    return [z + damping * step for z, step in zip(atoms, steps, strict=True)], size < _SETTLED**2


def _three_atoms(variance: Array, skew: Array) -> Array:
    """Equally likely, with mean 0 and the given second and third moments: Cardano's roots."""
    gap = jnp.sqrt(skew**2 / 4 - variance**3 / 8)
    cube = skew / 2 + jnp.where((skew * gap.conj()).real < 0, -gap, gap)
    roots = cube ** (1 / 3) * np.exp(2j * np.pi / 3 * np.arange(3)).astype(cube.dtype)
    return roots + variance / (2 * roots)


class Rule(NamedTuple):
    """What an update of one component starts from. It takes the Gauss rule nearest in mean."""

    segment: Segment
    power: Array
    edges: Array  # between the rules' means
    atoms: Array  # (order, rules), with mean 0 and variance 1
    weights: Array


class Solution(NamedTuple):
    atoms: list[Array]
    weights: list[Array]
    outcome: Array
    lower: Any  # a function that gives the three atoms which stand in where that is SOFTENED


@pytree
class SolvedUpdate(Update):
    rules: Rule  # a row a component

    loops = discrete = True
    advice: ClassVar = {"poles": "update=jchb.samplers.fft(), jchb.samplers.tether"}

    def _rule(self, component: Index) -> Rule:
        return jax.tree.map(lambda rows: jnp.asarray(rows)[component], self.rules)

    @property
    def order(self) -> int:
        return self.rules.atoms.shape[-2]

    def solve(self, weight: Conditional) -> Solution:
        rule = self._rule(weight.component)
        segment = _segment(weight, rule.segment, rule.power)
        # In units of the segment, float32 is far more exact than six moments, and twice as quick.
        dtype = np.dtype(np.float32) if self.order <= 6 else real_dtype()
        moments, resolved = _moments(weight, segment, self.order, dtype)
        mean = moments[0]
        (_, variance, *higher) = _centred(moments)
        mean, variance, *higher = materialised([mean, variance, *higher])
        width = materialised(root(variance))
        unit = materialised(inverse(width))
        units = itertools.accumulate([unit] * self.order, jnp.multiply)
        targets = materialised(list(map(jnp.multiply, higher, list(units)[2:])))
        origin = segment.centre + segment.half * mean
        scale = segment.half * width
        nearest = total([(origin.real > edge).astype(jnp.int32) for edge in rule.edges])
        atoms, weights = materialised(
            [[take(row, nearest) for row in rows.astype(dtype)] for rows in rule[-2:]]
        )
        step = functools.partial(_newton, weights, [0, 1, *split(targets)])
        atoms, converged = until_done(step, [z.astype(width.dtype) for z in atoms], 12)
        # What such a turn leaves in real atoms would be the whole of an imaginary part.
        real = (total([abs(m.imag) for m in targets]) == 0) & (
            total([abs(z.imag) for z in atoms]) < 1e-4
        )
        atoms = [jax.lax.complex(z.real, jnp.where(real, 0, z.imag)) for z in atoms]
        farthest = functools.reduce(jnp.maximum, map(square_modulus, atoms))
        converged &= farthest * square_modulus(width) < _FARTHEST**2
        # Near a zero of the norm the moments are huge, and no atoms are of use.
        resolved &= (square_modulus(mean) < 1) & (square_modulus(variance) < 1)
        outcome = jnp.where(converged, 0, np.int32(Outcome.SOFTENED.value))
        kept = split((origin, segment.half, variance, higher[0]))

        def lower() -> Array:
            centre, unit, second, third = rejoined(kept)
            return centre + unit * _three_atoms(second, third)

        return Solution(
            [origin + scale * z for z in atoms],
            weights,
            jnp.where(resolved, outcome, Outcome.UNREPRESENTABLE.value),
            lower,
        )

    def __call__(
        self, model: SiteModel, component: Index, site: Array, neighbours: Neighbours, noise: Noise
    ) -> Draw:
        atoms, weights, outcome, lower = self.solve(Conditional(model, component, site, neighbours))
        level = uniform(noise.spare, SPARE_BITS)
        value = atoms[0]
        for atom, edge in zip(atoms[1:], itertools.accumulate(weights), strict=False):
            value = jnp.where(level > edge, atom, value)
        value, outcome = materialised((value, outcome))
        lowered = outcome == Outcome.SOFTENED.value

        def with_lower() -> Array:
            return jnp.where(lowered, lower()[jnp.minimum(3 * level, 2).astype(int)], value)

        return Draw(jax.lax.cond(wanted(lowered), with_lower, lambda: value), outcome)

    def distribution(self, weight: Conditional) -> tuple[Array, Array, Array]:
        """The points and the probabilities of one update, and its outcome."""
        atoms, weights, outcome, lower = self.solve(weight)
        share = outcome == Outcome.SOFTENED.value
        points = jnp.concatenate([jnp.where(share, 0, jnp.stack(atoms)), lower()])
        return (
            points,
            jnp.append(jnp.where(share, 0, jnp.stack(weights)), jnp.full(3, share / 3)),
            outcome,
        )

    def error_rule(self, model: SiteModel, component: int) -> ErrorRule:
        """Points and signed weights that give the typical error for a function of one variable."""
        return _error_rule(self, model, profile(model), component)

    def counted(self, counters: dict[str, Array]) -> dict[str, Array]:
        return counters | {"lowered": counters["softened"]}

    def settings(self) -> Json:
        return {"path": "atoms at each update", "atoms": self.order}


@interpreted
def _error_rule(update: SolvedUpdate, model: SiteModel, shape: Profile, component: Index) -> Any:
    x = shape.grid(component, 96, model.space) + 0j

    def trial(here: SiteModel, *at: Any) -> Any:
        weight = Conditional(here, component, *at)
        (points, chances, outcome) = update.distribution(weight)
        exact = weight.weights(x)
        # Where the real axis does not serve as a reference, or the update is counted anyway.
        usable = (
            (outcome == 0)
            & (abs(exact).sum() < 4 * abs(exact.sum()))
            & (abs(exact[:: len(x) - 1]).max() < 1e-7)
        )
        used = usable & (chances > 0)
        return (
            jnp.where(used, points, 0),
            jnp.where(used, chances, 0),
            jnp.where(usable, exact / exact.sum(), 0),
        )

    points, chances, exact = for_sites(model, trial, *scattered(model, shape, 8, 1.5 + 0.2j))
    weights = jnp.append(chances, -exact.sum(axis=0)) / jnp.maximum(chances.sum(), 1)
    return jnp.append(points, x), weights


@functools.partial(interpreted, static_argnames="order")
def solved_update(model: SiteModel, shape: Profile, *, order: int) -> SolvedUpdate:
    """Each component starts from an isolated site's segment, and its Gauss rules in a field."""
    model = jax.lax.stop_gradient(model)

    def rule(component: Array) -> Rule:
        lower, upper = shape.ends(component)
        x = (upper + lower) / 2 + (upper - lower) * jnp.linspace(-1, 1, 512)
        plain = -isolated(model, component)(x).real

        def gauss(tilt: Any) -> tuple[Array, Array, Array]:
            nodes, logs = gauss_rule(
                x, plain + tilt * x / shape.deviation.ravel()[component], order
            )
            weights = jax.nn.softmax(logs)
            mean = weights @ nodes
            return mean, (nodes - mean) / jnp.sqrt(weights @ (nodes - mean) ** 2), weights

        means, atoms, weights = jax.vmap(gauss)(_TILTS.astype(real_dtype()))
        weight = Conditional(model, component, *model.rest())
        start = Segment((upper + lower) / 2 + 0j, (upper - lower) / 2 + 0j)
        ends = start.centre + start.half * jnp.array([[-1, 1], [-1.1, 1.1], [0, 0]], real_dtype())
        near, far, middle = weight.height(ends).mean(axis=1)
        power = jnp.log(abs(far - middle) / abs(near - middle)) / np.log(1.1)
        power = jnp.clip(jnp.nan_to_num(power), 2, 20)
        edges = (means[1:] + means[:-1]) / 2
        return Rule(_segment(weight, start, power), power, edges, atoms.T, weights.T)

    return SolvedUpdate(jax.vmap(rule)(jnp.arange(model.space.width)))

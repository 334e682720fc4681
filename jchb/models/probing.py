"""Learn the structure of a user's action by evaluating it, and refuse one whose integral diverges.

Structure is probed at generic couplings, so it holds for all of them: a coupling that is zero now
may be traced, or differentiated, later.
"""

import dataclasses
import itertools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jchb._arrays import in_batches, known
from jchb._functions.expansion import expand
from jchb._functions.frozen import Frozen
from jchb._functions.host import probed
from jchb.lattice import Offset, Shape
from jchb.models.base import Model
from jchb.models.magnitudes import too_large
from jchb.models.places import over_components, over_places
from jchb.models.reading import concrete, generic, joined, places_of, points, typical
from jchb.models.stencil import wrapped


def fingerprint(function: Frozen, couplings: Any) -> complex:
    """Stored fingerprints depend on this formula, so it uses no random generator."""
    size = (len(function.shapes), *function.shapes[0])
    index = np.arange(math.prod(size)).reshape(size)
    probe = 0.7 * np.cos(1.0 + 1.7 * index) + 0.2j * np.sin(2.0 + index)
    return complex(np.nan_to_num(probed(lambda: function(list(probe), generic(couplings)))))


def _interacting(function: Frozen, couplings: Any, periodic: bool) -> list[Any]:
    """The pairs of a term's arguments between which it has a mixed derivative."""
    reads, width = len(function.shapes), math.prod(function.shapes[0])
    if expansion := expand(function.program(couplings), periodic):
        groups = ({variable // width for variable, _ in one} for one in expansion.monomials)
        return [pair for group in groups for pair in itertools.product(group, group)]
    probes = points(np.random.default_rng(1), 4, reads, *function.shapes[0])
    couplings, places = typical(function, couplings), places_of(function, 4)

    def mixed(case: Any) -> Array:
        slope = jax.jacfwd(lambda x: function(list(x), couplings, case[0]), holomorphic=True)
        found = jax.jacfwd(slope, holomorphic=True)(jnp.asarray(probes)[case[1] % 4])
        return ~(abs(found).reshape(*(reads, width) * 2).max(axis=(1, 3)) <= 1e-30)

    cases = places, np.arange(len(places))
    found = probed(lambda: in_batches(mixed, cases, probes.size**2).any(axis=0))
    return np.argwhere(found).tolist()


def neighbours(
    function: Frozen, couplings: Any, order: Any, shape: Shape, periodic: bool, reach: int
) -> tuple[Offset, ...]:
    """The offsets of the sites that share a term with the origin."""

    def between(pairs: Any) -> set[Offset]:
        return {tuple(np.subtract(order[i], order[j]).astype(int).tolist()) for i, j in pairs}

    steps = {tuple(sign * step for step in read) for read in order for sign in (1, -1)}
    if not between(itertools.permutations(range(len(order)), 2)) <= steps:
        steps |= between(_interacting(function, couplings, periodic))
    farthest = max(steps, key=lambda step: (max(map(abs, step), default=0), step))
    if max(map(abs, farthest), default=0) > reach:
        raise ValueError(
            f"the action reaches further than reach={reach}: it joins sites {farthest} apart. "
            f"If that is meant, pass reach={max(map(abs, farthest))}"
        )
    # Sites can also interact through a jump alone, as in a θ term, which no derivative shows.
    for group in joined(function.program(couplings), len(order)):
        steps |= between(itertools.product(group, group))
    return tuple(sorted({wrapped(s, shape) for s in steps} - {(0,) * len(shape)}, reverse=True))


def classify(model: Any) -> dict[str, Any]:
    """The kind of conditional, and whether the action has only one- and two-site terms."""
    program, form = model.program, model.form
    model = dataclasses.replace(model, couplings=typical(model.function, model.couplings))
    rng = np.random.default_rng(2)

    def small(defect: Array, scale: Array) -> Array:
        return jnp.max(abs(defect)) <= 1e-11 * jnp.max(abs(scale))

    def tests(here: Model) -> tuple[Array, Array]:
        rest = model.rest()[0]

        def is_special(component: Any) -> Array:
            action = here.restricted(component, site, list(around))
            return small(*form.domain.departure(action, model.isolated(component)))

        def felt(values: Array) -> Array:
            return here.site_action(site, list(values)) - here.site_action(rest, list(values))

        # With none of the neighbours, each of them alone, and all.
        chosen = np.vstack([np.eye(len(around) + 1, len(around), -1), np.ones((1, len(around)))])
        chosen = chosen.reshape(*chosen.shape, *[1] * len(form.components))
        alone, *singly, together = jax.vmap(felt)(jnp.where(chosen, around[None], rest[None, None]))
        excess = together - alone - sum(one - alone for one in singly)
        return over_components(model, is_special).all(), small(excess, together)

    around, site = points(rng, len(form.offsets), *form.components), points(rng, *form.components)
    special, pairwise = (bool(np.all(one)) for one in probed(lambda: over_places(model, tests)))
    # Trial points can miss a jump, and a power that is whole now need not stay so.
    most = 0 if form.domain.periodic else 1
    special &= all(len(group) <= most for group in joined(program, len(form.order)))
    pairwise &= all(len(group) <= 2 for group in joined(program, len(form.order)))
    return {"conditional": form.domain.special if special else "general", "pairwise": pairwise}


def _round_the_circle(model: Model, function: Any) -> np.ndarray:
    """`function(placed model, site, neighbours)` at a point, then with each variable 2π on."""
    turns = 2 * np.pi * np.eye(model.width + 1)[:, 1:].reshape(-1, *model.components)
    rng = np.random.default_rng(3)
    site = points(rng, *model.components)

    def values(here: Model) -> Array:
        around = [points(rng, *other.shape) for other in model.patterned(jnp.asarray(site))]
        return jax.vmap(lambda turn: function(here, site + turn, around))(turns)

    return probed(lambda: over_places(model, values))


def clearing(model: Any) -> int:
    """In 2·log sin(x/2) the argument changes sign round the circle, and its square does not."""
    if not (model.singular and model.domain.periodic) or model.weighted:
        return 1
    model = dataclasses.replace(model, couplings=typical(model.function, model.couplings))
    factors = _round_the_circle(model, type(model).zero_factor)
    ratios = factors / factors[:, :1]
    return next((n for n in (1, 2) if np.allclose(ratios**n, 1, atol=1e-4)), 0)


def _heights(model: Model, sizes: tuple[float, float]) -> list[np.ndarray]:
    """Re S at each of two sizes of the field, along a few natural directions."""
    directions = np.stack([*model.axes, model.axes.sum(axis=0)])
    sites = np.multiply.outer(np.outer(sizes, [1, -1]), directions)
    # One site alone, then uniform and staggered fields: where hopping lowers the action most.
    signs = itertools.product(*[(1, -1) if n % 2 == 0 else (1,) for n in model.shape])
    waves = np.array([[np.prod(np.power(s, np.abs(o))) for o in model.offsets] for s in signs])

    def heights(site: Array) -> Array:
        def along(here: Model, wave: Array) -> Array:
            around = [site * sign for sign in wave] if model.local else model.patterned(site, wave)
            both = [here.density(s * site, [s * other for other in around]) for s in (1, -1)]
            staggered = jnp.any(wave < 0) if model.local else wave
            return jnp.where(staggered, both[0] + both[1], both[0]).real

        def at(here: Model) -> tuple[Array, Array]:
            alone = here.site_action(site, model.patterned(0 * site)).real
            every = waves if model.local else np.array([False, True])
            return alone, jax.vmap(lambda wave: along(here, wave))(every)

        alone, waved = over_places(model, at)
        return jnp.concatenate([alone, waved.mean(axis=0)])

    flat, size = sites.reshape(-1, *model.components) + 0j, 1 if model.uniform else model.volume
    return np.split(probed(lambda: in_batches(heights, flat, 16 * size)), 2)


def _rises_in_the_end(model: Model) -> bool:
    near, far = _heights(model, (1e10, 1e12))
    return bool(np.all((near > 0) & (far / 10 > near) & np.isfinite(far)))


def _falls(model: Model) -> bool:
    """Whether Re S fails to grow at large fields."""
    near, far = _heights(model, (1e2, 1e4))
    # Inside a logarithm, as in log cosh x, an overflow says nothing about growth.
    falls = (far <= near + 1e-6 * abs(near)) & (far < np.inf)
    return bool(np.any(falls & ((far > -np.inf) | (not model.singular))))


def require_integrable(model: Model, partly_turned: Any = ()) -> None:
    """On the line the action must grow at large fields; on the circle, repeat.

    So it must on the way from the real axis, in the models `partly_turned`.
    """
    if any(known(leaf) is None for leaf in jax.tree.leaves(model.couplings)):
        return
    model, *others = map(concrete, (model, *partly_turned))
    if model.domain.periodic:
        values = _round_the_circle(model, type(model).site_action)
        with np.errstate(all="ignore"):
            ratios = np.exp(values - values[:, :1])
        if not np.allclose(ratios, 1, atol=1e-5):
            raise ValueError("on the circle, exp(−S) must have period 2π in every variable")
    elif _falls(model):
        if _rises_in_the_end(model):
            raise too_large(model, "falls until the field is beyond 10⁴, too large to be sampled")
        raise ValueError(
            "the action has no lower bound, or a flat direction: Re S does not grow at large "
            "fields, so the integral diverges. Check the sign of its highest term; for periodic "
            "variables pass domain='circle'. If the weight only oscillates, turn the contour into "
            "the complex plane, so that it decays: for exp(−i·x⁴), turn=-np.pi/8"
        )
    elif any(_falls(other) for other in others):
        raise ValueError(
            "this turn changes the integral: between the real axis and the contour, the weight "
            "grows at large fields. Turn by less, or the other way"
        )

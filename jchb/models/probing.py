"""Learn the structure of a user's action by evaluating it, and refuse one that cannot work.

Structure is probed at generic couplings, so it holds for all of them: a coupling that is zero now
may be traced, or differentiated, later.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jchb._arrays import complex_dtype, known, on_host
from jchb._functions.frozen import Frozen, Program, trace
from jchb._functions.holomorphy import cauchy_riemann, spoilers
from jchb._functions.singular import SINGULAR
from jchb.domains import Domain
from jchb.lattice import Offset, Shape
from jchb.models.base import Model
from jchb.models.stencil import Stencil, wrapped

Action = Callable[[Stencil, Any], Array]


@dataclasses.dataclass(frozen=True)
class Form:
    name: str
    domain: Domain
    components: tuple[int, ...]
    order: tuple[Offset, ...]  # the offsets that a term asks for, in the order of its arguments
    sites: tuple[Offset, ...]  # where each of those leads on this lattice
    offsets: tuple[Offset, ...]
    fingerprint: complex  # one value of the term, by which older checkpoints know it
    conditional: str = "general"
    pairwise: bool = False
    clearing: int = 1  # the power of the logarithms' arguments that is periodic; 0 if none is

    @property
    def reads(self) -> list[Offset]:
        """The distinct sites that one term reads."""
        return sorted(set(self.sites))

    def positions(self, site: Offset) -> set[int]:
        """The arguments of a term that stand for one site."""
        return {number for number, other in enumerate(self.sites) if other == site}


def _points(rng: np.random.Generator, *shape: int) -> Array:
    return jnp.asarray(rng.uniform(-1, 1, shape) + 0.1j * rng.uniform(-1, 1, shape))


def _irregular(index: Any) -> Array:
    """Stored fingerprints depend on this formula, so it uses no random generator."""
    return jnp.asarray(0.7 * np.cos(1.0 + 1.7 * index) + 0.2j * np.sin(2.0 + index))


def generic(couplings: Any, seed: int, keep_known: bool = False) -> Any:
    """Couplings of the same structure with unremarkable values, in float64."""
    counter = itertools.count(1 + 1000 * seed)

    def replace(leaf: Any) -> np.ndarray:
        value = known(leaf) if keep_known else None
        if value is None:
            value = 0.65 + 0.25 * np.sin([next(counter) for _ in range(leaf.size)]).reshape(
                leaf.shape
            )
            value = value * (1 + 0.3j) if leaf.dtype.kind == "c" else value
        return np.asarray(value, complex if leaf.dtype.kind == "c" else float)

    return jax.tree.map(replace, couplings)


def _typical(couplings: Any, program: Program, first: int) -> Any:
    """`generic` couplings, but exponents stay whole. `first` is the first one's argument."""
    exponents = {number for one in program.operations for number in one.exponents}
    leaves, structure = jax.tree.flatten(generic(couplings, 0))
    for number, given in enumerate(map(known, jax.tree.leaves(couplings))):
        if first + number in exponents and (given is None or np.all(given.real % 1 == 0)):
            leaves[number] = 0 * leaves[number] + (4 if given is None else given)
    return jax.tree.unflatten(structure, leaves)


def _term(action: Action, ndim: int, order: list[Offset], values: Any, couplings: Any) -> Array:
    stencil = Stencil(ndim, lambda offset: values[order.index(offset)])
    return jnp.asarray(action(stencil, couplings), complex_dtype())


def _offsets_read(action: Action, couplings: Any, ndim: int, components: Any) -> list[Offset]:
    reads = set()

    def trial(site: Array, couplings: Any) -> None:
        def read(offset: Offset) -> Array:
            reads.add(offset)
            return site

        value = action(Stencil(ndim, read), couplings)
        number = isinstance(value, int | float | complex) or getattr(value, "shape", None) == ()
        if not number or not reads:
            found = f"shape {value.shape}" if getattr(value, "shape", ()) else repr(value)
            raise ValueError(
                "the action must read phi and return one number, the term of one site (with "
                f"components, sum over them); it returned {found}"
            )

    shapes = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), couplings)
    trace(trial, "the action", jax.ShapeDtypeStruct(components, complex_dtype()), shapes)
    return sorted(reads)


def _steps(reads: list[Offset], pairs: Any) -> set[Offset]:
    return {tuple(np.subtract(reads[i], reads[j]).astype(int).tolist()) for i, j in pairs}


def read_action(
    action: Action,
    couplings: Any,
    shape: Shape,
    domain: Domain,
    components: tuple[int, ...],
    reach: int,
) -> tuple[Frozen, Form]:
    reads = _offsets_read(action, couplings, len(shape), components)
    function = Frozen(
        functools.partial(_term, action, len(shape), reads),
        [components] * len(reads),
        couplings,
        "the action",
    )
    program, rng = function.program(couplings), np.random.default_rng(1)
    typical, size = _typical(couplings, program, len(reads)), (len(reads), *components)

    def term(values: Array) -> Array:
        return function(list(values), typical)

    with on_host():
        points = _points(rng, 4, *size)
        _require_holomorphic(term, program, points, _points(rng, *size))
        hessians = jax.jit(
            jax.vmap(jax.jacfwd(jax.jacfwd(term, holomorphic=True), holomorphic=True))
        )
        mixed = abs(np.asarray(hessians(points))).reshape(
            4, *(len(reads), math.prod(components)) * 2
        )
        probe = list(_irregular(np.arange(math.prod(size)).reshape(size)))
        fingerprint = complex(np.nan_to_num(jax.jit(function)(probe, generic(couplings, 0))))
    steps = _steps(reads, np.argwhere(~(mixed.max(axis=(0, 2, 4)) <= 1e-30)))
    steps |= {tuple(sign * step for step in read) for read in reads for sign in (1, -1)}
    farthest = max(steps, key=lambda step: (max(map(abs, step), default=0), step))
    if max(map(abs, farthest), default=0) > reach:
        raise ValueError(
            f"the action reaches further than reach={reach}: it joins sites {farthest} apart. "
            f"If that is meant, pass reach={max(map(abs, farthest))}"
        )
    # Sites can also interact through a jump alone, as in a θ term, which no derivative shows.
    for joined in _joined(program, len(reads)):
        steps |= _steps(reads, itertools.product(joined, joined))
    offsets = sorted({wrapped(step, shape) for step in steps} - {(0,) * len(shape)}, reverse=True)
    name = str(getattr(action, "__name__", "local action"))
    sites = tuple(wrapped(read, shape) for read in reads)
    return function, Form(
        name, domain, components, tuple(reads), sites, tuple(offsets), fingerprint
    )


def _joined(program: Program, reads: int) -> list[list[int]]:
    """For each cut or step, the field's arguments that it depends on."""
    operations = program.of_kind("log", "power", "cut", "step")
    return [[number for number in one.sources if number < reads] for one in operations]


def _require_holomorphic(
    term: Callable[[Array], Array], program: Program, points: Array, direction: Array
) -> None:
    """Derivatives find `abs` and `conj`; the mean over a circle finds functions given in pieces."""

    @jax.jit
    def holds() -> Array:
        local = jax.vmap(lambda point: cauchy_riemann(term, point, direction))(points).all()
        if program.of_kind(*SINGULAR) and not program.of_kind("step"):
            return local  # each run watches the poles and cuts
        centre, turns = points[0] / 8, jnp.exp(2j * jnp.pi * jnp.arange(64) / 64)
        ring = jax.vmap(lambda turn: term(centre + 0.3 * turn * direction / abs(direction)))(turns)
        change = ring - term(centre)
        # A logarithm's cut is harmless where the weight exp(−S) does not feel it.
        means = [abs(f.mean()) <= 1e-7 * abs(f).max() + 1e-12 for f in (change, jnp.expm1(-change))]
        return local & (means[0] | means[1])

    if not holds():
        raise ValueError(
            f"the action is not holomorphic: it uses {spoilers(program)}. Samplers "
            "continue it to complex fields, so write φ² for |φ|², and a complex field as two "
            "components"
        )


def classify(model: Any, form: Form) -> Form:
    """Add the kind of conditional, and whether the action has only one- and two-site terms."""
    program, reads = model.program, len(form.order)
    model = dataclasses.replace(model, couplings=_typical(model.couplings, program, reads))
    rng = np.random.default_rng(2)

    def small(defect: Array, scale: Array) -> Array:
        return jnp.max(abs(defect)) <= 1e-11 * jnp.max(abs(scale))

    @jax.jit
    def tests(site: Array, around: Array) -> tuple[Array, Array]:
        special, (rest, _) = [], model.rest()
        for component in range(model.width):
            action = model.restricted(component, site, list(around))
            special.append(small(*form.domain.departure(action, model.isolated(component))))

        def felt(values: Array) -> Array:
            return model.site_action(site, list(values)) - model.site_action(rest, list(values))

        still = jnp.broadcast_to(rest, around.shape)
        alone = felt(still)
        singly = sum(felt(still.at[j].set(around[j])) - alone for j in range(len(around)))
        return jnp.stack(special).all(), small(felt(around) - alone - singly, felt(around))

    with on_host():
        around = _points(rng, len(form.offsets), *form.components)
        site = _points(rng, *form.components)
        special, pairwise = map(bool, tests(site, around))
        clearing = _clearing(model, site, around) if model.singular else 1
    # Trial points can miss a jump, and a power that is whole now need not stay so.
    most = 0 if form.domain.periodic else 1
    special &= all(len(joined) <= most for joined in _joined(program, reads))
    pairwise &= all(len(joined) <= 2 for joined in _joined(program, reads))
    kind = form.domain.special if special else "general"
    return dataclasses.replace(form, conditional=kind, pairwise=pairwise, clearing=clearing)


def _clearing(model: Any, site: Array, around: Array) -> int:
    """In 2·log sin(x/2) the argument changes sign round the circle, and its square does not."""
    if not model.domain.periodic:
        return 1
    turns = 2 * np.pi * np.eye(model.width + 1)[:, 1:].reshape(-1, *model.components)
    factors = jax.jit(jax.vmap(lambda turn: model.zero_factor(site + turn, list(around))))(turns)
    return next((n for n in (1, 2) if np.allclose((factors / factors[0]) ** n, 1, atol=1e-4)), 0)


def require_integrable(model: Model) -> None:
    """On the line the action must grow along a few natural directions; on the circle, repeat."""
    if any(known(leaf) is None for leaf in jax.tree.leaves(model.couplings)):
        return
    model = dataclasses.replace(model, couplings=generic(model.couplings, 0, keep_known=True))
    axes = np.eye(model.width).reshape(model.width, *model.components)
    with on_host():
        if model.domain.periodic:
            site, *around = _points(
                np.random.default_rng(3), 1 + len(model.offsets), *model.components
            )
            action = jax.jit(jax.vmap(lambda value: model.site_action(value, around)))
            values = action(np.stack([site, *(site + 2 * np.pi * axis for axis in axes)]))
            if not np.allclose(np.exp(values[1:] - values[0]), 1, atol=1e-5):
                raise ValueError("on the circle, exp(−S) must have period 2π in every variable")
            return
        # One site alone, then uniform and staggered fields: where hopping lowers the action most.
        signs = itertools.product(*[(1, -1) if n % 2 == 0 else (1,) for n in model.shape])
        waves = [[np.prod(np.power(sign, np.abs(o))) for o in model.offsets] for sign in signs]

        def along(site: Array, wave: list[Any], staggered: bool) -> Array:
            value = model.density(site, [site * factor for factor in wave])
            opposite = model.density(-site, [-site * factor for factor in wave])
            return (value + opposite if staggered else value).real

        @jax.jit
        def heights(site: Array) -> Array:
            alone = model.site_action(site, [0 * site] * len(model.offsets)).real
            return jnp.stack([alone, *(along(site, w, min(w, default=1) < 0) for w in waves)])

        for direction in (*axes, axes.sum(axis=0)):
            for sign in (1, -1):
                near, far = (np.asarray(heights(sign * t * direction + 0j)) for t in (1e2, 1e4))
                # Inside a logarithm, as in log cosh x, an overflow says nothing about growth.
                falls = (far <= near + 1e-6 * abs(near)) & (far < np.inf)
                if np.any(falls & ((far > -np.inf) | (not model.singular))):
                    raise ValueError(
                        "the action has no lower bound, or a flat direction: Re S does not grow at "
                        "large fields, so the integral diverges. Check the sign of its highest "
                        "term; for periodic variables pass domain='circle'"
                    )

"""Learn the structure of a user's action by evaluating it, and refuse one that cannot work.

Structure is probed at generic couplings, so it holds for all of them: a coupling that is zero now
may be traced, or differentiated, later.
"""

import dataclasses
import itertools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jchb._arrays import is_traced, known, on_host
from jchb._holomorphy import cauchy_riemann, spoilers
from jchb.lattice import Offset, Shape
from jchb.models.base import Model
from jchb.models.stencil import Stencil, wrapped

Action = Callable[[Stencil, Any], Array]


@dataclasses.dataclass(frozen=True)
class Form:
    domain: str
    components: tuple[int, ...]
    reads: tuple[Offset, ...]  # the distinct sites that one term reads
    offsets: tuple[Offset, ...]
    # A value of the action. A function that reads a global variable stays the same object when that
    # variable changes; this keeps `jit` from reusing what it compiled for the old one.
    fingerprint: complex
    conditional: str = "general"
    pairwise: bool = False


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


def read_action(
    action: Action,
    couplings: Any,
    shape: Shape,
    domain: str,
    components: tuple[int, ...],
    reach: int,
) -> Form:
    couplings, rng, reads = generic(couplings, 0), np.random.default_rng(1), []

    def record(offset: Offset) -> Array:
        reads.append(offset)
        return jnp.full(components, 0.5 + 0j)

    with on_host():
        value = action(Stencil(len(shape), record), couplings)
        if is_traced(value):
            raise TypeError("the action uses a traced value from outside: pass it in `couplings`")
        if value is None or np.shape(value) != () or not reads:
            raise ValueError(
                "the action must read phi and return one number, the term of one site (with "
                f"components, sum over them); it returned {value!r}"
            )
        reads = sorted(set(reads))

        def term(values: Array) -> Array:
            stencil = Stencil(len(shape), lambda offset: values[reads.index(offset)])
            return jnp.asarray(action(stencil, couplings), complex)

        size = (len(reads), *components)
        points = _points(rng, 4, *size)
        _require_holomorphic(term, points, _points(rng, *size))
        hessians = jax.jit(
            jax.vmap(jax.jacfwd(jax.jacfwd(term, holomorphic=True), holomorphic=True))
        )
        mixed = abs(np.asarray(hessians(points))).reshape(
            4, *(len(reads), math.prod(components)) * 2
        )
        fingerprint = complex(
            np.nan_to_num(term(_irregular(np.arange(math.prod(size)).reshape(size))))
        )
    coupled = np.argwhere(~(mixed.max(axis=(0, 2, 4)) <= 1e-30))
    steps = {tuple(np.subtract(reads[i], reads[j]).astype(int).tolist()) for i, j in coupled}
    steps |= {tuple(sign * step for step in read) for read in reads for sign in (1, -1)}
    farthest = max(steps, key=lambda step: (max(map(abs, step), default=0), step))
    if max(map(abs, farthest), default=0) > reach:
        raise ValueError(
            f"the action reaches further than reach={reach}: it joins sites {farthest} apart. "
            f"If that is meant, pass reach={max(map(abs, farthest))}"
        )
    offsets = sorted({wrapped(step, shape) for step in steps} - {(0,) * len(shape)}, reverse=True)
    distinct = sorted({wrapped(read, shape) for read in reads})
    return Form(domain, components, tuple(distinct), tuple(offsets), fingerprint)


def _require_holomorphic(term: Callable[[Array], Array], points: Array, direction: Array) -> None:
    """Derivatives find `abs` and `conj`; the mean over a circle finds functions given in pieces."""

    @jax.jit
    def holds() -> Array:
        local = jax.vmap(lambda point: cauchy_riemann(term, point, direction))(points).all()
        centre, turns = points[0] / 8, jnp.exp(2j * jnp.pi * jnp.arange(64) / 64)
        ring = jax.vmap(lambda turn: term(centre + 0.3 * turn * direction / abs(direction)))(turns)
        change = ring - term(centre)
        # A logarithm's cut is harmless where the weight exp(−S) does not feel it.
        means = [abs(f.mean()) <= 1e-7 * abs(f).max() + 1e-12 for f in (change, jnp.expm1(-change))]
        return local & (means[0] | means[1])

    if not holds():
        raise ValueError(
            f"the action is not holomorphic: it uses {spoilers(term, points[0])}. Samplers "
            "continue it to complex fields, so write φ² for |φ|², and a complex field as two "
            "components"
        )


def classify(model: Model, form: Form) -> Form:
    """Add the kind of conditional, and whether the action has only one- and two-site terms."""
    model = dataclasses.replace(model, couplings=generic(model.couplings, 0))
    rng = np.random.default_rng(2)

    def small(defect: Array, scale: Array) -> Array:
        return jnp.max(abs(defect)) <= 1e-11 * jnp.max(abs(scale))

    @jax.jit
    def tests(site: Array, around: Array) -> tuple[Array, Array]:
        special = []
        for component in range(model.width):
            action = model.restricted(component, site, list(around))
            if form.domain == "circle":
                modes = jnp.fft.fft(action(jnp.arange(31) * (2 * jnp.pi / 31)))
                special.append(small(modes[2:-1], modes))
            else:
                x = jnp.linspace(0, 2, 7) * (1 + 0.1j)
                change = action(x) - model.isolated(component)(x)
                special.append(small(jnp.diff(change, 2), action(x)))

        def felt(values: Array) -> Array:
            return model.site_action(site, list(values)) - model.site_action(0 * site, list(values))

        alone = felt(0 * around)
        singly = sum(felt((0 * around).at[j].set(around[j])) - alone for j in range(len(around)))
        return jnp.stack(special).all(), small(felt(around) - alone - singly, felt(around))

    with on_host():
        around = _points(rng, len(form.offsets), *form.components)
        special, pairwise = map(bool, tests(_points(rng, *form.components), around))
    kind = {"line": "linear", "circle": "harmonic"}[form.domain] if special else "general"
    return dataclasses.replace(form, conditional=kind, pairwise=pairwise)


def require_integrable(model: Model) -> None:
    """On the line the action must grow along a few natural directions; on the circle, repeat."""
    if any(known(leaf) is None for leaf in jax.tree.leaves(model.couplings)):
        return
    model = dataclasses.replace(model, couplings=generic(model.couplings, 0, keep_known=True))
    axes = np.eye(model.width).reshape(model.width, *model.components)
    with on_host():
        if model.domain == "circle":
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
                if np.any((far <= near + 1e-6 * abs(near)) & (far < np.inf)):
                    raise ValueError(
                        "the action has no lower bound, or a flat direction: Re S does not grow at "
                        "large fields, so the integral diverges. Check the sign of its highest "
                        "term; for periodic variables pass domain='circle'"
                    )

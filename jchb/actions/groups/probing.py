"""Learn about an action on a group by evaluating it, in NumPy and on a small lattice."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import JaxprEqn

from jchb._arrays import complex_dtype, is_key, is_traced, known, on_host, real_dtype, standard
from jchb._functions.adjugate import ADJUGATE
from jchb._functions.frozen import Frozen
from jchb._functions.host import applied, interpreted, probed
from jchb._functions.interpreter import body, name_of, walk
from jchb._types import Number, Offset, PyTree, Shape
from jchb.actions.groups import expressions, invariances
from jchb.actions.groups.invariances import Invariance
from jchb.actions.groups.loops import constants_of
from jchb.actions.groups.model import GroupModel
from jchb.actions.stencil import wrapped
from jchb.actions.trials import concrete, generic, typical
from jchb.spaces import algebra

_LINKS = 4096  # about so many are drawn for a trial
_MOST_FIELDS = 64
_FEWEST_FIELDS = 3
_NUDGE = 0.3  # the angle over which a second derivative is taken
# A term that is linear in its links has a curvature at its minimum of about so many times its
# spread over random fields, for each link.
_CURVATURE_BY_SPREAD = 3.0


def random_elements(
    rng: np.random.Generator, size: int, *shape: int, lift: float = 0
) -> np.ndarray:
    """Haar draws; or with a `lift`, elements of SL(N, ℂ) about that far from them."""

    def normal() -> np.ndarray:
        return rng.normal(size=(*shape, size, size, 2)).view(complex)[..., 0]

    q, r = np.linalg.qr(normal())
    u = q * np.sign(np.diagonal(r, axis1=-2, axis2=-1))[..., None, :]
    u = u + lift * normal() if lift else u
    return u / np.linalg.det(u)[..., None, None] ** (1 / size)


def _small_shape(model: GroupModel) -> Shape:
    """One on which no term meets itself round the lattice, unless it does on the model's own."""
    if not model.uniform:
        return model.shape
    spans = np.ptp(np.reshape(model.form.order, (len(model.form.order), -1)), axis=0)
    return tuple(min(n, int(span) + 2) for n, span in zip(model.shape, spans, strict=True))


def _random_fields(model: GroupModel, seed: int) -> np.ndarray:
    """(fields, *shape, components, N, N)"""
    shape = (*_small_shape(model), model.components)
    count = np.clip(_LINKS // math.prod(shape), _FEWEST_FIELDS, _MOST_FIELDS)
    return random_elements(np.random.default_rng(seed), model.size, count, *shape)


@interpreted
@standard()
def _actions(model: GroupModel, fields: Array) -> Array:
    packed = fields.reshape(*fields.shape[:-3], -1)
    return jax.vmap(lambda field: model.plain_terms(field).sum())(packed)


def _actions_on_host(model: GroupModel, fields: np.ndarray) -> np.ndarray:
    with on_host():
        return np.asarray(_actions(model, fields))


def _tolerance(function: Frozen) -> float:
    """Constants in a user's function have the precision in which it was traced."""
    return 1e-10 if function.double else 2e-6


def require_finite(model: GroupModel) -> None:
    actions = _actions_on_host(concrete(model), _random_fields(model, 0))
    if not np.all(abs(actions) < np.finfo(real_dtype()).max):
        raise ValueError(
            f"the action is not finite in {real_dtype().name} for random fields: it is "
            f"{actions[np.argmax(~(abs(actions) < np.finfo(real_dtype()).max))]:.3g} for one. "
            "Check its couplings"
        )


def is_real(model: GroupModel) -> bool:
    """Whether the weight is positive on the group, at any value of the traced couplings."""
    if model.program.irregular and any(known(x) is None for x in jax.tree.leaves(model)):
        return False  # a weight's sign can depend on them
    actions = _actions_on_host(concrete(model), _random_fields(model, 1))
    slack = _tolerance(model.function) * (1 + abs(actions).max())
    return bool(np.all(abs(np.angle(np.exp(1j * actions.imag))) <= slack))


def invariance_of(model: GroupModel) -> Invariance | None:
    """The first of the candidates that leaves the weight as it is, whatever the couplings."""
    anywhere = dataclasses.replace(model, couplings=typical(model.function, model.couplings))
    field = _random_fields(model, 2)[0]
    g, h = random_elements(np.random.default_rng(3), model.size, 2, *field.shape[:-3], lift=0.1)
    tried = list(invariances.candidates(model.shape, model.components))
    fields = np.stack([field, *(one.applied(field, g, h) for one in tried)])
    before, *others = _actions_on_host(anywhere, fields)
    slack = 10 * _tolerance(model.function) * (abs(before) + field.size**0.5)
    with np.errstate(all="ignore"):
        kept = abs(np.expm1(before - np.array(others))) <= slack
    return next((one for one, holds in zip(tried, kept, strict=True) if holds), None)


def stiffness(model: GroupModel) -> Array:
    """About the largest that ∇_a²S gets, for an average link and generator. It may be traced.

    That is its value for the field of unit matrices, if those are the action's minimum. In case
    they are not, it is also estimated from how much the action varies over random fields.
    """
    random = _random_fields(model, 4)
    basis = algebra.generators(model.size)
    signs = np.random.default_rng(5).choice([-1, 1], (len(random), *random.shape[1:-2], len(basis)))
    angles, vectors = np.linalg.eigh(np.tensordot(signs, basis, 1) * _NUDGE / len(basis) ** 0.5)
    nudged = (vectors * np.exp(1j * angles)[..., None, :]) @ vectors.conj().swapaxes(-1, -2)
    cold = np.broadcast_to(np.eye(model.size), (1, *random.shape[1:]))
    fields = np.concatenate([random, nudged, nudged.conj().swapaxes(-1, -2), cold])
    links = math.prod(random.shape[1:-2])

    model = jax.lax.stop_gradient(model) if is_traced(model) else model
    traced = is_traced(model)
    xp: Any = jnp if traced else np
    if traced:
        actions: Any = _actions(model, fields.astype(complex_dtype()))
    else:
        actions = _actions_on_host(concrete(model), fields)
    with np.errstate(all="ignore"):
        rise = xp.mean(actions[len(random) : -1]) - actions[-1]
        curvature = xp.nan_to_num(2 * abs(rise) / (links * _NUDGE**2), posinf=0)
        spread = xp.std(actions[: len(random)]) / links**0.5
    return xp.maximum(curvature, _CURVATURE_BY_SPREAD * spread).astype(real_dtype())


def powers_of_factors(model: GroupModel) -> list[Number]:
    """Those of every link's `Surroundings`, for their types."""

    def powers(model: GroupModel) -> list[Number]:
        numbers = model.constants.numbers
        value = expressions.evaluator(lambda leaf: numbers[leaf.datum[0]])
        return [value(power) for one in model.surroundings for power in one.powers]

    return jax.eval_shape(powers, model)


def _trial_sites(term: Frozen, size: int) -> list[np.ndarray]:
    """Complex elements for each of a function's fields."""
    rng = np.random.default_rng(6)
    counts = (math.prod(shape) // size**2 for shape in term.shapes)
    each = (random_elements(rng, size, count, lift=0.1) for count in counts)
    return [one.reshape(shape) for one, shape in zip(each, term.shapes, strict=True)]


def is_read_rightly(model: GroupModel, term: Frozen, order: Sequence[Offset]) -> bool:
    """Whether a local function has a formula, with the function's value at a random point."""
    if (formula := model.read(term, order)) is None:
        return False
    couplings = typical(term, model.couplings)
    sites = [wrapped(offset, model.shape) for offset in order]
    values = dict(zip(sites, _trial_sites(term, model.size), strict=True))
    place = max(term.places - 1, 0)

    def both() -> tuple[Array, Array]:
        constants = constants_of(formula, term, couplings, model.size)

        def matrix(letter: expressions.Letter) -> Any:
            if letter.fixed:
                return constants.matrices[~letter.component]
            link = values[letter.offset].reshape(-1, model.size, model.size)[letter.component]
            return np.linalg.inv(link) if letter.inverted else link

        def leaf(one: expressions.Expression) -> Any:
            if one.kind == "constant":
                found = constants.numbers[one.datum[0]]
                return found if one.datum[1] is None else found[place]
            total = np.eye(model.size)
            for letter in one.datum:
                total = total @ matrix(letter)
            return total.trace()

        read = jnp.array(list(map(expressions.evaluator(leaf), formula.values.flat)))
        return read, term([values[site] for site in sites], couplings, place).ravel()

    read, written = probed(both)
    return bool(np.all(abs(read - written) <= 100 * _tolerance(term) * (1 + abs(written))))


def require_group_elements(function: Frozen, couplings: PyTree, size: int, what: str) -> None:
    """Refuse a function that takes `spaces.inverse` of something whose determinant is not 1.

    On SU(2) that is harmless: there the adjugate of a sum of elements does stand for its adjoint.
    """
    program = function.program(couplings)
    if size == 2 or ADJUGATE not in str(program.jaxpr):
        return

    def apply(equation: JaxprEqn, inputs: list[Any], _: Callable[..., list[Array]]) -> list[Any]:
        if not (called := body(equation)):
            return applied(equation, [x if is_key(x) else np.asarray(x) for x in inputs])
        inverts = name_of(called) == ADJUGATE and len(inputs) == 1  # its derivative takes more
        if inverts and np.any(abs(np.linalg.det(inputs[0]) - 1) > 1e-3):
            raise ValueError(
                f"{what} takes jchb.spaces.inverse of a matrix whose determinant is not 1, such as "
                "a sum or a multiple of group elements. Invert each element or product by itself; "
                "for a true inverse use jnp.linalg.inv"
            )
        return walk(called, inputs, apply)

    with on_host(), np.errstate(all="ignore"):
        walk(
            program.jaxpr,
            function.arguments(_trial_sites(function, size), generic(couplings)),
            apply,
        )

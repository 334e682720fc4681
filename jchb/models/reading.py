"""Trace the functions that a user gives for a model, and refuse those that cannot be continued."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jchb._arrays import (
    as_complex,
    by_precision,
    complex_dtype,
    in_batches,
    known,
    real_dtype,
)
from jchb._functions.frozen import Frozen, Program, checked_value, trace
from jchb._functions.holomorphy import cauchy_riemann, spoilers
from jchb._functions.host import probed
from jchb._functions.interpreter import equations
from jchb._functions.rules import CUSTOM_RULES
from jchb._functions.survey import SINGULAR
from jchb._text import brief
from jchb.lattice import Offset, Shape, rolled
from jchb.models.base import Model
from jchb.models.stencil import Stencil

Function = Callable[[Any, Any], Any]  # of a `Stencil` or a whole field, and of the couplings


def points(rng: np.random.Generator, *shape: int) -> Any:
    return np.asarray(rng.uniform(-1, 1, shape) + 0.1j * rng.uniform(-1, 1, shape))


def probe_field(model: Model, turn: float = 1.0) -> np.ndarray:
    """A fixed, irregular complex field. Stored fingerprints depend on this formula."""
    index = turn * np.arange(1.0, 1 + model.volume * model.width).reshape(model.field_shape)
    return np.asarray(0.8 * np.sin(index * np.sqrt(index)) + 0.2j * np.cos(2.3 * index))


def generic(couplings: Any, seed: int = 0, keep_known: bool = False) -> Any:
    """Couplings of the same structure with unremarkable values, in float64."""
    counter = itertools.count(1 + 1000 * seed)

    def replace(leaf: Any) -> np.ndarray:
        value = known(leaf) if keep_known else None
        if value is None:
            value = 0.65 + 0.25 * np.sin(np.fromiter(counter, float, leaf.size)).reshape(leaf.shape)
            value = value * (1 + 0.3j) if leaf.dtype.kind == "c" else value
        return np.asarray(value, complex if leaf.dtype.kind == "c" else float)

    return jax.tree.map(replace, couplings)


def concrete(tree: Any) -> Any:
    """A model or its couplings in float64, with `generic` values for those that are traced."""
    return generic(tree, keep_known=True)


def typical(function: Frozen, couplings: Any) -> Any:
    """`generic` couplings, but exponents stay whole."""
    operations, first = function.program(couplings).operations, len(function.shapes)
    exponents = {number for one in operations for number in one.exponents}
    leaves, structure = jax.tree.flatten(generic(couplings))
    for number, given in enumerate(map(known, jax.tree.leaves(couplings))):
        if first + number in exponents and (given is None or np.all(given.real % 1 == 0)):
            leaves[number] = 0 * leaves[number] + (4 if given is None else given)
    return jax.tree.unflatten(structure, leaves)


def places_of(function: Frozen, least: int = 1) -> np.ndarray:
    """The number of every place, repeated if there are fewer than `least`."""
    return np.arange(max(function.places, least), dtype=np.uint32) % max(function.places, 1)


@dataclasses.dataclass(frozen=True, eq=False)
class Reader:
    """Freezes functions of a `Stencil`, or of the whole field if not `local`."""

    shape: Shape
    components: tuple[int, ...]
    couplings: Any
    local: bool
    turn: np.ndarray | None = None

    def reads(self, functions: Mapping[str, Function]) -> tuple[tuple[Offset, ...], bool]:
        """The offsets that any of the functions asks for, and whether they differ between sites."""
        origin, reads, placed = (0,) * len(self.shape), set(), set()

        def trial(function: Function, site: Array, couplings: Any, place: Array) -> None:
            def read(offset: Offset) -> Array:
                reads.add(offset)
                return site

            def locate() -> Array:
                placed.add(True)
                return place

            function(Stencil(self.shape, read, locate), couplings)

        if not self.local:
            return (origin,), False
        site = jax.ShapeDtypeStruct(self.components, complex_dtype())
        shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), self.couplings)
        for what, function in functions.items():
            trace(functools.partial(trial, function), what, site, shapes, np.uint32(0))
        rows = None if self.turn is None else self.turn.reshape(math.prod(self.shape), -1)
        differs = bool(placed or np.any(rows is not None and rows != rows[0]))
        return tuple(sorted(reads or [origin])), differs

    def frozen(self, function: Function, what: str, order: Any, placed: bool) -> Frozen:
        """Its fields are the values at the offsets `order`, as positions along their contours."""
        shape = self.components if self.local else self.shape + self.components
        call = functools.partial(_called, function, self.shape, self.local, order, self.turn)
        places = math.prod(self.shape) * placed
        return Frozen(call, [shape] * len(order), self.couplings, what, places)


def _called(
    function: Function,
    shape: Shape,
    local: bool,
    order: tuple[Offset, ...],
    turn: np.ndarray | None,
    values: list[Array],
    couplings: Any,
    place: Any = None,
) -> Array:
    turns = None if turn is None else np.exp(1j * turn).astype(complex_dtype())

    def read(offset: Offset) -> Array:
        value = values[order.index(offset)]
        if turns is None:
            return value
        if place is None:
            return value * turns[(0,) * len(shape)]
        return value * phi.at(np.roll(turns, np.negative(offset), tuple(range(len(shape)))))

    phi = Stencil(shape, read, lambda: place)
    if local:
        return function(phi, couplings)
    return function(values[0] if turns is None else values[0] * turns, couplings)


def one_number(function: Function, what: str, *arguments: Any) -> Array:
    value = function(*arguments)
    if not (isinstance(value, int | float | complex) or getattr(value, "shape", None) == ()):
        found = f"shape {value.shape}" if getattr(value, "shape", ()) else repr(value)
        term = ", the term of one site" * isinstance(arguments[0], Stencil)
        raise ValueError(
            f"{what} must read phi and return one number{term} (with components, sum over them); "
            f"it returned {found}"
        )
    return as_complex(value)


def with_weight(action: Function, weight: Function | None, unit: float, *arguments: Any) -> Array:
    """In units of its typical size, the derivatives of a weight's logarithm do not overflow."""
    if weight is None:
        return action(*arguments)
    return action(*arguments) - jnp.log(weight(*arguments) / unit) - math.log(unit)


def require_differentiable(function: Frozen, couplings: Any, what: str, backward: bool) -> None:
    """Every sampler needs ∂S, if only for the residuals. A whole field's is taken `backward`."""
    program = function.program(couplings)
    names = {equation.primitive.name for equation in equations(program.jaxpr)}
    if not (program.of_kind("unknown") or names & {"while", *CUSTOM_RULES}):
        return

    def slope(arguments: list[Array]) -> Any:
        def of_fields(*fields: Array) -> Array:
            return program([*fields, *arguments[len(fields) :]])

        fields = tuple(arguments[program.split[0]])
        if backward:
            return jax.grad(of_fields, holomorphic=True)(*fields)
        return jax.jvp(of_fields, fields, fields)

    try:
        program.traced(slope)
    except Exception as error:
        cure = "Give that part a rule with jax.custom_jvp"
        if "while" in names:
            cure = "Use a loop of a fixed length, or jax.lax.custom_root"
        cause = brief(str(error).strip().split("\n")[0].split(". ")[0].rstrip("."))
        raise TypeError(
            f"{what} cannot be differentiated, and jchb needs ∂S: {cause}. {cure}"
        ) from error


def require_holomorphic(function: Frozen, couplings: Any, what: str) -> None:
    """Derivatives find `abs` and `conj`; the mean over a circle finds functions given in pieces."""
    program, rng = function.program(couplings), np.random.default_rng(1)
    if not program.of_kind("kink", "step"):
        return
    couplings, size = typical(function, couplings), (len(function.shapes), *function.shapes[0])
    probes, direction, places = points(rng, 4, *size), points(rng, *size), places_of(function, 4)

    def at(place: Array) -> Callable[[Array], Array]:
        return lambda values: function(list(values), couplings, place)

    def smooth(case: Any) -> Array:
        return cauchy_riemann(at(case[0]), jnp.asarray(probes)[case[1] % 4], direction)

    def holds() -> Array:
        local = in_batches(smooth, (places, np.arange(len(places))), direction.size).all()
        steps = {one.name for one in program.of_kind("step")}
        if "rounding" in steps or (program.of_kind(*SINGULAR) and not steps):
            return local  # each run watches the poles, the cuts and the jumps
        term, centre = at(places[0]), probes[0] / 8
        turns = jnp.exp(2j * jnp.pi * jnp.arange(64) / 64)
        ring = jax.vmap(lambda turn: term(centre + 0.3 * turn * direction / abs(direction)))(turns)
        change = ring - term(centre)
        # A logarithm's cut is harmless where the weight exp(−S) does not feel it.
        means = [abs(f.mean()) <= 1e-7 * abs(f).max() + 1e-12 for f in (change, jnp.expm1(-change))]
        return local & (means[0] | means[1])

    if not probed(holds):
        raise ValueError(
            f"{what} is not holomorphic: it uses {spoilers(program)}. Samplers continue it to "
            "complex fields, so write φ² for |φ|², and a complex field as two components"
        )


def weight_unit(weight: Frozen, couplings: Any) -> float:
    """A very round number near its size, so that nearby couplings share it. Refuses a size of 0."""
    couplings, size = concrete(couplings), (len(weight.shapes), *weight.shapes[0])
    scales = 2.0 ** np.arange(-4, 4).reshape(8, *[1] * len(size))
    probes = points(np.random.default_rng(4), 8, *size) * scales

    def at(place: Array) -> Array:
        return jnp.nan_to_num(abs(jax.vmap(lambda x: weight(list(x), couplings, place))(probes)))

    sizes = probed(lambda: in_batches(at, places_of(weight), probes.size))
    if not (somewhere := sizes.any(axis=1)).all():
        where = f" at site number {np.argmin(somewhere)}" * bool(somewhere.any())
        raise ValueError(
            f"the weight is zero{where} for every field that was tried, or not a number, so there "
            "is nothing to average over. Check its couplings"
        )
    bits = float(np.median(np.log2(sizes[sizes > 0])))
    if abs(bits) > by_precision(1000, 110):
        raise ValueError(
            f"the weight is of size 1e{bits * np.log10(2):.0f}, too near the limits of "
            f"{real_dtype().name}. Scale it, as by dividing a determinant's matrix by its diagonal"
        )
    return 2.0 ** (20 * math.trunc(bits / 20))


def joined(program: Program, reads: int) -> list[list[int]]:
    """For each cut or step, the field's arguments that it depends on."""
    operations = program.of_kind("log", "power", "cut", "step")
    return [[number for number in one.sources if number < reads] for one in operations]


class Own(NamedTuple):
    """A user's default observable: a `function` of the whole field.

    In a local model that is the average over the sites of a `term` of the field at `order`.
    """

    name: str
    function: Frozen
    term: Frozen | None = None
    order: tuple[Offset, ...] = ()
    given: bool = True  # False for one that stands in for a built-in default


def _averaged(term: Frozen, order: Any, shape: Shape, fields: list[Array], couplings: Any) -> Array:
    places = jax.lax.iota(jnp.uint32, math.prod(shape))
    values = jax.vmap(lambda *at: term(at[0], couplings, at[1]))(rolled(fields[0], order), places)
    return jnp.mean(values, axis=0, dtype=jnp.result_type(values, float))


def are_functions(named: Any) -> bool:
    pairs = named.items() if isinstance(named, Mapping) else [(None, None)]
    return all(isinstance(name, str) and name and callable(function) for name, function in pairs)


def own_observables(reader: Reader, observables: Any) -> tuple[Own, ...]:
    if not are_functions(observables):
        raise TypeError(
            "a model's observables must map names to functions of (phi, couplings), like the action"
        )
    if taken := {"I0", "I1", "I2"} & set(observables):
        raise ValueError(f"{min(taken)!r} is the name of a residual: choose another")
    reader = dataclasses.replace(reader, turn=None)

    def read(name: str, function: Function) -> Own:
        what = f"the observable {name!r}"
        function = functools.partial(checked_value, name, function)
        order, placed = reader.reads({what: function})
        term = reader.frozen(function, what, order, placed)
        if not reader.local:
            return Own(name, term)
        whole = functools.partial(_averaged, term, order, reader.shape)
        shapes = [reader.shape + reader.components]
        return Own(name, Frozen(whole, shapes, reader.couplings, what), term, order)

    return tuple(itertools.starmap(read, observables.items()))

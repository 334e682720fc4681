"""A user's function as a value: traced once, and equal to any other that computes the same way."""

import functools
import hashlib
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from jchb._arrays import complex_dtype, is_traced, real_dtype, standard, without_mesh
from jchb._functions.interpreter import Edit, Path, evaluate, retraced
from jchb._functions.survey import Operation, survey

_USE_JNP = (
    "{what} hands a traced value to NumPy or SciPy, as in np.cos(x) or array[x]. Use jax.numpy: "
    "jnp.cos(x)"
)
_NO_PYTHON = (
    "{what} needs a traced value as a Python number, as with `if`, `range` or math.cos. Fields and "
    "couplings are traced: use jax.numpy, and keep counts and switches out of the couplings"
)


def _content(value: Any) -> Iterator[bytes]:
    """All that a jaxpr's result depends on. Only its derivative rules are left out."""
    if isinstance(value, ClosedJaxpr | Jaxpr):
        jaxpr, numbers = getattr(value, "jaxpr", value), {}  # type: ignore[var-annotated]
        yield from _content(tuple(getattr(value, "consts", ())))

        def atoms(listed: Any) -> Iterator[bytes]:
            for atom in listed:
                literal = isinstance(atom, Literal)
                yield atom.aval.str_short().encode()
                yield from _content(atom.val if literal else numbers.setdefault(atom, len(numbers)))

        yield from atoms((*jaxpr.constvars, *jaxpr.invars))
        for equation in jaxpr.eqns:
            name, params = equation.primitive.name, equation.params
            yield from _content((name, params.get("call_jaxpr") or sorted(params.items())))
            yield from atoms((*equation.invars, *equation.outvars))
        yield from atoms(jaxpr.outvars)
    elif isinstance(value, tuple | list):
        for item in value:
            yield from _content(item)
        yield b")"
    elif isinstance(value, Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        yield from _content(jax.random.key_data(value))
    else:
        yield np.asarray(value).tobytes() if hasattr(value, "__array__") else repr(value).encode()


def _digest(jaxpr: Any) -> bytes:
    return hashlib.sha256(b"\0".join(_content(jaxpr))).digest()


class Program:
    """One trace of a function of fields and then couplings, each a flat list of arrays."""

    def __init__(self, jaxpr: Any, fields: int) -> None:
        self.jaxpr, self.digest = jaxpr, _digest(jaxpr)
        self.operations, self.varies = survey(jaxpr, fields)
        self.dtype: np.dtype = jaxpr.out_avals[0].dtype

    @standard()
    def __call__(self, arguments: list[Any], edits: Mapping[Path, Edit] = {}) -> Array:
        return jnp.asarray(evaluate(self.jaxpr, list(map(jnp.asarray, arguments)), edits)[0])

    def of_kind(self, *kinds: str) -> list[Operation]:
        return [operation for operation in self.operations if operation.kind in kinds]


def _signature(couplings: Any) -> Any:
    leaves, structure = jax.tree.flatten(couplings)
    return structure, tuple((np.shape(leaf), jnp.iscomplexobj(leaf)) for leaf in leaves)


class Frozen:
    """`function(fields, couplings)` as it is now, whatever becomes of the variables that it reads.

    `fields` is a list of complex arrays of the given shapes. Two of these are equal if their traces
    are, so they can be static arguments of `jit`. `what` names the function in errors.
    """

    def __init__(
        self, function: Callable[..., Any], shapes: Any, couplings: Any, what: str
    ) -> None:
        self._function, self.shapes, self._what = function, tuple(shapes), what
        self.double, self._first = real_dtype() == np.float64, _signature(couplings)
        self._programs = {self._first: self._traced(self._first)}
        self._digest = self._programs[self._first].digest

    def _traced(self, signature: Any) -> Program:
        structure, kinds = signature
        with jax.enable_x64(self.double):
            fields = [jax.ShapeDtypeStruct(shape, complex_dtype()) for shape in self.shapes]
            leaves = [
                jax.ShapeDtypeStruct(shape, complex_dtype() if imaginary else real_dtype())
                for shape, imaginary in kinds
            ]
            jaxpr = trace(self._function, self._what, fields, structure.unflatten(leaves))
            if is_traced(jaxpr.consts):
                raise TypeError(
                    f"{self._what} uses a traced value from outside: pass it in the model's "
                    "`couplings`, or use jchb.expectation"
                )
            with without_mesh(), standard():
                return Program(retraced(jaxpr), len(fields))

    def _require_unchanged(self) -> None:
        if self._traced(self._first).digest != self._digest:
            raise ValueError(
                f"{self._what} has changed since its model was made: it reads a variable that has "
                "another value now. Make the model again"
            )

    def program(self, couplings: Any = ()) -> Program:
        """The trace for couplings of these shapes, real or complex."""
        signature = _signature(couplings)
        if signature not in self._programs:
            self._require_unchanged()
            self._programs[signature] = self._traced(signature)
        return self._programs[signature]

    def __call__(self, fields: list[Any], couplings: Any = ()) -> Array:
        return self.program(couplings)([*fields, *jax.tree.leaves(couplings)])

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Frozen) and self._digest == other._digest

    def __hash__(self) -> int:
        return hash(self._digest)

    def __deepcopy__(self, _memo: Any) -> "Frozen":
        return self

    def __reduce__(self) -> Any:
        """A trace cannot be pickled, so the function is, and is traced again."""
        self._require_unchanged()
        structure, kinds = self._first
        zeros = [np.zeros(shape, complex if imaginary else float) for shape, imaginary in kinds]
        arguments = self._function, self.shapes, structure.unflatten(zeros), self._what
        return functools.partial(Frozen, *arguments), ()


def trace(function: Callable[..., Any], what: str, *arguments: Any) -> Any:
    """`jax.make_jaxpr`, never from its cache, and with errors that name the cause."""
    try:
        with without_mesh(), standard():
            return jax.make_jaxpr(lambda *given: function(*given))(*arguments)
    except jax.errors.TracerArrayConversionError as error:
        raise TypeError(_USE_JNP.format(what=what)) from error
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerIntegerConversionError) as error:
        raise TypeError(_NO_PYTHON.format(what=what)) from error
    except TypeError as error:
        if "can be converted to a scalar index" not in str(error):
            raise
        raise TypeError(_NO_PYTHON.format(what=what)) from error

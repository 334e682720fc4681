"""What JAX's primitives do, in NumPy. JAX would compile a program for each, and for each shape."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jchb._functions.determinants import GREEN, LOG_DET, one_by_one
from jchb._functions.given_log import GIVEN_LOG
from jchb._types import Shape

Params = Mapping[str, Any]
_SMALL_MATRIX = 16  # for larger ones LAPACK is worth a compilation


def _complex(real: np.ndarray, imag: np.ndarray) -> np.ndarray:
    found = np.empty(np.broadcast_shapes(real.shape, imag.shape), np.result_type(real, 1j))
    found.real = real
    found.imag = imag
    return found


def _selected(which: np.ndarray, *cases: np.ndarray) -> np.ndarray:
    return np.where(which, *cases[::-1]) if len(cases) == 2 else np.choose(which, cases)


_IDENTITIES = "stop_gradient", "copy", "stage", "convert_element_type", GIVEN_LOG
_SAME_NAME = "add abs conj cos cosh exp expm1 floor imag log log1p real sin sinh sqrt square tanh"
_ELEMENTWISE: dict[str, Callable[..., Any]] = {
    name: getattr(np, name) for name in _SAME_NAME.split()
}
_ELEMENTWISE |= {
    **{"add_any": np.add, "sub": np.subtract, "mul": np.multiply, "neg": np.negative},
    **{"max": np.maximum, "min": np.minimum, "is_finite": np.isfinite, "pow": np.power},
    **{"eq": np.equal, "ne": np.not_equal, "lt": np.less, "le": np.less_equal},
    **{"gt": np.greater, "ge": np.greater_equal, "atan2": np.arctan2},
    **{"and": np.bitwise_and, "or": np.bitwise_or, "not": np.invert, "rsqrt": lambda x: x**-0.5},
    **{"xor": np.bitwise_xor, "asinh": np.arcsinh, "ceil": np.ceil, "tan": np.tan, "sign": np.sign},
    **dict.fromkeys(_IDENTITIES, np.asarray),
    "complex": _complex,
    "select_n": _selected,
    "clamp": lambda low, x, high: np.minimum(np.maximum(x, low), high),
}
_REDUCTIONS = {name: getattr(np, name) for name in ("sum", "prod", "max", "min")}
_REDUCTIONS |= {"and": np.all, "or": np.any}


def _broadcast(x: np.ndarray, params: Params) -> np.ndarray:
    shape = np.ones(len(params["shape"]), int)
    shape[list(params["broadcast_dimensions"])] = x.shape
    return np.broadcast_to(x.reshape(shape.tolist()), params["shape"])


def dot(a: np.ndarray, b: np.ndarray, params: Params) -> Any:
    """`lax.dot_general`."""
    (summed, batch) = params["dimension_numbers"]
    right = list(range(a.ndim, a.ndim + b.ndim))
    for ours, theirs in (*zip(*summed, strict=True), *zip(*batch, strict=True)):
        right[theirs] = ours
    free = [axis for axis in range(a.ndim) if axis not in (*summed[0], *batch[0])]
    output = [*batch[0], *free, *(axis for axis in right if axis >= a.ndim)]
    return np.einsum(a, list(range(a.ndim)), b, right, output)


def _slices(params: Params) -> tuple[slice, ...]:
    steps = params["strides"] or [1] * len(params["start_indices"])
    return tuple(map(slice, params["start_indices"], params["limit_indices"], steps))


def _running(function: np.ufunc, x: np.ndarray, axis: int, reverse: bool) -> np.ndarray:
    flipped = (axis,) if reverse else ()
    return np.flip(function.accumulate(np.flip(x, flipped), axis), flipped)


def _window(shape: Shape, starts: Sequence[np.ndarray], sizes: Shape) -> tuple[slice, ...]:
    """A start that is out of range is moved, so that the whole window fits."""
    each = zip(starts, shape, sizes, strict=True)
    firsts = [min(max(int(start), 0), length - size) for start, length, size in each]
    return tuple(slice(first, first + size) for first, size in zip(firsts, sizes, strict=True))


def _updated(x: np.ndarray, update: np.ndarray, starts: Sequence[np.ndarray]) -> np.ndarray:
    found = x.copy()
    found[_window(x.shape, starts, update.shape)] = update
    return found


def _padded(x: np.ndarray, fill: np.ndarray, params: Params) -> Any:
    widths = params["padding_config"]
    if not x.size or min(min(one) for one in (*widths, (0,))) < 0:
        return NotImplemented
    places = [
        slice(low, low + (length - 1) * (between + 1) + 1, between + 1)
        for (low, _, between), length in zip(widths, x.shape, strict=True)
    ]
    shape = [place.stop + high for place, (_, high, _) in zip(places, widths, strict=True)]
    found = np.full(shape, fill)
    found[tuple(places)] = x
    return found


def _gathered(x: np.ndarray, indices: np.ndarray, params: Params) -> Any:
    """`lax.gather`. The output's axes are first the indices' own, and then those of a window."""
    numbers = params["dimension_numbers"]
    sizes = params["slice_sizes"]
    dropped = (*numbers.collapsed_slice_dims, *numbers.operand_batching_dims)
    kept = [axis for axis in range(x.ndim) if axis not in dropped]
    batch = indices.ndim - 1
    shape = (*indices.shape[:-1], *(sizes[axis] for axis in kept))
    counts = np.indices(shape, sparse=True)
    places: list[Any] = [0] * x.ndim
    outside = np.zeros((), bool)
    for column, axis in enumerate(numbers.start_index_map):
        start = indices[..., column].astype(np.int64).reshape(shape[:batch] + (1,) * len(kept))
        places[axis] = np.clip(start, 0, x.shape[axis] - sizes[axis])
        outside = outside | (places[axis] != start)
    if not x.size or (params["mode"] == jax.lax.GatherScatterMode.FILL_OR_DROP and outside.any()):
        return NotImplemented
    shared = zip(numbers.operand_batching_dims, numbers.start_indices_batching_dims, strict=True)
    for axis, theirs in shared:
        places[axis] = counts[theirs]
    for number, axis in enumerate(kept):
        places[axis] = places[axis] + counts[batch + number]
    found = np.broadcast_to(x[tuple(places)], shape)
    return np.moveaxis(found, range(batch, len(shape)), numbers.offset_dims)


def _sorted(arrays: Sequence[np.ndarray], params: Params) -> Any:
    axis = params["dimension"]
    if params["num_keys"] > 1 or arrays[0].dtype.kind == "c":
        return NotImplemented
    order = np.argsort(arrays[0], axis, kind="stable")
    return [np.take_along_axis(x, order, axis) for x in arrays]


def _transformed(x: np.ndarray, params: Params) -> np.ndarray:
    kinds = {"FFT": "fftn", "IFFT": "ifftn", "RFFT": "rfftn", "IRFFT": "irfftn"}
    lengths = params["fft_lengths"]
    return getattr(np.fft, kinds[params["fft_type"].name])(x, lengths, range(-len(lengths), 0))


def _quotient(a: np.ndarray, b: np.ndarray) -> Any:
    """Whole numbers are rounded towards 0."""
    if a.dtype.kind in "fc":
        return a / b
    return (a - np.fmod(a, b)) // b if b.all() else NotImplemented


def _shifted(shift: np.ufunc, x: np.ndarray, bits: np.ndarray) -> Any:
    plain = x.dtype.kind == "u" and np.all(bits < 8 * x.dtype.itemsize)
    return shift(x, bits) if plain else NotImplemented


def _eigen(x: np.ndarray, params: Params) -> Any:
    if params["subset_by_index"] or not np.isfinite(x).all():
        return NotImplemented
    values, vectors = np.linalg.eigh(x, "L" if params["lower"] else "U")
    return [vectors, values]


def _factorised(x: np.ndarray, params: Params) -> Any:
    """`lax.linalg.lu`: both triangles in one matrix, the pivots, and the order of the rows."""
    size = x.shape[-1]
    if not x.size or not x.shape[-2] == size <= _SMALL_MATRIX:
        return NotImplemented
    found = x.reshape(-1, size, size).copy()
    each = np.arange(len(found))
    order = np.tile(np.arange(size), (len(found), 1))
    pivots = np.empty_like(order)
    for step in range(size):
        column = found[:, step:, step]
        pivots[:, step] = step + np.argmax(abs(column.real) + abs(column.imag), axis=1)
        for rows in (found, order):
            chosen = rows[each, pivots[:, step]]
            rows[each, pivots[:, step]] = rows[:, step]
            rows[:, step] = chosen
        rest = slice(step + 1, None)
        pivot = found[:, step, step, None]
        found[:, rest, step] /= np.where(pivot == 0, 1, pivot)
        found[:, rest, rest] -= found[:, rest, step, None] * found[:, None, step, rest]
    return [found.reshape(x.shape), pivots.reshape(x.shape[:-1]), order.reshape(x.shape[:-1])]


def _substituted(matrix: np.ndarray, right: np.ndarray, params: Params) -> Any:
    """`lax.linalg.triangular_solve`."""
    size = matrix.shape[-1]
    if size > _SMALL_MATRIX:
        return NotImplemented
    from_right = not params["left_side"]
    transposed = params["transpose_a"] != from_right
    matrix = matrix.conj() if params["conjugate_a"] else matrix
    matrix = matrix.mT if transposed else matrix
    found = (right.mT if from_right else right).copy()
    lower = params["lower"] != transposed
    for row in range(size) if lower else reversed(range(size)):
        if not params["unit_diagonal"]:
            found[..., row, :] /= matrix[..., row, row, None]
        rest = slice(row + 1, None) if lower else slice(row)
        found[..., rest, :] -= matrix[..., rest, row, None] * found[..., None, row, :]
    return found.mT if from_right else found


def _sums(inputs: Sequence[np.ndarray], params: Params) -> Any:
    """A reduction of several arrays, with their first values, if it only adds up each."""
    step: Any = getattr(params["jaxpr"], "jaxpr", params["jaxpr"])
    count = len(step.outvars)
    done = [(one.primitive.name, *one.invars, *one.outvars) for one in step.eqns]
    adding = zip(["add"] * count, step.invars, step.invars[count:], step.outvars, strict=False)
    if done != list(adding):
        return NotImplemented
    each = zip(inputs, inputs[count:], strict=False)
    return [x.sum(tuple(params["dimensions"])) + first for x, first in each]


def _rounded(x: np.ndarray, params: Params) -> Any:
    to_even = params["rounding_method"] == jax.lax.RoundingMethod.TO_NEAREST_EVEN
    return np.rint(x) if to_even else NotImplemented


def _reduced(function: Callable[..., Any], x: np.ndarray, params: Params) -> Any:
    return function(x, tuple(params["axes"])) if x.size else NotImplemented


# Each takes the inputs, and then the parameters.
MOVES: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "reshape": lambda x, p: x.transpose(p["dimensions"] or range(x.ndim)).reshape(p["new_sizes"]),
    "squeeze": lambda x, p: x.squeeze(tuple(p["dimensions"])),
    "transpose": lambda x, p: x.transpose(p["permutation"]),
    "slice": lambda x, p: x[_slices(p)],
    "rev": lambda x, p: np.flip(x, p["dimensions"]),
    "concatenate": lambda *x: np.concatenate(x[:-1], x[-1]["dimension"]),
    "stack": lambda *x: np.stack(x[:-1], x[-1]["axis"]),
    "unstack": lambda x, p: list(np.moveaxis(x, p["axis"], 0)),
    "split": lambda x, p: np.split(x, np.cumsum(p["sizes"])[:-1], p["axis"]),
}
_OTHERS: dict[str, Callable[..., Any]] = {
    "integer_pow": lambda x, p: x ** p["y"],
    "dot_general": dot,
    "iota": lambda p: np.broadcast_to(
        np.indices(p["shape"], sparse=True)[p["dimension"]], p["shape"]
    ),
    **{
        f"cum{name}": lambda x, p, f=f: _running(f, x, p["axis"], p["reverse"])
        for name, f in (("sum", np.add), ("max", np.maximum), ("min", np.minimum))
    },
    "argmax": lambda x, p: x.argmax(p["axes"][0]),
    "argmin": lambda x, p: x.argmin(p["axes"][0]),
    **{f"reduce_{name}": functools.partial(_reduced, f) for name, f in _REDUCTIONS.items()},
    "div": lambda a, b, _: _quotient(a, b),
    "rem": lambda a, b, _: np.fmod(a, b) if b.all() else NotImplemented,
    "round": _rounded,
    "shift_left": lambda x, bits, _: _shifted(np.left_shift, x, bits),
    "shift_right_logical": lambda x, bits, _: _shifted(np.right_shift, x, bits),
    "eigh": _eigen,
    "lu": _factorised,
    "triangular_solve": _substituted,
    "reduce": lambda *x: _sums(x[:-1], x[-1]),
    "pad": _padded,
    "gather": _gathered,
    "dynamic_slice": lambda x, *rest: x[_window(x.shape, rest[:-1], rest[-1]["slice_sizes"])],
    "dynamic_update_slice": lambda x, update, *rest: _updated(x, update, rest[:-1]),
    "sort": lambda *x: _sorted(x[:-1], x[-1]),
    "fft": _transformed,
    "platform_index": lambda p: len(p["platforms"]) - 1,
}


def in_numpy(name: str, inputs: Sequence[np.ndarray], params: Params) -> Any:
    """The output of the primitive, in any type that holds it; or NotImplemented."""
    if name in _ELEMENTWISE:
        return _ELEMENTWISE[name](*inputs)
    if name in (LOG_DET, GREEN):
        return one_by_one(name, *inputs)
    rule = MOVES.get(name) or _OTHERS.get(name)
    return rule(*inputs, params) if rule else NotImplemented

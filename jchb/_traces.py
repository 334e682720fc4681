"""Traces kept on disk, for the command. JAX's own cache saves only what comes after tracing.

A trace is found by what `jax.jit` finds one by: the static parts and the shapes of the arguments.
To those come jchb's source, and JAX's version and settings. If any part cannot be described, or
anything else goes wrong, the function is simply traced.
"""

import contextlib
import contextvars
import dataclasses
import functools
import hashlib
import inspect
import os
import pickle
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jchb import _budget
from jchb._arrays import is_traced
from jchb._compiled import Shelf, jit_by_structure
from jchb._files import read_own, replacing
from jchb._types import PyTree

T = TypeVar("T")
FOLDER: contextvars.ContextVar[Path | None] = contextvars.ContextVar("traces", default=None)


def _own(value: Any) -> bool:
    return value.__module__.startswith("jchb.") and "<" not in value.__qualname__


def _content(value: Any) -> Iterator[Any]:
    """Plain values that tell it from any other, in any process. Raises TypeError if none do."""
    kind = type(value)
    yield kind.__name__
    if value is None or isinstance(
        value, str | bytes | int | float | complex | np.dtype | np.generic
    ):
        yield value
    elif isinstance(value, tuple | list):
        yield from (part for item in (len(value), *value) for part in _content(item))
    elif isinstance(value, jax.tree_util.PyTreeDef):
        yield from _content((value.node_data(), value.children()))
    elif isinstance(value, Mesh):
        yield value.axis_names, [(one.id, one.device_kind) for one in value.devices.flat]
    elif value in (tuple, list, dict, type(None)) or (
        (inspect.isclass(value) or inspect.isfunction(value)) and _own(value)
    ):
        yield value.__module__, value.__qualname__
    elif _own(kind) and hasattr(kind, "identity"):
        yield value.identity()
    elif _own(kind) and dataclasses.is_dataclass(value):
        yield from _content(
            [kind, *(getattr(value, f.name) for f in dataclasses.fields(value) if f.compare)]
        )
    else:
        raise TypeError(f"cannot describe a {kind.__name__}")


@functools.cache
def _source() -> bytes:
    digest = hashlib.sha256(f"{jax.__version__} {np.__version__}".encode())
    for path in sorted(Path(__file__).parent.rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.digest()


def _shapes(leaves: list[Any]) -> tuple[Any, ...]:
    return tuple((one.shape, one.dtype, one.weak_type) for one in map(jax.typeof, leaves))


def _path(name: tuple[object, ...], arguments: PyTree) -> Path | None:
    if (folder := FOLDER.get()) is None or is_traced(arguments):
        return None
    leaves, structure = jax.tree.flatten(arguments)
    try:
        parts = list(_content((name, structure, _shapes(leaves))))
    except (TypeError, ValueError):
        return None
    settings = sorted((key, str(value)) for key, value in jax.config.values.items())
    text = repr([parts, settings, jax.default_backend(), os.environ.get("XLA_FLAGS")])
    return folder / f"trace-{hashlib.sha256(_source() + text.encode()).hexdigest()[:40]}"


def kept(name: tuple[object, ...], arguments: PyTree, make: Callable[[], T]) -> T:
    """`make()`, which depends only on `name` and on what a trace sees of `arguments`."""
    if (path := _path(name, arguments)) is None:
        return make()
    with contextlib.suppress(Exception):
        stored = read_own(path)
        if hashlib.sha256(stored[32:]).digest() == stored[:32]:
            return pickle.loads(stored[32:])
    found = make()
    with contextlib.suppress(Exception), replacing(path, follow=False) as file:
        file.write(hashlib.sha256(content := pickle.dumps(found)).digest() + content)
    return found


def _from_disk(
    function: Any, name: tuple[object, ...], arguments: PyTree, options: Any
) -> Callable[..., Any] | None:
    (leaves, structure) = jax.tree.flatten(arguments)
    outputs = []

    def flat(*leaves: Array) -> list[Any]:
        found, tree = jax.tree.flatten(function(*jax.tree.unflatten(structure, leaves)))
        outputs.append(tree)
        return found

    def exported() -> tuple[Any, Any]:
        return jax.export.export(jax.jit(flat))(*leaves).serialize(), outputs[0]

    try:
        module, tree = kept(name, arguments, exported)
        call = jax.export.deserialize(module).call
    except Exception:  # such as an operation that JAX cannot export; a real fault comes again
        return None

    def loaded(*given: PyTree) -> Any:
        return jax.tree.unflatten(tree, call(*jax.tree.leaves(given)))

    return jax.jit(loaded, **options)


class Jitted:
    """`jax.jit`. `name` holds all that the function depends on, beside its arguments."""

    def __init__(
        self, function: Callable[..., Any], name: tuple[object, ...], **options: Any
    ) -> None:
        self._function = function
        self._name = name
        self._options = options
        self._plain = jit_by_structure(function, **options)
        self._loaded = Shelf()

    def bound(self, *arguments: PyTree) -> Any:
        """The function for arguments like these. Its code lives as long as it is held."""
        if FOLDER.get() is None or is_traced(arguments):
            return self._plain(*arguments)

        def loaded() -> Any:
            known = _path(self._name, arguments) is not None
            found = known and _from_disk(self._function, self._name, arguments, self._options)
            return found or self._plain(*arguments)

        leaves, structure = jax.tree.flatten(arguments)
        kinds = _shapes(leaves), jax.config.read("jax_enable_x64")
        return self._loaded.get(structure, kinds, loaded)

    def compiling(self, *arguments: PyTree) -> contextlib.AbstractContextManager[None]:
        """See `_budget.compiling`. A trace from the disk does not show its length."""
        return _budget.compiling(self._plain(*arguments), *arguments)

    def __call__(self, *arguments: PyTree) -> Any:
        if _budget.is_limited() and not is_traced(arguments):
            _budget.afford_compiling(self._plain(*arguments).trace(*arguments).jaxpr)
        return self.bound(*arguments)(*arguments)

"""`jax.jit` that lets go of the code for models that have been dropped.

JAX keeps every compilation of a function for as long as the function lives, and jchb's live for
ever. Each takes tens of memory maps, of the 65,530 that Linux allows a process. So here every
structure of the arguments gets a function of its own, which can be dropped.
"""

import collections
import functools
import threading
import weakref
from collections.abc import Callable, Hashable, Iterator
from typing import Any, ParamSpec, TypeVar

import jax

from jchb import _budget
from jchb._arrays import is_traced
from jchb._types import PyTree

P = ParamSpec("P")
T = TypeVar("T")
# Of each function's compilations the latest stay, so that a model that is made again, with other
# couplings, finds its own. Older ones stay while their model is in use.
_RECENT = 8
_MOST = 64
_in_use: weakref.WeakValueDictionary[int, Any] = weakref.WeakValueDictionary()
_lock = threading.RLock()


def hold(model: PyTree) -> None:
    """Keep what is compiled for this kind of model for as long as this one lives."""
    with _lock:
        _in_use[id(model)] = model


def _parts(structure: Any) -> Iterator[Any]:
    yield structure
    for child in structure.children():
        yield from _parts(child)


class Shelf:
    """Compiled functions, by the structure of their arguments and any further key."""

    def __init__(self) -> None:
        self._kept = collections.OrderedDict[tuple[Any, Any], Any]()

    def get(self, structure: Hashable, further: Any, make: Callable[[], T]) -> T:
        key = structure, further
        with _lock:
            found = self._kept.pop(key, None)
            if found is not None:
                self._kept[key] = found
                return found
        found = make()
        with _lock:
            self._kept[key] = found
            self._trim()
        return found

    def _trim(self) -> None:
        older = list(self._kept)[:-_RECENT]
        models = set(map(jax.tree.structure, list(_in_use.values()))) if older else set()
        for key in older:
            if len(self._kept) > _MOST or models.isdisjoint(_parts(key[0])):
                del self._kept[key]


def jit_anew(function: Callable[..., Any], **options: Any) -> Any:
    """A jitted function that shares no cache with any other."""

    @functools.wraps(function)
    def own(*arguments: PyTree, **named: PyTree) -> Any:
        return function(*arguments, **named)

    return jax.jit(own, **options)


def jit_by_structure(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """A function that takes the arguments, and returns the jitted function for them."""
    shelf = Shelf()
    static = options.get("static_argnames")

    def jitted(*arguments: PyTree, **named: PyTree) -> Any:
        structure = jax.tree.structure((arguments, named))
        make = functools.partial(jit_anew, function, **options)
        return shelf.get(structure, named.get(static) if static else None, make)

    return jitted


def jit(function: Callable[P, T], **options: Any) -> Callable[P, T]:
    """For a function or a method that takes a model. `static_argnames` can be one name."""
    jitted = jit_by_structure(function, **options)

    @functools.wraps(function)
    def call(*arguments: P.args, **named: P.kwargs) -> T:
        own = jitted(*arguments, **named)
        if _budget.is_limited():
            _budget.afford()
            if not is_traced((arguments, named)):
                _budget.afford_compiling(own.trace(*arguments, **named).jaxpr)
        return own(*arguments, **named)

    return call


def jit_with(**options: Any) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """`jit` as a decorator with options."""
    return lambda function: jit(function, **options)

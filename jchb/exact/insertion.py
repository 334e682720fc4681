"""Averages of a user's local observables: each is a sum of functions of one site or of two."""

import functools
import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jchb._arrays import as_complex, complex_dtype, in_batches
from jchb._functions.host import probed
from jchb.exact.rules import Factors, ahead
from jchb.exact.summing import marginals
from jchb.lattice import Offset
from jchb.models.base import Model
from jchb.models.places import behind
from jchb.models.reading import Own, places_of, points, typical
from jchb.models.stencil import wrapped


def _sites(model: Model, own: Own) -> list[Offset]:
    return sorted({wrapped(offset, model.shape) for offset in own.order})


def _value(model: Model, own: Any, couplings: Any, place: Any, values: Any) -> Array:
    """The term at `place`, with a value for each of its `_sites`."""
    sites = _sites(model, own)
    reads = [values[sites.index(wrapped(offset, model.shape))] for offset in own.order]
    return as_complex(own.term(reads, couplings, place))


def _pairs(model: Model, own: Any) -> list[tuple[int, int]] | None:
    """Which of its sites the observable joins; None if it joins three."""
    count, couplings = len(_sites(model, own)), typical(own.term, model.couplings)
    pairs = list(itertools.combinations(range(count), 2))
    moved = [(), *((site,) for site in range(count)), *pairs, range(count)]
    masks = np.array([np.isin(range(count), some) for some in moved])
    rest, other = points(np.random.default_rng(8), 2, count, *model.components)
    probes = np.where(masks.reshape(*masks.shape, *[1] * len(model.components)), other, rest)

    def at(place: Any) -> Array:
        return jax.vmap(lambda x: _value(model, own, couplings, place, x), out_axes=-1)(probes)

    found = np.moveaxis(probed(lambda: jax.vmap(at)(places_of(own.term))), -1, 0)
    (plain, *singles), noise = found[: 1 + count], 1e-10 * np.max(abs(found))
    mixed = [
        both - singles[a] - singles[b] + plain
        for (a, b), both in zip(pairs, found[1 + count :], strict=False)
    ]
    if np.max(abs(found[-1] - sum(mixed) - sum(singles) + (count - 1) * plain)) > noise:
        return None
    return [pair for pair, size in zip(pairs, mixed, strict=True) if np.max(abs(size)) > noise]


def own_expectations(model: Model, factors: Factors) -> dict[str, Array]:
    """Those that join three sites, or read the whole field, are left out."""
    single, pair = marginals(model, factors)
    pair, turn = functools.cache(pair), model.turned(jnp.ones(model.field_shape, complex_dtype()))
    turns = turn.reshape(model.volume, *model.components)

    def average(own: Any, pairs: list[tuple[int, int]]) -> Array:
        sites = _sites(model, own)
        rest = list(
            points(np.random.default_rng(9), len(sites), *model.components).astype(complex_dtype())
        )
        places = np.arange(max(own.term.places, len(single)), dtype=np.uint32)

        def summed(numbers: tuple[int, ...], weights: Array) -> Array:
            """The term's average over these sites, with their joint weights; the rest are fixed."""

            def at(place: Array) -> Array:
                def value(*nodes: Array) -> Array:
                    values = list(rest)
                    for number, node in zip(numbers, nodes, strict=True):
                        site = behind(place, tuple(-step for step in sites[number]), model.shape)
                        values[number] = node * turns[site]
                    return _value(model, own, model.couplings, place, values)

                for axis in reversed(range(len(numbers))):
                    value = jax.vmap(value, [0 if n == axis else None for n in range(len(numbers))])
                found = value(*[factors.nodes] * len(numbers))
                return jnp.tensordot(weights[place % len(weights)], found, len(numbers))

            return in_batches(at, places, weights[0].size).mean(axis=0)

        plain = summed((), jnp.ones(1))
        singles = [summed((n,), ahead(model, single, site)) - plain for n, site in enumerate(sites)]
        total = sum(singles, plain)
        for a, b in pairs:
            between = wrapped(np.subtract(sites[b], sites[a]).tolist(), model.shape)
            joint = ahead(model, pair(between), sites[a])
            total += summed((a, b), joint) - singles[a] - singles[b] - plain
        return total

    joins = ((own, _pairs(model, own)) for own in model.own_observables if own.term)
    return {own.name: average(own, pairs) for own, pairs in joins if pairs is not None}

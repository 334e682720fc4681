"""log Z, by integrating its derivative along a path in β."""

import dataclasses
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array

from jchb._inputs import as_complex_scalar, as_count
from jchb.analysis.estimates import from_history
from jchb.exact import log_z
from jchb.models.hopping import Hopping
from jchb.samplers.base import Sampler
from jchb.studies.derived import Derived, derived
from jchb.studies.scan import scan


def integrate_log_z(
    key: Array, make_sampler: Callable[[Any], Sampler], path: Any, *, nodes: int = 6, **options: Any
) -> Derived:
    """log Z(β) = log Z(0) − (V/2)·∫ ⟨O1⟩ dβ/β, for φ⁴ and the Gaussian model.

    `path` is β, or a list of corners that ends in it; straight legs run from 0 through them, with
    a Gauss rule of `nodes` points on each. The branch of the logarithm is the continuous one.
    `options`, such as `sweeps` and `checkpoint`, go to `scan`.
    """
    corners = [complex(as_complex_scalar(beta, "path")) for beta in np.atleast_1d(path).tolist()]
    legs = [(a, b) for a, b in itertools.pairwise([0j, *corners]) if a != b]
    t, weights = np.polynomial.legendre.leggauss(2 * -(-as_count(nodes, "nodes", 4) // 2))
    model = make_sampler(0j).model
    if not isinstance(model, Hopping) or not legs:
        raise ValueError(
            "integrate_log_z needs jchb.phi4 or jchb.gaussian, and a path that leaves 0"
        )
    betas = np.concatenate([(a + b) / 2 + (b - a) / 2 * t for a, b in legs])
    runs = scan(key, make_sampler, betas, **options)
    halves = np.repeat([(b - a) / 2 for a, b in legs], len(t))
    slopes = runs["O1"].history * (-model.volume / 2 * halves / betas)
    slopes = slopes.reshape(*slopes.shape[:2], len(legs), len(t))
    free = complex(log_z(dataclasses.replace(model, shape=(2,)))) * model.volume / 2
    history = free + (slopes @ weights).sum(axis=-1)
    # The rule is exact to twice the degree it can see, so its error is about the square of the
    # relative size of the highest Legendre coefficients.
    degrees = np.arange(len(t))
    basis = np.polynomial.legendre.legvander(t, len(t) - 1) * weights[:, None] * (degrees + 0.5)
    coefficients = from_history(slopes @ basis)
    sizes = np.maximum(abs(coefficients.mean) - 3 * abs(coefficients.error), 0)
    doubt = np.sum(sizes[:, -2:].max(axis=1) ** 2 / (sizes.max(axis=1) + 1e-300))
    coarse = doubt > abs(from_history(history).error)
    reason = (
        f"The rule may be off by {doubt:.1g}: use more nodes, or a path further from zeros of Z."
    )
    return derived(history, runs, [("suspect", reason)] * int(coarse))

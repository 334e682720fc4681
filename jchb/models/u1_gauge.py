"""Compact U(1) gauge theory at complex coupling."""

import functools
import itertools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jchb._inputs import as_scalars, as_shape
from jchb.models.base import Model
from jchb.models.bessel import LARGEST, bessel
from jchb.models.local_model import local_model
from jchb.models.stencil import Stencil


def _plaquette(phi: Stencil, _: Any) -> Array:
    planes = list(itertools.combinations(range(phi.ndim), 2))
    angles = (phi.here[m] + phi.along(m)[n] - phi.along(n)[m] - phi.here[n] for m, n in planes)
    return jnp.asarray(sum(map(jnp.cos, angles))) / len(planes)


def _term(phi: Stencil, c: Any) -> Array:
    return -c["beta"] * math.comb(phi.ndim, 2) * _plaquette(phi, c)


def _transform(links: Array, angles: Array) -> Array:
    return links + jnp.stack([angles - jnp.roll(angles, -1, n) for n in range(angles.ndim)], -1)


def _in_two_dimensions(volume: int, c: Any) -> dict[str, Array]:
    """Z = (2π)^(2V)·Σ_n I_n(β)^V."""
    values, scale = bessel(LARGEST + 42, c["beta"])
    largest, n = jax.lax.stop_gradient(abs(values).max()), np.arange(-LARGEST - 40, LARGEST + 41)
    own, below, above = (values[abs(n + step)] / largest for step in (0, -1, 1))
    total = jnp.sum(own**volume)
    return {
        "log_z": jnp.log(total) + volume * (scale + jnp.log(largest) + 2 * math.log(2 * math.pi)),
        "plaquette": jnp.sum(own ** (volume - 1) * (below + above)) / (2 * total),
    }


def u1_gauge(shape: Any, beta: Any) -> Model:
    """S = −β·Σ_{x, μ<ν} cos(θ_{x,μ} + θ_{x+μ,ν} − θ_{x+ν,μ} − θ_{x,ν}), in d ≥ 2 dimensions.

    A site has the angles of its d forward links. It measures `plaquette`, the mean cosine, and
    declares the gauge symmetry for `jchb.cooled`. In d = 2, `jchb.exact` has any volume.
    """
    shape = as_shape(shape, least=2)
    if len(shape) < 2:
        raise ValueError(f"a plaquette needs two dimensions or more, and the shape is {shape}")
    return local_model(
        _term,
        name="u1_gauge",
        shape=shape,
        couplings=as_scalars(beta=beta),
        domain="circle",
        components=len(shape),
        observables={"plaquette": _plaquette},
        symmetry=(_transform, shape),
        exact=functools.partial(_in_two_dimensions, math.prod(shape)) if len(shape) == 2 else None,
    )

"""QCD with static quarks at a chemical potential."""

import functools
from collections.abc import Iterator

import jax
import jax.numpy as jnp
from jax import Array

from jchb import gauge
from jchb._inputs import as_count, as_scalars
from jchb._types import NamedCouplings, Number, ShapeLike
from jchb.actions.local_model import local_model
from jchb.actions.model import Model
from jchb.actions.stencil import Stencil
from jchb.models.yang_mills import as_lattice, plaquette, wilson_term
from jchb.spaces.unitary import inverse

_MOST_FLAVOURS = 100


def _polyakov(phi: Stencil, _: NamedCouplings) -> Array:
    return gauge.polyakov_loop(phi)


def _polyakov_bar(phi: Stencil, _: NamedCouplings) -> Array:
    return gauge.polyakov_loop(phi, backward=True)


def _fillings(phi: Stencil, c: NamedCouplings) -> Iterator[tuple[list[Array], Array]]:
    """The weights of 0 to 3 quarks of one spin at a site, and then those of antiquarks.

    They add up to det(1 + h·P). So that no h overflows they are divided by s³, and s comes too.
    """
    line = gauge.transporter(phi, [(0, phi.shape[0])])
    traces = jnp.trace(line), jnp.trace(inverse(line))
    for sign in (1, -1):
        own, other = traces[::sign]
        h = (2 * c["kappa"] * jnp.exp(sign * c["mu"])) ** phi.shape[0]
        scale = jax.lax.stop_gradient(jnp.maximum(abs(h), 1))
        empty = 1 / scale
        filled = h / scale
        yield [empty**3, empty**2 * filled * own, empty * filled**2 * other, filled**3], scale


def _term(flavours: int, phi: Stencil, c: NamedCouplings) -> Array:
    """The T sites of a line have one determinant, and share it. So the weight has no cut."""
    logs = sum(jnp.log(sum(weights)) + 3 * jnp.log(scale) for weights, scale in _fillings(phi, c))
    return wilson_term(phi, c) - 2 * flavours / phi.shape[0] * logs


def _density(flavours: int, phi: Stencil, c: NamedCouplings) -> Array:
    quarks, antiquarks = (
        (weights[1] + 2 * weights[2] + 3 * weights[3]) / sum(weights)
        for weights, _ in _fillings(phi, c)
    )
    return 2 * flavours * (quarks - antiquarks)


def heavy_dense(
    shape: ShapeLike, beta: Number, kappa: Number, mu: Number, *, flavours: int = 1
) -> Model:
    """SU(3) Yang-Mills times Π_x [det(1 + h·P_x)·det(1 + h̄·P_x⁻¹)]^(2·flavours).

    The product is over the spatial sites. P_x is the Polyakov loop along axis 0, which has T sites;
    h = (2κe^μ)^T and h̄ = (2κe^−μ)^T. It measures `plaquette`, `polyakov` = tr P/3, `polyakov_bar` =
    tr P⁻¹/3 and `density` = (∂log Z/∂μ)/V, which saturates at 6·flavours.

    Args:
        shape: the extents of the periodic lattice, with T first: two or more, each at least 2.
        beta: the inverse gauge coupling.
        kappa: the hopping parameter.
        mu: the chemical potential, in lattice units.
        flavours: their number.

    Returns:
        A `Model`. Any coupling may be complex or traced.

    Raises:
        ValueError: if the shape is none of those, or a coupling is not one finite number.
    """
    shape = as_lattice(shape)
    flavours = as_count(flavours, "flavours", most=_MOST_FLAVOURS)
    return local_model(
        functools.partial(_term, flavours),
        name="heavy_dense",
        shape=shape,
        couplings=as_scalars(beta=beta, kappa=kappa, mu=mu),
        domain="SU(3)",
        components=len(shape),
        reach=max(shape[0] // 2, 1),
        observables={
            "plaquette": plaquette,
            "polyakov": _polyakov,
            "polyakov_bar": _polyakov_bar,
            "density": functools.partial(_density, flavours),
        },
    )

"""SU(N) gauge theory with Wilson's action, at any complex coupling."""

import functools
import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jchb import gauge
from jchb._arrays import poison, real_dtype
from jchb._inputs import as_scalars, as_shape
from jchb._types import NamedCouplings, Number, Shape, ShapeLike
from jchb.actions.local_model import local_model
from jchb.actions.model import Model
from jchb.actions.stencil import Stencil
from jchb.spaces.unitary import special_unitary

# For the character expansion, by N: the points for each free angle of a plaquette's eigenvalues.
_ANGLES = {2: 512, 3: 128, 4: 48}
_NEGLIGIBLE = 1e-6  # of Z: what the outermost representations may give


def plaquette(phi: Stencil, _: NamedCouplings) -> Array:
    return gauge.plaquette(phi)


def wilson_term(phi: Stencil, c: NamedCouplings) -> Array:
    return -c["beta"] * math.comb(phi.ndim, 2) * gauge.plaquette(phi)


def as_lattice(shape: ShapeLike) -> Shape:
    shape = as_shape(shape, least=2)
    if len(shape) < 2:
        raise ValueError(f"a plaquette needs two dimensions or more, and the shape is {shape}")
    return shape


def _weyl(colours: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """On a grid of eigenvalues: the plaquette, and Weyl's denominator; and the representations.

    A representation has the numbers l_1 > … > l_(N−1) > 0, and its character is det(z_j^l_i) over
    that denominator. These come as an index into the grid's Fourier modes, with their dimensions.
    """
    count = _ANGLES[colours]
    free = 2 * np.pi * np.indices((count,) * (colours - 1)) / count
    z = np.exp(1j * np.concatenate([free, -free.sum(axis=0, keepdims=True)]))
    pairs = list(itertools.combinations(range(colours), 2))
    denominator = math.prod(z[i] - z[j] for i, j in pairs)
    labels = np.array(list(itertools.combinations(range(count // 2 - 1, 0, -1), colours - 1))).T
    rows = [*labels, 0]
    dimensions = math.prod((rows[i] - rows[j]) / (j - i) for i, j in pairs)
    return z.real.mean(axis=0), np.asarray(denominator), labels, np.asarray(dimensions)


def _in_two_dimensions(colours: int, volume: int, c: NamedCouplings) -> dict[str, Array]:
    """Z = Σ_r (c_r/d_r)^V, with the character coefficients c_r of one plaquette's weight."""
    fraction, denominator, labels, dimensions = _weyl(colours)
    fraction = fraction.astype(real_dtype())
    scale = jax.lax.stop_gradient(jnp.max(c["beta"].real * fraction))
    weight = jnp.exp((c["beta"] + 0j) * fraction - scale) * denominator
    own, slopes = (
        jnp.fft.fftn(one)[*labels] / (one.size * dimensions) for one in (weight, weight * fraction)
    )
    largest = jax.lax.stop_gradient(own[jnp.argmax(abs(own))])
    others = (own / largest) ** (volume - 1)
    terms = others * own / largest
    total = terms.sum()
    outermost = abs(terms[labels[0] >= labels.max() - 1]).sum()
    found = {
        "log_z": jnp.log(total) + volume * (scale + jnp.log(largest)),
        "plaquette": jnp.sum(others * slopes / largest) / total,
    }
    return poison(found, outermost < _NEGLIGIBLE * abs(total))


def yang_mills(shape: ShapeLike, beta: Number, *, colours: int = 3) -> Model:
    """S = −β·Σ_p (tr U_p + tr U_p⁻¹)/2N, for SU(N) links in d ≥ 2 dimensions.

    A site has its d forward links, so a field has the shape (*shape, d, N, N). It measures
    `plaquette`, the mean of that fraction. In d = 2, `jchb.exact` has any volume for N up to 4.

    Args:
        shape: the extents of the periodic lattice: two or more, each at least 2.
        beta: the inverse coupling.
        colours: N.

    Returns:
        A `Model`. β may be complex or traced.

    Raises:
        ValueError: if the shape is none of those, or β is not one finite number.
    """
    shape = as_lattice(shape)
    group = special_unitary(colours)
    exact = None
    if len(shape) == 2 and group.group_size in _ANGLES:
        exact = functools.partial(_in_two_dimensions, group.group_size, math.prod(shape))
    return local_model(
        wilson_term,
        name="yang_mills",
        shape=shape,
        couplings=as_scalars(beta=beta),
        domain=group,
        components=len(shape),
        observables={"plaquette": plaquette},
        exact=exact,
    )

"""Which root H of a kernel K = H·Hᵀ carries the noise.

With H, so is H·O a root, for any complex O with O·Oᵀ = 1. Holomorphic averages evolve by K alone.
But the noise is real, so the root decides where in the complex plane the fields lie: about the flat
contour of the points m + H·ξ. The more the drift points out of that contour, the more often a chain
is thrown far from it, and those excursions are what makes complex Langevin wrong.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array

from jchb._arrays import real_dtype, standard
from jchb._compiled import jit
from jchb._types import AnyArray
from jchb.actions.sites import SiteModel
from jchb.samplers.kernels.gaussian import symmetrised, unit_noise
from jchb.samplers.kernels.operators import Cells, Operator, operator

_STEPS = 300
_LEARNING_RATE = 0.18  # over the root of a block's size, by which Adam's steps add up
_SMALL_BLOCK = 32  # smaller ones take the rate of this size
_DRAWS = 128  # in each step
_MOST_WORK = 2**22  # a fit is made if the cubes of the blocks' sizes add up to no more
_MOST_VARIABLES = 2048  # and if the field has no more; for an action that is not local, a 32nd
_LEAST_GAIN = 0.05  # of the squared drift out of the contour, for which a fitted root is taken


def _polar(blocks: Array) -> tuple[Array, Array]:
    """The root of P, and W, in M = P·W with P positive and W unitary."""
    left, sizes, right = jnp.linalg.svd(blocks)
    return (left * jnp.sqrt(sizes)[..., None, :]) @ left.conj().mT, left @ right


def nearest_root(kernel: Operator) -> Operator:
    """The root whose noise has the smallest imaginary part: √P·√W, if K = P·W.

    This is Takagi's factorisation. For a Gaussian of covariance K its contour is the thimble.
    """
    size, phase = _polar(kernel.blocks)
    half_phase = _polar(kernel.cells.identity() + phase)[1]
    return operator(kernel.cells, size @ half_phase)


def is_worth_fitting(model: SiteModel, cells: Cells) -> bool:
    """Whether a fit takes seconds."""
    most = _MOST_VARIABLES if model.local else _MOST_VARIABLES // 32
    work = math.prod(cells.modes) * cells.size**3
    return 1 < math.prod(cells.shape) <= most and work <= _MOST_WORK


def _turned(root: Operator, average: AnyArray | None, angles: Array) -> Operator:
    """H·O, where O is Cayley's transform of i times a real antisymmetric matrix."""
    cells = root.cells
    blocks = symmetrised(angles[0] + 1j * angles[1], average)
    blocks += cells.reflected(blocks).conj()
    generator = 0.125j * (blocks - cells.transposed(blocks))
    one = cells.identity()
    return operator(cells, root.blocks @ jnp.linalg.solve(one - generator, one + generator))


@jit
@standard()
def fitted_root(
    model: SiteModel,
    table: Array,
    mean: Array,
    root: Operator,
    width: Array,
    average: AnyArray | None,
) -> Operator:
    """Another root of the same kernel, on whose contour the drift is as nearly real as can be.

    No chain is run. Adam lowers the imaginary part of Hᵀ·∂S at points m + H·ξ, with ξ of that
    `width`. The kernel stays, so the fit cannot gain by bringing a mode to a halt.
    """
    import optax  # slow to import, and only fits need it

    model, mean, root, width = jax.lax.stop_gradient((model, mean, root, width))
    rate = _LEARNING_RATE / math.sqrt(max(root.cells.size, _SMALL_BLOCK))
    optimizer = optax.adam(optax.cosine_decay_schedule(rate, _STEPS))

    def outward(angles: Array, draw: Array) -> Array:
        """For each point of a draw, the square of the drift out of the contour."""
        turned = _turned(root, average, angles)
        back = turned.transposed()

        def at(noise: Array) -> Array:
            drift = width * back(model.packed_force(mean + turned(width * noise), table))
            return jnp.sum(drift.imag**2)

        return jax.vmap(at)(unit_noise(draw, _DRAWS, root.cells.shape))

    def loss(angles: Array, draw: Array) -> Array:
        return jnp.mean(jnp.sqrt(1 + outward(angles, draw)))  # so that no one point decides

    def step(draw: Array, carry: tuple[Array, optax.OptState]) -> tuple[Array, optax.OptState]:
        angles, state = carry
        update, state = optimizer.update(jax.grad(loss)(angles, draw), state)
        return angles + update, state

    def judged(angles: Array) -> Array:
        return jnp.mean(jnp.sqrt(outward(angles, jnp.asarray(_STEPS)))) ** 2

    none = jnp.zeros((2, *root.blocks.shape), real_dtype())
    steps = jnp.where(root.is_real, 0, _STEPS)
    angles = jax.lax.fori_loop(0, steps, step, (none, optimizer.init(none)))[0]
    before, after = jax.lax.map(judged, jnp.stack([none, angles]))
    return _turned(root, average, jnp.where(after < (1 - _LEAST_GAIN) * before, angles, 0))

"""From an action, and perhaps a user's array, to a `Kernel`.

The default step follows from the kernel, and the implicit part of the kernel from the step. So a
kernel is `drafted`, looked at as it is when `explicit`, and then `finished`.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jchb._arrays import known, poison, real_dtype, refuted, standard
from jchb._compiled import jit
from jchb._limits import require_memory
from jchb._text import brief
from jchb._types import Number
from jchb.actions.model import straightened
from jchb.actions.profile import Profile
from jchb.actions.sites import SiteModel
from jchb.samplers.kernels.gaussian import Gaussian, self_consistent, unit_noise
from jchb.samplers.kernels.given import MOST_IN_A_CELL, read_kernel, require_small_cells
from jchb.samplers.kernels.invariances import rotation_average, translation_axes
from jchb.samplers.kernels.kernel import Kernel
from jchb.samplers.kernels.operators import Cells, Operator, operator
from jchb.samplers.kernels.roots import fitted_root, is_worth_fitting, nearest_root
from jchb.samplers.starting import initial_field

AUTO = "auto"
_BLOCK_BYTES = 400  # that the search takes, for each entry of the blocks
_MARGINAL = 1e-6  # of a rate: with a smaller real part, a mode only turns
_ALIKE = 3.0  # a root is fitted if the fastest mode is at most so many times the slowest
_PROBES = 2**12  # variables in all the fields at which the anharmonicity is taken, before a run
_FEWEST_PROBES = 4
_MOST_PROBES = 128


class Rates(NamedTuple):
    """Of the eigenvalues of K·⟨∂²S⟩, at which the Gaussian's modes relax."""

    slowest: float = math.inf  # the smallest real part; infinite if it is traced
    fastest: float = math.inf  # the largest modulus
    turn: float = 0.0  # the largest phase


class Draft(NamedTuple):
    """A kernel before the step is known."""

    kernel: Operator
    gaussian: Gaussian
    average: np.ndarray | None  # from `rotation_average`
    rates: Rates


def _rates(kernel: Operator, gaussian: Gaussian) -> Rates:
    """Refuses a kernel with which a mode does not relax."""
    blocks = known(kernel.blocks)
    covariance = known(gaussian.root.square().blocks)
    if blocks is None or covariance is None:
        return Rates()
    rates = np.linalg.eigvals(np.linalg.solve(covariance.astype(complex), blocks)).ravel()
    worst = rates[np.argmax(abs(np.angle(rates)))]
    if worst.real <= _MARGINAL * abs(worst):
        raise ValueError(
            f"the kernel makes the process unstable: a mode would relax at the rate {worst:.2g}. "
            "Every eigenvalue of K·⟨∂²S⟩ needs a positive real part; with kernel='auto' all are 1"
        )
    return Rates(*map(float, (rates.real.min(), abs(rates).max(), abs(np.angle(worst)))))


def _cells(model: SiteModel, given: Operator | None) -> Cells:
    """For the Gaussian. A user's kernel in Fourier space can do with its average over the sites."""
    cells = Cells(model.packed_shape, translation_axes(model))
    if given is not None and cells.size > MOST_IN_A_CELL:
        cells = given.cells
    require_small_cells(
        cells,
        "It is diagonal in Fourier space only along axes on which the action is the same at every "
        "site. Give a kernel of your own in Fourier space, or none",
    )
    needed = _BLOCK_BYTES * math.prod(cells.shape) * cells.size
    require_memory(needed, "the kernel", "Use a smaller lattice, or no kernel.")
    return cells


def read_choice(model: SiteModel, choice: str | Number) -> Operator | None:
    """`langevin`'s argument: the user's kernel, or None for "auto"."""
    no_array = isinstance(choice, bool | Mapping) or callable(choice)
    if no_array or (isinstance(choice, str) and choice != AUTO):
        raise ValueError(f"kernel must be 'auto', an array or None, not {brief(repr(choice))}")
    if not model.space.unbounded.all():
        raise ValueError(
            "a kernel needs variables on the line, such as real or complex fields, and the domain "
            f"is {brief(model.domain)}: no Gaussian describes an angle"
        )
    return None if isinstance(choice, str) else read_kernel(model, choice)


def drafted(model: SiteModel, table: Array, profile: Profile, given: Operator | None) -> Draft:
    """From a user's kernel, or else from the action alone."""
    cells = _cells(model.straight, given)
    average = rotation_average(model.straight)
    start = straightened(model, _cold_field(model, profile))
    gaussian = self_consistent(
        model.straight, table, start, profile.deviation, average, cells=cells
    )
    if refuted(gaussian.found):
        raise ValueError(
            "no self-consistent Gaussian was found for this action, and a kernel needs one. "
            "Several complex saddles may share the weight, or the force have poles near the real "
            "axis. Complex Langevin is then in doubt with any kernel: try jchb.solve"
        )
    if given is None:
        return Draft(gaussian.narrowed.square(), gaussian, average, Rates(1, 1, 0))
    both = min(cells, given.cells, key=lambda one: len(one.axes))
    gaussian = gaussian._replace(root=gaussian.root.on(both), narrowed=gaussian.narrowed.on(both))
    given = given.on(both)
    return Draft(given, gaussian, average, _rates(given, gaussian))


@jit
def _cold_field(model: SiteModel, profile: Profile) -> Array:
    return initial_field(jax.random.key(0), model, profile, "cold")


@jit
@standard()
def _implicit_root(kernel: Operator, gaussian: Gaussian, step: Array) -> Operator:
    """A root of (K⁻¹ + 2·step·⟨∂²S⟩)⁻¹.

    An explicit step with that kernel is one with K in which the quadratic part is implicit. No mode
    of the Gaussian then moves more than half way to its minimum, however stiff it is.
    """
    cells = kernel.cells
    rates = kernel.blocks @ gaussian.narrowed.square().inverse().blocks
    damped = jnp.linalg.solve(cells.identity() + 2 * step * rates, kernel.blocks)
    return nearest_root(operator(cells, damped))


def _correlated_sites(root: Operator) -> Array:
    """How many sites fluctuate together: the variables, over the modes that share the variance."""
    variances = root.blocks @ root.blocks.conj().mT
    total = jnp.sum(abs(root.blocks) ** 2)
    return math.prod(root.cells.shape) * jnp.sum(abs(variances / total) ** 2)


def _noise_turn(kernel: Operator) -> Array:
    """The least eigenvalue of the real part of K's phase. It is 1 for real noise."""
    left, _, right = jnp.linalg.svd(kernel.blocks)
    phase = left @ right
    return jnp.linalg.eigvalsh((phase + phase.conj().mT) / 2).min()


@jit
@standard()
def _assembled(given: Operator, gaussian: Gaussian, root: Operator, rates: Array) -> Kernel:
    kernel = root.square()
    covariance = gaussian.narrowed.square()
    own = nearest_root(covariance)
    rate = jnp.sum(nearest_root(kernel).spread() ** 2) / jnp.sum(own.spread() ** 2)
    return Kernel(
        mean=poison(gaussian.mean, gaussian.found),
        whole=kernel,
        root=root,
        back=root.transposed(),
        inverse=root.inverse(),
        rate=rate,
        diagonal=kernel.diagonal(),
        spread=gaussian.root.spread(),
        typical_drift=(kernel @ covariance.inverse() @ own).spread(),
        correlated_sites=_correlated_sites(gaussian.root),
        slowest=rates[0],
        turn=rates[2],
        noise_turn=jnp.arccos(jnp.clip(_noise_turn(given), -1, 1)),
    )


def explicit(draft: Draft) -> Kernel:
    """As it is for a very short step, and with the plainest root."""
    root = _implicit_root(draft.kernel, draft.gaussian, jnp.zeros(()))
    return _assembled(draft.kernel, draft.gaussian, root, jnp.array(draft.rates, real_dtype()))


def finished(model: SiteModel, table: Array, draft: Draft, step: Array, rate: Array) -> Kernel:
    """For steps of that length. `rate` is that of the `explicit` kernel."""
    gaussian = draft.gaussian
    root = _implicit_root(draft.kernel, gaussian, jax.lax.stop_gradient(step))
    alike = draft.rates.fastest < _ALIKE * draft.rates.slowest
    if alike and is_worth_fitting(model, root.cells) and not refuted(~root.is_real):
        width = jnp.sqrt(1 / rate + 2 * step)
        root = fitted_root(model.straight, table, gaussian.mean, root, width, draft.average)
    return _assembled(draft.kernel, gaussian, root, jnp.array(draft.rates, real_dtype()))


@jit
@standard()
def typical_anharmonicity(
    model: SiteModel, table: Array, kernel: Kernel, gaussian: Gaussian
) -> Array:
    """`Kernel.anharmonicity`, averaged over the Gaussian's fields."""
    model = jax.lax.stop_gradient(model)
    shape = model.packed_shape
    count = min(max(_PROBES // math.prod(shape), _FEWEST_PROBES), _MOST_PROBES)

    def at_draw(number: Array) -> Array:
        noise = unit_noise(number, 3, shape)
        field = gaussian.mean + gaussian.root(noise[0])
        return kernel.anharmonicity(model, table, field, noise[1:])

    return jax.lax.map(at_draw, jnp.arange(count)).mean()

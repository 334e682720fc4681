"""`jchb.langevin`: its arguments, and its defaults."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jchb._arrays import is_traced, known, real_dtype, standard
from jchb._inputs import as_choice, as_positive
from jchb._limits import MOST_STEPS
from jchb._types import Number, Real
from jchb.actions.groups.model import GroupModel, off_groups
from jchb.actions.model import Model
from jchb.actions.places import is_costly
from jchb.actions.profile import sparing_profile
from jchb.actions.sites import SiteModel, checked_model
from jchb.samplers.base import require_continuous
from jchb.samplers.groups import making as on_group
from jchb.samplers.groups.langevin import GroupLangevin
from jchb.samplers.kernels import making
from jchb.samplers.langevin import with_kernel
from jchb.samplers.langevin.process import ORDER, Langevin
from jchb.samplers.langevin.scales import site_scales
from jchb.samplers.schedules import neighbour_table
from jchb.spaces.continuous import continuous_variables

_SPAN = 0.2
_EULER_STEP = 0.001  # the paper's
# The second-order step, times the stiffness; and its bias, in step²·∂⁴S. Both were measured on φ⁴.
_STEP = 0.025
_BIAS = 0.06


def _require_short_sweeps(step: Array, span: Array, stiffness: Array | None) -> None:
    """`stiffness` is given if the step follows from it. Under `jit`, such a sweep gives NaN."""
    step_size = known(step)
    length = known(span)
    if step_size is None or length is None or length < MOST_STEPS * step_size:
        return
    cause = "Use a larger step or a shorter span"
    if stiffness is not None:
        cause = (
            f"The action is stiff: ∂²S/∂φ² is {known(stiffness):.1e}. Use another method, "
            "rescale the field, or pass a shorter span"
        )
    with np.errstate(all="ignore"):
        raise ValueError(
            f"a Langevin sweep would take {length / step_size:.1e} steps of {step_size:.1e}, and "
            f"the limit is a million. {cause}"
        )


def _time(value: Real | None, name: str) -> Array | None:
    if value is None:
        return None
    return jnp.asarray(value if is_traced(value) else as_positive(value, name), real_dtype())


def _plain(model: SiteModel, scheme: str, step: Array | None, span: Array | None) -> Langevin:
    table = neighbour_table(model)
    shape = sparing_profile(model)
    stiffness, fourth = site_scales(model, shape)
    euler = scheme == "euler"
    if euler:
        default = jnp.asarray(_EULER_STEP)
        gentle = jnp.ones(())
        roughness = stiffness / 2
    else:
        default = _STEP / jnp.maximum(1, stiffness)
        gentlest = min(variable.gentle_drift for variable in continuous_variables(model.space))
        gentle = gentlest * jnp.sqrt(stiffness)
        # The scheme is exact for a Gaussian, so its bias comes with the fourth derivative. It also
        # keeps I1 = 0 at any step, and the verdict needs this estimate to see the bias at all.
        roughness = _BIAS * fourth
    step_size = default.astype(real_dtype()) if step is None else step
    length = jnp.asarray(_SPAN, real_dtype()) if span is None else span
    _require_short_sweeps(step_size, length, None if euler or step is not None else stiffness)
    return Langevin(
        model=model,
        table=table,
        profile=shape,
        step_size=step_size,
        span=length,
        gentle=gentle,
        roughness=roughness,
        typical_drift=jnp.sqrt(stiffness),
        scheme=scheme,
        estimated=("step",) if step is None and is_costly(model) else (),
    )


def _with_kernel(
    model: SiteModel, choice: str | Number, step: Array | None, span: Array | None
) -> Langevin:
    given = making.read_choice(model, choice)
    if step is not None and span is not None:
        _require_short_sweeps(step, span, None)
    sampler = with_kernel.made(model, given, step, span)
    _require_short_sweeps(sampler.step_size, sampler.span, None)
    return sampler


@standard()
def langevin(
    model: Model,
    *,
    scheme: str = "second-order",
    step: Real | None = None,
    span: Real | None = None,
    kernel: str | Number | None = None,
    cooling: int | None = None,
    restart: int | None = None,
) -> Langevin | GroupLangevin:
    """Complex Langevin, dz = −K·∂S·dt + √2·H·dW with K = H·Hᵀ, and the drift from autodiff.

    A chain that stops being finite, or needs a thousand times its nominal number of steps or two
    million, has run away: its field is NaN from then on, and the other chains go on.

    Args:
        model: with continuous variables, or on a group.
        scheme: "second-order" is that of Leimkuhler and Matthews: one drift a step, and a bias of
            order step². "euler" is the paper's: Δt and the drift's move |Δφ| both stay below
            `step`.
        step: by default it follows the action's stiffness, and for "euler" it is 0.001. With a
            kernel it follows the part of the action that is not Gaussian. It shrinks while the
            drift is unusually large.
        span: the Langevin time of one sweep. Measuring at equal spans weights each step by its
            length. By default it is 0.2, and with a kernel the time in which the field relaxes.
        kernel: the constant K, for variables on the line; None stands for 1. "auto" is the
            covariance of the action's self-consistent Gaussian. Your own is a symmetric matrix on
            the flattened real variables, or is given in Fourier space, in the order of
            `numpy.fft.fftn`: with the lattice's shape, or with two more axes for a site's
            variables.
        cooling: on a group, the passes of cooling after each step; 0 for none. By default 1, if the
            action has a symmetry.
        restart: on a group, a chain whose unitarity norm has grown is put back on the real group,
            and then makes so many sweeps that are not measured; by default 6/span. With 0 none is.

    Returns:
        A sampler. Its `step` also takes a state that holds only a field.

    Raises:
        ValueError: for discrete variables, or if a sweep would take a million steps; for a kernel
            that is singular, not symmetric or too large, or makes the process unstable.
    """
    scheme = as_choice("scheme", scheme, ORDER)
    model = checked_model(model)
    require_continuous(model, "complex Langevin")
    times = _time(step, "step"), _time(span, "span")
    if isinstance(model, GroupModel) and kernel is None and scheme != "euler":
        sampler = on_group.langevin(model, *times, cooling, restart)
        _require_short_sweeps(sampler.step_size, sampler.span, None)
        return sampler
    model = off_groups(model, "Langevin with a kernel or with Euler's scheme")
    if cooling is not None or restart is not None:
        raise ValueError("cooling= and restart= are for a model on a group. Here, use jchb.cooled")
    if kernel is None:
        return _plain(model, scheme, *times)
    if scheme == "euler":
        raise ValueError("a kernel needs the default scheme, which is exact for a Gaussian")
    return _with_kernel(model, kernel, *times)

"""`jchb.local_model`: a model made from a user's local action."""

from collections.abc import Callable, Mapping
from typing import Any

from jax import Array

from jchb._arrays import standard
from jchb.models.defining import define
from jchb.models.singular import SingularModel
from jchb.models.stencil import Stencil
from jchb.models.terms import LocalModel

Term = Callable[[Stencil, Any], Array]


@standard()
def local_model(
    action: Term,
    *,
    shape: Any = (),
    couplings: Any = None,
    domain: str = "line",
    components: int | None = None,
    reach: int = 1,
    weight: Term | None = None,
    observables: Mapping[str, Term] | None = None,
    symmetry: Any = None,
    turn: Any = 0.0,
    field_observables: Mapping[str, Callable[[Array, Any], Array]] | None = None,
    identities: Mapping[str, Callable[[Array, Any], Array]] | None = None,
    exact: Callable[[Any], Mapping[str, Any]] | None = None,
    name: str | None = None,
) -> LocalModel:
    """The model S = Σ_x action(phi, couplings), where `phi` reads the field around x.

    `action` must be holomorphic, and couple no sites more than `reach` apart along any axis. With
    `components=n` each value of `phi` is a vector. `shape=()` is a single site. Whatever is to be
    traced or differentiated belongs in `couplings`, any pytree of numbers. Other variables that
    `action` reads keep the values that they have now. `phi.at(array)` is an array's entry at x.

    Args:
        weight: a holomorphic factor beside each exp(−action), which may have zeros.
        observables: functions like `action`, each a number or an array. Their averages over the
            sites replace the default observables; the residuals stay.
        symmetry: `transform(field, angle)`, which leaves the action as it is, for `jchb.cooled`.
            For an array of angles, give the pair of the function and their shape.
        turn: integrate along φ = exp(i·turn)·x, for a weight that only oscillates on the real
            axis. It is one angle, or one for each component, site or variable.
        field_observables: like `observables`, but functions of the whole field and the couplings.
        identities: such functions whose averages are exactly 0, each one number. They join the
            residuals: the verdict checks them, and they serve as control variates.
        exact: a function of the couplings that returns a dict of known values for `jchb.exact`:
            "log_z", and observables by name.
        name: for printed results and checkpoints; by default that of `action`.

    >>> def sextic(phi, c):
    ...     return phi.here**6 + c["beta"] * phi.here * (phi(1, 0) + phi(0, 1))
    >>> local_model(sextic, shape=(4, 4), couplings={"beta": 0.5j}).conditional
    'linear'
    """
    return define((LocalModel, SingularModel), **locals())

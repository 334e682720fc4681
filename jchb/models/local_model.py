"""`jchb.local_model`: a model made from a user's local action."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from jchb._arrays import standard
from jchb._functions.singular import SINGULAR
from jchb._inputs import as_count, as_coupling, as_shape
from jchb.domains import as_domain
from jchb.models import probing
from jchb.models.singular import SingularModel
from jchb.models.stencil import Stencil
from jchb.models.terms import LocalModel


@standard()
def local_model(
    action: Callable[[Stencil, Any], Array],
    *,
    shape: Any = (),
    couplings: Any = None,
    domain: str = "line",
    components: int | None = None,
    reach: int = 1,
) -> LocalModel:
    """The model S = Σ_x action(phi, couplings), where `phi` reads the field around x.

    `action` must be holomorphic, and couple no sites more than `reach` apart along any axis. With
    `components=n` each value of `phi` is a vector. `shape=()` is a single site. Whatever is to be
    traced or differentiated belongs in `couplings`, any pytree of numbers. Other variables that
    `action` reads keep the values that they have now.

    >>> def sextic(phi, c):
    ...     return phi.here**6 + c["beta"] * phi.here * (phi(1, 0) + phi(0, 1))
    >>> local_model(sextic, shape=(4, 4), couplings={"beta": 0.5j}).conditional
    'linear'
    """
    if not callable(action):
        raise TypeError(f"action must be a function of (phi, couplings), not {action!r}")

    def checked(path: Any, leaf: Any) -> Any:
        return as_coupling(leaf, "couplings" + jax.tree_util.keystr(path))

    couplings = jax.tree.map_with_path(checked, {} if couplings is None else couplings)
    shape = as_shape(shape, least=1)
    function, form = probing.read_action(
        action,
        couplings,
        shape,
        as_domain(domain),
        () if components is None else (as_count(components, "components"),),
        as_count(reach, "reach", least=0),
    )
    smooth = not function.program(couplings).of_kind(*SINGULAR, "step")
    model = (LocalModel if smooth else SingularModel)(couplings, shape, function, form)
    model = dataclasses.replace(model, form=probing.classify(model, form))
    probing.require_integrable(model)
    return model

"""A model made from a user's local action."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jchb._arrays import complex_dtype, pytree, static
from jchb._inputs import as_choice, as_count, as_coupling, as_shape
from jchb.lattice import Offset
from jchb.models import probing
from jchb.models.base import Model, Neighbours, total
from jchb.models.stencil import Stencil, wrapped


@pytree
class LocalModel(Model):
    function: Callable[[Stencil, Any], Array] = static()
    form: probing.Form = static()

    @property
    def name(self) -> str:
        return getattr(self.function, "__name__", "local action")

    @property
    def offsets(self) -> tuple[Offset, ...]:
        return self.form.offsets

    @property
    def domain(self) -> str:
        return self.form.domain

    @property
    def components(self) -> tuple[int, ...]:
        return self.form.components

    @property
    def conditional(self) -> str:
        return self.form.conditional

    @property
    def pairwise(self) -> bool:
        return self.form.pairwise

    @property
    def fingerprint(self) -> complex:
        return self.form.fingerprint

    @property
    def residuals(self) -> tuple[str, ...]:
        return ("I0", "I1", "I2") if self.offsets else ("I0", "I1")

    def _term(self, role: Offset, site: Array, neighbours: Neighbours) -> Array:
        """The user's term in which `site` is the one read at offset `role`."""
        site = jnp.asarray(site, complex_dtype())
        values = dict(zip(self.offsets, neighbours, strict=True)) | {(0,) * len(self.shape): site}

        def read(offset: Offset) -> Array:
            # A site that does not interact with this one only adds a constant: any value will do.
            relative = wrapped([a - b for a, b in zip(offset, role, strict=True)], self.shape)
            return jnp.asarray(values.get(relative, jnp.full_like(site, 0.5)), site.dtype)

        return jnp.asarray(
            self.function(Stencil(len(self.shape), read), self.couplings), site.dtype
        )

    def density(self, site: Array, neighbours: Neighbours) -> Array:
        return self._term((0,) * len(self.shape), site, neighbours)

    def site_action(self, site: Array, neighbours: Neighbours) -> Array:
        return total([self._term(role, site, neighbours) for role in self.form.reads])

    def site_observables(self, site: Array, neighbours: Neighbours) -> dict[str, Array]:
        force = self.site_force(site, neighbours)
        if self.domain == "line":
            named = {"phi": jnp.mean(site), "phi2": jnp.sum(site * site)}
            residuals = [force, site * force - 1]
            paired = [other * force for other in neighbours]
        else:
            named = {"cos": jnp.mean(jnp.cos(site)), "sin": jnp.mean(jnp.sin(site))}
            residuals = [
                jnp.cos(site) * force + jnp.sin(site),
                jnp.sin(site) * force - jnp.cos(site),
            ]
            paired = [jnp.sin(site - other) * force - jnp.cos(site - other) for other in neighbours]
        if paired:
            residuals.append(total(paired) / len(paired))
        means = dict(zip(self.residuals, map(jnp.mean, residuals), strict=True))
        return {"action": self.density(site, neighbours), **named, **means}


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
    traced or differentiated belongs in `couplings`, any pytree of numbers.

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
    form = probing.read_action(
        action,
        couplings,
        shape,
        as_choice("domain", domain, ("line", "circle")),
        () if components is None else (as_count(components, "components"),),
        as_count(reach, "reach", least=0),
    )
    model = LocalModel(couplings, shape, action, form)
    model = dataclasses.replace(model, form=probing.classify(model, form))
    probing.require_integrable(model)
    return model

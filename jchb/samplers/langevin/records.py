"""What must be recorded to tell whether complex Langevin converged to the right answer."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jchb._arrays import as_complex, materialised, real_dtype, sums
from jchb._random import threefry, uniform
from jchb.actions.places import is_costly
from jchb.actions.profile import Profile
from jchb.actions.sites import Neighbours, SiteModel, for_sites, patterned
from jchb.samplers.conditional import Conditional
from jchb.spaces.continuous import Continuous, as_continuous, for_continuous

DRIFT_EDGES = 2.0 ** (np.arange(-16, 80) / 4)  # the histogram has a bin below and one above these
EXCURSIONS = "excursions"
CORRELATED = "correlated sites"  # with a kernel: so many take part in an excursion
PEAKS = 1.5 * 2.0 ** np.arange(8)  # in units of a typical drift
CUTOFFS = np.array([1.0, 1.5, 2.0, 3.0, 4.0, 5.0, 6.5, 8.0])
_CYCLE_SITES = 2  # whose integrals over the real axis are taken in a sweep, if all are alike
_GROUPS = 16  # and if they differ
_CYCLE_POINTS = 96


def largest(force: Array) -> Array:
    return jnp.sqrt(jnp.max(force.real**2 + force.imag**2))


def drift_histogram(size: Array) -> Array:
    """A 1 in the bin of `size`, the largest |∂S/∂φ|. Its tail must fall faster than any power."""
    # A copy: JAX remembers a constant array's precision, even after float64 is switched off.
    found = jnp.sum(size >= DRIFT_EDGES.astype(real_dtype()))
    return (found == jnp.arange(len(DRIFT_EDGES) + 1)).astype(real_dtype())


def excursion(peak: Array) -> Array:
    """A 1 for each of PEAKS that the largest |Im ∂S/∂φ| passed at any step of the sweep."""
    return (peak > PEAKS.astype(real_dtype())).astype(real_dtype())


def below_cutoffs(terms: Array, heights: Array) -> Array:
    """For each of CUTOFFS, the mean over the variables, with 0 for those that are higher."""
    kept = [jnp.where(heights <= cutoff, terms, 0).ravel() for cutoff in CUTOFFS.tolist()]
    return jnp.stack(sums(kept)) / terms.size


def boundary_terms(model: SiteModel, field: Array, table: Array, profile: Profile) -> Array:
    """⟨θ(height ≤ Y)·Lf⟩ for Y in CUTOFFS, with L = Σ(∂ − ∂S)∂. It must tend to 0 as Y grows."""

    def at_site(model: SiteModel, site: Array, neighbours: Neighbours) -> list[Array]:
        def bend() -> Array:
            slope = jax.jacfwd(model.site_force, holomorphic=True)(site, neighbours)
            return jnp.diagonal(slope) if model.space.shape else slope

        force = model.site_force(site, neighbours)
        each = [
            as_continuous(block.variable).boundary(
                block.of(site),
                [block.of(other) for other in neighbours if model.local],
                block.of(force),
                lambda block=block: block.of(bend()),  # type: ignore[misc]
                block.of(profile.deviation),
            )
            for block in model.space.blocks
        ]
        term, height = each[0] if len(each) == 1 else map(jnp.concatenate, zip(*each, strict=True))
        return [jnp.mean(jnp.where(height <= cutoff, term, 0)) for cutoff in CUTOFFS.tolist()]

    terms = model.at_sites(at_site, field, table)
    return jnp.stack(sums(terms)) / len(terms[0])


def _site_residuals(
    profile: Profile, x: Array, component: Array, here: SiteModel, site: Array, around: Neighbours
) -> Array:
    """For one variable, from the points x on its real axis."""
    peak = profile.peak.ravel()[component]
    weight = Conditional(here, component, site, around)
    # Any entire factor will do to keep the weights near 1; one with poles would not.
    level = weight.action(peak + 0j)
    if here.logarithmic:
        usual = as_complex(profile.peak)
        fixed = Conditional(here, component, usual, patterned(here, usual))
        level += fixed.height(peak + 0j) - fixed.action(peak + 0j)
    weights = materialised(weight.weights(x + 0j, level))
    value = site.ravel()[component]

    def gaps(variable: Continuous) -> Array:
        return jnp.stack([jnp.mean(weights * (f(value) - f(x + 0j))) for f in variable.waves])

    return for_continuous(here.space, component, gaps)


def _chances(word: Array) -> tuple[Array, Array]:
    """Another random word, and a uniform number."""
    first, second = threefry(jnp.stack([word, word]), 0, 0)
    return first, uniform(second)


def _one_residual(
    model: SiteModel, flat: Array, sites: Array, profile: Profile, word: Array
) -> Array:
    """Of a random variable among those of the `sites`, from one random point; 0 for the rest.

    Its average is that of the whole table of residuals, at the cost of one or two actions.
    """
    width = model.space.width
    choice, offset = _chances(word)
    entries = width * len(sites)
    chosen = (choice % entries).astype(jnp.int32)
    component, group = jnp.divmod(chosen, len(sites))
    x = profile.grid(component, 1, model.space, offset)
    here = model.placed(sites[group])
    found = _site_residuals(profile, x, component, here, flat[sites[group]], [flat])
    is_chosen = (jnp.arange(entries) == chosen).reshape(width, len(sites), 1)
    return jnp.where(is_chosen, entries * found[None, None], 0)


def cycle_residuals(
    model: SiteModel, field: Array, table: Array, profile: Profile, word: Array
) -> Array:
    """∫ exp(−S(x))·(f(φ) − f(x)) dx over one variable's real axis, for two functions f.

    Schwinger-Dyson equations hold on every contour between valleys of the action, and Langevin can
    settle on the wrong one. These average to zero only on the real axis.

    Where sites differ, one alone can go wrong. They are then dealt into groups, each with residuals
    of its own, and the random `word` picks a site from each.
    """
    flat = field.reshape(model.volume, *model.space.shape)
    sites = np.unique(np.linspace(0, model.volume // 2, _CYCLE_SITES).astype(np.uint32))
    if not model.uniform:
        groups = min(model.volume, _GROUPS if model.local else _GROUPS // 2)
        rounds = jnp.uint32(-(-model.volume // groups))
        sites = (np.arange(groups, dtype=np.uint32) + word % rounds * groups) % model.volume
    if is_costly(model):
        return _one_residual(model, flat, jnp.asarray(sites), profile, word)

    # One grid spans the ranges of all sites, and may not resolve a narrow one. Moved at random, it
    # is right on average.
    offset = 0.0 if model.uniform else _chances(word)[1]

    def residuals(component: Array, here: SiteModel, site: Array, around: Neighbours) -> Array:
        x = profile.grid(component, _CYCLE_POINTS, model.space, offset)
        return _site_residuals(profile, x, component, here, site, around if model.local else [flat])

    at = sites, flat[sites], list(flat[table[:, sites]])
    terms = jax.vmap(lambda c: for_sites(model, functools.partial(residuals, c), *at))
    found = terms(jnp.arange(model.space.width))
    return jnp.mean(found, axis=(0, 1)) if model.uniform else found

"""Users' actions on SU(N): how they are read, their forces, and what is refused."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import jchb
from jchb.actions.groups import probing
from jchb.spaces import inverse
from jchb.spaces.algebra import generators
from tests.support import KEY, run

SOURCE = np.arange(9).reshape(3, 3) / 9 + 0.2j
BONDS = np.array([0.5, -1.0, 2.0])


def ring(term, **options):
    options = {"shape": (3,), "domain": "SU(3)", "couplings": {"g": 0.7 + 0.2j}} | options
    return jchb.local_model(term, **options)


def hop(phi, c):
    return c["g"] * jnp.trace(phi.here @ inverse(phi(1)))


def twisted(phi, c):
    twist = jnp.diag(jnp.exp(c["g"] * jnp.array([1.0, 0.0, -1.0])))
    return jnp.trace(twist @ phi.here @ jnp.linalg.inv(twist) @ inverse(phi(1)))


def looped(phi, c):
    return jnp.trace(jax.lax.fori_loop(0, 2, lambda _, x: x @ phi(1), c["g"] * phi.here))


def contracted(phi, c):
    return c["g"] * jnp.einsum("ij,ji", phi.here, inverse(phi(1)))


def transposed(phi, c):
    return jnp.sum(c["g"] * phi.here * jnp.linalg.inv(phi(1)).T) / 3


def of_entries(phi, c):
    return jnp.sum(SOURCE * phi.here) + c["g"] * phi.here[0, 1] * phi(1)[2, 2]


def determinant(phi, c):
    return -2 * jnp.log(jnp.linalg.det(2 * jnp.eye(3) + c["g"] * phi.here))


def powers(phi, c):
    return jnp.cos(hop(phi, c)) + jnp.trace(phi.here @ phi.here @ phi(1)) ** 2


# Each with: whether it is a formula in traces, whether it is linear in each link, and its symmetry.
TERMS = {
    "einsum": (contracted, True, True, "chiral"),
    "transposed": (transposed, True, True, "chiral"),
    "disorder": (lambda phi, c: phi.at(BONDS) * hop(phi, c), True, True, "chiral"),
    "twisted": (twisted, True, True, "diagonal chiral"),
    "entries": (of_entries, True, True, None),
    "determinant": (determinant, True, True, "conjugation"),
    "powers": (powers, True, False, "global conjugation"),
    "a loop": (looped, False, False, "global conjugation"),
}


@functools.cache
def model_of(name):
    return ring(TERMS[name][0])


@pytest.mark.parametrize("name", TERMS)
def test_an_action_is_understood_however_it_is_written(name):
    model = model_of(name)
    symmetry = model.form.invariance and model.form.invariance.name
    assert (model.formula is not None, model.is_linear, symmetry) == TERMS[name][1:]


def by_hand(term, field, couplings):
    """S from the user's function itself, site by site."""

    def at(x):
        read = lambda offset: field[(x + offset[0]) % 3]  # noqa: E731
        return term(jchb.actions.stencil.Stencil((3,), read, lambda: x), couplings)

    return sum(at(x) for x in range(3))


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["disorder", "twisted", "entries", "determinant", "powers", "a loop"]
)
def test_the_action_and_its_lie_derivatives_are_those_of_the_function(name):
    model = model_of(name)
    field = probing.random_elements(np.random.default_rng(0), 3, 3, lift=0.1)
    action, force = jax.jit(lambda u: (model.action(u), model.force(u)))(field)
    own = jax.jit(lambda u: by_hand(TERMS[name][0], u, model.couplings))
    np.testing.assert_allclose(action, own(field), atol=1e-12)
    for site, generator in zip([0, 1, 2, 1], generators(3)[[0, 3, 6, 7]], strict=True):
        moved = np.stack([field, field])
        moved[:, site] = [scipy.linalg.expm(by * generator) @ field[site] for by in (1e-5j, -1e-5j)]
        slope = (own(moved[0]) - own(moved[1])) / 2e-5
        np.testing.assert_allclose(2 * np.trace(generator @ force[site]), slope, atol=1e-7)


def test_links_and_a_higgs_field_share_their_gauge_symmetry():
    def term(phi, c):
        here, ahead = phi.here, phi(1)
        return c["g"] * jnp.trace(inverse(here["higgs"]) @ here["link"][0] @ ahead["higgs"])

    model = ring(term, domain={"link": "SU(2)", "higgs": "SU(2)"}, components={"link": 1})
    assert model.is_linear and model.form.invariance.ends == ((1,), None)


def test_a_real_action_is_recognised_even_if_its_terms_are_complex():
    def term(phi, c):
        return hop(phi, c) + c["g"] * jnp.trace(phi.here @ inverse(phi(-1)))

    model = ring(term, couplings={"g": 0.7})
    assert probing.is_real(model) and not probing.is_real(model.with_couplings(g=0.7 + 1e-4j))


@pytest.mark.parametrize(
    ("term", "options", "words"),
    [
        (lambda p, c: jnp.trace(p.here @ p(1).conj().T), {}, r"uses conj.*spaces\.inverse"),
        (lambda p, c: jnp.trace(p.here).real, {}, r"not holomorphic.*spaces\.inverse"),
        (lambda p, c: jnp.trace(inverse(p.here + p(1))), {}, "whose determinant is not 1"),
        (lambda p, c: jnp.trace(p.here @ p(2)), {}, "pass reach=2"),
        (lambda p, c: jnp.exp(hop(p, c)), {"couplings": {"g": 1e4}}, "not finite"),
        (hop, {"symmetry": lambda u, angle: u}, "leave symmetry= out"),
        (hop, {"turn": 0.1}, "a contour to turn"),
        (hop, {"observables": {"I3": hop}}, "name of a residual"),
    ],
)
def test_an_action_that_cannot_be_sampled_is_refused(term, options, words):
    with pytest.raises(ValueError, match=words):
        ring(term, **options)


@pytest.mark.parametrize(
    ("name", "call", "words"),
    [
        ("powers", jchb.heat_bath, "linear in each link.*higher degree"),
        ("a loop", jchb.heat_bath, "cannot read this one"),
        ("entries", lambda m: jchb.langevin(m, cooling=1), "no symmetry"),
        ("entries", lambda m: jchb.cooled(jchb.hmc(m)), "no symmetry"),
        ("einsum", lambda m: jchb.heat_bath(m, tether=2.0), "at least 7"),
        ("einsum", lambda m: jchb.heat_bath(m, update=jchb.samplers.fft()), "not available on a"),
        ("einsum", lambda m: jchb.langevin(m, kernel="auto"), "not available on a group"),
        ("einsum", lambda m: jchb.reweighting(m, integrate=True), "not available on a group"),
        ("einsum", lambda m: jchb.hmc(m, jchb.contour(shift=0.1)), "not available on a group"),
        ("einsum", lambda m: jchb.fit_contour(KEY, m), "not available on a group"),
        ("einsum", lambda m: jchb.tempering(jchb.hmc(m)), "not available on a group"),
        ("einsum", jchb.exact.log_z, "two-dimensional jchb.yang_mills"),
        (
            "einsum",
            lambda m: run(jchb.hmc(m), start=np.ones((3, 3, 3))),
            "must hold group elements",
        ),
        ("einsum", lambda m: jchb.move(m, lambda key, u: -u), "leaves the space"),
        (
            "einsum",
            lambda m: run(jchb.hmc(m), observables={"o": lambda u: inverse(2 * u)[0, 0, 0]}),
            "observable 'o' takes jchb.spaces.inverse",
        ),
        (
            "einsum",
            lambda _: jchb.langevin(jchb.phi4(4, 0.1j), cooling=1),
            "for a model on a group",
        ),
        (
            "einsum",
            lambda _: jchb.heat_bath(jchb.phi4(4, 0.1j), tether=9),
            "for a model on a group",
        ),
    ],
)
def test_what_a_group_lacks_is_refused_before_any_run(name, call, words):
    with pytest.raises(ValueError, match=words):
        call(model_of(name))

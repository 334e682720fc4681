"""Each method on a group, against characters; and the verdict where a complex one is wrong."""

import functools
import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import iv

import jchb
from benchmarks.generated_groups import FAMILIES, classes, dense_plane
from jchb.cli import main
from jchb.spaces import inverse
from tests.support import KEY, assert_agrees, assert_same_bits, run, says

pytestmark = pytest.mark.slow
FAMILY = {family.name: family for family in FAMILIES}
PLANE = FAMILY["SU(2) plane"]
DENSE = {"beta": 9.0, "kappa": 0.12, "mu": 0.7}


def assert_right(result, family, couplings, most_error):
    for name, value in family.exact(couplings).items():
        assert_agrees(result[name], value, most_error, exact_error=1e-6 + 1e-6j)
    assert result.verdict == "ok", result.reasons


def assert_on_the_group(fields, rounding):
    np.testing.assert_allclose(
        fields @ fields.conj().mT - np.eye(fields.shape[-1]), 0, atol=rounding
    )
    np.testing.assert_allclose(np.linalg.det(fields), 1, atol=rounding)


@functools.cache
def plane():
    return PLANE.model({"beta": 1.5 + 0.3j})


@pytest.mark.parametrize("method", [jchb.heat_bath, jchb.langevin, jchb.reweighting])
def test_heavy_dense_in_two_dimensions_with_two_flavours_in_float32(method, float32):
    family = dense_plane(2)
    result = run(method(family.model(DENSE)), chains=8, sweeps=2500)
    assert_right(result, family, DENSE, 0.02)
    assert result["polyakov"].error.real < 0.002
    np.testing.assert_allclose(np.linalg.det(result.fields), 1, atol=2e-6)
    assert (jchb.spaces.unitarity_norm(result.fields).max() > 1e-4) == (method != jchb.reweighting)


def test_su2_at_a_complex_coupling_by_reweighting_with_a_wilson_loop_and_a_derivative():
    beta = 1.5 + 0.3j
    extra = {"rectangle": lambda u: jchb.gauge.wilson_loop(u, 2, 1)}
    result = run(jchb.reweighting(plane()), sweeps=3000, observables=extra, derivatives=1)
    assert_right(result, PLANE, {"beta": beta}, 1e-3)
    # In a plane a loop is a product of independent plaquettes; a torus of 16 changes that by 10⁻⁶.
    assert_agrees(result["rectangle"], (iv(2, beta) / iv(1, beta)) ** 2, 2e-3)
    up, down = (PLANE.exact({"beta": beta + by})["plaquette"] for by in (1e-3, -1e-3))
    assert_agrees(result.derivative("plaquette"), (up - down) / 2e-3, 0.01)


@pytest.mark.parametrize("method", [jchb.heat_bath, jchb.langevin])
def test_a_real_action_stays_on_the_real_group_in_float32(method, float32):
    modulus = {"modulus": lambda u: jnp.mean(abs(u) ** 2 * jnp.eye(2)[None, None, None])}
    result = run(method(PLANE.model({"beta": 2.0})), chains=8, sweeps=3000, observables=modulus)
    assert_right(result, PLANE, {"beta": 2.0}, 1e-3)
    assert_agrees(result["modulus"], 0.25, 2e-3)
    assert result.average_phase is None
    assert_on_the_group(result.fields, 1e-6)


@pytest.mark.parametrize("method", [jchb.heat_bath, jchb.langevin])
def test_where_a_complex_sampler_is_wrong_it_is_not_ok_and_a_run_resumes(method, tmp_path):
    for beta in (1j, 1.3 + 0.75j, 3 + 1j, 6 + 3j):
        result = run(method(plane().with_couplings(beta=beta)), chains=8, sweeps=1000)
        assert result.verdict != "ok" and (
            says(result, "unitarity norm") or says(result, "ran away")
        )
    couplings = {"beta": 1.5 + 0.1j}
    sampler = method(plane().with_couplings(**couplings))
    whole = run(sampler, chains=8, sweeps=2000)
    assert_right(whole, PLANE, couplings, 1e-3)
    assert says(run(sampler, chains=8, sweeps=500, warmup=5), "first held on the real group")

    run(sampler, chains=8, sweeps=700, checkpoint=tmp_path / "run.npz")
    assert_same_bits(whole, run(sampler, sweeps=2000, checkpoint=tmp_path / "run.npz"))
    stored = jchb.load(tmp_path / "run.npz")
    assert (stored.verdict, stored.fields.shape) == ("ok", (8, 4, 4, 2, 2, 2))
    assert "cooled along the gauge symmetry" in str(stored)
    if method is jchb.langevin:  # the same compilation, with ten times the step
        coarse = run(method(sampler.model, step=0.2), chains=8, sweeps=2000)
        assert says(coarse, "The step is too large")


def test_restarts_hold_the_norm_down_and_are_doubted_if_they_are_remembered():
    couplings = {"beta": 1.5 + 0.25j}
    model = plane().with_couplings(**couplings)
    free, usual, hasty = (
        run(jchb.heat_bath(model, restart=sweeps), chains=8, sweeps=2000) for sweeps in (0, None, 1)
    )
    assert not free.diagnostics["restarts"].any()
    assert 1 / 100 < usual.diagnostics["restarts"].mean() < 1 / 72
    assert_right(usual, PLANE, couplings, 1e-3)
    norms = [one.diagnostics["unitarity norm"].mean() for one in (free, hasty)]
    assert norms[1] < 0.7 * norms[0] and says(hasty, "too few to forget")


@pytest.mark.long
def test_polyakov_spins_are_right_until_the_determinant_has_zeros_on_the_group():
    family, couplings = FAMILY["Polyakov spins"], {"tau": 0.1, "h": 0.05}
    model = family.model(couplings)
    assert_right(run(jchb.heat_bath(model), sweeps=4000), family, couplings, 2e-3)
    result = run(jchb.heat_bath(model.with_couplings(h=0.95)), sweeps=4000)
    assert says(result, "near a zero of the weight") or says(result, "ran away")


def test_cooling_brings_a_chiral_ring_back_also_round_another_sampler():
    family, couplings = FAMILY["SU(2) chiral ring"], {"ahead": 2 + 0.2j, "behind": 2.0 + 0j}
    inner = jchb.langevin(family.model(couplings), cooling=0, restart=0)
    assert jchb.cooled(inner).settings()["cooling"] == 3
    far = jchb.spaces.haar(KEY, 2, (20, 4)) @ np.diag([2, 0.5])[None, None]
    result = run(jchb.cooled(jchb.cycle(inner)), sweeps=3000, start=far)
    assert_right(result, family, couplings, 1e-3)
    assert (
        0
        < result.diagnostics["unitarity norm"].max()
        < 0.01
        < jchb.spaces.unitarity_norm(far).min()
    )


def test_one_link_with_a_weight_that_changes_its_sign():
    model = jchb.local_model(
        lambda phi, _: -0.3 * jnp.trace(phi.here),
        weight=lambda phi, _: 1 + jnp.trace(phi.here),
        domain="SU(2)",
    )
    group = classes(2)
    weights = group.measure * np.exp(0.3 * group.trace) * (1 + group.trace)
    result = run(jchb.reweighting(model), sweeps=4000)
    assert_agrees(result["trace"], weights @ group.trace / weights.sum() / 2, 0.005)
    assert_agrees(result.average_phase, weights.sum() / abs(weights).sum(), 0.005)


def test_langevin_has_no_bias_of_first_order_in_a_long_step():
    """In a weak field the curvature of the group would leave one of N·step/24: here 4%."""
    model = jchb.local_model(lambda phi, _: -0.25 * jnp.trace(phi.here), domain="SU(2)")
    result = run(jchb.langevin(model, step=0.5, span=2.0), chains=100, sweeps=20_000)
    assert_agrees(result.plain["trace"], iv(2, 0.5) / iv(1, 0.5), 5e-4)


def test_an_action_that_is_not_linear_gets_metropolis():
    family = FAMILY["SU(2) plane with an adjoint term"]
    couplings = {"beta": 1 + 0.2j, "adjoint": 0.3 - 0.05j}
    result = run(jchb.reweighting(family.model(couplings)), chains=8, sweeps=2000)
    assert result.path == "Metropolis"
    assert_right(result, family, couplings, 2e-3)


def test_langevin_whose_residual_has_no_mean_is_doubted_and_reweighting_is_right():
    family = FAMILY["SU(2) plane with an adjoint term"]
    couplings = {"beta": 2.65 + 0.62j, "adjoint": 0.22 - 0.18j}
    model = family.model(couplings)
    wrong = run(jchb.langevin(model), chains=16, sweeps=1500)
    assert says(wrong, "has no mean")
    assert abs((wrong["plaquette"].mean - family.exact(couplings)["plaquette"]).imag) > 1.5e-3
    assert_right(run(jchb.reweighting(model), chains=16, sweeps=2000), family, couplings, 3e-3)


def test_a_field_model_by_hmc_with_flips_of_the_centre_and_own_identities():
    family, couplings = FAMILY["SU(3) chiral ring"], {"ahead": 2.4, "behind": 1.6}

    def hops(u):
        return jnp.einsum("xij,xji->", u, inverse(jnp.roll(u, -1, 0))) / 3

    def action(u, c):
        return -c["ahead"] * hops(u) - c["behind"] * hops(u[::-1])

    def flip(key, u):
        return u * jnp.exp(2j * jnp.pi / 3 * jax.random.rademacher(key, ()))

    own = {"hop": lambda u, _: hops(u) / 4}
    model = jchb.field_model(
        action, shape=(4,), couplings=couplings, domain="SU(3)", observables=own
    )
    identities = {
        "number": jchb.schwinger_dyson(model, hops),
        "field": jchb.schwinger_dyson(model, lambda u: 1j * u @ inverse(jnp.roll(u, -1, 0))),
    }
    sampler = jchb.cycle(jchb.hmc(model), jchb.move(model, flip))
    result = run(sampler, chains=8, sweeps=3000, observables=identities)
    assert_right(result, family, couplings, 4e-3)
    for name in identities:
        assert_agrees(result[name], 0, 0.02)
    assert_on_the_group(result.fields, 1e-14)


def test_the_gradient_of_an_average_with_a_traced_coupling():
    family, couplings = FAMILY["chiral ring at a chemical potential"], {"beta": 2.0, "mu": 0.05}

    def hop(mu, key):
        sampler = jchb.heat_bath(family.model(couplings | {"mu": mu}))
        return jchb.expectation(key, sampler, "hop", chains=8, sweeps=1000).real

    found = jax.jit(jax.vmap(jax.value_and_grad(hop), (None, 0)))(0.05, jax.random.split(KEY, 16))
    down, exact, up = (family.exact(couplings | {"mu": mu})["hop"] for mu in (0.04, 0.05, 0.06))
    for values, wanted in zip(found, (exact, (up - down) / 0.02), strict=True):
        error = np.std(values, ddof=1) / np.sqrt(len(values))
        assert abs(values.mean() - wanted) < 4 * error < abs(wanted) / 2


def test_four_dimensions_from_the_command(capsys):
    """The plaquette on 8⁴ is 0.594, and a smaller lattice is a little more ordered."""
    words = "run --model yang-mills --shape 4^4 --beta 6 --chains 4 --sweeps 100 --warmup 50 --json"
    main(words.split())
    found = json.loads(capsys.readouterr().out)["observables"]
    assert 0.5935 < found["plaquette"]["mean"][0] < 0.5995
    assert abs(found["I1"]["mean"][0]) < 4 * found["I1"]["error"][0] < 0.2


def test_float32_sweeps_lower_for_cuda_and_tpu(float32):
    model = FAMILY["Polyakov spins"].model({"tau": 0.1, "h": 0.05})
    samplers = [make(model) for make in (jchb.heat_bath, jchb.langevin, jchb.reweighting, jchb.hmc)]

    def sweeps(samplers, keys):
        return [jax.vmap(lambda key, s=one: s.step(key, s.init(key)))(keys) for one in samplers]

    exported = jax.export.export(jax.jit(sweeps), platforms=("cuda", "tpu"))
    module = exported(samplers, jax.random.split(KEY, 2)).mlir_module()
    assert not any(word in module for word in ("f64>", "callback"))

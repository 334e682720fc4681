"""A large action of the whole field, where set-up and checks must cost only a few forces."""

import shutil

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jchb
from jchb.actions.profile import site_profile, sparing_profile
from tests.data import write_large_field as released
from tests.support import KEY, ROOT, assert_agrees, quadrature, run, says

pytestmark = pytest.mark.slow
SITES = 66


def decoupled(potential, **options):
    return jchb.field_model(lambda x, _: jnp.sum(potential(x)), shape=SITES, **options)


def test_the_rough_profile_finds_a_narrow_peak_far_out_and_all_wells():
    model = decoupled(lambda x: 200 * (x - 30) ** 2 + 0.1j * x)
    rough, fine = sparing_profile(model), site_profile(model)
    np.testing.assert_allclose([rough.mean, rough.deviation], [30, 0.05], rtol=1e-3)
    np.testing.assert_allclose(rough[:3], fine[:3], atol=0.05)  # a width
    wells = sparing_profile(decoupled(lambda x: x**2 * (x**2 - 9) ** 2 / 10)).wells
    uniform = wells.found & (np.ptp(wells.points, axis=(1, 2)) < 0.01)
    np.testing.assert_allclose(np.sort(wells.points[uniform, 0, 0]), [-3, 0, 3], atol=0.01)


def test_one_point_a_sweep_tells_the_real_axis_from_another_contour():
    def potential(x, source):
        return x**4 / 8 + source * x

    model = jchb.field_model(lambda x, c: jnp.sum(potential(x, c)), shape=SITES, couplings=2j)
    assert says(run(jchb.langevin(model), sweeps=2000), "another contour")
    result = run(jchb.langevin(model.with_couplings(coupling=0.5 + 0j)), sweeps=2000)
    assert_agrees(result["phi2"], quadrature(lambda x: potential(x, 0.5), np.square), 0.003)
    assert result.verdict == "ok", result.reasons


def test_a_zero_of_the_weight_is_still_met():
    model = decoupled(lambda x: x**2 / 2, weight=lambda x, _: jnp.prod(x + 0.2j))
    result = run(jchb.langevin(model), chains=4, sweeps=300)
    assert says(result, "near a zero of the weight")


def test_a_sweep_evaluates_the_action_only_twice_beside_its_forces():
    calls = []

    def action(x, _):
        jax.debug.callback(lambda x: calls.append(x.size // SITES), x)
        return jnp.sum(x**4 + 0.1j * x)

    sampler = jchb.langevin(jchb.field_model(action, shape=SITES), step=0.005, span=0.02)
    state = sampler.step(KEY, sampler.init(KEY, "cold"))[0]
    jax.effects_barrier()
    calls.clear()
    info = sampler.step(KEY, state)[1]
    jax.effects_barrier()
    assert info.counters["steps"] == 4 and 4 < sum(calls) <= 7


def test_a_run_of_the_release_goes_on_with_its_own_step(tmp_path):
    path = shutil.copy(ROOT / "tests/data/second-large-field.npz", tmp_path)
    stored = jchb.load(path)
    assert released.sampler().settings()["step"] != pytest.approx(stored.settings["step"], 2e-4)
    longer = released.run(path, 40)
    assert longer.sweeps == 40 and longer.settings == stored.settings
    np.testing.assert_array_equal(longer._record.tally.bins[:20], stored._record.tally.bins)

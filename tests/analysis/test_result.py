"""Users' observables, the verdict's reasons, reports and exports."""

import dataclasses

import arviz
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jchb
from tests.reference import CASES
from tests.support import assert_agrees, run, says

RING = CASES[1]
MODEL = jchb.phi4(RING.shape, RING.beta)


def correlator(field):
    return jnp.stack([jnp.mean(field * jnp.roll(field, r)) for r in range(3)])


@pytest.fixture(scope="module")
def result():
    return run(jchb.heat_bath(MODEL), observables={"<b>G": correlator}, keep_every=2500)


def test_array_observables_and_kept_configurations(result):
    assert_agrees(result["<b>G"][:2], np.array([RING.phi2, RING.O1 / 1.4j]), 2e-4)
    assert result.verdict == "ok", result.reasons
    assert result.configurations.shape == (20, 4, 20)
    np.testing.assert_array_equal(result.configurations[:, -1], result.fields)
    assert result["O1"].error.real != result["O1"].error.imag


def test_control_variates_help_and_leave_the_residuals_raw(result):
    assert result["phi2"].error.real < 0.7 * result.plain["phi2"].error.real
    assert result["I2"].mean == result.plain["I2"].mean


def test_reports(result):
    text, html = str(result), result._repr_html_()
    assert "<b>G[2]" in text and "verdict: ok" in text
    assert "&lt;b&gt;G[2]" in html and "<b>" not in html
    with pytest.raises(KeyError, match="Did you mean 'O1'"):
        result["o1"]


@pytest.mark.slow
def test_observables_that_cannot_be_trusted_are_named():
    observables = {"size": lambda f: jnp.mean(abs(f)), "high": lambda f: jnp.mean(f**14)}
    result = run(jchb.heat_bath(MODEL), observables=observables, sweeps=3000)
    assert says(result, "size is not holomorphic (it uses abs)")
    assert says(result, "high depends on higher moments")


@pytest.mark.slow
def test_schwinger_dyson_residuals_from_autodiff():
    field = np.random.default_rng(0).normal(size=40).view(complex)
    defaults = MODEL.observables(field)
    i1 = jchb.schwinger_dyson(MODEL, lambda f: f)
    i2 = jchb.schwinger_dyson(MODEL, lambda f: jchb.lattice.neighbour_sum(f) / 2)
    np.testing.assert_allclose([i1(field), i2(field)], [-defaults["I1"], -defaults["I2"]])
    with pytest.raises(ValueError, match="reaches further"):
        jchb.schwinger_dyson(MODEL, lambda f: f * jnp.roll(f, 2))
    observables = {
        "local": jchb.schwinger_dyson(MODEL, lambda f: f**2 * jnp.roll(f, 1) + f**3),
        "global": jchb.schwinger_dyson(MODEL, lambda f: jnp.mean(f)),
    }
    result = run(jchb.heat_bath(MODEL), observables=observables)
    assert_agrees(result.plain["local"], 0, 2e-3)
    assert_agrees(result.plain["global"], 0, 2e-3)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Faulty:
    """A user's own sampler: a heat bath, with an optional fault in chains that start cold."""

    inner: object
    freeze: jax.Array
    spike: jax.Array

    @property
    def model(self):
        return self.inner.model

    def init(self, key, start="hot"):
        return self.inner.init(key, start)

    def step(self, key, state):
        new, info = self.inner.step(key, state)
        rare = jax.random.uniform(jax.random.fold_in(key, 99)) < 3e-5
        field = new.field.at[0].add(jnp.where(rare, self.spike, 0))
        return state._replace(field=jnp.where(self.freeze & (state.field[0] == 0), 0, field)), info

    def settings(self):
        return {"method": "faulty", "path": "test"}


def faulty(freeze=False, spike=0.0, **options):
    sampler = Faulty(jchb.heat_bath(MODEL), jnp.array(freeze), jnp.array(spike))
    return run(sampler, sweeps=3000, **options)


def test_frozen_chains_fail_and_are_no_large_sample():
    result = faulty(freeze=True)
    assert result.verdict == "failed" and says(result, "chains are frozen")
    assert result["phi2"].effective_samples < 1000


def test_chains_that_are_not_finite_fail():
    result = faulty(spike=np.inf)
    assert result.verdict == "failed" and says(result, "not finite")


def test_outliers_are_removed_only_on_request_and_reported():
    result = faulty(spike=8.0, observables={"phi4": lambda field: jnp.mean(field**4)})
    assert says(result, "phi4 has heavy tails") and not result.removed
    cut = result.without_outliers()
    assert 1 <= len(cut.removed) <= 6 and "removed: chain" in str(cut) and cut.verdict != "ok"
    assert cut.plain["I1"].error.real < result.plain["I1"].error.real / 3
    assert_agrees(cut.plain["phi2"], RING.phi2, 5e-4)


def test_short_runs_and_unforgotten_starts():
    assert says(run(jchb.heat_bath(MODEL), sweeps=12), "too short")
    slow = jchb.samplers.lazy(jchb.samplers.coloured(), 1 / 64)
    result = run(jchb.heat_bath(MODEL, schedule=slow), sweeps=40, warmup=0)
    assert says(result, "have not mixed")


@pytest.fixture(scope="module", params=[jchb.heat_bath, jchb.reweighting])
def exportable(request):
    return run(request.param(MODEL))


def test_pyerrors_agrees(exportable):
    exported, ours = exportable.to_pyerrors("O1"), exportable["O1"]
    exported.gamma_method()
    assert exported.real.value == pytest.approx(ours.mean.real)
    assert exported.real.dvalue == pytest.approx(ours.error.real, rel=0.1)
    assert exported.imag.dvalue == pytest.approx(ours.error.imag, rel=0.1)
    assert exported.real.reweighted == (exportable.average_phase is not None)


def test_arviz_agrees_and_carries_the_weights(exportable):
    data, ours = exportable.to_arviz(), exportable["O1"]
    assert float(arviz.mcse(data)["O1_real"]) == pytest.approx(ours.error.real, rel=0.1)
    # Without the phase, Re O1 would average to zero.
    assert abs(float(data.posterior["O1_real"].mean()) - RING.O1) < 4 * ours.error.real < 2e-3


def test_a_slash_in_a_name_is_spelled_out_for_arviz():
    observables = {"S/V": lambda f: f[0], "S_over_V": lambda f: f[1]}
    result = run(jchb.heat_bath(MODEL), sweeps=500, observables=observables)
    posterior = result.to_arviz().posterior
    np.testing.assert_array_equal(posterior["S_over_V__real"], result["S/V"].history.real)
    np.testing.assert_array_equal(posterior["S_over_V_real"], result["S_over_V"].history.real)


def test_exporting_a_doubtful_result_warns():
    with pytest.warns(UserWarning, match="verdict is suspect"):
        run(jchb.heat_bath(MODEL), sweeps=12).to_pyerrors("O1")

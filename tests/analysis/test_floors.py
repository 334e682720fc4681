"""One error by every route, also where control variates or rounding leave no noise."""

import numpy as np
import pytest

import jchb
from jchb.analysis.estimates import from_history
from tests.support import assert_agrees, run

SIGMA = 1 + 0.5j


def sampler(h):
    def term(phi, h):
        return SIGMA * phi.here**2 / 2 + 1j * h * phi.here

    return jchb.reweighting(jchb.local_model(term, couplings=h))


@pytest.fixture(scope="module")
def result():
    """The residuals explain all of phi2 but for the curvature of the ratio."""
    return run(sampler(1.0), sweeps=5000)


@pytest.mark.slow
def test_a_history_and_derive_have_the_printed_error(result):
    printed = result["phi2"]
    assert_agrees(printed, 1 / SIGMA - SIGMA**-2, 1e-3)
    assert abs(printed.error) < abs(result.plain["phi2"].error) / 10
    assert from_history(printed.history).error == pytest.approx(printed.error, rel=1e-6)
    assert result.derive(lambda m: 2 * m["phi2"]).error == pytest.approx(2 * printed.error, 0.01)


@pytest.mark.slow
def test_arviz_and_pyerrors_have_the_printed_error(result):
    import arviz

    draws, exported = result.to_arviz().posterior["phi2_real"], result.to_pyerrors("phi2").real
    exported.gamma_method()
    for error in (float(arviz.mcse(np.asarray(draws))), exported.dvalue):
        assert error == pytest.approx(result["phi2"].error.real, rel=0.15)


@pytest.mark.slow
def test_an_error_does_not_depend_on_what_else_is_measured(result):
    more = run(sampler(1.0), sweeps=5000, observables={"a": lambda x: x**3})
    assert more["phi2"].error == pytest.approx(result["phi2"].error, rel=1e-6)


@pytest.mark.slow
def test_an_exact_relation_holds_within_its_error_which_is_that_of_rounding():
    model = jchb.local_model(lambda phi, _: phi.here**2 / 2, shape=16)
    result = run(jchb.reweighting(model), sweeps=3000)
    for found in (result["phi2"], result.derive(lambda m: m["phi2"])):
        assert 1e-15 < found.error.real < 1e-13 and abs(found.mean - 1) < 4 * found.error.real
    assert result.verdict == "ok", result.reasons

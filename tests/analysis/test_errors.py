import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import lfilter

import jchb
from jchb.analysis import errors, tally
from jchb.analysis.estimates import complex_with_error, with_error
from jchb.analysis.layout import Layout
from tests.reference import CASES
from tests.support import assert_agrees, run


def autoregressive(rho, shape):
    noise = np.random.default_rng(0).normal(size=shape)
    return lfilter([1], [1, -rho], noise, axis=1)[:, 200:]


@pytest.mark.parametrize("rho", [0, 0.5, 0.9, -0.5, 0.8j])
def test_the_error_of_an_autoregressive_series(rho):
    """The mean of x′ = ρx + ξ has variance 1/(N·(1 − ρ)²). An imaginary ρ oscillates."""
    found = errors.mean_error(autoregressive(rho, (20, 2200, 30)).real)
    assert found.settled.all()
    assert found.error.mean() == pytest.approx(np.real(1 / (1 - rho)) / 200, rel=0.02)


def test_chains_that_disagree_raise_the_error_and_rhat():
    series = autoregressive(0, (4, 1200, 1))
    apart = series + np.array([0, 0, 2, 2])[:, None, None]
    assert errors.split_rhat(series, series.var(axis=(0, 1))) < 1.01
    assert errors.split_rhat(apart, apart.var(axis=(0, 1))) > 1.4
    assert errors.mean_error(apart).error > 0.3 and not errors.mean_error(apart).settled


def test_the_jackknife_of_a_correlated_ratio():
    bottom = 5 + autoregressive(0, (1, 4200, 1))
    top = 2 * bottom + np.random.default_rng(1).normal(size=bottom.shape) / 10
    ratios = errors.jackknife(lambda s: s[..., :1] / s[..., 1:], np.concatenate([top, bottom], -1))
    assert errors.mean_error(ratios).error == pytest.approx(0.1 / 5 / 4000**0.5, rel=0.1)


@given(st.lists(st.integers(1, 700), min_size=1, max_size=6), st.sampled_from([1, 2, 1500]))
def test_a_tally_is_bounded_and_does_not_depend_on_its_chunks(lengths, chains):
    lengths = lengths if chains < 3 else [1 + length // 20 for length in lengths]
    terms = np.random.default_rng(0).normal(size=(sum(lengths), chains, 6)).view(complex)
    terms[..., 0] = 1
    layout = Layout((("a", (2,)),), (), (("b", (3,)),))

    def extended(sums, rows):
        growing = tally.Growing(sums, layout)
        growing.add(rows, rows.real)
        return growing.tally()

    pieces = whole = tally.empty_tally(chains, layout)
    for part in np.split(terms, np.cumsum(lengths)[:-1]):
        pieces = extended(pieces, part)
    whole = extended(whole, terms)
    for name in ("bins", "squares", "counters", "origin", "centred"):
        np.testing.assert_array_equal(getattr(pieces, name), getattr(whole, name))
    assert len(whole.bins) <= tally.MOST_BINS and whole.counts.sum() == len(terms)
    np.testing.assert_allclose(whole.bins.sum(axis=0), terms.sum(axis=0))


@pytest.mark.slow
def test_the_autocorrelation_time_of_a_known_chain():
    """At β = 0 a site drawn afresh with probability p has ρ = 1 − p, so τ = 1/p − ½."""
    lazy = jchb.samplers.lazy(jchb.samplers.coloured(), 0.125)
    # 10⁵ bins measure τ to 1.5%.
    sampler = jchb.heat_bath(jchb.phi4(20, 0), update=jchb.samplers.table(), schedule=lazy)
    found = run(sampler, chains=400, sweeps=4000).plain["phi2"]
    assert found.tau == pytest.approx(7.5, rel=0.06)
    assert found.effective_samples == pytest.approx(1_600_000 / 15, rel=0.06)
    assert_agrees(found, 0.2339599, 5e-4)


@pytest.mark.slow
def test_pulls_have_unit_width_and_false_alarms_are_rare():
    case, count = CASES[1], 150
    sampler = jchb.heat_bath(jchb.phi4(case.shape, case.beta))
    results = [run(sampler, seed, sweeps=600, warmup=20) for seed in range(count)]
    for name in ("O1", "O2", "phi2"):
        for part in (np.real, np.imag):
            pulls = [
                part(r[name].mean - getattr(case, name)) / part(r[name].error) for r in results
            ]
            assert abs(np.mean(pulls)) < 4 / count**0.5
            assert abs(np.std(pulls) - 1) < 4 / (2 * count) ** 0.5
    assert np.mean([result.verdict != "ok" for result in results]) <= 0.05


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (0.071321, 3.2e-5, "0.07132(3)"),
        (0.071321, 1.4e-5, "0.071321(14)"),
        (-1e-7, 4e-4, "0.0000(4)"),
        (0.5, 0.0097, "0.500(10)"),
        (1234.5, 12, "1234(12)"),
        (51234, 700, "5.12(7)e4"),
        (0.25, 0, "0.25"),
        (0.25, np.nan, "0.25(?)"),
    ],
)
def test_numbers_print_as_physicists_write_them(value, error, text):
    assert with_error(value, error) == text


def test_a_part_that_is_rounding_noise_prints_as_zero():
    assert complex_with_error(0.5 + 2e-21j, 3e-5 + 6e-21j) == "0.50000(3) + 0i"
    assert complex_with_error(2e-21 - 2e-21j, 6e-21 + 6e-21j) == "2(6)e-21 - 2(6)e-21i"


@pytest.mark.parametrize("bins", [5, 43, 86, 157, 171, 256])
def test_no_lag_of_the_autocovariance_wraps_round(bins, monkeypatch):
    series = np.random.default_rng(0).normal(size=(3, bins, 2)).cumsum(axis=1)
    found, rfft = errors.mean_error(series).error, np.fft.rfft
    monkeypatch.setattr(np.fft, "rfft", lambda x, _length, axis: rfft(x, 8 * bins, axis))
    np.testing.assert_allclose(found, errors.mean_error(series).error, rtol=1e-9)

"""What works on the line works in every space: each method, exact sums, derivatives and files."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jchb
from tests.spaces.cases import CASES, matrix, matrix_answers
from tests.support import KEY, assert_agrees, assert_same_bits, run

METHODS = {
    "plain": jchb.reweighting,
    "integrated": functools.partial(jchb.reweighting, integrate=True),
    "heat bath": jchb.heat_bath,
    "Langevin": jchb.langevin,
}
# Each space and each method in float32. The tests further down have other pairs, in float64.
RUNS = [
    ("ising", "plain"),
    ("potts", "integrated"),
    ("spin-and-scalar", "plain"),
    ("spin-and-scalar", "integrated"),
    ("bose", "integrated"),
    ("matrix", "integrated"),
    ("matrix", "Langevin"),
    ("higgs", "heat bath"),
]


def assert_right(result, answers, most_error=0.01):
    for name, value in answers.items():
        assert_agrees(result[name], value, most_error)
    assert result.verdict == "ok", result.reasons


@pytest.mark.slow
@pytest.mark.parametrize(("name", "method"), RUNS)
def test_each_method_is_right_in_float32(name, method, float32):
    case = CASES[name]
    result = run(
        METHODS[method](case.model(case.at)), sweeps=3000, observables={"own": case.observable}
    )
    assert_right(result, case.answers(case.at)[1])
    assert jax.tree.map(np.shape, result.fields) == jax.tree.map(
        lambda one: (20, *one.shape), case.field
    )


@pytest.mark.parametrize(
    ("name", "double"),
    [("potts", False)]
    + [pytest.param(name, True, marks=pytest.mark.slow) for name in CASES if name != "higgs"],
)
def test_exact_answers(name, double):
    case = CASES[name]
    log_z, answers = case.answers(case.at)
    tolerance = 1e-8 if double else 1e-5
    with jax.enable_x64(double):
        model = case.model(case.at)
        found = jchb.exact.expectations(model)
        assert np.exp(complex(jchb.exact.log_z(model)) - log_z) == pytest.approx(1, abs=tolerance)
    for observable in answers.keys() - {"own"}:
        assert complex(found[observable]) == pytest.approx(answers[observable], abs=tolerance)


def slope(case, name):
    above, below = (case.answers(case.at + step)[1][name] for step in (1e-4, -1e-4))
    return (above - below) / 2e-4


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "method", "observable"),
    [
        ("ising", "integrated", "phi"),
        ("bose", "Langevin", "phi2"),
        ("matrix", "heat bath", "phi2"),
        ("higgs", "plain", "higgs_phi2"),
    ],
)
def test_a_start_a_checkpoint_and_a_derivative(name, method, observable, tmp_path):
    case, path = CASES[name], tmp_path / "run.npz"
    sampler = METHODS[method](case.model(case.at))
    options = {"start": case.field, "derivatives": 1, "wrt": "coupling", "keep_every": 1000}
    run(sampler, sweeps=1200, checkpoint=path, **options)
    result = run(sampler, sweeps=3000, checkpoint=path, **options)
    assert_same_bits(result, run(sampler, sweeps=3000, **options))
    assert_same_bits(result, jchb.load(path))
    assert_agrees(result[observable], case.answers(case.at)[1][observable], 0.01)
    assert_agrees(result.derivative(observable), slope(case, observable), 0.03)
    assert result.verdict == "ok", result.reasons
    last = jax.tree.map(lambda kept: kept[:, -1], result.configurations)
    jax.tree.map(np.testing.assert_allclose, last, result.fields)


@pytest.mark.slow
def test_expectation_can_be_differentiated():
    case = CASES["potts"]

    def own(coupling, key):
        sampler = jchb.reweighting(case.model(coupling))
        return jchb.expectation(key, sampler, case.observable, chains=4, sweeps=4000)

    keys = jax.random.split(KEY, 12)
    slopes = jax.vmap(jax.grad(own, holomorphic=True), (None, 0))(case.at, keys)
    error = np.std(slopes, ddof=1) / np.sqrt(len(keys))
    assert abs(slopes.mean() - slope(case, "own")) < 4 * error < abs(slope(case, "own"))


@pytest.mark.slow
@pytest.mark.parametrize(("name", "method"), [("bose", "heat bath"), ("higgs", "Langevin")])
def test_cooling_keeps_the_answers(name, method):
    case = CASES[name]
    sampler = jchb.cooled(METHODS[method](case.model(case.at)))
    result = run(sampler, sweeps=3000, observables={"own": case.observable})
    assert_right(result, case.answers(case.at)[1])


@pytest.mark.slow
def test_a_larger_matrix_cooled_along_its_diagonal_subgroup():
    def conjugated(m, angles):
        phases = jnp.exp(1j * jnp.append(angles, 0))
        return m * jnp.outer(phases, 1 / phases)

    sampler = jchb.cooled(jchb.langevin(matrix(1 + 0.3j, size=3)), symmetry=(conjugated, (2,)))
    result = run(sampler, sweeps=3000, observables={"own": CASES["matrix"].observable})
    assert_right(result, matrix_answers(1 + 0.3j, size=3)[1], most_error=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["potts", "matrix", "higgs"])
def test_a_start_is_where_the_chain_begins_and_a_wrong_one_is_refused(name):
    case = CASES[name]
    sampler = jchb.reweighting(case.model(case.at))
    jax.tree.map(np.testing.assert_allclose, sampler.init_at(KEY, case.field).field, case.field)
    longer = jax.tree.map(lambda one: jnp.concatenate([one, one[..., :1]], -1), case.field)
    with pytest.raises(ValueError, match="shape"):
        run(sampler, start=longer)
    with pytest.raises(ValueError, match="must have shape"):
        sampler.model.action(longer)

"""Users' functions: known by what they compute, in either precision, and refused with a cause."""

import dataclasses
import math
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.scipy.linalg import expm
from jax.scipy.special import logsumexp

import jchb
from jchb._arrays import on_host
from jchb._functions.signature import same_signature, signature
from jchb.run.observables import frozen_observables, not_holomorphic
from tests.support import KEY, assert_agrees, quadrature, run

MODEL = jchb.phi4(4, 0.5j)
FIELD = np.array([0.1, 0.5, -0.3, 0.9]) + 0.1j
NEXT, SIGNS = np.array([1, 2, 3, 0]), np.array([1.0, -1, 1, -1])


def frozen(function):
    return frozen_observables(MODEL, {"o": function})[0][1]


def matrix(field):
    return 2 * jnp.eye(4) + jnp.outer(field, field[NEXT])


HOLOMORPHIC = {
    "det": lambda f: jnp.linalg.det(matrix(f)),
    "solve": lambda f: jnp.linalg.solve(matrix(f), f),
    "expm": lambda f: expm(matrix(f) / 9)[0],
    "sinc": jnp.sinc,
    "logsumexp": logsumexp,
    "mask": lambda f: jnp.where(SIGNS > 0, 0.1 * f, 0),
    "scan": lambda f: jax.lax.scan(lambda c, x: (c / 2 + x, c), f[0], f)[1],
    "scatter": lambda f: jnp.zeros_like(f).at[NEXT].add(f**2.0),
    "constant": lambda f: 1.5,
}
SPOILED = {
    "indicator": lambda f: jnp.mean(abs(f) < 0.2),
    "far threshold": lambda f: f * (f.real > 50),
    "window": lambda f: jnp.where(abs(f - 0.31) < 1e-3, f, 0),
    "equality": lambda f: f[0] == f[1],
    "round": jnp.round,
    "sign": lambda f: f * jnp.sign(f.real),
    "integer": lambda f: f * f.real.astype(int),
    "sort": jnp.sort,
    "max": jnp.max,
    "clip": lambda f: f * jnp.maximum(f.real, 5),
    "tiny": lambda f: 1e-20 * f * f.conj(),
    "one element": lambda f: jnp.stack([f[0], 1e-3 * f[1].conj()]),
}


@pytest.mark.parametrize("name", HOLOMORPHIC)
def test_a_trace_in_float32_runs_in_float64_and_raises_no_alarm(name, float32):
    function = frozen(HOLOMORPHIC[name])
    expected = HOLOMORPHIC[name](jnp.asarray(FIELD))
    with on_host():
        found = np.asarray(jax.jit(lambda field: function([field]))(FIELD))
    assert found.dtype in (np.complex128, np.float64)
    np.testing.assert_allclose(found, expected, rtol=1e-4)
    assert not_holomorphic(function, MODEL) is None


@pytest.mark.parametrize("name", SPOILED)
def test_what_has_no_derivative_to_show_it_is_still_not_holomorphic(name):
    assert not_holomorphic(frozen(SPOILED[name]), MODEL)


def test_a_changed_variable_or_array_makes_another_function():
    cut, weights = [0.0], np.ones(4)

    def above(field):
        return jnp.sum(weights * (field.real > cut[0]))

    first, again = frozen(above), frozen(above)
    cut[0] = 0.3
    second = frozen(above)
    weights[:] = 2
    assert first == again and len({first, second, frozen(above)}) == 3
    assert [f([FIELD]) for f in (first, second, frozen(above))] == [3, 2, 4]


def test_each_run_measures_the_function_as_it_is_then():
    sampler, cut = jchb.reweighting(jchb.local_model(lambda phi, c: phi.here**2 / 2)), [0]

    def above(field):
        return field.real > cut[0]

    for cut[0] in (0.0, 1.0):
        result = run(sampler, sweeps=2000, observables={"p": above})
        assert_agrees(result["p"], math.erfc(cut[0] / 2**0.5) / 2, 0.01)
        assert result.verdict == "ok", result.reasons


@given(st.floats(-3, 3), st.floats(1e-4, 1), st.sampled_from([1e-15, 1, 1e15]))
def test_a_signature_sees_a_threshold_move(cut, change, unit):
    first, second = (
        signature(frozen(lambda f, c=c: unit * (f[0].real - c > 0))) for c in (cut, cut + change)
    )
    assert same_signature(first, first) and not same_signature(first, second)


def test_a_signature_is_of_values_and_not_of_code():
    square = signature(frozen(lambda f: jnp.sum(f**2)))
    assert same_signature(square, signature(frozen(lambda f: f[::-1] @ f[::-1])))
    assert not same_signature(square, signature(frozen(lambda f: jnp.sum(f**2) + 1e-9 * f[0] ** 8)))
    noise = [
        lambda f: (f[0] + f[1]) + f[2] - f[:3].sum(),
        lambda f: f[0] + (f[1] + f[2]) - f[:3].sum(),
    ]
    assert same_signature(*(signature(frozen(function)) for function in noise))


def test_a_model_keeps_the_variables_that_its_action_read():
    mass = [1.0]

    def action(phi, c):
        return mass[0] * c * phi.here**2

    models = [jchb.local_model(action, couplings=1.0) for mass[0] in (1.0, 2.0)]
    assert [model.action(3.0) for model in models] == [9, 18]
    assert models[1].with_couplings(coupling=1j).action(3.0) == 18j
    with pytest.raises(ValueError, match="has changed since"):
        models[0].with_couplings(coupling=1j).action(3.0)


@dataclasses.dataclass(frozen=True)
class Mode:
    weights: jax.Array

    def __call__(self, field, couplings=None):
        return jnp.sum(self.weights * getattr(field, "here", field) ** 2)


def test_callable_dataclasses_that_hold_arrays():
    for weights in ([1.0, 2, 3, 4], [4.0, 3, 2, 1]):
        mode = Mode(jnp.array(weights))
        assert frozen(mode)([FIELD]) == pytest.approx(weights @ FIELD**2)
    assert jchb.local_model(mode, components=4).action(FIELD) == pytest.approx(weights @ FIELD**2)


def cube(field):
    return field**3


def sextic(phi, c):
    return phi.here**6 + c * phi.here * phi(1)


def test_models_and_residuals_survive_pickling():
    model = jchb.local_model(sextic, shape=4, couplings=0.5j)
    residual = pickle.loads(pickle.dumps(jchb.schwinger_dyson(model, cube)))
    force = 6 * FIELD**5 + 0.5j * (np.roll(FIELD, 1) + np.roll(FIELD, -1))
    assert residual(FIELD) == pytest.approx(np.mean(3 * FIELD**2 - FIELD**3 * force))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "power"), [(jchb.heat_bath, 4), (jchb.langevin, 2), (jchb.reweighting, 4)]
)
def test_an_integer_coupling_as_a_power(method, power, float32):
    def action(phi, c):
        return phi.here ** c["n"] + phi.here**2 + 0.5j * phi.here + 0 * phi(1)

    result = run(method(jchb.local_model(action, shape=4, couplings={"n": power})), sweeps=3000)
    assert_agrees(result["phi2"], quadrature(lambda x: x**power + x**2 + 0.5j * x, np.square), 2e-3)
    assert result.verdict == "ok", result.reasons


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (lambda f: {"a": f}, "'o' returned a dict"),
        (lambda f: None, "`return` missing"),
        (lambda f: "text", "not a str"),
        (lambda f: f[:0], "empty array"),
        (lambda f: np.cos(f), "'o' hands a traced value to NumPy.*jnp.cos"),
        (lambda f: 1 if f[0].real > 0 else 0, "`if`"),
    ],
)
def test_observables_that_cannot_work_are_named(function, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        run(jchb.reweighting(MODEL), observables={"o": function})
    with pytest.raises((TypeError, ValueError), match=cause.replace("'o'", "")):
        jchb.expectation(KEY, jchb.reweighting(MODEL), function)


def test_numpy_in_an_action_is_named():
    with pytest.raises(TypeError, match=r"the action hands .*np\.cos.*jnp\.cos"):
        jchb.local_model(lambda phi, c: np.cos(phi.here), domain="circle")
    with pytest.raises(TypeError, match="keep counts and switches out"):
        jchb.local_model(lambda phi, n: sum(phi.here**2 for _ in range(n)), couplings=2)

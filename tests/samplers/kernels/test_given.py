"""A user's own kernel: what is refused, what is doubted, and what is right."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import circulant

import jchb
from jchb.samplers.kernels.given import read_kernel
from tests.samplers.kernels.cases import laplacian, light, light_answers, matrix
from tests.support import KEY, assert_agrees, assert_same_bits, run, says

RING = jchb.phi4(4, 0.5j)
PROPAGATOR = 1 / (laplacian() + 0.02)


@pytest.mark.parametrize(
    ("kernel", "words"),
    [
        ("fourier", "must be 'auto', an array or None"),
        (np.exp, "must be 'auto', an array or None"),
        (True, "must be 'auto', an array or None"),
        (np.ones(5), r"\(4, 4\) for a matrix, or \(4,\) in Fourier space; not \(5,\)"),
        ([1, 1, np.nan, 1], "kernel must be finite"),
        ([1, 2, 1, 3], r"not symmetric: K\(−k\)"),
        (np.eye(4) + 0.1j * (np.eye(4, k=1) - np.eye(4, k=-1)), "no complex conjugate"),
        ([0, 1, 1, 1], "singular"),
        (np.outer([1, 2, 3, 4], [1, 2, 3, 4]) / 7, "singular"),
        (0, "singular"),
    ],
)
def test_a_bad_kernel_is_refused(kernel, words):
    with pytest.raises(ValueError, match=words):
        jchb.langevin(RING, kernel=kernel)


def test_what_takes_no_kernel_is_refused():
    with pytest.raises(ValueError, match="needs the default scheme"):
        jchb.langevin(RING, kernel="auto", scheme="euler")
    with pytest.raises(ValueError, match="needs variables on the line"):
        jchb.langevin(jchb.xy(4, 0.3, 0.1), kernel="auto")
    with pytest.raises(ValueError, match="1,089 variables, and the limit is 1,024"):
        jchb.langevin(jchb.phi4((33, 33), 0.1j), kernel=np.eye(1089))


@pytest.mark.slow
def test_in_a_complex_field_psi_gets_the_number_of_its_mode():
    model = jchb.local_model(lambda p, _: p.here[0] * p.here[1], shape=3, domain="complex")
    numbers = np.array([1, 2 + 1j, 0.5 - 3j])
    x = np.random.default_rng(0).normal(size=(3, 2))
    image = (matrix(read_kernel(model, numbers)) @ x.ravel()).reshape(3, 2)
    psi, bar = np.fft.fft(model.space.value(x).T)
    expected = np.fft.ifft([numbers * psi, numbers[[0, 2, 1]] * bar]).T
    np.testing.assert_allclose(model.space.value(image), expected, atol=1e-12)


@pytest.mark.slow
def test_a_matrix_is_the_same_process_as_its_fourier_transform():
    forms = PROPAGATOR, circulant(np.fft.ifft(PROPAGATOR).real)
    samplers = [jchb.langevin(light(), kernel=form, step=0.1, span=1) for form in forms]
    fields = [one.step(KEY, one.init(KEY))[0].field for one in samplers]
    np.testing.assert_allclose(*fields, atol=1e-8)


@pytest.mark.slow
def test_the_quadratic_part_is_implicit_so_a_long_step_is_stable_and_right():
    """With K = 1 an explicit step would have to be below 0.5."""
    result = run(jchb.langevin(light(), kernel=1, step=2.0, span=40.0), sweeps=2500)
    for name, value in light_answers().items():
        assert_agrees(result[name], value, 0.01)
    assert result.verdict == "ok", result.reasons


@pytest.mark.slow
def test_bad_kernels_are_never_ok():
    def with_uniform_mode_times(factor):
        return jchb.langevin(light(), kernel=PROPAGATOR * np.append(factor, np.ones(63)))

    for factor in (-1, np.exp(1.7j)):
        with pytest.raises(ValueError, match="makes the process unstable"):
            with_uniform_mode_times(factor)
    turned = run(with_uniform_mode_times(np.exp(1.3j)), sweeps=2500)
    assert says(turned, "can then sample another contour")
    frozen = run(with_uniform_mode_times(1e-9), sweeps=2500, start="cold")
    assert abs(frozen.plain["phi2"].mean - light_answers()["phi2"]) > 0.2
    assert says(frozen, "too short for its kernel")


@pytest.mark.slow
def test_a_checkpoint_knows_its_kernel(tmp_path):
    def resumed(kernel, sweeps):
        return run(jchb.langevin(light(), kernel=kernel), sweeps=sweeps, checkpoint=tmp_path / "a")

    resumed(PROPAGATOR, 100)
    for other in (PROPAGATOR * np.exp(0.1j), 1 / (laplacian() + 0.021), "auto", None):
        with pytest.raises(jchb.CheckpointError, match="other settings"):
            resumed(other, 2500)
    assert resumed(PROPAGATOR * (1 + 1e-9), 100).sweeps == 100  # as another processor may round
    whole = run(jchb.langevin(light(), kernel=jnp.asarray(PROPAGATOR)), sweeps=2500)
    assert_same_bits(resumed(PROPAGATOR, 2500), whole)
    assert jchb.load(tmp_path / "a").verdict == "ok"

"""Only what is known to be entire passes as such, and caches tell apart what computes otherwise."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.scipy.linalg import solve_triangular
from jax.scipy.sparse.linalg import bicgstab, cg, gmres

import jchb
from jchb._functions.frozen import Frozen
from tests.support import run, says

SOURCE = np.ones(3, complex)


def frozen(function, couplings=()):
    return Frozen(lambda fields, c: function(fields[0], c), [(3,)], couplings, "the function")


def kinds(function):
    """JAX itself takes numbers apart and joins them again, so kinks are judged by derivatives."""
    program = frozen(lambda x, _: function(x)).program(())
    return {one.kind for one in program.operations} - {"kink"}


def matrix(x):
    return jnp.diag(x) + 2 * jnp.eye(3)


@pytest.mark.parametrize(
    "solve",
    [
        jnp.linalg.solve,
        solve_triangular,
        lambda a, b: bicgstab(a, b)[0],
        lambda a, b: cg(a, b)[0],
        lambda a, b: gmres(a, b)[0],
    ],
)
def test_a_solve_has_poles_in_its_matrix_and_none_in_its_source(solve):
    assert "pole" in kinds(lambda x: solve(matrix(x), SOURCE))
    assert "pole" not in kinds(lambda x: solve(matrix(SOURCE), x))


@pytest.mark.parametrize(
    "part",
    [
        lambda x: jnp.linalg.svdvals(matrix(x)),
        lambda x: jnp.linalg.eigvalsh(matrix(x)),
        lambda x: jnp.linalg.cholesky(matrix(x)),
        jnp.fft.irfft,
    ],
)
def test_what_conjugates_is_refused_in_an_action(part):
    with pytest.raises(ValueError, match="not holomorphic"):
        jchb.field_model(lambda x, _: jnp.sum(x**4) + jnp.sum(part(x) ** 2), shape=(3,))


def test_a_function_is_not_trusted_for_its_name():
    @jax.jit
    def det(x):
        return jnp.sum(1 / x)

    assert kinds(det) == {"pole"}
    assert kinds(lambda x: jnp.linalg.det(matrix(x))) == set()


@pytest.mark.parametrize("scale", [0.7, np.float32(0.7), 0.7 + 0.1j])
def test_the_inverse_of_a_scaled_exponential_is_entire(scale):
    assert kinds(lambda x: 1 / (scale * jnp.exp(1j * x))) == set()
    assert kinds(lambda x: 1 / (scale + jnp.exp(1j * x))) == {"pole"}


def test_a_conj_that_is_idle_for_a_real_coupling_tells_functions_apart():
    plain, again = (frozen(lambda x, h: h * x, np.array(0.3)) for _ in range(2))
    assert plain == again != frozen(lambda x, h: jnp.conj(h) * x, np.array(0.3))
    assert plain != frozen(lambda x, h: jnp.real(h) * x, np.array(0.3))


def test_a_mended_derivative_rule_gives_the_mended_force():
    def force(factor):
        potential = jax.custom_jvp(lambda x: jnp.cosh(x))
        potential.defjvps(lambda tangent, _, x: factor * jnp.sinh(x) * tangent)
        model = jchb.field_model(lambda x, _: jnp.sum(potential(x)), shape=(2,))
        return jax.jit(type(model).force)(model, jnp.ones(2) + 0j)[0]

    assert [force(2.0), force(1.0)] == pytest.approx([2 * np.sinh(1), np.sinh(1)])


doubled = Primitive("doubled")
doubled.def_impl(lambda x: 2 * x)
doubled.def_abstract_eval(lambda x: x)
ad.deflinear2(doubled, lambda cotangent, _: [2 * cotangent])
batching.defvectorized(doubled)
mlir.register_lowering(doubled, mlir.lower_fun(lambda x: 2 * x, multiple_results=False))


@pytest.mark.slow
def test_an_unknown_operation_casts_doubt_on_complex_samplers_only():
    model = jchb.local_model(lambda phi, _: phi.here**2 + 0.2j * doubled.bind(phi.here), shape=2)
    options = {"sweeps": 2000, "observables": {"twice": lambda x: doubled.bind(x).mean()}}
    assert run(jchb.reweighting(model), **options).verdict == "ok"
    result = run(jchb.langevin(model), **options)
    assert says(result, "action uses doubled") and says(result, "observable twice uses doubled")


@pytest.mark.slow
def test_no_standard_model_uses_an_unknown_operation():
    for model in (jchb.thirring(4, 1.0, 1.0, 0.5), jchb.u1_gauge((2, 2), 0.5j)):
        assert not model.program.of_kind("unknown")

"""What is ordinary in JAX works in an action, or is refused in jchb's own words."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jchb
from jchb._functions.frozen import Frozen
from tests.support import KEY, assert_agrees, quadrature, run


def newton(function, x):
    def step(carry):
        return carry[0] + 1, carry[1] - function(carry[1]) / jax.jvp(
            function, (carry[1],), (x / x,)
        )[1]

    return jax.lax.while_loop(lambda carry: carry[0] < 30, step, (0, x))[1]


def root(z):
    """√(z² + 3)."""
    guess = jnp.ones_like(z) + 1
    return jax.lax.custom_root(
        lambda x: x * x - (z * z + 3), guess, newton, lambda g, y: y / g(jnp.ones_like(y))
    )


backward_cosh = jax.custom_vjp(lambda z: jax.lax.stop_gradient(jnp.cosh(z)))
backward_cosh.defvjp(lambda z: (backward_cosh(z), z), lambda z, g: (g * jnp.sinh(z),))


def noisy(z):
    """z times a sum of normal numbers, from a loop over keys of another generator."""
    keys = jax.random.split(jax.random.key(0, impl="rbg"), 3)

    def add(total, key):
        return total + jax.random.normal(key, dtype="float32") * z, None

    return jax.lax.scan(add, 0 * z, keys)[0]


def printing(z):
    jax.debug.callback(lambda _: None, z)
    return z * z


# Each with its value in NumPy.
TERMS = {
    "custom_root": (root, lambda z: np.sqrt(z * z + 3)),
    "custom_vjp": (backward_cosh, np.cosh),
    "keys": (noisy, lambda z: z * complex(noisy(jnp.ones(())))),
    "debug": (printing, lambda z: z * z),
    "einsum": (lambda z: jnp.einsum("i,i", jnp.stack([z, z]), jnp.stack([z, 1 + z])),
               lambda z: 2 * z * z + z),
    "checkpoint": (jax.checkpoint(jnp.sin), np.sin),
}  # fmt: skip


@pytest.mark.parametrize("name", TERMS)
@pytest.mark.parametrize("traced_in_double", [False, True])
def test_values_and_two_derivatives_in_both_precisions(name, traced_in_double):
    function, reference = TERMS[name]
    with jax.enable_x64(traced_in_double):
        frozen = Frozen(lambda fields, _: function(fields[0]), [()], (), "the action")
    z, h = 0.4 + 0.2j, 1e-3
    below, here, above = (reference(z + step) for step in (-h, 0, h))
    wanted = here, (above - below) / (2 * h), (above - 2 * here + below) / h**2
    for double in {traced_in_double, True}:
        with jax.enable_x64(double):
            first = jax.grad(lambda z: frozen([z]), holomorphic=True)
            found = frozen([jnp.asarray(z)]), *jax.jvp(first, (z,), (1 + 0j,))
            forward = jax.jvp(lambda z: frozen([z]), (z,), (1j,))[1]
        np.testing.assert_allclose(found, wanted, atol=2e-5)
        np.testing.assert_allclose(forward, 1j * wanted[1], atol=2e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "method", "kind"),
    [
        ("custom_root", jchb.reweighting, jchb.field_model),
        ("custom_vjp", jchb.langevin, jchb.local_model),
        ("keys", jchb.reweighting, jchb.local_model),
        ("debug", jchb.heat_bath, jchb.local_model),
    ],
)
def test_they_are_sampled_in_float32(name, method, kind, float32):
    function, reference = TERMS[name]

    def action(phi, _):
        x = phi.here if kind is jchb.local_model else phi[0]
        return x**4 + 0.2j * x + function(x)

    result = run(method(kind(action, shape=1)), sweeps=1500)
    exact = quadrature(lambda x: x**4 + 0.2j * x + reference(x), lambda x: x * x)
    assert_agrees(result["phi2"], exact, 5e-3)


STEPS = {
    "floor": (lambda x: x * jnp.floor(3 * x), lambda x: x * np.floor(3 * x)),
    "remainder": (lambda x: jnp.sin(x % 0.7), lambda x: np.sin(x % 0.7)),
    "quotient": (lambda x: jnp.exp(1j * (x // 0.3)) * x, lambda x: np.exp(1j * (x // 0.3)) * x),
    "index": (lambda x: jnp.arange(9.0)[jnp.ceil(x).astype(int) + 4], lambda x: np.ceil(x) + 4),
}


@pytest.mark.parametrize("name", STEPS)
def test_what_rounds_keeps_its_values_on_the_axis_and_is_known_as_a_step(name):
    function, reference = STEPS[name]
    frozen = Frozen(lambda fields, _: function(fields[0]), [()], (), "the action")
    compiled = jax.jit(lambda z: frozen([z]))
    assert frozen.program().of_kind("step")

    @given(st.integers(-300, 299))
    def agrees(hundredths):
        x = (hundredths + 0.37) / 100
        assert complex(compiled(x + 0j)) == pytest.approx(reference(x))

    agrees()


def test_between_its_steps_such_a_function_is_continued_holomorphically():
    frozen = Frozen(lambda fields, _: STEPS["remainder"][0](fields[0]), [()], (), "the action")
    assert complex(frozen([1.0 + 0.2j])) == pytest.approx(np.sin(0.3 + 0.2j))


@pytest.mark.slow
def test_a_clock_model_written_with_floor():
    def spin(x):
        return jnp.exp(2j * np.pi / 3 * jnp.floor(x * 3 / (2 * np.pi)))

    def term(phi, _):
        return -0.5 * spin(phi.here) - 0.1 / spin(phi.here)

    observables = {"P": lambda phi, _: spin(phi.here)}
    model = jchb.local_model(term, shape=4, domain="circle", observables=observables)
    z = np.exp(2j * np.pi * np.arange(3) / 3)
    weights = np.exp(0.5 * z + 0.1 / z)
    assert_agrees(run(jchb.reweighting(model), sweeps=2000)["P"], weights @ z / weights.sum(), 0.01)
    assert run(jchb.langevin(model), sweeps=200).verdict == "failed"


def on_the_host(z):
    return jax.pure_callback(
        np.cosh, jax.ShapeDtypeStruct(z.shape, z.dtype), z, vmap_method="expand_dims"
    )


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (jax.scipy.special.erf, "uses `erf`, which JAX has only for real numbers"),
        (on_the_host, "cannot be differentiated.*custom_jvp"),
        (lambda z: newton(lambda x: x * x - z * z - 3, z + 2), "cannot be diff.*fixed length"),
    ],
)
def test_what_cannot_work_is_refused_in_a_few_lines(function, cause):
    with pytest.raises(TypeError, match=cause) as refusal:
        jchb.field_model(lambda x, _: jnp.sum(x**4) + function(x[0]), shape=2)
    assert len(str(refusal.value)) < 400


@pytest.mark.slow
def test_a_print_shows_one_site_of_one_chain(capfd):
    def term(phi, c):
        jax.debug.print("seen {}", phi.here, ordered=True)
        return printing(phi.here) + c * phi.here * phi(1)

    model = jchb.local_model(term, shape=1000, couplings=0.1).with_couplings(coupling=0.1j)
    sampler = jchb.reweighting(model)
    capfd.readouterr()
    jax.block_until_ready(sampler.step(KEY, sampler.init(KEY)))
    jax.effects_barrier()
    assert 0 < capfd.readouterr().out.count("seen") < 30
    assert jchb.sample(KEY, sampler, sweeps=3, warmup=0).sweeps == 3

import jax.numpy as jnp
import numpy as np
import pytest

from jchb import representations as rep
from jchb.representations import RepresentationError, Status


def triangle(a):
    def g(x):
        return 1 + 2 * a * jnp.cos(x)

    return rep.from_function(lambda x, y: g(x) * g(y) * g(x - y), domain="circle", ndim=2)


def assert_triangle(built, a):
    """Counting the closed paths on a triangle gives Z = 1 + 2a³."""
    z = 1 + 2 * a**3
    assert built.weights.min() >= 0
    assert built.expect(lambda x, y: jnp.exp(1j * x)) == pytest.approx((a + a**2) / z, abs=1e-7)
    wave = built.expect(lambda x, y: jnp.exp(1j * (x + y)))
    assert wave == pytest.approx(a**2 / z, abs=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(("a", "fine", "coarse"), [(1j, 4.50, 4.44), (1, 2.29, 2.19)])
def test_two_branches_along_a_vector(a, fine, coarse):
    built = rep.two_branches(triangle(a), direction=(1, 3))
    assert_triangle(built, a)
    assert built.strip[1][1] == pytest.approx(fine, abs=0.01)
    rough = rep.two_branches(triangle(a), direction=(1, 3), points=12)
    assert rough.strip[1][1] == pytest.approx(coarse, abs=0.01)


def test_a_direction_orthogonal_to_a_mode_is_explained():
    with pytest.raises(RepresentationError, match="k·Y = 0"):
        rep.two_branches(triangle(1j), direction=(1, 0))


@pytest.mark.parametrize("a", [1j, 1])
def test_splitting_the_marginal(a):
    assert_triangle(rep.split_marginal(triangle(a)), a)


def test_the_share_trades_one_strip_for_the_other():
    even, uneven = (rep.split_marginal(triangle(1j), share=share).strip[1] for share in (0.5, 0.79))
    assert uneven[0] < even[0] and even[1] < uneven[1] == pytest.approx(2.45, abs=0.02)


@pytest.mark.slow
def test_the_conditional_chain():
    assert_triangle(rep.conditional_chain(triangle(0.2 + 0.2j)), 0.2 + 0.2j)
    with pytest.raises(RepresentationError) as caught:
        rep.conditional_chain(triangle(1j))
    assert caught.value.status == Status.MARGINAL_ZERO


def test_three_variables():
    modes = {(0, 0, 0): 1, (1, -1, 0): 0.5j, (0, 1, 1): -0.7, (-1, 0, 2): 0.3 + 0.3j}
    built = rep.two_branches(rep.from_modes(modes, domain="circle", ndim=3))
    for k, value in modes.items():
        found = built.expect(lambda *z, k=k: jnp.exp(-1j * jnp.dot(np.array(k), jnp.stack(z))))
        assert found == pytest.approx(value, abs=1e-7)

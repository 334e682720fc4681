import jax
import jax.numpy as jnp
import pytest

import jchb
from jchb import _traces
from jchb._functions.frozen import Frozen


@pytest.fixture
def folder(tmp_path):
    token = _traces.FOLDER.set(tmp_path)
    yield tmp_path
    _traces.FOLDER.reset(token)


def action_of(model, traced):
    """As a new process would compute it."""

    def action(model, field):
        traced.append(model.name)
        return {"S": model.action(field)}

    return complex(_traces.Jitted(action, "action")(model, jnp.full(model.shape, 2 + 0j))["S"])


def own(power, c=1.0):
    return jchb.local_model(lambda phi, c: c * phi.here**power, shape=(3,), couplings=c)


def test_a_trace_serves_other_couplings_and_never_another_action(folder):
    traced = []
    assert [action_of(own(*case), traced) for case in [(4,), (4, 2.0), (6,)]] == [48, 96, 192]
    assert len(traced) == 2
    for entry in folder.iterdir():
        entry.write_bytes(entry.read_bytes()[:-1] + b"?")
    assert [action_of(own(4), traced) for _ in range(2)] == [48, 48] and len(traced) == 3


def test_what_is_kept_of_a_function_depends_on_its_derivative_rule(folder):
    def with_rule(factor):
        square = jax.custom_jvp(lambda x: x * x)
        square.defjvps(lambda tangent, _, x: factor * x * tangent)
        return Frozen(lambda fields, _: square(fields[0]), [()], (), "the action")

    kept = [_traces.kept(with_rule(f), (), lambda n=n: n) for n, f in enumerate((2, 2, 3))]
    assert kept == [0, 0, 2]

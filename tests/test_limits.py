"""Past a limit the refusal is short, names its cause, and comes before any large allocation."""

import sys
import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jchb
from jchb import _inputs, _limits, representations, samplers
from jchb.cli import main
from tests.support import KEY, run

HUGE = 10**10


def term(phi, _):
    return jnp.sum(phi.here**4)


def ring(beta=0.1j):
    return jchb.reweighting(jchb.phi4(4, beta))


def normal():
    return representations.from_action(lambda x: x * x)


REFUSALS = {
    "sites": (lambda: jchb.phi4((2**40, 2**40), 0), r"2\^62 sites"),
    "axes": (lambda: jchb.phi4("2^40", 0), "40 extents"),
    "own axes": (lambda: jchb.local_model(term, shape="2^20"), "can have 12"),
    "components": (lambda: jchb.local_model(term, components=10**6), "at most 1,024"),
    "field_model": (lambda: jchb.field_model(jnp.vdot, shape=HUGE), "GiB"),
    "a symmetry": (lambda: jchb.bose_gas("1000^4", 1), "GiB"),
    "a turn": (lambda: jchb.local_model(term, shape=HUGE, turn=0.1), "GiB"),
    "a sampler": (lambda: jchb.langevin(jchb.local_model(term, shape=HUGE)), "GiB"),
    "solve": (lambda: jchb.solve(KEY, jchb.phi4(HUGE, 0)), "GiB"),
    "nodes": (lambda: jchb.reweighting(jchb.phi4(4, 0), integrate=True, nodes=HUGE), "4,096"),
    "nodes of a path": (lambda: jchb.integrate_log_z(KEY, ring, 1, nodes=10**5), "at most 256"),
    "points": (lambda: samplers.fft(points=HUGE), "65,536"),
    "a grid": (lambda: representations.two_branches(normal(), points=HUGE), "GiB"),
    "chains": (lambda: jchb.expectation(KEY, ring(), "O1", chains=10**400), "GiB"),
    "values": (lambda: jchb.scan(KEY, ring, range(HUGE)), "10,000 values"),
    "steps": (lambda: jchb.fit(KEY, ring, "O1", 0, 0, steps=HUGE), "at most"),
    "an observable": (
        lambda: run(ring(), observables={"a": lambda f: f[0] * jnp.ones(HUGE)}),
        "can measure",
    ),
    "a source": (lambda: jchb.exact.log_z(jchb.phi4(HUGE, 0), source=1), "GiB"),
    "a test": (lambda: jchb.schwinger_dyson(jchb.phi4(HUGE, 0), jnp.sum), "GiB"),
    "colours": (lambda: jchb.convergence_limit((10**6, 10**6), 0), "GiB"),
    "a stiff sweep": (lambda: jchb.langevin(jchb.xy(4, 1e6)), "million.*stiff"),
    "a short step": (lambda: jchb.langevin(jchb.xy(4, 1), step=1e-9), "2.0e.08 steps"),
    "a distant well": (lambda: jchb.bose_gas(4, 20), r"\|mu\| = 20.*beyond 10⁴"),
    "an overflow": (lambda: jchb.bose_gas(4, 800), r"\|mu\| = 800.*overflows float64"),
    "rounding": (lambda: jchb.su3_spins(2, 0.1, 0.1, 50), r"\|mu\| = 50.*of size 1e\+2"),
    "one bad entry": (
        lambda: jchb.local_model(term, couplings=np.where(np.arange(900) == 7, np.nan, 1)),
        r"not nan at \[7\]",
    ),
}


@pytest.mark.parametrize("name", REFUSALS)
def test_a_refusal_is_short_and_early(name, monkeypatch):
    monkeypatch.setattr(_limits, "host_bytes", lambda: 2**34)
    call, cause = REFUSALS[name]
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=cause) as refusal:
            call()
        assert tracemalloc.get_traced_memory()[1] < 2**27
    finally:
        tracemalloc.stop()
    assert len(str(refusal.value)) < 300


def test_under_jit_a_stiff_sweep_is_nan_at_once():
    def swept(step):
        sampler = jchb.langevin(jchb.gaussian(2, 0), step=step)
        return sampler.step(KEY, sampler.init(KEY))[0].field

    fields = jax.vmap(swept)(jnp.array([1e-12, 0.1]))
    assert np.isnan(fields[0]).all() and np.isfinite(fields[1]).all()


@pytest.mark.slow
def test_the_work_arrays_of_an_own_function_count(monkeypatch):
    observables = {"a": lambda field: jnp.fft.fft(field[0] * jnp.ones(2**15))[0]}
    monkeypatch.setattr(_limits, "host_bytes", lambda: 2**28)
    with pytest.raises(ValueError, match="a sweep of all chains would need"):
        run(ring(), chains=1000, sweeps=2, observables=observables)


@pytest.mark.slow
def test_a_ring_of_any_length_is_exact_in_float32(float32):
    long, short = (jchb.exact.expectations(jchb.phi4(n, 0.5j))["O1"] for n in (HUGE, 40))
    assert abs(long - short) < 1e-6


def test_the_command_refuses_before_it_makes_a_model(tmp_path, capsys):
    (tmp_path / "own.py").write_text("def model(shape, h=0): raise AssertionError")
    words = "scan", "--model", str(tmp_path / "own.py"), "--shape", "10^8", "--over", "h=0:1:9999"
    assert main(words) == 2 and "GiB" in capsys.readouterr().err


@pytest.mark.slow
def test_a_checkpoint_names_the_first_entry_of_an_array_that_differs(tmp_path):
    def sampled(masses):
        model = jchb.local_model(lambda p, c: p.at(c) * p.here**2, shape=999, couplings=masses)
        run(jchb.reweighting(model), chains=1, sweeps=1, warmup=0, checkpoint=tmp_path / "run")

    sampled(np.ones(999))
    with pytest.raises(jchb.CheckpointError, match=r"coupling\[500\] is \[1.0, 0.0\]") as refusal:
        sampled(1 + (np.arange(999) >= 500))
    assert len(str(refusal.value)) < 600


def test_a_broken_dependency_of_a_dependency_is_named(tmp_path, monkeypatch):
    (tmp_path / "needs_odr.py").write_text("import scipy.odr")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setitem(sys.modules, "scipy.odr", None)
    with pytest.raises(ImportError, match=r"is installed but.*an older scipy .* scipy\.odr"):
        _inputs.optional("needs_odr", "this export")


@pytest.mark.slow
def test_derive_of_a_long_array_calls_its_function_no_more_often_and_is_as_right():
    observables = {"x": lambda field: field, "ends": lambda field: field[:2]}
    calls = []

    def ratio(values):
        calls[-1] += 1
        return (1 + values[1]) / (2 + values[0])

    for size in (200, 2000):
        sampler = jchb.heat_bath(jchb.gaussian(size, 0.3j))
        result = run(sampler, chains=4, sweeps=64, warmup=5, observables=observables)
        calls.append(0)
        short = result.derive(lambda m: ratio(m["ends"]))
        calls[-1] = 0
        long = result.derive(lambda m: ratio(m["x"]))
        assert long.mean == pytest.approx(short.mean) and long.error.real > 0
        assert long.error == pytest.approx(short.error, rel=0.01)
    assert calls[0] == calls[1]

"""Compiled code goes with its model."""

import gc
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import jchb
from jchb import _compiled
from jchb.actions.sites import checked_model
from tests.support import KEY, compilations, run


def test_code_stays_for_models_in_use_and_for_the_latest_others():
    traced = []

    @_compiled.jit
    def twice_beta(model):
        traced.append(model.volume)
        return 2 * model.beta

    held = checked_model(jchb.gaussian(102, 0.1j))
    sizes = range(103, 105 + _compiled._RECENT)
    for model in (held, *(jchb.gaussian(size, 0.1j) for size in sizes)):
        twice_beta(model)
    traced.clear()
    for size in (102, sizes[-1], sizes[0]):
        assert twice_beta(jchb.gaussian(size, 0.3j)) == 0.6j
    assert traced == [sizes[0]]


@pytest.mark.parametrize("method", [jchb.heat_bath, jchb.langevin, jchb.reweighting])
def test_a_new_coupling_key_or_length_compiles_nothing(method):
    def term(phi, c):
        return c["g"] * jax.numpy.cosh(phi.here) + c["J"] * phi.here**2 * phi(1) ** 2

    def sampler(g, coupling):
        return method(jchb.local_model(term, shape=6, couplings={"g": g, "J": coupling}))

    with compilations() as first:
        run(sampler(2.0, 0.1 + 0.05j), chains=4, sweeps=30, warmup=10)
    with compilations() as later:
        run(sampler(2.2, 0.12 + 0.04j), seed=1, chains=4, sweeps=700, warmup=33)
    assert 0 < len(first) <= 20 and not later, (first, later)


def test_the_garbage_collector_is_left_as_it_was_found():
    with pytest.raises(ValueError, match="one observable"):
        run(jchb.reweighting(jchb.gaussian(4, 0)), observables={"x": _refused})
    assert gc.isenabled()
    gc.disable()
    try:
        jchb.local_model(lambda phi, c: phi.here**4)
        assert not gc.isenabled()
    finally:
        gc.enable()


def _refused(field):
    raise ValueError("one observable")


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
def test_models_made_and_dropped_in_a_loop_leave_no_code_behind(monkeypatch):
    monkeypatch.setattr(_compiled, "_RECENT", 1)
    maps = []
    for seed in range(5):
        sources = 0.2 * np.random.default_rng(seed).normal(size=4)

        def term(phi, _, sources=sources):
            return phi.here**4 + (0.3j * phi(1) + phi.at(sources)) * phi.here

        sampler = jchb.reweighting(jchb.local_model(term, shape=4))
        run(sampler, chains=2, sweeps=5, warmup=0)
        sampler.step(KEY, sampler.init(KEY))
        del sampler
        gc.collect()
        maps.append(Path("/proc/self/maps").read_bytes().count(b"\n"))
    assert maps[-1] - maps[2] < 20, maps


@pytest.mark.slow
def test_a_scan_of_more_kinds_than_are_kept_compiles_each_once(monkeypatch):
    monkeypatch.setattr(_compiled, "_RECENT", 1)
    monkeypatch.setattr(_compiled, "_MOST", 1)
    lowered = []

    def listen(event, _seconds, **about):
        if "jaxpr_to_mlir" in event and "sharded" in about["fun_name"]:
            lowered.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        jchb.scan(KEY, lambda n: jchb.heat_bath(jchb.gaussian(n, 0.1j)), [22, 26, 34], sweeps=300)
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert len(lowered) == 3

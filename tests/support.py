"""What the tests share: a runner, a statistical assertion, and answers computed without jchb."""

import contextlib
import functools
import itertools
import os
import signal
import subprocess
import sys
import time
from pathlib import Path
from unittest import mock

import jax
import numpy as np
import pytest
from threadpoolctl import threadpool_info

import jchb
from jchb.run import engine

ROOT = Path(__file__).parent.parent
KEY = jax.random.key(0)
RELAXED = jchb.samplers.table(jchb.samplers.atoms(relaxation=0.8))


def run(sampler, seed=0, **options):
    """On one device, so that parallel test workers do not compete."""
    return jchb.sample(jax.random.key(seed), sampler, **{"devices": jax.devices()[:1], **options})


def assert_agrees(estimate, exact, most_error, exact_error=0j):
    """Both parts are within 4 errors, and the errors are too small for noise to pass."""
    for part in (np.real, np.imag):
        assert np.all(part(estimate.error) <= most_error), f"{estimate} is too noisy"
        allowed = 4 * np.hypot(part(estimate.error), part(exact_error)) + 1e-10
        assert np.all(abs(part(estimate.mean - exact)) <= allowed), f"{estimate} is not {exact}"


def assert_exact(result, model, most_error):
    for name, value in jchb.exact.expectations(model).items():
        if name not in model.residuals:
            assert_agrees(result[name], complex(value), most_error)
    assert result.verdict == "ok", result.reasons


def says(result, words):
    return any(words in reason for reason in result.reasons)


def quadrature(action, function, half=8.0, points=4000):
    """⟨f⟩ by the trapezoid rule on [−half, half), which is spectrally accurate here."""
    x = np.linspace(-half, half, points, endpoint=False)
    weights = np.exp(-np.asarray(action(x + 0j)))
    return weights @ np.asarray(function(x + 0j)) / weights.sum()


def ring(x, weights):
    """Z, and ⟨f(φ_j, φ_k)⟩ as a function of (f, j, k), from weights[j](φ_j, φ_{j+1}) on the grid x.

    `x` may have a row for each site. Z lacks the spacings.
    """
    count = len(weights)
    x = np.broadcast_to(x + 0j, (count, np.shape(x)[-1]))
    steps = [w(x[j, :, None], x[(j + 1) % count, None, :]) for j, w in enumerate(weights)]

    def product(first, length):
        matrices = (steps[j % count] for j in range(first, first + length))
        return functools.reduce(np.matmul, matrices, np.eye(x.shape[1]))

    def average(function, j, k):
        joint = product(j, (k - j) % count) * product(k, count - (k - j) % count).T
        return np.sum(joint * function(x[j, :, None], x[k % count, None, :])) / joint.sum()

    return np.trace(product(0, count)), average


def site_mean(average, count, function, apart=1):
    return np.mean([average(function, j, j + apart) for j in range(count)])


_METHODS = [jchb.heat_bath, jchb.langevin, jchb.reweighting]
METHODS = pytest.mark.parametrize("method", _METHODS)


def brute_force(action, sites, x):
    """Every field of a few sites on the grid `x`, and exp(−S) of each."""
    fields = np.array(list(itertools.product(x, repeat=sites)))
    return fields, np.exp(-action(fields))


def python(*words, devices=1, **options):
    """Start a child interpreter that imports this checkout."""
    environment = os.environ | {"PYTHONPATH": str(ROOT), "JAX_NUM_CPU_DEVICES": str(devices)}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen([sys.executable, *map(str, words)], env=environment, **pipes, **options)


@contextlib.contextmanager
def interrupting():
    """Ctrl-C, as a notebook's button sends it, once a run has measured 100 sweeps."""
    advance = engine._Runs.advance

    def then_interrupt(self, most):
        if self.done > self.effort.warmup + 100:
            signal.raise_signal(signal.SIGINT)
        return advance(self, most)

    with mock.patch.object(engine._Runs, "advance", then_interrupt):
        yield


@contextlib.contextmanager
def compilations():
    """A list of the programs that are compiled, or fetched from JAX's cache, in the meantime."""
    found = []

    def listen(event, seconds, **about):
        if event.endswith("backend_compile_duration"):
            found.append(about.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield found
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def wait_for(condition, child, seconds=120):
    """Until something has happened, while a child process lives."""
    deadline = time.monotonic() + seconds
    while not condition():
        assert child.poll() is None, child.stderr.read()
        assert time.monotonic() < deadline
        time.sleep(0.02)


def assert_same_bits(a, b):
    assert (a.chains, a.sweeps, list(a)) == (b.chains, b.sweeps, list(b))
    jax.tree.map(np.testing.assert_array_equal, a.fields, b.fields)
    for name in a:
        np.testing.assert_array_equal(a[name].history, b[name].history)
        np.testing.assert_array_equal(a[name].error, b[name].error)
        np.testing.assert_array_equal(a[name].tau, b[name].tau)


def blas_threads():
    """The counts of the BLAS libraries that have one; Apple's has none."""
    return {one["num_threads"] for one in threadpool_info() if one["user_api"] == "blas"}

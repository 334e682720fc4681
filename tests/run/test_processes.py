"""Real processes: killed, signalled, and joined into a cluster on loopback."""

import re
import signal
import socket
import time

import numpy as np
import pytest

import jchb
from tests.support import assert_same_bits, python, run


def unbroken(sweeps, chains=20):
    return run(jchb.heat_bath(jchb.phi4(20, 0.7j)), chains=chains, sweeps=sweeps)


def command(path, sweeps, devices=1, seconds=0.001):
    flags = f"--shape 20 --beta 0.7i --sweeps {sweeps} --checkpoint-seconds {seconds}".split()
    return python("-m", "jchb", "run", *flags, "--checkpoint", path, devices=devices)


def progress(path):
    try:
        return jchb.run.storage.read(path)[0][0][0].tally.sweeps
    except FileNotFoundError:
        return 0


def wait_for_progress(path, child):
    before = progress(path)
    while progress(path) == before:
        assert child.poll() is None, child.communicate()
        time.sleep(0.02)


@pytest.mark.slow
def test_sigkill_at_random_moments_loses_nothing(tmp_path):
    path, rng = tmp_path / "run.npz", np.random.default_rng(0)
    for devices in (1, 2, 3):
        with command(path, 10**9, devices) as child:
            wait_for_progress(path, child)
            time.sleep(rng.uniform(0, 0.4))
            child.kill()
        assert child.returncode == -signal.SIGKILL
    sweeps = progress(path) + 1000
    with command(path, sweeps) as child:
        assert child.wait() == 0
    assert_same_bits(jchb.load(path), unbroken(sweeps))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("number", "status"),
    [(signal.SIGINT, 130), (signal.SIGTERM, -15)],
)
def test_signals_keep_the_work_so_far(number, status, tmp_path):
    """No timed save falls due, so all that the file holds was saved because of the signal."""
    path = tmp_path / "run.npz"
    with command(path, 10**9, seconds=10**6) as child:
        line = child.stderr.readline()
        assert re.fullmatch(r"[\d,]+ of 1,000,000,200 sweeps, .* left\n", line), line
        assert progress(path) == 0
        with pytest.raises(jchb.CheckpointError, match="in use"):
            run(jchb.heat_bath(jchb.phi4(20, 0.7j)), checkpoint=path)
        child.send_signal(number)
        output = child.communicate()[0]
    assert child.returncode == status and ("interrupted" in output) == (number == signal.SIGINT)
    stored = jchb.load(path)
    assert stored.interrupted and stored.sweeps + 200 >= int(line.split()[0].replace(",", ""))
    assert_same_bits(stored, unbroken(stored.sweeps))


HOST = """
import sys, jax
jax.config.update("jax_enable_x64", True)
jax.distributed.initialize(sys.argv[1], 2, int(sys.argv[2]), coordinator_bind_address=sys.argv[1])
import jchb
key, sampler = jax.random.key(0), jchb.heat_bath(jchb.phi4(20, 0.7j))
for sweeps in (300, 700):
    result = jchb.sample(key, sampler, chains=5, sweeps=sweeps, checkpoint=sys.argv[3])
print(jax.device_count(), result["O1"].mean)
"""


def free_address():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return f"127.0.0.1:{probe.getsockname()[1]}"


PREEMPTED = """
import signal, sys, jax, jchb
jax.distributed.initialize(sys.argv[1], 1, 0, coordinator_bind_address=sys.argv[1])
sampler = jchb.reweighting(jchb.phi4(4, 0.5j))
signal.raise_signal(signal.SIGTERM)
print(jchb.sample(jax.random.key(0), sampler, sweeps=10).sweeps)
"""


@pytest.mark.slow
def test_a_sigterm_that_xla_caught_before_the_run_ends_it():
    child = python("-c", PREEMPTED, free_address())
    assert (child.communicate(timeout=180)[0], child.returncode) == ("", -signal.SIGTERM)


@pytest.mark.slow
def test_two_hosts(tmp_path):
    address = free_address()
    path, expected = tmp_path / "run.npz", unbroken(700, chains=5)
    hosts = [python("-c", HOST, address, rank, path, devices=2) for rank in range(2)]
    try:
        for host in hosts:
            output, errors = host.communicate(timeout=180)
            assert output.endswith(f"4 {expected['O1'].mean}\n"), errors
    finally:
        for host in hosts:
            host.kill()
    assert_same_bits(jchb.load(path), expected)

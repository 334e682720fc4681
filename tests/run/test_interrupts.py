"""Ctrl-C and SIGTERM, at the moments when they are hardest to hear."""

import dataclasses
import signal
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jchb
from jchb.cli import main
from jchb.run import engine, signals, storage
from tests.support import KEY, assert_same_bits, python, run, wait_for


def command(script):
    """The command in a process of its own, after some lines of set-up."""
    return python("-c", f"import sys\nfrom jchb.cli import main\n{script}\nsys.exit(main())", "run")


def assert_interrupted(child):
    try:
        errors = child.communicate(timeout=120)[1]
    finally:
        child.kill()
    assert (child.returncode, errors.splitlines()[-1:]) == (130, ["jchb: interrupted"])
    assert "Traceback" not in errors


def test_ctrl_c_during_the_import_of_jax():
    script = """import signal
class Pressing:
    def find_spec(self, name, *_):
        if name == "jax":
            signal.raise_signal(signal.SIGINT)
assert "jax" not in sys.modules
sys.meta_path.insert(0, Pressing())"""
    assert_interrupted(command(script))


@pytest.mark.slow
@pytest.mark.parametrize(
    "work",
    [
        # As in a compilation: native code that never returns to Python.
        "threading.Timer(0.5, os.kill, (os.getpid(), 2)).start(); "
        "hashlib.pbkdf2_hmac('sha512', b'', b'', 2**31 - 1)",
        # As in JAX's callback of the garbage collector, which cannot raise.
        "type('Dropped', (), {'__del__': lambda _: signal.raise_signal(2)})(); time.sleep(600)",
    ],
    ids=["deaf", "swallowed"],
)
def test_ctrl_c_that_python_does_not_act_on(work):
    script = f"""import hashlib, os, signal, threading, time
from jchb.cli.commands import COMMANDS
def work(_): {work}
COMMANDS["run"] = work"""
    assert_interrupted(command(script))


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_sweep_of_hours_is_given_up(number, tmp_path):
    words = "-m jchb run --model xy --shape 200x200 --beta 2e4 --method langevin --checkpoint"
    with python(*words.split(), path := tmp_path / "run.npz") as child:
        try:
            wait_for(path.exists, child)
            time.sleep(1)
            child.send_signal(number)
            errors = child.communicate(timeout=120)[1]
        finally:
            child.kill()
    assert child.returncode == (130 if number == signal.SIGINT else -number), errors
    assert storage.read(path)[0][0][0].warmed == 0


def test_a_chunk_that_is_given_up_loses_nothing_before_it(tmp_path, monkeypatch):
    sampler, path, chunks = jchb.heat_bath(jchb.gaussian(4, 0.2j)), tmp_path / "run.npz", []
    options = {"sweeps": 2000, "warmup": 0}

    def third_takes_hours(*_):
        chunks.append(None)
        if len(chunks) == 3:
            signal.raise_signal(signal.SIGINT)
        return len(chunks) < 3

    with monkeypatch.context() as patch, pytest.warns(UserWarning, match="interrupted"):
        patch.setattr(signals, "awaited", third_takes_hours)
        cut = run(sampler, checkpoint=path, **options)
    assert cut.interrupted and 0 < cut.sweeps < 2000 and "long sweep" in " ".join(cut.reasons)
    resumed = run(sampler, checkpoint=path, **options)
    assert_same_bits(resumed, run(sampler, **options))
    assert resumed.verdict == "ok"


def test_ctrl_c_after_the_last_sweep_is_not_swallowed(monkeypatch):
    def pressed(record, *_):
        signal.raise_signal(signal.SIGINT)
        return record

    monkeypatch.setattr(engine, "completed", pressed)
    with pytest.warns(UserWarning, match="interrupted"):
        assert run(jchb.heat_bath(jchb.gaussian(4, 0.2j)), sweeps=50).interrupted


@pytest.mark.slow
def test_ctrl_c_in_a_contours_fit_ends_the_command(tmp_path, monkeypatch):
    def pressed(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("jchb.studies.fit_contour._step", pressed)
    words = ["run", "--shape", "4", "--method", "reweighting", "--contour", "--checkpoint"]
    assert main([*words, str(tmp_path / "run.npz")]) == 130 and not list(tmp_path.iterdir())


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Keyed:
    """A sampler, and its state, that hold random keys."""

    model: jchb.Model
    salt: jax.Array

    def init(self, key, start="hot"):
        seed = jax.random.bits(key, dtype=jnp.uint32)
        return KeyedState(jnp.zeros(4), jax.random.fold_in(self.salt, seed))

    def step(self, key, state):
        following, now = jax.random.split(state.key)
        field = jax.random.normal(now, (4,)) * 0.5**0.5 + 0j
        return KeyedState(field, following), jchb.samplers.Info(jnp.ones((), complex), {}, {})

    def settings(self):
        return {"method": "keyed", "path": "exact"}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class KeyedState:
    field: jax.Array
    key: jax.Array


def test_keys_in_a_sampler_and_in_its_state_survive_a_checkpoint(tmp_path):
    sampler = Keyed(jchb.gaussian(4, 0.0), jax.random.key(3))
    options = {"start": np.ones(4), "checkpoint": tmp_path / "run.npz"}
    jchb.sample(KEY, sampler, sweeps=100, **options)
    resumed = jchb.sample(KEY, sampler, sweeps=300, **options)
    assert_same_bits(resumed, jchb.sample(KEY, sampler, sweeps=300, start=np.ones(4)))
    square = resumed.plain["phi2"]
    assert abs(square.mean - 0.5) < 4 * abs(square.error) < 0.03

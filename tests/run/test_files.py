"""Files on a shared machine: modes, pipes, locks, caches and full disks."""

import errno
import fcntl
import json
import os
import stat
import struct
import sys
import tempfile

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jchb
from jchb import _files, _traces
from jchb.cli import compilations, main
from jchb.run import locks, storage
from tests.support import KEY, ROOT

RUN = ["run", "--model", "gaussian", "--shape", "4", "--sweeps", "50"]


@pytest.fixture
def result():
    return jchb.load(ROOT / "tests/data/format-1.npz")


@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_a_save_keeps_the_mode_and_takes_the_longest_name(result, mode, tmp_path):
    (path := tmp_path / ("r" * 255)).touch()
    path.chmod(mode)
    jchb.save(result, path)
    assert stat.S_IMODE(path.stat().st_mode) == mode and jchb.load(path).sweeps == result.sweeps


def test_a_pipe_is_written_into_and_is_no_checkpoint(tmp_path, capsys):
    os.mkfifo(pipe := tmp_path / "pipe.csv")
    reader = os.open(pipe, os.O_RDONLY | os.O_NONBLOCK)
    assert main([*RUN, "--output", str(pipe)]) == 0
    assert os.read(reader, 10) == b"observable" and pipe.is_fifo()
    os.close(reader)
    for words in ([*RUN, "--checkpoint", str(pipe)], ["show", str(pipe)]):
        assert main(words) == 2 and "a pipe or a device" in capsys.readouterr().err


_NUMBERS = st.floats() | st.none() | st.text(max_size=2)
_JSON = st.recursive(_NUMBERS, lambda x: st.lists(x) | st.dictionaries(st.text(max_size=2), x))


@given(_JSON)
def test_a_header_is_strict_json_and_loses_nothing(content):
    header = {"setup": content, "truncation": {"a": [np.inf, 1.0, np.nan]}}
    stored = storage._encoded(header)
    json.loads(stored.tobytes(), parse_constant=pytest.fail)
    assert json.dumps(storage._decoded(stored)) == json.dumps(header)


@pytest.mark.skipif(sys.platform != "linux", reason="it imitates Linux's NFS client")
def test_locks_work_as_nfs_implements_them(tmp_path, monkeypatch):
    def by_byte_range(descriptor, operation):
        kind = fcntl.F_WRLCK if operation & fcntl.LOCK_EX else fcntl.F_RDLCK
        fcntl.fcntl(descriptor, fcntl.F_OFD_SETLK, struct.pack("hhqqi4x", kind, 0, 0, 0, 0))

    monkeypatch.setattr(fcntl, "flock", by_byte_range)
    with storage.exclusive(path := tmp_path / "run.npz"):
        assert locks.held(path) and locks.held(path)
        with pytest.raises(jchb.CheckpointError, match="in use"), storage.exclusive(path):
            pass
    assert not locks.held(path)


def test_one_who_looks_at_a_lock_does_not_turn_a_job_away(tmp_path, monkeypatch):
    looking = os.open(tmp_path / ".run.npz.lock", os.O_RDONLY | os.O_CREAT)
    fcntl.flock(looking, fcntl.LOCK_SH)
    monkeypatch.setattr(locks.time, "sleep", lambda _: os.close(looking))
    with storage.exclusive(tmp_path / "run.npz"):
        assert locks.held(tmp_path / "run.npz")


@pytest.mark.parametrize("spoiled", ["shared", "a link", "replaceable"])
def test_a_cache_of_code_that_others_can_change_is_not_used(spoiled, tmp_path, monkeypatch):
    monkeypatch.setenv("JCHB_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(type(jax.config), "values", {"jax_compilation_cache_dir": None})
    (folder := compilations._folder()).mkdir(0o700, parents=True)
    assert compilations._is_private(folder)
    if spoiled == "a link":
        folder.rename(tmp_path / "results")
        folder.symlink_to(tmp_path / "results")
    else:
        (folder if spoiled == "shared" else folder.parent).chmod(0o777)
    with pytest.warns(UserWarning, match="compiled code is not kept"):
        compilations.keep_on_disk()
    assert _traces.FOLDER.get() is None


def test_a_cache_trims_and_replaces_only_its_own_entries(tmp_path, monkeypatch):
    monkeypatch.setattr(compilations, "_MOST_BYTES", 0)
    for name in ("thesis", "trace-00", f"jit_f-{'0' * 64}-cache"):
        (tmp_path / name).write_text("a year of work")
    (tmp_path / "trace-11").symlink_to(tmp_path / "thesis")
    compilations._trim(tmp_path)
    assert sorted(os.listdir(tmp_path)) == ["thesis", "trace-11"]
    _files.write_arrays(tmp_path / "trace-11", {}, follow=False)
    assert (tmp_path / "thesis").read_text() == "a year of work"


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="it needs a device that is full")
def test_a_full_disk_under_the_log_and_the_output_does_not_cost_the_result(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    with open("/dev/full", "w") as out, open("/dev/full", "w") as log:
        monkeypatch.setattr(sys, "stdout", out)
        monkeypatch.setattr(sys, "stderr", log)
        assert main([*RUN, "--sweeps", "60"]) == 2
    (rescued,) = tmp_path.glob("jchb-*/result.npz")
    assert jchb.load(rescued).sweeps == 60


def test_solve_finds_an_unwritable_checkpoint_before_its_pilots(tmp_path, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(storage, "try_writing", full)
    monkeypatch.delattr("jchb.run.engine.run")
    with pytest.raises(jchb.CheckpointError, match="No space left"):
        jchb.solve(KEY, jchb.gaussian(4, 0), checkpoint=tmp_path / "run.npz")

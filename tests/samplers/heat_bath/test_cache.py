import numpy as np
import pytest
from threadpoolctl import threadpool_limits

from jchb.samplers.heat_bath import cache
from tests.support import blas_threads


def table(show):
    return {name: np.arange(50_000) for name in ("cuts", "atoms", "outcomes")}


@pytest.fixture
def lookup(tmp_path, monkeypatch):
    """A look-up in an empty cache on disk, with nothing remembered in memory."""
    monkeypatch.setenv("JCHB_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(cache, "_MOST_IN_MEMORY", 0)
    monkeypatch.setattr(cache, "_recent", type(cache._recent)())
    return lambda build=table: cache.cached("test", build)["atoms"].sum() == 50_000 * 49_999 // 2


def test_the_cache_is_used_and_survives_damage(lookup, tmp_path):
    assert lookup() and lookup(build=None)
    (stored,) = tmp_path.iterdir()
    stored.write_bytes(stored.read_bytes().replace(b"\x07", b"\x08"))
    assert lookup() and lookup(build=None)


def test_the_cache_needs_no_writable_home(lookup, tmp_path, monkeypatch):
    (tmp_path / "file").touch()  # permissions would not stop root
    monkeypatch.setenv("JCHB_CACHE_DIR", str(tmp_path / "file/cache"))
    assert lookup()


def test_a_table_is_built_with_one_blas_thread_and_the_users_count_returns(lookup):
    def counting(show):
        during.update(blas_threads())
        return table(show)

    during = set()
    with threadpool_limits(2, "blas"):
        before = blas_threads()
        assert lookup(counting) and during <= {1} and blas_threads() == before

import numba

from qecnet.solvers.simd import kernel


def test_kernels_compile_where_no_cache_can_be_written(monkeypatch):
    # With no place to try, Numba fails as it does when every place is read-only.
    monkeypatch.setattr(numba.core.caching.CacheImpl, "_locator_classes", [])
    assert kernel(lambda x: x + 1)(1) == 2


def test_a_full_disk_under_the_cache_costs_only_a_compilation(monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(numba.core.caching.IndexDataCacheFile, "_open_for_write", full)
    assert kernel(lambda x: x + 2)(1) == 3

import numba

from qecnet.solvers.simd import kernel


def test_kernels_compile_where_no_cache_can_be_written(monkeypatch):
    # With no place to try, Numba fails as it does when every place is read-only.
    monkeypatch.setattr(numba.core.caching.CacheImpl, "_locator_classes", [])
    assert kernel(lambda x: x + 1)(1) == 2

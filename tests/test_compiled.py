import subprocess
import sys
import threading

import numba
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from napari_massreg.core import compiled


@pytest.mark.parametrize(("cost", "shares"), [(1, 1), (1e9, 3)])
def test_spread_covers_the_range_once_and_keeps_cheap_loops_at_home(monkeypatch, cost, shares):
    monkeypatch.setattr(compiled, "core_count", lambda: 3)
    parts = compiled.parallel_for(
        lambda start, stop: (range(start, stop), threading.get_ident()), 5, 105, cost
    )
    assert [index for indices, _ in parts for index in indices] == list(range(5, 105))
    assert [thread == threading.get_ident() for _, thread in parts] == [True] + [False] * (shares - 1)


def test_kernels_compile_where_no_cache_can_be_written(monkeypatch):
    def refuse(self):
        raise OSError("read-only")

    def double(x):
        return 2 * x

    monkeypatch.setattr(numba.core.caching._CacheLocator, "ensure_cache_path", refuse)
    assert compiled.kernel(double)(4) == 8


def test_blas_threads_come_back_after_the_last_user():
    def threads():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    with threadpool_limits(2):
        before, first, second = threads(), compiled.serial_blas(), compiled.serial_blas()
        first.__enter__()
        with second:
            first.__exit__(None, None, None)
            assert 1 in threads()
        assert threads() == before


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(64, 64), (16, 16, 16)])
@pytest.mark.parametrize("preset", ["exact", "motion"])
def test_warm_up_leaves_nothing_to_compile(shape, preset):
    script = f"""
import gc, numba, numpy as np
from napari_massreg.registration import register, warm_up
def loaded():
    return {{(each.__name__, signature) for each in gc.get_objects()
            if type(each) is numba.core.registry.CPUDispatcher for signature in each.signatures}}
warm_up({len(shape)}, {preset!r})
before = loaded()
radius = np.linalg.norm(np.indices({shape}) / {shape[0]} - 0.4, axis=0)
for options in ({{}}, {{"lam": 100}}):
    register(radius < 0.2, np.flip(radius) < 0.2, preset={preset!r}, max_iterations=30, **options)
assert before and loaded() == before, loaded() - before
"""
    subprocess.run([sys.executable, "-c", script], check=True)

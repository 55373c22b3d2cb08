import errno
import runpy

import numba
import pytest
from numba.core.caching import IndexDataCacheFile

from napari_massreg.core.kernel_cache import with_cache

pytestmark = pytest.mark.slow


@pytest.fixture
def compiled(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))

    def compile_anew(expression=None):
        if expression:
            (tmp_path / "kernels.py").write_text(f"def f(x):\n    return {expression}\n")
        return with_cache(numba.njit(runpy.run_path(str(tmp_path / "kernels.py"), run_name=__name__)["f"]))

    return compile_anew


def test_a_full_cache_stops_nothing_and_never_serves_old_code(compiled, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    assert compiled("x + 1")(1) == 2
    with monkeypatch.context() as patch:
        patch.setattr(IndexDataCacheFile, "_save_data", full)
        assert compiled("x + 100")(1) == 101
    assert compiled()(1) == 101


def test_a_damaged_cache_is_written_anew(compiled, tmp_path):
    compiled("x + 1")(1)
    for path in tmp_path.rglob("*.nbi"):
        path.write_bytes(b"")
    assert compiled()(1) == 2
    kernel = compiled()
    assert (kernel(1), kernel.stats.cache_hits.total()) == (2, 1)

"""Keep compiled kernels on disk where that works. A full or damaged cache only costs time."""

import os
from contextlib import suppress
from typing import Any

from numba.core.caching import FunctionCache


class _OptionalCache(FunctionCache):
    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:  # a damaged pickle raises nearly anything
            self._forget()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        try:
            super().save_overload(sig, data)
        except OSError:
            # numba writes the index first, which may now name the code of an older version of the kernel.
            self._forget()

    def _forget(self) -> None:
        with suppress(OSError):
            os.unlink(self._cache_file._index_path)


def with_cache(dispatcher: Any) -> Any:
    """What ``cache=True`` does to a function of `numba.njit`, without its errors."""
    if hasattr(dispatcher, "py_func"):  # unless NUMBA_DISABLE_JIT is set
        with suppress(RuntimeError, OSError):  # no folder for the cache is writable
            dispatcher._cache = _OptionalCache(dispatcher.py_func)
    return dispatcher

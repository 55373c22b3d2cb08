"""Compile kernels with numba, and spread their loops over the cores.

Kernels are serial, release the GIL and work on a range ``[start, stop)``; a thread pool shares the range out.
Unlike numba's own threading layers, that is safe under concurrent callers and after a fork, and it compiles
several times faster.
"""

import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache
from itertools import pairwise
from typing import Any

import numba
from numba.extending import register_jitable
from threadpoolctl import ThreadpoolController

from .kernel_cache import with_cache

# Handing work to another thread costs about 100 microseconds, so a share must be worth several times that.
_LEAST_SHARE_NANOSECONDS = 400_000
_SIMD = {"reassoc", "contract", "nsz", "arcp"}


def _compile(function: Callable[..., Any], **flags: Any) -> Callable[..., Any]:
    flags |= {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    return with_cache(numba.njit(**flags)(function))


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile with strict IEEE arithmetic. Like a `loop_kernel`, the function must not allocate."""
    return _compile(function, _nrt=False)


def vector_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile with leave to reorder sums and fuse products, which SIMD code needs."""
    return _compile(function, fastmath=_SIMD)


def loop_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """A `vector_kernel` that allocates nothing. Without reference counts, it compiles a quarter faster."""
    return _compile(function, fastmath=_SIMD, _nrt=False)


def subroutine(function: Callable[..., Any]) -> Callable[..., Any]:
    """A `loop_kernel` that only other kernels call. With no entry from Python, it compiles faster."""
    return register_jitable(fastmath=_SIMD, error_model="numpy", _nrt=False)(function)


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """A part of other kernels. It is copied into their loops, and compiled with their flags."""
    return numba.njit(inline="always")(function)


def core_count() -> int:
    """The threads to use: the available cores, unless ``NUMBA_NUM_THREADS`` says otherwise."""
    return int(numba.config.NUMBA_NUM_THREADS)  # type: ignore[attr-defined]


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(core_count(), thread_name_prefix="massreg")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)


def parallel_for(
    function: Callable[..., Any], start: int, stop: int, nanoseconds: float, *args: Any
) -> list[Any]:
    """Call ``function(first, last, *args)`` on shares of ``[start, stop)`` and return each call's value.

    ``nanoseconds`` is the rough cost of one index; cheap loops stay on the calling thread.
    """
    shares = int((stop - start) * nanoseconds / _LEAST_SHARE_NANOSECONDS)
    if shares < 2 or (shares := min(shares, core_count(), stop - start)) < 2:
        return [function(start, stop, *args)]
    own, *others = pairwise(start + (stop - start) * share // shares for share in range(shares + 1))
    pending = [_pool().submit(function, *bounds, *args) for bounds in others]
    return [function(*own, *args), *(future.result() for future in pending)]


_blas_lock = threading.Lock()
_blas_users = 0
_blas_limit = ExitStack()


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def serial_blas() -> Iterator[None]:
    """Keep BLAS on one thread: its idle workers spin, and take the cores from the kernels."""
    global _blas_users
    with _blas_lock:
        if not _blas_users:
            _blas_limit.enter_context(_blas().limit(limits=1))
        _blas_users += 1
    try:
        yield
    finally:
        with _blas_lock:
            _blas_users -= 1
            if not _blas_users:
                _blas_limit.close()

"""Compile what a goal needs, before its first run."""

import gc
from functools import cache

import numpy as np

from ...epi import correct_epi
from ...registration import warm_up
from ..views.lines import compile_shapes

EPI = "epi"  # the one goal that is no preset


@cache
def compile_kernels(ndim: int, goal: str) -> None:
    compile_shapes()
    if goal == EPI:
        blob = np.exp(-np.square(np.indices((16,) * ndim) / 16 - 0.5).sum(axis=0) / 0.02)
        correct_epi(blob, np.roll(blob, 1, axis=0), axis=0)
    else:
        warm_up(ndim, goal)
    gc.collect()  # the compiler's litter, now rather than in the same stall as a new layer

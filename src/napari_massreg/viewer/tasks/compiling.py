"""Compile what a goal needs, before its first run."""

import gc
from functools import cache

import numpy as np

from ...epi import correct_epi
from ...registration import register, warm_up
from ..views.lines import compile_shapes

EPI = "epi"  # the one goal that is no preset


@cache
def compile_kernels(ndim: int, goal: str) -> None:
    compile_shapes()
    size = {2: 48, 3: 16}[ndim]
    blob = np.exp(-np.square(np.indices((size,) * ndim) / size - 0.5).sum(axis=0) / 0.02)
    if goal == "exact":
        warm_up(ndim)
    elif goal == EPI:
        correct_epi(blob, np.roll(blob, 1, axis=0), axis=0)
    else:
        register(blob, np.roll(blob, 1, axis=0), preset=goal)
    gc.collect()  # the compiler's litter, now rather than in the same stall as a new layer

"""Choose from the images' size whether a run is solved whole or by blocks, and where its result lives."""

import math
import os
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from ..binning import binned_shape
from ..core.checks import image_values
from ..core.cluster import check_cluster
from ..core.window import Window
from ..errors import InputError
from ..result import Step
from ..run import Run, _uses_sqp
from . import limits
from .in_memory import InMemory
from .inputs import Input
from .levels import level_grids
from .overview import Request
from .run import LargeRun

_NO_BLOCKS = "The images are small enough to be solved in one piece, so the cluster was not used."


def steps_of(request: Request, output: Any, cluster: Any) -> Iterator[Step]:
    shape, options, channels = request.shape, request.options, request.channels
    limits.check_size(shape, options, channels)
    check_cluster(cluster)
    if output is not None and not isinstance(output, str | os.PathLike):
        raise InputError(f"output is {output!r}; give the path of a folder.")
    _uses_sqp(options, False, request.landmarks is not None, channels)  # it refuses what no solver takes
    if output is not None or limits.is_lazy(shape, channels):
        return iter(LargeRun(request, output, cluster))
    is_whole = len(level_grids(shape, request.spacing, options, channels)) == 1
    solver = limits.solver_bytes(binned_shape(shape, options), options, channels) if is_whole else 0
    remedy = "Raise binning" + (
        ", or use the preset 'track'." if limits.is_exact(options) else ", or give output."
    )
    limits.check_memory(max(solver, limits.DELIVERY_BYTES * channels * math.prod(shape)), remedy)
    first, second = map(_in_memory, request.inputs)
    if not is_whole:
        request = replace(request, inputs=(first, second))
        return iter(LargeRun(request, None, cluster, InMemory(request)))
    given: dict[str, Any] = {"masks": (first.mask, second.mask), "landmarks": request.landmarks}
    run = Run(
        first.image, second.image, request.spacing, options, request.initial, channel_axis=first.axis, **given
    )
    return iter(run) if cluster is None else map(_without_cluster, run)


def _in_memory(source: Input) -> Input:
    image, mask = image_values(source.image, source.name), source.mask
    if mask is not None and not isinstance(mask, np.ndarray):
        mask = image_values(mask, "mask")
    source = replace(source, mask=mask)
    if getattr(source.image, "nan_is_unseen", False):
        seen = np.isfinite(image) if source.axis is None else np.isfinite(image).all(source.axis)
        mask = seen & replace(source, image=image).values(Window.whole(source.shape))[1]
    return replace(source, image=image, mask=mask)


def _without_cluster(step: Step) -> Step:
    return replace(step, _build=lambda: replace(step.result, warnings=(*step.result.warnings, _NO_BLOCKS)))

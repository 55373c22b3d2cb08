"""The images that a series' folder gets: their names, and their pixels."""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache, partial
from pathlib import Path

import numpy as np

from ..io.image import Header
from ..series import SeriesResult
from ..series.result import stored_image
from .frames import ImageSeries
from .outputs import ImageOutput, exact_suffix, map_outputs, real_valued

_BATCH_PIXELS = 2**22  # of the frames that are corrected at once, on all cores


def image_outputs(series: ImageSeries, has_masks: bool) -> dict[str, ImageOutput]:
    """A movie has one stack, in single precision; its maps are made from its splines on demand."""
    model, geometry = series.model, series.geometry
    single = model.header.on(geometry).single_frame()
    if model.planes_are_frames and not geometry.has_z:  # the stack keeps the shape that it came in
        shape = (series.count, *geometry.shape[1:])
        stack = model.header.on(replace(geometry, shape=shape, has_z=True))
    else:
        stack = replace(single, axes="t" + single.axes, frames=series.count)
    suffix = exact_suffix(model.image.suffix)
    warped, total = real_valued("warped", suffix, stack), real_valued("sum", suffix, single)
    if not series.is_movie:
        return {"warped": warped, **map_outputs(stack, suffix, series.options, has_masks), "sum": total}
    return {
        "warped": ImageOutput(warped.name, _with_dtype(stack, np.float32)),
        "sum": total,
        "mean": real_valued("mean", suffix, single),
        "valid": ImageOutput("valid" + suffix, _with_dtype(single.single_channel(), np.uint8)),
    }


def write_images(
    folder: Path, outputs: dict[str, ImageOutput], series: ImageSeries, result: SeriesResult
) -> list[str]:
    """Write them all, and return what their format cannot hold."""

    def frame_of(name: str, index: int) -> np.ndarray:
        if name != "jacobian":
            return stored_image(result, name, index).astype(outputs[name].header.dtype)[None]
        deformation = result.deformations[index]
        return (np.zeros(series.geometry.grid) if deformation is None else deformation.jacobian)[None]

    warnings, sums = [], lru_cache(maxsize=1)(lambda: series.sum_and_mean(result))
    stills = {"sum": lambda _: sums()[0], "mean": lambda _: sums()[1], "valid": lambda _: result.valid[None]}
    for name, output in outputs.items():
        frames = stills.get(name) or (
            _warped(series, result) if name == "warped" else partial(frame_of, name)
        )
        warnings.append(
            output.write(folder, frames, name not in stills and output.header.frames != series.count)
        )
    return warnings[0]  # the others' formats lack the same


def _warped(series: ImageSeries, result: SeriesResult) -> Callable[[int], np.ndarray]:
    length = int(np.clip(_BATCH_PIXELS // np.prod(series.geometry.grid), 1, 16)) if series.is_movie else 1

    @lru_cache(maxsize=1)
    def batch(start: int) -> list[np.ndarray]:
        return series.all_warped(range(start, min(start + length, series.count)), result)

    return lambda index: batch(index - index % length)[index % length]


def _with_dtype(header: Header, dtype: type) -> Header:
    return replace(header, dtype=np.dtype(dtype))

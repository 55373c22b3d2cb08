"""Read a movie's frames as the solver takes them, and cut it into a sample and into blocks."""

import hashlib
import math
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from ...core.checks import checked_mask, real_array
from ...errors import InputError
from ..frame import reason
from ..inputs import FrameInputs

Frames = dict[int, np.ndarray | Exception]  # each frame by its number, or why it cannot be used

_SAMPLE_VALUES, _SAMPLE_FRAMES = 32_000_000, (8, 200)
_BLOCK_VALUES, _BLOCK_FRAMES = 32_000_000, (4, 64)
_RUN = 30  # consecutive frames of a sample, which show how the motion goes on in time
_MARGIN = 4


def sample_numbers(count: int, frame_values: int) -> list[int]:
    """The frames to learn from: all, or stretches that are spread evenly over a long movie."""
    most = int(np.clip(_SAMPLE_VALUES // frame_values, *_SAMPLE_FRAMES))
    if count <= most:
        return list(range(count))
    runs = max(most // _RUN, 2)
    length = most // runs
    starts = [math.floor((run + 0.5) * count / runs - length / 2) for run in range(runs)]
    return [start + k for start in starts for k in range(length)]


def blocks(count: int, frame_values: int) -> list[range]:
    """The frames that are solved and saved together. They do not depend on the workers."""
    length = int(np.clip(_BLOCK_VALUES // frame_values, *_BLOCK_FRAMES))
    return [range(start, min(start + length, count)) for start in range(0, count, length)]


def with_margin(block: range, count: int) -> range:
    """A block with the neighbours that its first and last frames are smoothed with."""
    margin = min(_MARGIN, max(len(block) // 2, 2))
    return range(max(block.start - margin, 0), min(block.stop + margin, count))


def as_frame(image: Any, inputs: FrameInputs, mask: Any = None) -> np.ndarray:
    """An image of the inputs' layout as float32 (channels, *shape), with NaN outside its mask."""
    image = real_array(image, "frame")
    if image.shape != inputs.frame_shape:
        raise InputError(f"It has shape {image.shape}, and the series' frames have {inputs.frame_shape}.")
    image = image[None] if inputs.frame_axis is None else np.moveaxis(image, inputs.frame_axis, 0)
    with np.errstate(over="ignore"):
        frame = np.ascontiguousarray(image, np.float32)
    if (mask := checked_mask(mask, frame.shape[1:], "template_mask")) is not None:
        frame = np.where(mask, frame, np.float32(np.nan))
    flat = frame.reshape(len(frame), -1)
    low, high = np.fmin.reduce(flat, axis=1), np.fmax.reduce(flat, axis=1)
    if np.isinf(low).any() or np.isinf(high).any():
        raise InputError("It holds infinity, or values beyond 3e38. Replace them by NaN, which means unseen.")
    if not (low < high).any():
        raise InputError("It is empty: all its pixels are alike, or masked.")
    return frame


def read_frame(inputs: FrameInputs, number: int) -> np.ndarray:
    image, mask, _ = inputs[number]
    return as_frame(image, inputs, mask)


def read_frames(inputs: FrameInputs, numbers: Sequence[int]) -> Frames:
    """``numbers`` rise. A chunked array is read a stretch at a time, or each chunk would be read often."""
    frames: Frames = {}
    for run in np.split(numbers, np.flatnonzero(np.diff(numbers) > 1) + 1) if len(numbers) else ():
        images = None
        if getattr(inputs.series, "chunks", None):
            with suppress(Exception):  # the frame that is to blame will fail again below
                images = np.asarray(inputs.series[int(run[0]) : int(run[-1]) + 1])
        for k, number in enumerate(run.tolist()):
            try:
                image = inputs.series[number] if images is None else images[k]
                frames[number] = as_frame(image, inputs, inputs.mask(number))
            except MemoryError:
                raise
            except Exception as error:
                frames[number] = InputError(reason(error))
    return frames


def usable(frames: Frames) -> dict[int, np.ndarray]:
    return {number: frame for number, frame in frames.items() if isinstance(frame, np.ndarray)}


def digest(frame: np.ndarray | Exception) -> str:
    """Of a frame's values and its mask; empty if it cannot be used."""
    return hashlib.sha256(frame.data).hexdigest()[:24] if isinstance(frame, np.ndarray) else ""

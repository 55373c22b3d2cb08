"""Each frame with its own mask and landmarks. Lazy arrays stay lazy."""

from numbers import Integral
from typing import Any

import numpy as np

from ..core.checks import check_shape, checked_landmarks, checked_mask, real_array
from ..errors import InputError
from ..large.limits import is_lazy
from ..options import Options, needs_alpha
from .frame import FrameInput


class FrameInputs:
    """Making one refuses what would fail on every frame.

    ``shape`` is (frames, *grid), without any channels. A frame comes as it was given, with ``frame_shape``;
    ``frame_axis`` is the axis of its channels, or None.
    """

    def __init__(
        self, series: Any, template_mask: Any = None, landmarks: Any = None, channel_axis: int | None = None
    ) -> None:
        if not hasattr(series, "shape") or any(n != n for n in series.shape):  # dask may not know its shape
            series = _as_array(series)
        self.series, full = series, tuple(int(n) for n in series.shape)
        self.channel_axis = _checked_channel_axis(channel_axis, full)
        self.frame_axis = None if self.channel_axis is None else self.channel_axis - 1
        self.channels = 1 if self.channel_axis is None else full[self.channel_axis]
        self.frame_shape = full[1:]
        self.shape = _checked_shape(tuple(n for axis, n in enumerate(full) if axis != self.channel_axis))
        if is_lazy(self.shape[1:], self.channels):
            raise InputError(
                f"The frames are too large for a series: each has {self.channels} channel(s) of shape "
                f"{self.shape[1:]}. Crop them, pick fewer channels, or register them in pairs."
            )
        if template_mask is not None and not hasattr(template_mask, "shape"):
            template_mask = real_array(template_mask, "template_mask")
        self._is_stack = template_mask is not None and tuple(template_mask.shape) == self.shape
        self._mask = template_mask
        if not self._is_stack:
            self._mask = checked_mask(template_mask, self.shape[1:], "template_mask")
        self._landmarks = None if landmarks is None else _checked_tracks(landmarks, self.shape)

    def __getitem__(self, index: int) -> FrameInput:
        return self.series[index], self.mask(index), self._points(index)

    def mask(self, index: int) -> Any:
        return self._mask[index] if self._is_stack else self._mask

    def check_options(self, options: Options) -> None:
        if self._landmarks is not None and options.alpha == 0:
            raise InputError(needs_alpha("landmarks"))

    def _points(self, index: int) -> tuple[np.ndarray, np.ndarray] | None:
        if self._landmarks is None:
            return None
        fixed, moving = self._landmarks[0], self._landmarks[1][index]
        marked = ~np.isnan(moving).any(axis=1)
        return (fixed[marked], moving[marked]) if marked.any() else None


def _as_array(series: Any) -> np.ndarray:
    shapes = [getattr(frame, "shape", None) for frame in series] if isinstance(series, list | tuple) else []
    for index, shape in enumerate(shapes):
        if None not in (shape, shapes[0]) and shape != shapes[0]:
            raise InputError(
                f"Frame {index} has shape {shape}, and frame 0 has {shapes[0]}. Give frames of one shape."
            )
    return real_array(series, "series")


def _checked_channel_axis(axis: Any, shape: tuple[int, ...]) -> int | None:
    if axis is None:
        return None
    is_whole = isinstance(axis, Integral) and not isinstance(axis, bool)
    if not (is_whole and 0 < abs(axis) < len(shape) and shape[axis]):
        raise InputError(
            f"channel_axis is {axis!r}, and the series has shape {shape}. Name an axis after the first, "
            "which is time."
        )
    return int(axis) % len(shape)


def _checked_shape(shape: tuple[int, ...]) -> tuple[int, ...]:
    if len(shape) not in (3, 4) or shape[0] == 0:
        raise InputError(
            f"The series has shape {shape}; it must be (frames, rows, columns) or "
            "(frames, planes, rows, columns), with at least one frame."
        )
    check_shape(shape[1:], "frame")
    return shape


def _checked_tracks(landmarks: Any, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    if not hasattr(landmarks, "__len__") or len(landmarks) != 2:
        raise InputError("landmarks must be a pair: (reference_points, points in every frame).")
    fixed, moving = (np.array(real_array(each, "array of landmarks"), np.float64) for each in landmarks)
    checked_landmarks((fixed, fixed), shape[1:])
    if moving.shape != (shape[0], *fixed.shape):
        raise InputError(
            f"The frames' landmarks have shape {moving.shape}, and must have {(shape[0], *fixed.shape)}: "
            "each of the reference's points in every frame, or NaN where it is not marked."
        )
    marked = moving[~np.isnan(moving).any(axis=-1)]
    checked_landmarks((np.zeros_like(marked), marked), shape[1:])
    return fixed, moving

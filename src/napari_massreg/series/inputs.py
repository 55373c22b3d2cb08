"""Each frame with its own mask and landmarks. Lazy arrays stay lazy."""

from typing import Any

import numpy as np

from ..core.checks import check_shape, checked_landmarks, checked_mask, real_array
from ..errors import InputError
from ..options import Options, needs_alpha
from .frame import FrameInput


class FrameInputs:
    """Making one refuses what would fail on every frame."""

    def __init__(self, series: Any, template_mask: Any = None, landmarks: Any = None) -> None:
        self.series = _checked_series(series)
        self.shape = tuple(int(n) for n in self.series.shape)
        if template_mask is not None and not hasattr(template_mask, "shape"):
            template_mask = real_array(template_mask, "template_mask")
        self._is_stack = template_mask is not None and tuple(template_mask.shape) == self.shape
        self._mask = template_mask
        if not self._is_stack:
            self._mask = checked_mask(template_mask, self.shape[1:], "template_mask")
        self._landmarks = None if landmarks is None else _checked_tracks(landmarks, self.shape)

    def __getitem__(self, index: int) -> FrameInput:
        return self.series[index], self._mask[index] if self._is_stack else self._mask, self._points(index)

    def check_options(self, options: Options) -> None:
        if self._landmarks is not None and options.alpha == 0:
            raise InputError(needs_alpha("landmarks"))

    def _points(self, index: int) -> tuple[np.ndarray, np.ndarray] | None:
        if self._landmarks is None:
            return None
        fixed, moving = self._landmarks[0], self._landmarks[1][index]
        marked = ~np.isnan(moving).any(axis=1)
        return (fixed[marked], moving[marked]) if marked.any() else None


def _checked_series(series: Any) -> Any:
    if not hasattr(series, "shape") or any(n != n for n in series.shape):  # dask may not know its shape
        series = real_array(series, "series")
    if len(series.shape) not in (3, 4) or series.shape[0] == 0:
        raise InputError(
            f"The series has shape {tuple(series.shape)}; it must be (frames, rows, columns) or "
            "(frames, planes, rows, columns), with at least one frame."
        )
    check_shape(series.shape[1:], "frame")
    return series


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

"""Masks, from files, layers or arrays, on the grid of the image that they belong to."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from ..io.boxes import BoxArray, view_of
from ..io.formats import is_lossy
from ..io.image import Box
from .aligned import AlignedImage
from .inputs import InputImage, ReadOptions, open_input
from .lazy_images import is_too_large, lazy_labels, sample_of


def open_mask(mask: Any, how: ReadOptions) -> Any:
    """A path as an input whose place is read like its image's. Anything else is left as it is."""
    if not isinstance(mask, str | Path):
        return mask
    return open_input(mask, ReadOptions(how.spacing, how.ignore_geometry))


def mask_on(mask: Any, image: InputImage, frame: int | None = None) -> np.ndarray | None:
    """True where ``mask``, an input on any grid or an array on the image's, is not 0.

    With a ``frame``, the mask may be a series too.
    """
    if mask is None:
        return None
    if isinstance(mask, InputImage):
        name, (aligned, number) = f"mask {mask.name}", _beside(mask, image, frame)
        channels = (
            np.asarray(lazy_labels(aligned, number)) if is_too_large(aligned) else aligned.labels(number)
        )
        inside = _marked(mask, channels, _threshold(mask, channels))
    else:
        name, inside = (
            "mask",
            np.asarray(
                mask[frame] if frame is not None and np.ndim(mask) > len(image.geometry.grid) else mask
            )
            != 0,
        )
    if inside.shape != image.geometry.grid:
        raise InputError(f"The {name} has shape {inside.shape}, and {image.name} has {image.geometry.grid}.")
    if not inside.any():
        raise InputError(f"The {name} marks no pixel of {image.name}. Set the pixels to register to 1.")
    return inside


def lazy_mask_on(mask: Any, image: InputImage, frame: int | None = None) -> BoxArray | None:
    """`mask_on` for a large image. It is read box by box, so it is not refused for marking nothing."""
    if mask is None:
        return None
    grid = image.geometry.grid
    if isinstance(mask, InputImage):
        aligned, number = _beside(mask, image, frame)
        threshold = (
            _threshold(mask, sample_of(aligned.source, number)[0]) if is_lossy(mask.image.suffix) else None
        )
        return BoxArray(
            grid, np.dtype(bool), partial(_marked_in, mask, lazy_labels(aligned, number), threshold)
        )
    array = view_of(mask if hasattr(mask, "dtype") else np.asarray(mask))
    array = array.view(frame) if frame is not None and array.ndim > len(grid) else array
    if array.shape != grid:
        raise InputError(f"The mask has shape {array.shape}, and {image.name} has {grid}.")
    return BoxArray(grid, np.dtype(bool), partial(_is_not_zero, array))


def _beside(mask: InputImage, image: InputImage, frame: int | None) -> tuple[AlignedImage, int]:
    """The mask beside the image's grid, and the number of its frame."""
    if mask.frames == 1 and len(mask.stored_geometry.grid) > len(image.geometry.grid) and frame is not None:
        mask = replace(mask, planes_are_frames=True)
    return AlignedImage.onto(mask, image.geometry, image.name), frame if frame and mask.frames > 1 else 0


def _threshold(mask: InputImage, channels: np.ndarray) -> float | None:
    """A JPEG rings around each edge, so its pixels must be half as bright as the marked area."""
    if not is_lossy(mask.image.suffix):
        return None
    brightness = mask.image.mass(channels)
    return float(np.median(brightness[brightness >= brightness.max() / 2]) / 2)


def _marked(mask: InputImage, channels: np.ndarray, threshold: float | None) -> np.ndarray:
    if threshold is not None:
        return mask.image.mass(channels) > threshold
    return np.asarray(channels[: len(channels) - mask.header.alpha].any(axis=0))


def _marked_in(mask: InputImage, channels: BoxArray, threshold: float | None, box: Box) -> np.ndarray:
    return _marked(mask, channels[:, *box], threshold)


def _is_not_zero(array: BoxArray, box: Box) -> np.ndarray:
    return np.asarray(array[box] != 0)

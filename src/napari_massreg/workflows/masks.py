"""Masks, from files, layers or arrays, on the grid of the image that they belong to."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from ..io.formats import is_lossy
from .aligned import AlignedImage
from .inputs import InputImage, ReadOptions, open_input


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
        if (
            mask.frames == 1
            and len(mask.stored_geometry.grid) > len(image.geometry.grid)
            and frame is not None
        ):
            mask = replace(mask, planes_are_frames=True)
        name, aligned = f"mask {mask.name}", AlignedImage.onto(mask, image.geometry, image.name)
        channels = aligned.labels(frame if frame and mask.frames > 1 else 0)
        if is_lossy(mask.image.suffix):  # it rings around each edge
            brightness = mask.image.mass(channels)
            marked = np.median(brightness[brightness >= brightness.max() / 2])
            channels = (brightness > marked / 2)[None]
        inside = np.asarray(channels[: len(channels) - mask.header.alpha].any(axis=0))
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

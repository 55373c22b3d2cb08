"""Accept arrays as users have them, or refuse them with the cause."""

import math
from typing import Any

import numpy as np

from ..deformation.checks import real_array
from ..errors import InputError

SHORTEST_AXIS = 4
MOST_PIXELS = {2: 4096**2, 3: 256**3}


def check_shape(shape: tuple[int, ...], name: str) -> None:
    """Refuse an image that cannot be registered, without reading it."""
    shape = tuple(int(n) for n in shape)
    if len(shape) not in MOST_PIXELS:
        raise InputError(
            f"The {name} has shape {shape}; it must be a 2D image or a 3D volume. Pick one channel or frame."
        )
    if min(shape) < SHORTEST_AXIS:
        remedy = " If that axis holds colours or channels, pick one." if len(shape) == 3 else ""
        raise InputError(
            f"The {name} is too small: its shape is {shape}, and each axis needs at least "
            f"{SHORTEST_AXIS} pixels.{remedy}"
        )
    if math.prod(shape) > MOST_PIXELS[len(shape)]:
        raise InputError(
            f"The {name} is too large: its shape is {shape}, and the limit is "
            f"{MOST_PIXELS[len(shape)]:,} pixels. Crop it, or bin it."
        )


def checked_pair(reference: Any, template: Any) -> tuple[np.ndarray, np.ndarray]:
    """Copies of both images in double precision. Lazy data is read only once its shape has passed."""
    images = {"reference": reference, "template": template}
    for name, image in images.items():
        if not hasattr(image, "shape"):
            images[name] = image = real_array(image, name)
        if any(n != n for n in image.shape):  # dask, after an operation whose outcome it cannot foresee
            images[name] = image = real_array(image, name)
        check_shape(image.shape, name)
    shapes = [tuple(image.shape) for image in images.values()]
    if shapes[0] != shapes[1]:
        raise InputError(
            f"The reference has shape {shapes[0]} and the template has shape {shapes[1]}. "
            "Crop, pad or resample them to one shape."
        )
    return _values(images["reference"], "reference"), _values(images["template"], "template")


def _values(image: Any, name: str) -> np.ndarray:
    if np.ma.is_masked(image):
        raise InputError(f"The {name} has masked pixels. Give them a value, for example with .filled(0).")
    with np.errstate(over="ignore"):
        values = np.array(real_array(image, name), np.float64, order="C")
    if bad := values.size - np.count_nonzero(np.isfinite(values)):
        raise InputError(
            f"The {name} contains NaN or infinity in {bad} pixel(s). "
            "Replace them, for example with np.nan_to_num."
        )
    if not values.any():
        raise InputError(f"The {name} is empty: every pixel is zero. Choose an image with content.")
    return values

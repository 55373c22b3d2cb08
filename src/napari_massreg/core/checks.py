"""Accept arrays as users have them, or refuse them with the cause."""

import math
from collections.abc import Mapping
from numbers import Integral
from typing import Any

import numpy as np

from ..errors import InputError

MASK_NAMES = {"reference": "mask", "template": "template_mask"}
NO_OVERLAP = (
    "The images do not overlap: no pixel is inside both mask and template_mask. Widen the masks; if the "
    "tissue has moved that far, use the preset 'track' with landmarks."
)
SHORTEST_AXIS = 4
MOST_PIXELS = {2: 4096**2, 3: 256**3}
MOST_CHANNELS = 64


def real_array(value: Any, name: str) -> np.ndarray:
    """``value`` as an array of its own real dtype."""
    try:
        array = np.asarray(value)
    except (TypeError, ValueError) as error:
        raise InputError(f"The {name} cannot be read as an array ({error}). Pass a NumPy array.") from error
    if array.dtype.kind not in "biuf":
        remedy = "Take its magnitude with np.abs." if array.dtype.kind == "c" else "Pass an array of numbers."
        raise InputError(f"The {name} has dtype {array.dtype}, but real numbers are needed. {remedy}")
    return array


def check_shape(shape: tuple[int, ...], name: str, most: Mapping[int, int] | None = MOST_PIXELS) -> None:
    """Refuse an image that cannot be registered, without reading it.

    ``most`` holds the limit of pixels for each number of axes. With None, any size passes.
    """
    shape = tuple(int(n) for n in shape)
    if len(shape) not in MOST_PIXELS:
        raise InputError(
            f"The {name} has shape {shape}; it must be a 2D image or a 3D volume. Pick one channel or frame."
        )
    if min(shape) < SHORTEST_AXIS:
        remedy = (
            " If that axis holds colours or channels, pick one, or give channel_axis."
            if len(shape) == 3
            else ""
        )
        raise InputError(
            f"The {name} is too small: its shape is {shape}, and each axis needs at least "
            f"{SHORTEST_AXIS} pixels.{remedy}"
        )
    if most and math.prod(shape) > most[len(shape)]:
        raise InputError(
            f"The {name} is too large: its shape is {shape}, and the limit is "
            f"{most[len(shape)]:,} pixels. Crop it, or bin it."
        )


def checked_axis(channel_axis: Any, ndim: int) -> int | None:
    """``channel_axis`` as a number from 0, for an array of ``ndim`` axes."""
    if channel_axis is None:
        return None
    if not isinstance(channel_axis, Integral) or isinstance(channel_axis, bool):
        raise InputError(f"channel_axis is {channel_axis!r}; it must be the number of an axis, or None.")
    if not -ndim <= int(channel_axis) < ndim:
        raise InputError(f"channel_axis is {channel_axis}, but the array has only {ndim} axes.")
    return int(channel_axis) % ndim


def without_axis(shape: tuple[int, ...], axis: int | None) -> tuple[int, ...]:
    """The shape of one channel."""
    return tuple(int(n) for k, n in enumerate(shape) if k != axis)


def check_channel_shape(shape: tuple[int, ...], axis: int | None, name: str) -> None:
    """`check_shape` for an image of any size, whose channels lie along ``axis``."""
    if axis is None:
        return check_shape(shape, name, None)
    if len(shape) - 1 not in MOST_PIXELS or not 0 < shape[axis] <= MOST_CHANNELS:
        raise InputError(
            f"The {name} has shape {tuple(shape)}, with its channels along axis {axis}. It must have 1 to "
            f"{MOST_CHANNELS} channels, each a 2D image or a 3D volume. Check channel_axis."
        )
    check_shape(without_axis(shape, axis), f"{name}'s channel", None)


def checked_images(reference: Any, template: Any, channel_axis: Any = None) -> tuple[Any, Any]:
    """Both images, with one shape and real values. Lazy data is not read."""
    images = {"reference": reference, "template": template}
    for name, image in images.items():
        if not hasattr(image, "shape"):
            images[name] = image = real_array(image, name)
        if any(n != n for n in image.shape):  # dask, after an operation whose outcome it cannot foresee
            images[name] = image = real_array(image, name)
        check_channel_shape(image.shape, checked_axis(channel_axis, len(image.shape)), name)
    shapes = [tuple(image.shape) for image in images.values()]
    if shapes[0] != shapes[1]:
        raise InputError(
            f"The reference has shape {shapes[0]} and the template has shape {shapes[1]}. "
            "Crop, pad or resample them to one shape."
        )
    for name, image in images.items():
        _check_type(image, name)
    return images["reference"], images["template"]


def _check_type(image: Any, name: str) -> None:
    if isinstance(dtype := getattr(image, "dtype", None), np.dtype):
        real_array(np.empty(0, dtype), name)
    if np.ma.is_masked(image):
        raise InputError(
            f"The {name} has masked pixels. Pass its .data, and ~its .mask as {MASK_NAMES[name]}; "
            "or give them a value, for example with .filled(0)."
        )


def image_values(image: Any, name: str) -> np.ndarray:
    """A copy of an image in double precision."""
    if not hasattr(image, "__array__") and hasattr(image, "__getitem__"):
        image = image[(slice(None),) * len(image.shape)]
    with np.errstate(over="ignore"):
        return np.array(real_array(image, name), np.float64, order="C")


def checked_mask(mask: Any, shape: tuple[int, ...], name: str) -> np.ndarray | None:
    """True where a pixel counts, or None if all do."""
    if mask is None:
        return None
    mask = mask if hasattr(mask, "shape") else real_array(mask, name)
    if tuple(mask.shape) != shape:
        raise InputError(
            f"The {name} has shape {tuple(mask.shape)} and the images have shape {shape}. "
            "Give it on the images' own grid."
        )
    values = real_array(mask, name)
    inside = (values != 0) & (values == values)
    if not inside.any():
        raise InputError(f"The {name} is empty: it leaves out every pixel. Mark those that should count.")
    return None if inside.all() else inside


def check_values(image: np.ndarray, mask: np.ndarray | None, name: str) -> None:
    values, where = (image, "") if mask is None else (image[mask], f" inside the {MASK_NAMES[name]}")
    if bad := values.size - np.count_nonzero(np.isfinite(values)):
        raise InputError(
            f"The {name} contains NaN or infinity in {bad} pixel(s){where}. If they were not measured, "
            f"leave them out with {MASK_NAMES[name]}=np.isfinite({name}); else use np.nan_to_num."
        )
    if not values.any():
        raise InputError(f"The {name} is empty: every pixel{where} is zero. Choose an image with content.")


def checked_landmarks(landmarks: Any, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray] | None:
    """The reference's and the template's points, row for row, or None if there are none."""
    if landmarks is None:
        return None
    if not hasattr(landmarks, "__len__") or len(landmarks) != 2:
        raise InputError("landmarks must be a pair: (reference_points, template_points).")
    found = []
    for name, given in zip(MASK_NAMES, landmarks, strict=True):
        points = np.array(real_array(given, f"{name}'s array of landmarks"), np.float64)
        points = points.reshape(0, len(shape)) if points.size == 0 else points
        if points.ndim != 2 or points.shape[1] != len(shape):
            raise InputError(
                f"The {name}'s landmarks have shape {points.shape}, but the images are {len(shape)}D. "
                f"Pass an array of shape (n, {len(shape)}), one point in each row."
            )
        inside = ((points >= -0.5) & (points <= np.array(shape) - 0.5)).all(axis=1)
        if not inside.all():
            row = int(np.argmin(inside))
            raise InputError(
                f"The {name}'s landmark {row}, {points[row].tolist()}, lies outside the image of shape "
                f"{shape}. Give landmarks as array indices, in the array's axis order."
            )
        found.append(points)
    if len(found[0]) != len(found[1]):
        raise InputError(
            f"The landmarks are unpaired: the reference has {len(found[0])} and the template has "
            f"{len(found[1])}. Give one point in each image for every pair."
        )
    return (found[0], found[1]) if len(found[0]) else None

"""`correct_epi`: check a pair, fit it, combine it and judge the outcome."""

import math
from collections.abc import Callable, Iterator, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np

from ..assess.doubt import Doubt
from ..core.checks import MOST_PIXELS, real_array
from ..core.compiled import serial_blas
from ..core.noise import noise_level
from ..deformation.checks import checked_spacing, finite_floats
from ..errors import InputError
from .fit import Fit, fit
from .lines import at_centres, in_view, unwarp
from .objective import ReversedPair
from .result import EpiResult

_SHORTEST_LINE = 8
_LEAST_NOISE = 0.004  # of the tissue's brightness: the interpolation's own error
_UNEXPLAINED = 0.2  # of the image's contrast; a real head leaves under 0.1
_WRAPPED = 1e-3  # the trust in what comes from the line's other end
_FAR = 4.0  # voxels that the head may move before its field is a different one
_NO_SHIFT = 0.03  # rms, in voxels


def correct_epi(
    up: Any,
    down: Any,
    axis: int,
    spacing: Sequence[float] | None = None,
    *,
    readout_ratio: float = 1.0,
    progress: Callable[[float], object] | None = None,
) -> EpiResult:
    """Correct the distortion of two echo-planar scans whose phase encoding runs in opposite directions.

    One shift moves both onto a common image. Each line keeps its mass, and neither map folds. Smoothness is
    chosen from the noise, and a small movement of the head and a change of brightness are allowed for.

    Parameters
    ----------
    up, down : array_like
        Magnitude images of one shape, 2D or 3D.
    axis : int
        The axis along which phase is encoded.
    spacing : sequence of float, optional
        A voxel's size along each axis.
    readout_ratio : float
        The readout time of ``down`` over that of ``up``.
    progress : callable, optional
        Called often, with the rough fraction of the work that is done. An exception in it ends the run.

    Returns
    -------
    EpiResult
        Signal that belongs at x lies at x + ``shift`` in ``up``, and at x − ``shift`` in ``down``.

    Notes
    -----
    A movement along ``axis`` cannot be told from a constant shift: half of it ends up in ``shift``.

    Examples
    --------
    >>> y, x = np.indices((32, 32))
    >>> up, down = (np.exp(-((y - centre) ** 2 + (x - 16) ** 2) / 30) for centre in (18, 14))
    >>> result = correct_epi(up, down, axis=0)
    >>> round(float(result.shift[16, 16]), 1), int(result.corrected[:, 16].argmax())
    (2.0, 16)
    """
    up, down = _checked_images(up, down)
    axis, sizes = _checked_axis(axis, up.shape), checked_spacing(spacing, up.ndim)
    if not (isinstance(readout_ratio, Real) and 0.1 <= readout_ratio <= 10):
        raise InputError(f"The ratio of the readout times is {readout_ratio!r}; it must be from 0.1 to 10.")
    ratio, unit = float(readout_ratio), math.sqrt(up.max()) * math.sqrt(down.max())
    pair = _as_lines(up / unit, down / unit, axis, sizes, ratio)
    with serial_blas():
        found = fit(pair, progress or (lambda _: None))
    rates, movement = pair.rates, found.movement
    both = unwarp(found.pair.up, rates[0] * found.shift), unwarp(found.pair.down, -rates[1] * found.shift)

    seen = found.pair.seen(found.shift)
    compared = (both[0][seen], both[1][seen]) if seen.any() else both

    def restored(lines: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(np.moveaxis(lines[0] if up.ndim == 2 else lines, -1, axis))

    brightness = (math.sqrt(movement.gain) + 1 / math.sqrt(movement.gain)) / 2  # the mean of the two scans'
    return EpiResult(
        converged=found.converged,
        corrected=restored(unit * brightness * _combined(*both, found)),
        shift=restored(rates[0] * at_centres(found.shift)),
        axis=axis,
        spacing=sizes,
        readout_ratio=ratio,
        brightness=movement.gain,
        translation=movement.distance,
        rotation=movement.degrees,
        mismatch_before=_mismatch(movement.gain * pair.up, pair.down),
        mismatch_after=_mismatch(*compared),
        doubts=tuple(_doubts(*compared, found, float(pair.noise.max()))),
    )


def _checked_images(*images: Any) -> list[np.ndarray]:
    """Lazy data is read only once its shape has passed."""
    arrays = [image if hasattr(image, "shape") else real_array(image, "image") for image in images]
    shape, other = (tuple(array.shape) for array in arrays)
    if shape != other:
        raise InputError(f"The two images have shapes {shape} and {other}. Put them on one grid.")
    if len(shape) not in MOST_PIXELS:
        raise InputError(
            f"The images have shape {shape}; they must be 2D or 3D. Pick a frame of a series, or average it."
        )
    if math.prod(shape) > (most := MOST_PIXELS[len(shape)]):
        raise InputError(
            f"The images are too large: their shape is {shape}, and the limit is {most:,} voxels."
        )
    checked = []
    for name, array in zip(("up", "down"), arrays, strict=True):
        checked.append(values := finite_floats(array, f"image {name!r}"))
        if not values.size or values.min() == values.max():
            raise InputError(f"The image {name!r} is blank. Choose an image with content.")
        if not (values / abs(values).max()).sum() > 0.1 * abs(values / abs(values).max()).sum():
            raise InputError(f"The image {name!r} is largely negative. Pass the magnitude, not the phase.")
    return checked


def _checked_axis(axis: Any, shape: tuple[int, ...]) -> int:
    ndim = len(shape)
    if not isinstance(axis, Integral) or isinstance(axis, bool) or not -ndim <= int(axis) < ndim:
        raise InputError(f"The axis is {axis!r}; give that of the phase encoding, from 0 to {ndim - 1}.")
    if shape[axis] < _SHORTEST_LINE:
        raise InputError(
            f"The images have {shape[axis]} voxels along the phase encoding, fewer than {_SHORTEST_LINE}. "
            "Check the axis."
        )
    return int(axis) % ndim


def _as_lines(
    up: np.ndarray, down: np.ndarray, axis: int, spacing: tuple[float, ...], ratio: float
) -> ReversedPair:
    images = [np.ascontiguousarray(np.moveaxis(image, axis, -1)) for image in (up, down)]
    sizes = (*spacing[:axis], *spacing[axis + 1 :], spacing[axis])
    if up.ndim == 2:
        images, sizes = [image[None] for image in images], (math.sqrt(sizes[0] * sizes[1]), *sizes)
    # The geometric mean is the noise of both at the brightness halfway between them.
    noise = math.sqrt(
        math.prod(
            math.hypot(noise_level(image.squeeze()), _LEAST_NOISE * np.square(image).sum() / image.sum())
            for image in images
        )
    )
    rates = 1 / max(ratio, 1), ratio / max(ratio, 1)
    return ReversedPair(images[0], images[1], sizes, np.full((*images[0].shape[:2], 1), noise), rates)


def _combined(up: np.ndarray, down: np.ndarray, found: Fit) -> np.ndarray:
    """Trust each corrected image where its scan was stretched, and so resolved what the other squeezed."""
    shifts = found.pair.rates[0] * found.shift, -found.pair.rates[1] * found.shift
    in_up, in_down = ((1 + np.diff(shift)) ** 2 * np.maximum(in_view(shift), _WRAPPED) for shift in shifts)
    image = (in_up * up + in_down * down) / (in_up + in_down)
    lacking, size = (
        ((up + down) / 2 - image).sum(axis=2, keepdims=True),
        abs(image).sum(axis=2, keepdims=True),
    )
    return image + abs(image) * np.divide(lacking, size, out=np.zeros_like(size), where=size > 0)


def _mismatch(up: np.ndarray, down: np.ndarray) -> float:
    total = np.square(up + down).sum()
    return 2 * math.sqrt(np.square(up - down).sum() / total) if total else 0.0


def _doubts(up: np.ndarray, down: np.ndarray, found: Fit, noise: float) -> Iterator[Doubt]:
    contrast = ((up + down) / 2).var() - noise**2 / 2
    if contrast < noise**2 / 4 or np.square(up - down).mean() - 2 * noise**2 > _UNEXPLAINED**2 * contrast:
        yield Doubt.from_parts(
            "unrelated",
            "The corrected images do not show the same thing.",
            "Check the phase-encoding axis, and that both scans have one subject and one contrast.",
        )
    elif np.average(at_centres(found.shift) ** 2, weights=np.square(found.pair.up)) < _NO_SHIFT**2:
        yield Doubt.from_parts(
            "no shift",
            "The two images are not distorted against each other.",
            "Check that their phase encoding really runs in opposite directions.",
        )
    if (reach := found.movement.reach(found.pair)) > _FAR:
        yield Doubt.from_parts(
            "moved",
            f"The head moved by up to {reach:.0f} voxels between the scans, which changes the field itself.",
            "Use two scans that were taken closer together.",
        )

"""What an EPI correction gives back, and how its shift is applied."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..assess.doubt import Doubt
from ..core.checks import real_array
from ..deformation import Deformation, from_faces
from ..deformation.checks import finite_floats
from ..deformation.field import stored_shape
from ..errors import InputError
from .lines import STEEPEST, at_faces, unwarp


@dataclass(frozen=True, eq=False)
class EpiResult:
    """The outcome of `correct_epi`. Check ``converged`` and ``doubts`` before you use the rest.

    Attributes
    ----------
    converged : bool
    corrected : numpy.ndarray
        Both images in one, without distortion, with the head where it is in ``up``.
    shift : numpy.ndarray
        In voxels: signal that belongs at x lies at x + shift along ``axis`` in ``up``, and at
        x − ``readout_ratio``·shift in ``down``. Divided by the readout time of ``up``, it is the field in Hz.
    axis, spacing, readout_ratio
        As given, with the axis counted from 0.
    brightness : float
        Of ``down``, over that of ``up``.
    translation, rotation : float
        How far the head moved between the scans, across ``axis``: in the spacing's unit, and in degrees.
    mismatch_before, mismatch_after : float
        ‖up − down‖₂ over ‖their mean‖₂, at equal brightness.
    doubts : tuple of str
        Why this may not be the true shift. Empty if there is no such sign.

    Examples
    --------
    >>> from napari_massreg.epi import correct_epi
    >>> y, x = np.indices((32, 32))
    >>> up, down = (np.exp(-((y - centre) ** 2 + (x - 16) ** 2) / 30) for centre in (18, 14))
    >>> result = correct_epi(up, down, axis=0)
    >>> result.converged, result.doubts
    (True, ())
    """

    converged: bool
    corrected: np.ndarray = field(repr=False)
    shift: np.ndarray = field(repr=False)
    axis: int
    spacing: tuple[float, ...]
    readout_ratio: float
    brightness: float
    translation: float
    rotation: float
    mismatch_before: float
    mismatch_after: float
    doubts: tuple[Doubt, ...]

    def apply(self, array: Any, direction: str) -> np.ndarray:
        """Correct a scan, or a series of them, keeping each line's total.

        Parameters
        ----------
        array : array_like, shape (..., *shape)
            Leading axes are frames or channels. They are read one at a time.
        direction : {"up", "down"}
            The image whose phase encoding it shares.

        Returns
        -------
        numpy.ndarray
            Of the same shape, in double precision.

        Examples
        --------
        >>> from napari_massreg.epi import correct_epi
        >>> y, x = np.indices((32, 32))
        >>> up, down = (np.exp(-((y - centre) ** 2 + (x - 16) ** 2) / 30) for centre in (18, 14))
        >>> series = correct_epi(up, down, axis=0).apply([down, 2 * down], "down")
        >>> series[:, :, 16].argmax(axis=1)
        array([16, 16])
        """
        return undistort(array, self._shift_of(direction), self.axis)

    def deformation(self, direction: str) -> Deformation:
        """The map from the corrected image to one of the two, to save, inspect or export.

        Parameters
        ----------
        direction : {"up", "down"}

        Returns
        -------
        Deformation
            Its border is closed, so at the ends of a line it gives way to keep the line's total.

        Examples
        --------
        >>> from napari_massreg.epi import correct_epi
        >>> y, x = np.indices((32, 32))
        >>> up, down = (np.exp(-((y - centre) ** 2 + (x - 16) ** 2) / 30) for centre in (18, 14))
        >>> correct_epi(up, down, axis=0).deformation("down").to_template([[16, 16]]).round(1)
        array([[14., 16.]])
        """
        return line_deformation(self._shift_of(direction), self.axis, self.spacing)

    def _shift_of(self, direction: str) -> np.ndarray:
        if not isinstance(direction, str) or direction not in ("up", "down"):
            raise InputError(f"The direction is {direction!r}; it must be 'up' or 'down'.")
        return self.shift if direction == "up" else -self.readout_ratio * self.shift


def undistort(array: Any, shift: np.ndarray, axis: int) -> np.ndarray:
    """Bring what lies at x + ``shift`` along ``axis`` back to x, in each frame along the leading axes."""
    array = array if hasattr(array, "shape") else real_array(array, "array")
    if (shape := tuple(array.shape))[-shift.ndim :] != shift.shape:
        raise InputError(
            f"The array has shape {shape}, but the shift has {shift.shape}. Pass a scan on the same grid, "
            "with any frames first: np.moveaxis(series, -1, 0) puts them there."
        )
    faces, out = at_faces(np.moveaxis(shift, axis, -1)), np.empty(shape)
    for index in np.ndindex(shape[: -shift.ndim]):
        frame = np.moveaxis(finite_floats(array[index], "array"), axis, -1)
        out[index] = np.moveaxis(unwarp(frame, faces), -1, axis)
    return out


def line_deformation(shift: np.ndarray, axis: int, spacing: tuple[float, ...]) -> Deformation:
    """x + ``shift`` along ``axis``, wherever that lies within the view. Each line maps onto itself."""
    room = STEEPEST * np.arange(shift.shape[axis] + 1)
    along = at_faces(np.moveaxis(shift, axis, -1)).clip(-room, room[::-1])
    along[..., [0, -1]] = 0
    faces = [np.broadcast_to(0.0, stored_shape("faces", shift.shape, k)) for k in range(shift.ndim)]
    faces[axis] = np.moveaxis(along, -1, axis)
    return from_faces(faces, spacing, sliding=True)

"""A field in space, and its use on scans of any direction, readout time and grid."""

from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy import ndimage

from ...assess.doubt import Doubt
from ...deformation import Deformation
from ...epi import line_deformation, undistort
from ...epi.lines import STEEPEST
from ...errors import InputError
from ...io.alignment import align
from ...io.geometry import Geometry
from ..inputs import InputImage
from .encoding import PhaseEncoding

_NOTICEABLY_STEEP = 0.01  # the share of voxels in which a scan folds
_CLEARLY_CLOSER = 0.85  # a ratio of 1 − correlation


@dataclass(frozen=True, eq=False)
class FieldMap:
    """``shift`` is in voxels, for a scan with a positive direction and this ``readout_time``."""

    shift: np.ndarray
    readout_time: float | None
    grid: Geometry
    name: str = "the field"
    anatomy: np.ndarray | None = None  # the undistorted image on the same grid, if it is known

    @property
    def hertz(self) -> np.ndarray | None:
        return None if self.readout_time is None else self.shift / self.readout_time

    def for_scan(self, scan: InputImage, encoding: PhaseEncoding) -> "ScanCorrection":
        """The shift that this field causes in a scan, on that scan's own grid."""
        axis, warnings = encoding.axis_in(scan), list(scan.notes)
        alignment, shift = align(scan.geometry, self.grid, (scan.name, self.name)), self.shift
        anatomy = self.anatomy
        if not alignment.is_identity:
            warnings.append(f"The field was interpolated on the grid of {scan.name}.")
            warnings += self._beyond(scan, alignment.matrix)
            shift = ndimage.affine_transform(
                shift, alignment.matrix, 0, scan.geometry.grid, order=1, mode="nearest"
            )
            if anatomy is not None:
                anatomy = ndimage.affine_transform(anatomy, alignment.matrix, 0, scan.geometry.grid, order=1)
        if self.readout_time is not None and encoding.readout_time is not None:
            shift = shift * (encoding.readout_time / self.readout_time)
        elif self.readout_time is not None or encoding.readout_time is not None:
            warnings.append(f"{scan.name} is taken to have the pair's readout time, since one is not stated.")
        if (steep := (abs(np.diff(shift, axis=axis)) > (1 + STEEPEST) / 2).mean()) > _NOTICEABLY_STEEP:
            warnings.append(f"The field folds {steep:.0%} of {scan.name}, which cannot be undone there.")
        shift = encoding.sign * shift
        doubts = () if anatomy is None else _polarity_doubts(scan, encoding, shift, anatomy)
        return ScanCorrection(scan, shift, axis, tuple(warnings), doubts)

    def _beyond(self, scan: InputImage, matrix: np.ndarray) -> list[str]:
        samples = np.array(list(product(*(np.linspace(0, n - 1, 16) for n in scan.geometry.grid), [1])))
        size = np.array(self.shift.shape)
        outside = (abs(samples @ matrix[:-1].T - (size - 1) / 2) > size / 2 + 0.5).any(axis=1).mean()
        if outside == 1:
            raise InputError(f"By their headers, {scan.name} lies wholly outside {self.name}.")
        return [
            f"About {outside:.0%} of {scan.name} lies beyond the field, whose edge was continued."
        ] * bool(outside)


def _polarity_doubts(
    scan: InputImage, encoding: PhaseEncoding, shift: np.ndarray, anatomy: np.ndarray
) -> tuple[Doubt, ...]:
    """A doubt if the opposite shift makes the first frame clearly more like the undistorted image."""
    frame, axis = np.nan_to_num(scan.registered(scan.read(0))), encoding.axis_in(scan)
    if not (np.ptp(frame) and np.ptp(anatomy) and shift.any()):
        return ()
    stated, other = (
        np.corrcoef(undistort(frame, sign * shift, axis).ravel(), anatomy.ravel())[0, 1] for sign in (1, -1)
    )
    if 1 - other >= _CLEARLY_CLOSER * (1 - stated):
        return ()
    direction = encoding.reversed().direction
    finding = (
        f"{scan.name} is said to be encoded along {encoding.direction}, but it resembles the scan with the "
        f"opposite direction, so this correction may double its distortion."
    )
    advice = f"Check the pair's directions, or pass --apply-direction {direction}."
    return (Doubt.from_parts("polarity", finding, advice),)


@dataclass(frozen=True, eq=False)
class ScanCorrection:
    scan: InputImage
    shift: np.ndarray
    axis: int
    warnings: tuple[str, ...]
    doubts: tuple[Doubt, ...]

    def corrected(self, frame: int) -> np.ndarray:
        """All channels of a frame, with each line's total kept. NaN counts as no signal."""
        return undistort(np.nan_to_num(self.scan.read(frame)), self.shift, self.axis)

    @property
    def deformation(self) -> Deformation:
        """From the corrected scan to the scan."""
        return line_deformation(self.shift, self.axis, self.scan.geometry.spacing)

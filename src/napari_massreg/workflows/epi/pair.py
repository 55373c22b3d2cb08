"""Two scans with opposite phase encoding, on one grid and in one order."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ...deformation import resample
from ...epi import EpiResult, correct_epi
from ...errors import InputError
from ..aligned import AlignedImage
from ..inputs import InputImage
from .encoding import PhaseEncoding
from .field import FieldMap

_MOST_FRAMES = 10  # that are averaged; over more, the head moves
_AS_BRIGHT = 0.8  # of the brightest frame; a diffusion-weighted one is far darker
_ONE_AXIS = np.cos(np.radians(5))


@dataclass(frozen=True, eq=False)
class EpiCorrection:
    result: EpiResult
    field: FieldMap
    frames: tuple[list[int], list[int]]  # of ``up`` and of ``down``, whose means were fitted
    warnings: tuple[str, ...]
    scans: tuple[np.ndarray, np.ndarray]  # those means, on the field's grid


class EpiPair:
    """``up`` is the scan with the positive direction, whichever came first. Results lie on its grid.

    ``frames`` picks one frame of each scan. By default the bright ones among the first few are averaged.
    """

    def __init__(
        self,
        scans: Sequence[InputImage],
        encodings: Sequence[PhaseEncoding],
        frames: Sequence[int | None] = (None, None),
    ) -> None:
        def rank(index: int) -> tuple[float, ...]:
            """Files whose axes run opposite ways may state one sign; then the direction in space decides."""
            geometry, vector = scans[index].geometry, encodings[index].vector_in(scans[index])
            return encodings[index].sign, *(geometry.affine[:3, geometry.axes] @ vector).round(2)

        order = sorted((0, 1), key=rank, reverse=True)
        self.up, self.down = (scans[index] for index in order)
        self.encodings = [encodings[index] for index in order]
        self._frames = [frames[index] for index in order]
        self._aligned = AlignedImage.onto(self.down, self.up.geometry, self.up.name)
        self.grid, self.axis = self._aligned.alignment.reference, self.encodings[0].axis_in(self.up)
        self._voxel_ratio = self._opposed()

    def _opposed(self) -> float:
        """A voxel of ``down`` over one of ``up``, along the encoding; unless the two are no reversed pair."""
        first, second = self.encodings
        step = np.linalg.solve(self._aligned.alignment.matrix[:-1, :-1], second.vector_in(self.down))
        cosine = first.sign * step[self.axis] * self.grid.spacing[self.axis]
        cosine /= np.linalg.norm(step * self.grid.spacing)
        both = f"{self.up.name} ({first.direction}) and {self.down.name} ({second.direction})"
        if abs(cosine) < _ONE_AXIS:
            raise InputError(f"{both} are phase-encoded along different axes. Give a pair that shares one.")
        if cosine > 0:
            flipped = ", since their axes run opposite ways" if first.sign != second.sign else ""
            raise InputError(
                f"{both} have the same phase-encoding direction{flipped}. Give a pair with opposite ones."
            )
        return float(abs(step[self.axis]))

    def correct(self, progress: Callable[[float], object] | None = None) -> EpiCorrection:
        """``progress`` is that of `correct_epi`."""
        warnings, alignment = [*self.up.notes, *self.down.notes], self._aligned.alignment
        (up, up_frames), (down, down_frames) = map(_mean, (self.up, self.down), self._frames)
        if not alignment.is_identity:
            down = resample(down, alignment.matrix, self.grid.grid) / alignment.pixel_ratio
            warnings.append(f"{self.down.name} was resampled onto the grid of {self.up.name}.")
            if not down.any():
                raise InputError(f"By their headers, {self.down.name} lies wholly outside {self.up.name}.")
        up_time, down_time = (encoding.readout_time for encoding in self.encodings)
        if (up_time is None) != (down_time is None):
            warnings.append("Only one scan states its readout time; the other is taken to share it.")
        elif up_time is None:
            warnings.append("No readout time is stated, so there is no field in Hz.")
        ratio = self._voxel_ratio * (down_time / up_time if up_time and down_time else 1)
        result = correct_epi(up, down, self.axis, self.grid.spacing, readout_ratio=ratio, progress=progress)
        field = FieldMap(self.encodings[0].sign * result.shift, up_time or down_time, self.grid)
        return EpiCorrection(result, field, (up_frames, down_frames), tuple(warnings), (up, down))


def _mean(scan: InputImage, frame: int | None) -> tuple[np.ndarray, list[int]]:
    """The image to fit, and the frames that it is the mean of. NaN counts as no signal."""
    numbers = range(min(scan.frames, _MOST_FRAMES)) if frame is None else [frame]
    images = {n: np.nan_to_num(scan.registered(scan.read(n))).astype(np.float64) for n in numbers}
    totals = {n: abs(image).sum() for n, image in images.items()}
    if not any(totals.values()):
        raise InputError(f"{scan.name} is blank. Choose an image with content.")
    chosen = [n for n in numbers if totals[n] >= _AS_BRIGHT * max(totals.values())]
    return np.mean([images[n] for n in chosen], axis=0), chosen

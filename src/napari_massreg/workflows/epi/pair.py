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
from .sidecars import b_value_file, read_b_values

_MOST_FRAMES = 10  # that are averaged; over more, the head moves
_AS_BRIGHT = 0.8  # of the brightest frame; a diffusion-weighted one is far darker
_UNWEIGHTED = 50  # s/mm² above the lowest b-value, and the most that counts as b = 0
_UNLIKE = 2  # the ratio of two scans' brightness that tells of different weighting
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

    ``frames`` picks one frame of each scan. By default a few without diffusion weighting are averaged.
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
        (up, up_frames), (down, down_frames) = (
            _mean(scan, [frame] if frame is not None else _unweighted(scan, warnings))
            for scan, frame in zip((self.up, self.down), self._frames, strict=True)
        )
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
        field = FieldMap(
            self.encodings[0].sign * result.shift, up_time or down_time, self.grid, anatomy=result.corrected
        )
        if max(self.up.frames, self.down.frames) > 1 and not 1 / _UNLIKE < result.brightness < _UNLIKE:
            warnings.append(
                f"{self.down.name} is {result.brightness:.2g} times as bright as {self.up.name}. If one is "
                "diffusion-weighted, put its .bval file beside it, or pick a frame of b = 0 with --frame."
            )
        return EpiCorrection(result, field, (up_frames, down_frames), tuple(warnings), (up, down))


def _unweighted(scan: InputImage, warnings: list[str]) -> list[int]:
    """The frames of the lowest b-value that closely follow the first such; or else the first few."""
    frames = np.arange(scan.frames)
    if scan.image.path.is_file() and (file := b_value_file(scan.image.path)):
        values = read_b_values(file)
        if len(values) != scan.frames or not np.isfinite(values).all():
            warnings.append(f"{file} was not used: it lacks one b-value for each of {scan.frames} frame(s).")
        else:
            frames = frames[values <= values.min() + _UNWEIGHTED]
            if values.min() > _UNWEIGHTED:
                warnings.append(
                    f"{scan.name} has no frame of b = 0, so those of b = {values.min():g} were used."
                )
    return frames[frames < frames[0] + _MOST_FRAMES].tolist()


def _mean(scan: InputImage, numbers: list[int]) -> tuple[np.ndarray, list[int]]:
    """The mean of the bright ones among these frames, and their numbers. NaN counts as no signal."""
    images = {n: np.nan_to_num(scan.registered(scan.read(n))).astype(np.float64) for n in numbers}
    totals = {n: abs(image).sum() for n, image in images.items()}
    if not any(totals.values()):
        raise InputError(f"{scan.name} is blank. Choose an image with content.")
    chosen = [n for n in numbers if totals[n] >= _AS_BRIGHT * max(totals.values())]
    return np.mean([images[n] for n in chosen], axis=0), chosen

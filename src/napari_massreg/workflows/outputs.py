"""The images that a run writes: their names, formats and types."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from ..core.lazy import computed
from ..errors import InputError
from ..io import dicom, pictures, tiff
from ..io.boxes import BoxArray
from ..io.formats import check_replaceable, files_written, format_of, suffix_of, write_image
from ..io.image import Header
from ..options import Options
from .staging import check_free
from .tiles import announce, tiles

Frames = Callable[[int], Any]  # a frame as (channels, *grid): in memory, or a `BoxArray`


@dataclass(frozen=True)
class ImageOutput:
    name: str
    header: Header
    is_narrowed: bool = False  # its input has double precision, and it has single

    @property
    def names(self) -> list[str]:
        """What appears in the folder; the first is the one to open."""
        return [path.name for path in files_written(Path(self.name), self.header)]

    def check_free(self, folder: Path, overwrite: bool, inputs: Sequence[Path]) -> None:
        check_free(folder, self.names, overwrite, inputs)
        check_replaceable(folder / self.name, self.header)

    def write(self, folder: Path, frames: Frames, planes_are_frames: bool = False) -> list[str]:
        """Write the image, and return warnings."""
        shape, frames = self.header.geometry.shape, lru_cache(maxsize=1)(frames)

        def plane(t: int, c: int, z: int) -> Any:
            if planes_are_frames:
                return frames(z)[c]
            if not isinstance(frame := frames(t), BoxArray):
                return frame[c].reshape(shape)[z]
            announce(f"Writing {self.name}", z / shape[0])
            part = frame.view((c, z) if shape[0] > 1 else c)
            return part if part.ndim == 2 else np.asarray(part).reshape(shape[1:])

        header, warnings = self.header, []
        if self.is_narrowed and not tiff.fits_single_precision(_extremes(frames(0))):
            header = replace(header, dtype=np.dtype(np.float64))
            warnings.append(f"The values of {self.name} need 64 bits, which plain ImageJ cannot read.")
        warnings += write_image(folder / self.name, header, plane)
        if self._module is pictures:
            top = np.iinfo(self.header.dtype).max
            if clipped := sum(np.count_nonzero(part > top + 0.5) for part in _parts(frames(0))):
                warnings.append(
                    f"{self.name} holds values up to {top}; {clipped} were clipped. TIFF keeps them."
                )
        return warnings

    @property
    def _module(self) -> object:
        return format_of(suffix_of(Path(self.name)) or "").module


def _parts(frame: Any) -> Iterator[np.ndarray]:
    if isinstance(frame, BoxArray):
        return (frame[:, *box] for box in tiles(frame.shape[1:], "Checking the values", len(frame)))
    return iter([frame])


def _extremes(frame: Any) -> np.ndarray:
    """Values with the range of the frame's finite ones."""
    finite = (part[np.isfinite(part)] for part in _parts(frame))
    return np.array([bound for each in finite if each.size for bound in (each.min(), each.max())])


def exact_suffix(suffix: str) -> str:
    """The format itself, or its nearest kin if it cannot hold real numbers."""
    return format_of(suffix).exact_suffix or suffix


def can_hold(suffix: str, header: Header) -> bool:
    """Whether the format can take an image of this kind, if need be with rounding."""
    format = format_of(suffix)
    if format.module is pictures:
        return pictures.can_hold(header) and header.dtype.char in ("BH" if format.name == "PNG" else "B")
    return format.is_written and (format.module is not dicom or "dicom" in header.details)


def real_valued(stem: str, suffix: str, header: Header) -> ImageOutput:
    """An output in floating point, where the format has it. ImageJ reads no 64-bit TIFF."""
    format = format_of(suffix)
    single = format.name == "TIFF"
    dtype = header.dtype if format.exact_suffix else np.dtype(np.float32 if single else np.float64)
    return ImageOutput(stem + suffix, replace(header, dtype=dtype), single and header.dtype == np.float64)


def for_imagej(path: Path, values: Any) -> Any:
    """A lazy array in single precision if it goes to a TIFF that ImageJ could not open otherwise."""
    if (
        values.dtype != np.float64
        or (suffix := suffix_of(path)) is None
        or format_of(suffix).module is not tiff
    ):
        return values
    middle = values[tuple(size // 2 for size in values.shape[:-2])]
    return values.astype(np.float32) if tiff.fits_single_precision(computed(middle)) else values


def named_output(path: Path, header: Header, like: str, *, keep_dtype: bool = False) -> ImageOutput:
    """The output at a path that the user chose. ``like`` is a suffix to suggest."""
    if (suffix := suffix_of(path) or "") in ("", ".hdr", ".img"):
        like = like if format_of(like).is_written else exact_suffix(like)
        raise InputError(f"Cannot write {path}: its format is unknown. Try {like}.")
    if not (format := format_of(suffix)).is_written:
        raise InputError(f"Cannot write {path}: {format.name} is only read. Try {format.exact_suffix}.")
    if not can_hold(suffix, header):
        raise InputError(
            f"Cannot write {path}: that format cannot hold this image. Try {exact_suffix(suffix)}."
        )
    return (
        ImageOutput(path.name, header)
        if keep_dtype
        else replace(real_valued("", suffix, header), name=path.name)
    )


def map_outputs(header: Header, suffix: str, options: Options, has_masks: bool) -> dict[str, ImageOutput]:
    """The Jacobian, and those other maps of a result that can tell something with these options."""
    header = replace(header.single_channel(), dtype=np.dtype(np.float32))  # ratios fit any precision
    maps = {"jacobian": real_valued("jacobian", suffix, header)}
    if has_masks or options.boundary == "open":
        maps["covered"] = ImageOutput("covered" + suffix, replace(header, dtype=np.dtype(np.uint8)))
    if options.sources != "none":
        maps["mass_change"] = real_valued("mass_change", suffix, header)
    return maps

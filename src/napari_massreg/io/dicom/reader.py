"""Sort the slices of a DICOM series by place and time."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from ..geometry import affine_from
from ..image import Header, Index, Refusal, header_of
from ..itk_images import quiet

_SAME_PLACE = 1e-3  # in millimetres
_UNEVEN = 0.05  # of the distance between slices; positions are often stored to a few digits
_TIME_ORDER = ("TemporalPositionIdentifier", "TriggerTime", "FrameReferenceTime", "InstanceNumber")
_CONVERT = "Convert it to NIfTI first, for example with dcm2niix"


@dataclass(frozen=True)
class _Slice:
    path: Path
    dataset: Any
    frame: int

    def get(self, name: str, group: str = "", default: Any = None) -> Any:
        """An attribute, wherever classic, enhanced and nuclear-medicine files keep it."""
        dataset = self.dataset
        groups = [
            *dataset.get("PerFrameFunctionalGroupsSequence", [])[self.frame : self.frame + 1],
            *dataset.get("SharedFunctionalGroupsSequence", []),
        ]
        owners = [item for owner in groups for item in (owner.get(group, []) if group else [])]
        for owner in (*owners, dataset, *dataset.get("DetectorInformationSequence", [])):
            if owner.get(name) not in (None, ""):
                return owner.get(name)
        return default

    @property
    def pixel_size(self) -> Any:
        """The distance between rows, then between columns."""
        return self.get("PixelSpacing", "PixelMeasuresSequence", self.get("ImagerPixelSpacing"))

    @property
    def direction(self) -> np.ndarray:
        cosines = self.get("ImageOrientationPatient", "PlaneOrientationSequence", (1, 0, 0, 0, 1, 0))
        across, down = np.array(cosines, float).reshape(2, 3)
        direction = np.column_stack([across, down, np.cross(across, down)])
        return direction / np.linalg.norm(direction, axis=0)

    @property
    def stated_position(self) -> Any:
        return self.get("ImagePositionPatient", "PlanePositionSequence")

    @property
    def position(self) -> np.ndarray:
        position, depth = np.array(self.stated_position or (0, 0, 0), float), 0.0
        if "GridFrameOffsetVector" in self.dataset:
            offsets = np.ravel(self.dataset.GridFrameOffsetVector).astype(float)
            depth = offsets[self.frame] - offsets[0]
        elif "PerFrameFunctionalGroupsSequence" not in self.dataset and "FrameTime" not in self.dataset:
            number = (
                np.ravel(self.dataset.SliceVector)[self.frame] - 1 if self.get("SliceVector") else self.frame
            )
            depth = number * float(self.get("SpacingBetweenSlices", default=0))
        return position + depth * self.direction[:, 2]

    @property
    def time_order(self) -> tuple[float, ...]:
        enhanced = self.get("TemporalPositionIndex", "FrameContentSequence", 0)
        return (enhanced, *(float(self.get(name, default=0)) for name in _TIME_ORDER), self.frame)

    @property
    def rescale(self) -> tuple[float, float]:
        group = "PixelValueTransformationSequence"
        slope = self.get("RescaleSlope", group, self.get("DoseGridScaling", default=1))
        return float(slope), float(self.get("RescaleIntercept", group, 0))


def is_dicom(path: Path) -> bool:
    """Whether this is a DICOM file, or a folder with one."""
    if path.is_dir():
        return any(is_dicom(child) for child in _visible_files(path))
    with path.open("rb") as file:
        return file.read(132)[128:] == b"DICM" or path.suffix.lower() == ".dcm"


def open_file(path: Path) -> tuple[Header, Callable[[Index], np.ndarray]]:
    stack = _sorted(_slices(path))
    header = _header(stack)
    stack = stack.reshape([header.sizes[axis] for axis in "tz" if axis in header.axes])
    whole_file = lru_cache(maxsize=1)(_dataset)

    def load(index: Index) -> np.ndarray:
        chosen = np.asarray(stack[index[: stack.ndim]])
        values = np.stack([_pixels(part, whole_file(part.path)) for part in chosen.flat])
        values = values.reshape(*chosen.shape, *values.shape[1:]).astype(header.dtype)
        return values[..., *index[stack.ndim :]]

    return header, load


def _visible_files(folder: Path) -> list[Path]:
    return sorted(path for path in folder.iterdir() if path.is_file() and not path.name.startswith("."))


def _dataset(path: Path, stop_before_pixels: bool = False) -> Any:
    import pydicom

    dataset = pydicom.dcmread(path, stop_before_pixels=stop_before_pixels, force=True)
    if "TransferSyntaxUID" not in dataset.file_meta:  # old archives write no preamble
        implicit, little_endian = dataset.original_encoding
        explicit = pydicom.uid.ExplicitVRLittleEndian if little_endian else pydicom.uid.ExplicitVRBigEndian
        dataset.file_meta.TransferSyntaxUID = pydicom.uid.ImplicitVRLittleEndian if implicit else explicit
    return dataset


def _slices(path: Path) -> list[_Slice]:
    slices: list[_Slice] = []
    for file in filter(is_dicom, _visible_files(path)) if path.is_dir() else [path]:
        dataset = _dataset(file, stop_before_pixels=True)
        kind = dataset.file_meta.get("MediaStorageSOPClassUID")
        if "Rows" in dataset and "Columns" in dataset:
            slices += [
                _Slice(file, dataset, frame) for frame in range(int(dataset.get("NumberOfFrames") or 1))
            ]
        elif not kind or "Image Storage" in kind.name:  # not a report or an index, which a folder may hold
            raise Refusal(f"{file.name} holds no DICOM image; it may be truncated")
    if not slices:
        raise Refusal("it is DICOM without an image")
    if len(series := {part.get("SeriesInstanceUID") for part in slices}) > 1:
        raise Refusal(f"it holds {len(series)} DICOM series. Put each in a folder of its own")
    first = slices[0]
    if "MOSAIC" in first.get("ImageType", default=()):
        raise Refusal(f"it is a mosaic of slices. {_CONVERT}")
    for part in slices:
        same = all(part.get(name) == first.get(name) for name in ("Rows", "Columns"))
        if not same or not np.allclose(part.direction, first.direction, atol=1e-3):
            raise Refusal(f"{part.path.name} has another size or orientation than {first.path.name}")
    return slices


def _sorted(slices: list[_Slice]) -> np.ndarray:
    """The slices as a table of (time, place)."""
    normal = slices[0].direction[:, 2]
    depths = np.array([part.position @ normal for part in slices])
    order = np.argsort(depths, kind="stable")
    places = np.split(order, np.flatnonzero(np.diff(depths[order]) > _SAME_PLACE) + 1)
    if len({len(place) for place in places}) > 1:
        raise Refusal("some positions have more slices than others. Check for a missing or a repeated file")
    columns = [sorted((slices[n] for n in place), key=lambda part: part.time_order) for place in places]
    return np.array(columns, dtype=object).T


def _header(stack: np.ndarray) -> Header:
    first, (frames, depth) = stack[0, 0], stack.shape
    size = np.array(first.pixel_size or (1, 1), float)
    thickness = float(first.get("SliceThickness", "PixelMeasuresSequence", 1))
    thickness = abs(float(first.get("SpacingBetweenSlices", "PixelMeasuresSequence", 0))) or thickness or 1.0
    affine = affine_from((size[1], size[0], thickness), first.position, first.direction)
    if depth > 1:
        positions = np.array([part.position for part in stack[0]])
        affine[:3, 0] = step = (positions[-1] - positions[0]) / (depth - 1)
        if np.linalg.norm(np.diff(positions, axis=0) - step, axis=1).max() > _UNEVEN * np.linalg.norm(step):
            raise Refusal("its slices are unevenly spaced. Check for a missing file")
    colour = first.get("SamplesPerPixel") == 3 or first.get("PhotometricInterpretation") == "PALETTE COLOR"
    axes = "t" * (frames > 1) + "zyx" + "c" * colour
    sizes = {"t": frames, "z": depth, "y": first.get("Rows"), "x": first.get("Columns"), "c": 3}
    rescales = np.array([part.rescale for part in stack.flat])
    is_whole = (rescales % 1 == 0).all() and first.get("BitsAllocated", default=16) <= 16
    header = header_of(
        [sizes[axis] for axis in axes],
        axes,
        np.int32 if is_whole and np.abs(rescales).max() < 2**14 else np.float64,
        affine,
        unit="mm" if first.pixel_size else None,
        scaled=bool(first.pixel_size),
        placed=bool(first.stated_position),
        space=f"dicom:{first.get('FrameOfReferenceUID', default='')}",
    )
    milliseconds = first.get("FrameTime", default=first.get("RepetitionTime", default=0))
    seconds = float(milliseconds) / 1000 or None
    return replace(header, colour=colour, seconds_per_frame=seconds, details={"dicom": first.dataset})


def _pixels(part: _Slice, dataset: Any) -> np.ndarray:
    from pydicom.pixels import apply_color_lut, apply_modality_lut, pixel_array

    try:
        values = pixel_array(dataset, index=part.frame)
    except (RuntimeError, NotImplementedError):
        if not dataset.file_meta.TransferSyntaxUID.is_compressed:
            raise
        return _decoded_by_itk(part)
    except (ValueError, AttributeError) as error:
        raise Refusal(f"the pixels of {part.path.name} are truncated or damaged") from error
    if dataset.PhotometricInterpretation == "PALETTE COLOR":
        return apply_color_lut(values, dataset)[..., :3]
    if dataset.get("ModalityLUTSequence"):
        return apply_modality_lut(values, dataset)
    slope, intercept = part.rescale
    return values * slope + intercept


def _decoded_by_itk(part: _Slice) -> np.ndarray:
    """ITK brings decoders, such as lossless JPEG, that pydicom leaves to plugins. It rescales too."""
    import SimpleITK as sitk

    with quiet():
        return sitk.GetArrayFromImage(sitk.ReadImage(str(part.path), imageIO="GDCMImageIO"))[part.frame]

"""Sort the slices of a DICOM series by place and time."""

import threading
from collections.abc import Iterable
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from ..axes import Choice
from ..failures import Refusal
from ..geometry import affine_from
from ..image import Contents, Header, Index, Packing, header_of
from .slices import Slice, read_dataset
from .timing import frame_interval, in_time_order, own_times
from .values import ValueMap, stored_pixels

_SAME_PLACE = 1e-3  # in millimetres
_UNEVEN = 0.05  # of the distance between slices; positions are often stored to a few digits
_MOVED = 0.1  # of a pixel
_CONVERT = "Convert it to NIfTI first, for example with dcm2niix"
_MOST_FRAMES = 1_000_000
_IGNORED = (
    "Units",
    "RescaleType",
    "DecayFactor",
    "PixelIntensityRelationship",
    "WindowCenter",
    "VOILUTSequence",
    "PresentationLUTShape",
    "ShutterShape",
    "EstimatedRadiographicMagnificationFactor",
    "RTImagePosition",
)


def is_dicom(path: Path) -> bool:
    """Whether this is a DICOM file, or a folder with one."""
    if path.is_dir():
        return any(is_dicom(child) for child in _visible_files(path))
    with path.open("rb") as file:
        return file.read(132)[128:] == b"DICM" or path.suffix.lower() == ".dcm"


def open_file(path: Path, choice: Choice) -> Contents:
    files = choice.files or (filter(is_dicom, _visible_files(path)) if path.is_dir() else [path])
    stack = _sorted(_slices(files))
    header = _header(stack)
    padding = _padding(stack) if not header.colour else None
    stack = stack.reshape([header.sizes[axis] for axis in "tz" if axis in header.axes])
    whole_file, lock = lru_cache(maxsize=1)(read_dataset), threading.Lock()

    def load(index: Index) -> np.ndarray:
        chosen = np.asarray(stack[index[: stack.ndim]])
        with lock:
            values = np.stack(
                [_values(part, whole_file(part.path), padding).astype(header.dtype) for part in chosen.flat]
            )
        return values.reshape(*chosen.shape, *values.shape[1:])[..., *index[stack.ndim :]]

    return Contents(
        replace(header, padding=padding), load, sorted({part.path for part in stack.flat}), Packing()
    )


def _visible_files(folder: Path) -> list[Path]:
    return sorted(path for path in folder.iterdir() if path.is_file() and not path.name.startswith("."))


def _slices(files: Iterable[Path]) -> list[Slice]:
    slices: list[Slice] = []
    for file in files:
        dataset = read_dataset(file, stop_before_pixels=True)
        kind = dataset.file_meta.get("MediaStorageSOPClassUID")
        if "Rows" in dataset and "Columns" in dataset:
            frames = int(dataset.get("NumberOfFrames") or 1)
            if frames > min(file.stat().st_size, _MOST_FRAMES):
                raise Refusal(f"{file.name} claims {frames:,} frames; it may be truncated")
            slices += [Slice(file, dataset, frame) for frame in range(frames)]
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
        if not np.allclose(part.pixel_size or 0, first.pixel_size or 0, rtol=1e-3):
            raise Refusal(f"{part.path.name} has another pixel size than {first.path.name}. Open them apart")
    return slices


def _sorted(slices: list[Slice]) -> np.ndarray:
    """The slices as a table of (time, place)."""
    normal = slices[0].direction[:, 2]
    depths = np.array([part.position @ normal for part in slices])
    order = np.argsort(depths, kind="stable")
    gaps, thickness = np.diff(depths[order]), slices[0].get("SliceThickness", "PixelMeasuresSequence", 0)
    is_one_slice = gaps.sum() < _UNEVEN * float(thickness)
    tolerance = np.inf if is_one_slice else max(_SAME_PLACE, _UNEVEN * gaps.max(initial=0))
    places = np.split(order, np.flatnonzero(gaps > tolerance) + 1)
    if len({len(place) for place in places}) > 1:
        raise Refusal("some positions have more slices than others. Check for a missing or a repeated file")
    columns = [in_time_order([slices[n] for n in place]) for place in places]
    return np.array(columns, dtype=object).T


def _header(stack: np.ndarray) -> Header:
    first, (frames, depth) = stack[0, 0], stack.shape
    aspect = np.array(first.get("PixelAspectRatio", default=(1, 1)), float)
    size = first.pixel_size or (aspect / aspect[1] if aspect.all() else (1, 1))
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
    header = header_of(
        [sizes[axis] for axis in axes],
        axes,
        np.int32 if all(ValueMap(part).is_whole for part in stack.flat) else np.float64,
        affine,
        unit="mm" if first.pixel_size else None,
        scaled=bool(first.pixel_size),
        placed=bool(first.stated_position),
        space=f"dicom:{first.get('FrameOfReferenceUID', default='')}",
    )
    notes = ValueMap(first).notes + _misplaced_frames(stack, header.geometry.steps.min())
    seconds = frame_interval(list(stack[:, 0]), notes)
    if first.get("PhotometricInterpretation") == "MONOCHROME1":
        notes.append("It is MONOCHROME1, shown with low values as white. Its values were not inverted.")
    if not first.pixel_size and first.get("SequenceOfUltrasoundRegions"):
        notes.append("Its ultrasound regions state no common pixel size. --spacing sets it.")
    return replace(
        header,
        colour=colour,
        seconds_per_frame=seconds,
        details={
            "dicom": first.dataset,
            "times": [list(map(own_times, frame)) for frame in stack],
            "frame_files": [sorted({part.path for part in frame}) for frame in stack],
        },
        notes=tuple(notes),
        ignored=tuple(name for name in _IGNORED if first.get(name) is not None),
    )


def _misplaced_frames(stack: np.ndarray, pixel: float) -> list[str]:
    """A note if the slices of a later frame do not lie where those of the first do."""
    positions = np.array([[part.position for part in frame] for frame in stack])
    distances = np.linalg.norm(positions - positions[0], axis=-1).max(axis=1)
    if (moved := np.flatnonzero(distances > _MOVED * pixel)).size:
        return [
            f"{moved.size} frame(s), from frame {moved[0]} on, lie up to {distances.max():.3g} mm from "
            "frame 0. All were read on the grid of frame 0, as if they lay there."
        ]
    names = (("TemporalPositionIdentifier", ""), ("TemporalPositionIndex", "FrameContentSequence"))
    if len(stack) == 1 and any(len({part.get(*name) for part in stack[0]}) > 1 for name in names):
        return ["Its slices belong to several frames, which lie apart; they were read as one volume."]
    return []


def _padding(stack: np.ndarray) -> tuple[float, float] | None:
    """Where each slice has its own rescale, the range farthest from 0, which no measured value reaches."""
    maps = [value_map for value_map in map(ValueMap, stack.flat) if value_map.stored_padding]
    ranges = [np.sort(value_map(np.array(value_map.stored_padding))).tolist() for value_map in maps]
    return tuple(max(ranges, key=lambda ends: min(map(abs, ends)))) if ranges else None


def _values(part: Slice, dataset: Any, padding: tuple[float, float] | None) -> np.ndarray:
    from pydicom.pixels import apply_color_lut

    stored, value_map = stored_pixels(part, dataset), ValueMap(part)
    if dataset.PhotometricInterpretation == "PALETTE COLOR":
        return apply_color_lut(stored, dataset)[..., :3]
    values = value_map(stored)
    if padding and (ends := value_map.stored_padding):
        return np.where((stored >= ends[0]) & (stored <= ends[1]), np.clip(values, *padding), values)
    return values

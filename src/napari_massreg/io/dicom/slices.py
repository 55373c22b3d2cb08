"""One frame of a DICOM file, and its attributes wherever its kind of file keeps them."""

import io
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

NM_VECTORS = ("EnergyWindowVector", "DetectorVector", "PhaseVector", "RRIntervalVector", "TimeSlotVector")
_CENTIMETRES = 3  # an ultrasound region's unit
_TIMED_FRAMES = ("FrameTime", "FrameTimeVector", "TimeSliceVector", "AngularViewVector")


class _BoundedFile(io.BufferedReader):
    """Python sets aside all the bytes that are asked for, and a damaged length asks for gigabytes."""

    def __init__(self, path: Path) -> None:
        super().__init__(io.FileIO(str(path)))
        self._size = path.stat().st_size

    def read(self, size: int | None = -1, /) -> bytes:
        return super().read(size and min(size, self._size))


def read_dataset(path: Path, stop_before_pixels: bool = False) -> Any:
    import pydicom

    with _BoundedFile(path) as file:
        dataset = pydicom.dcmread(file, stop_before_pixels=stop_before_pixels, force=True)
    if "TransferSyntaxUID" not in dataset.file_meta:  # old archives write no preamble
        implicit, little_endian = dataset.original_encoding
        explicit = pydicom.uid.ExplicitVRLittleEndian if little_endian else pydicom.uid.ExplicitVRBigEndian
        dataset.file_meta.TransferSyntaxUID = pydicom.uid.ImplicitVRLittleEndian if implicit else explicit
    return dataset


@dataclass(frozen=True)
class Slice:
    path: Path
    dataset: Any
    frame: int

    def get(self, name: str, group: str = "", default: Any = None) -> Any:
        """An attribute, wherever classic, enhanced and nuclear-medicine files keep it."""
        for owner in self._owners(group):
            if (value := owner.get(name)) not in (None, "", []):
                return value
        return default

    def _owners(self, group: str) -> Iterator[Any]:
        for groups in self._functional_groups:
            yield from (groups.get(group) or ()) if group else [groups]
        yield self.dataset
        yield from self.dataset.get("DetectorInformationSequence") or ()

    @cached_property
    def _functional_groups(self) -> list[Any]:
        per_frame = self.dataset.get("PerFrameFunctionalGroupsSequence") or ()
        own = [per_frame[self.frame]] if self.frame < len(per_frame) else []
        return [*own, *(self.dataset.get("SharedFunctionalGroupsSequence") or ())]

    def entry(self, vector: str, default: float = 0) -> float:
        """This frame's, in an attribute that has one for each frame."""
        values = self.dataset.get(vector)
        if values in (None, ""):
            return default
        return float(values[self.frame] if hasattr(values, "__getitem__") else values)

    @property
    def pixel_size(self) -> list[float] | None:
        """The distance between rows, then between columns, in millimetres."""
        for size in (
            self.get("PixelSpacing", "PixelMeasuresSequence"),
            self.get("ImagerPixelSpacing", "FramePixelDataPropertiesSequence"),
            self.get("ImagePlanePixelSpacing"),
            self.get("NominalScannedPixelSpacing"),
        ):
            if size is not None and np.all(size := np.resize(np.array(size, float), 2)):
                return size.tolist()
        sizes = {
            (10 * abs(region.PhysicalDeltaY), 10 * abs(region.PhysicalDeltaX))
            for region in self.get("SequenceOfUltrasoundRegions", default=())
            if region.get("PhysicalUnitsXDirection") == region.get("PhysicalUnitsYDirection") == _CENTIMETRES
        }
        return list(sizes.pop()) if len(sizes) == 1 else None

    @cached_property
    def direction(self) -> np.ndarray:
        cosines = self.get("ImageOrientationPatient", "PlaneOrientationSequence", (1, 0, 0, 0, 1, 0))
        across, down = np.array(cosines, float).reshape(2, 3)
        direction = np.column_stack([across, down, np.cross(across, down)])
        return direction / np.linalg.norm(direction, axis=0)

    @property
    def stated_position(self) -> Any:
        return self.get("ImagePositionPatient", "PlanePositionSequence")

    @cached_property
    def position(self) -> np.ndarray:
        dataset, step = self.dataset, float(self.get("SpacingBetweenSlices", default=0))
        if dataset.get("GridFrameOffsetVector") is not None:
            depth = self.entry("GridFrameOffsetVector") - float(np.ravel(dataset.GridFrameOffsetVector)[0])
        elif self.get("SliceVector"):
            depth = (self.entry("SliceVector") - 1) * (step or float(self.get("SliceThickness", default=0)))
        elif self.get("SliceLocationVector"):
            depth = self.entry("SliceLocationVector") - float(np.ravel(dataset.SliceLocationVector)[0])
        elif any(name in dataset for name in ("PerFrameFunctionalGroupsSequence", *_TIMED_FRAMES)):
            depth = 0.0
        else:
            depth = self.frame * step
        return np.array(self.stated_position or (0, 0, 0), float) + depth * self.direction[:, 2]

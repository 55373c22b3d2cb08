"""Write an image as a new, derived DICOM series of the same patient and study."""

import io
from collections.abc import Iterator
from copy import deepcopy
from pathlib import Path
from typing import Any

import numpy as np

from ...core.lazy import computed
from ...errors import InputError
from ..geometry import Geometry
from ..image import Header, Planes
from .reader import is_dicom
from .slices import NM_VECTORS, Slice, read_dataset
from .timing import OWN_TIMES
from .values import ValueMap

_CLASSIC_CLASSES = {  # of the modalities whose slices carry a position
    "CT": "1.2.840.10008.5.1.4.1.1.2",
    "MR": "1.2.840.10008.5.1.4.1.1.4",
    "PT": "1.2.840.10008.5.1.4.1.1.128",
}
_SECONDARY_CAPTURE = "1.2.840.10008.5.1.4.1.1.7"
_PIXEL_GROUPS = (0x0028, 0x5200, 0x6000, 0x7FE0)  # pixel description, functional groups, overlay, pixels
_STILL_TRUE = ("WindowCenter", "WindowWidth", "RescaleType", "CorrectedImage", "LossyImageCompression")
_OF_THE_OLD_PIXELS = (
    *NM_VECTORS,
    "AngularViewVector",
    "DetectorInformationSequence",
    "DimensionIndexSequence",
    "DoseGridScaling",
    "FrameTime",
    "FrameTimeVector",
    "GridFrameOffsetVector",
    "IconImageSequence",
    "ImagerPixelSpacing",
    "ImagePlanePixelSpacing",
    "NominalScannedPixelSpacing",
    "PhaseInformationSequence",
    "RealWorldValueMappingSequence",
    "SequenceOfUltrasoundRegions",
    "SliceLocation",
    "SliceLocationVector",
    "SliceVector",
    "TemporalResolution",
    "TimeSliceVector",
)
_DERIVATION = "Warped by napari-massreg"
_LARGEST = 32_767


def can_hold(header: Header) -> bool:
    """The patient and the study must come from a DICOM file."""
    return "dicom" in header.details and header.channels == (3 if header.colour else 1)


def is_own_series(folder: Path) -> bool:
    """Whether `write` made all the DICOM files in a folder."""
    return folder.is_dir() and all(
        path.suffix == ".dcm" and read_dataset(path, True).get("DerivationDescription") == _DERIVATION
        for path in folder.iterdir()
        if path.is_file() and is_dicom(path)
    )


def write(path: Path, header: Header, planes: Planes) -> None:
    """One slice goes to ``path``, and several to a folder of that name without the suffix."""
    from pydicom.uid import generate_uid

    depth, source = header.geometry.shape[0], header.details["dicom"]
    dataset = _series(source, header.geometry)
    if header.frames > 1 and header.seconds_per_frame:
        dataset.TemporalResolution = _decimals([1000 * header.seconds_per_frame])[0]
    counts = {"NumberOfSlices": depth, "NumberOfTemporalPositions": header.frames}
    counts |= {"NumberOfTimeSlices": header.frames}
    dataset.update({keyword: count for keyword, count in counts.items() if keyword in dataset})
    folder = path.with_suffix("") if header.frames * depth > 1 else None
    if folder:
        folder.mkdir()
    for frame in range(header.frames):
        volume = [[planes(frame, c, z) for c in range(header.channels)] for z in range(depth)]
        stored = _colours(dataset, volume, source) if header.colour else _greys(dataset, volume)
        for z, values in enumerate(stored):
            dataset.InstanceNumber = number = frame * depth + z + 1
            dataset.SOPInstanceUID = dataset.file_meta.MediaStorageSOPInstanceUID = generate_uid()
            dataset.ImagePositionPatient = _decimals((header.geometry.affine @ (z, 0, 0, 1))[:3])
            if header.frames > 1:
                dataset.TemporalPositionIdentifier = frame + 1
            _set_times(dataset, _times_of(header, frame, z))
            dataset.add_new("PixelData", "OB" if values.itemsize == 1 else "OW", values.tobytes())
            encoded = io.BytesIO()  # pydicom would put a traceback into the message of a failed write
            dataset.save_as(encoded, enforce_file_format=True)
            (folder / f"{number:05d}.dcm" if folder else path).write_bytes(encoded.getvalue())


def _times_of(header: Header, frame: int, plane: int) -> dict[str, Any]:
    """Those of the source's slice. Where it is not known which that is, only what all candidates share."""
    table, depth = header.details["times"], header.geometry.shape[0]
    is_whole = len(table) == header.frames and len(table[0]) == depth
    if len(table) == header.frames or "frame" in header.details:
        table = [table[header.details.get("frame", frame)]]
    # On another grid, a slice takes the times of the slice that lies as far through the source.
    first, *others = (row[plane * len(row) // depth] for row in table)
    times = {key: value for key, value in first.items() if all(each.get(key) == value for each in others)}
    if "ImageIndex" in first and not is_whole:
        times["ImageIndex"] = frame * depth + plane + 1
    return times


def _set_times(dataset: Any, times: dict[str, Any]) -> None:
    from pydicom.datadict import dictionary_VR

    for keyword in OWN_TIMES:
        if dataset.get(keyword) not in (None, ""):  # an empty one may be required
            del dataset[keyword]
    for keyword, value in times.items():
        is_long = dictionary_VR(keyword) == "DS" and len(str(value)) > 16  # an enhanced file has doubles
        setattr(dataset, keyword, _decimals([value])[0] if is_long else value)


def _series(source: Any, geometry: Geometry) -> Any:
    from pydicom import Dataset, FileMetaDataset
    from pydicom.uid import ExplicitVRLittleEndian, generate_uid

    dataset = Dataset()
    for tag in source.keys():  # noqa: SIM118 (iterating the dataset would parse private elements too)
        if tag.is_private or not tag.element or (element := source[tag]).keyword in _OF_THE_OLD_PIXELS:
            continue
        if tag.group not in _PIXEL_GROUPS or element.keyword in _STILL_TRUE:
            dataset.add(deepcopy(element))
    dataset.remove_private_tags()
    if ValueMap(Slice(Path(), source, 0)).mappings:  # the values are no longer those that these describe
        for keyword in ("WindowCenter", "WindowWidth", "RescaleType"):
            dataset.pop(keyword, None)
    dataset.file_meta = FileMetaDataset()
    dataset.file_meta.TransferSyntaxUID = ExplicitVRLittleEndian
    dataset.SOPClassUID = _CLASSIC_CLASSES.get(source.get("Modality"), _SECONDARY_CAPTURE)
    dataset.SeriesInstanceUID = generate_uid()
    dataset.ImageType = ["DERIVED", "SECONDARY"]
    dataset.DerivationDescription = _DERIVATION
    shared_space = geometry.space.removeprefix("dicom:") if geometry.space.startswith("dicom:") else ""
    dataset.FrameOfReferenceUID = shared_space or generate_uid()
    geometry = geometry.in_unit("mm")
    dataset.Rows, dataset.Columns = geometry.shape[1:]
    dataset.ImageOrientationPatient = _decimals(geometry.direction[:, :2].T.ravel())
    if geometry.scaled:
        dataset.PixelSpacing = _decimals(geometry.steps[1:])
        dataset.SliceThickness = dataset.SpacingBetweenSlices = _decimals(geometry.steps)[0]
    inverted = source.get("PhotometricInterpretation") == "MONOCHROME1"
    dataset.PhotometricInterpretation = "MONOCHROME1" if inverted else "MONOCHROME2"
    return dataset


def _greys(dataset: Any, volume: list[list[Any]]) -> Iterator[np.ndarray]:
    """Whole numbers that fit are stored as they are, and others in the finest steps that 16 bits allow."""
    low, high, is_whole = np.inf, -np.inf, True
    for plane in (computed(channels[0]) for channels in volume):
        if not np.isfinite(plane).all():
            raise InputError("DICOM cannot hold NaN or infinity. Write NIfTI instead.")
        low, high = min(low, float(plane.min())), max(high, float(plane.max()))
        is_whole = is_whole and bool((plane % 1 == 0).all())
    if is_whole and high - low <= 2 * _LARGEST:
        slope, intercept = 1.0, 0.0 if max(high, -low) <= _LARGEST else low + _LARGEST
    else:
        slope, intercept = max(high, -low) / _LARGEST, 0.0  # PET allows no intercept
    dataset.RescaleSlope, dataset.RescaleIntercept = _decimals([slope, intercept])
    dataset.SamplesPerPixel, dataset.PixelRepresentation = 1, 1
    dataset.BitsAllocated, dataset.BitsStored, dataset.HighBit = 16, 16, 15
    return (((computed(channels[0]) - intercept) / slope).round().astype("<i2") for channels in volume)


def _colours(dataset: Any, volume: list[list[Any]], source: Any) -> Iterator[np.ndarray]:
    bits = min(16, source.get("RedPaletteColorLookupTableDescriptor", [source.BitsAllocated])[-1])
    dataset.PhotometricInterpretation, dataset.PlanarConfiguration = "RGB", 0
    dataset.SamplesPerPixel, dataset.PixelRepresentation = 3, 0
    dataset.BitsAllocated, dataset.BitsStored, dataset.HighBit = bits, bits, bits - 1
    planes = (np.stack(list(map(computed, channels)), -1) for channels in volume)
    return (plane.round().clip(0, 2**bits - 1).astype(f"<u{bits // 8}") for plane in planes)


def _decimals(values: Any) -> list[str]:
    from pydicom.valuerep import format_number_as_ds

    return [format_number_as_ds(float(value)) for value in values]

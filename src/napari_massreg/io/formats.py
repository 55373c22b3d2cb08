"""Which module reads and writes which file."""

import os
import re
from dataclasses import dataclass, replace
from pathlib import Path
from types import ModuleType

import numpy as np

from ..errors import InputError
from . import dicom, itk_images, nifti, npy, ome_zarr, pictures, tiff
from .image import Header, Image, Planes, Refusal, reading


@dataclass(frozen=True)
class Format:
    """``module`` has ``open_file(path) -> (header, load)`` and ``write(path, header, planes)``."""

    name: str
    module: ModuleType
    suffixes: tuple[str, ...]
    medical: bool = False  # it holds a direction, and its values are concentrations rather than counts
    exact_suffix: str | None = None  # where real numbers and series go, if it cannot hold them


FORMATS = (
    Format("NIfTI", nifti, (".nii.gz", ".nii", ".hdr", ".img"), medical=True),
    Format("MetaImage", itk_images, (".mha", ".mhd"), medical=True),
    Format("NRRD", itk_images, (".nrrd", ".nhdr"), medical=True),
    Format("DICOM", dicom, (".dcm", ".dicom", ".ima"), medical=True, exact_suffix=".nii.gz"),
    Format("TIFF", tiff, (".ome.tif", ".ome.tiff", ".ome.btf", ".tif", ".tiff", ".btf", ".tf8")),
    Format("OME-Zarr", ome_zarr, (".ome.zarr", ".zarr")),
    Format("PNG", pictures, (".png",), exact_suffix=".tif"),
    Format("JPEG", pictures, (".jpg", ".jpeg"), exact_suffix=".tif"),
    Format("npy", npy, (".npy",)),
)
_BY_SUFFIX = {suffix: format for format in FORMATS for suffix in format.suffixes}
_WRITTEN_AS = {".hdr": ".nii", ".img": ".nii"}
_DATA_FILES = (".raw", ".zraw", ".raw.gz", ".img")


def format_of(suffix: str) -> Format:
    return _BY_SUFFIX[suffix]


def suffix_of(path: Path) -> str | None:
    """The known suffix that a name ends in."""
    return next((suffix for suffix in _BY_SUFFIX if path.name.lower().endswith(suffix)), None)


def open_image(path: str | os.PathLike[str], axes: str | None = None) -> Image:
    """Read a file's header. ``axes`` gives the stored array's axes other meanings than the file does."""
    path = Path(path)
    with reading(path):
        suffix = _detected_suffix(path)
        header, load = format_of(suffix).module.open_file(path)
        header = header if axes is None else header.with_axes(axes)
    return Image(path, _WRITTEN_AS.get(suffix, suffix), header, load)


def write_image(path: Path, header: Header, planes: Planes) -> None:
    """Write in the format that the suffix names. Some formats write several files, or a folder."""
    suffix = suffix_of(path)
    if suffix is None:
        raise InputError(f"Cannot write {path.name}: its suffix is none of {', '.join(_BY_SUFFIX)}.")
    if header.dtype == bool:
        header = replace(header, dtype=np.dtype(np.uint8))
    format_of(suffix).module.write(path, header, planes)


def files_of_series(folder: Path) -> list[Path]:
    """The images in a folder in the order of their numbers, or the folder if it is one image itself."""
    if not folder.is_dir() or ome_zarr.is_zarr(folder) or dicom.is_dicom(folder):
        return [folder]
    files = [
        path
        for path in folder.iterdir()
        if suffix_of(path) and not path.name.startswith(".") and not path.name.lower().endswith(_DATA_FILES)
    ]
    if not files:
        raise InputError(f"The folder {folder} holds no image.")
    return sorted(files, key=lambda path: natural_order(path.name))


def natural_order(name: str) -> list[int | str]:
    """A key that puts frame2 before frame10."""
    return [int(part) if part.isdecimal() else part.lower() for part in re.split(r"(\d+)", name)]


def _detected_suffix(path: Path) -> str:
    size, suffix = path.stat().st_size, suffix_of(path)
    if path.is_dir():
        if ome_zarr.is_zarr(path):
            return ".zarr" if suffix == ".zarr" else ".ome.zarr"
        if dicom.is_dicom(path):
            return ".dcm"
        raise Refusal("it is a folder, and neither a DICOM series nor OME-Zarr. Name an image file")
    if size == 0:
        raise Refusal("the file is empty")
    if dicom.is_dicom(path):
        return suffix if suffix in (".dicom", ".ima") else ".dcm"
    if suffix is not None:
        return suffix
    if path.name.lower().endswith(_DATA_FILES):
        raise Refusal("it holds pixels without a header. Name the .mhd or .nhdr file that belongs to it")
    raise Refusal(f"its format is unknown. Known are {', '.join(format.name for format in FORMATS)}")

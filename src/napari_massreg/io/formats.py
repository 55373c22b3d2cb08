"""Which module reads and writes which file."""

import os
import re
import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import starmap
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from ..core.atomic import replacing_all
from ..core.image_folders import extra_entry
from ..core.lazy import computed
from ..errors import InputError
from . import dicom, hdf5, metaimage, nifti, npy, nrrd, ome_zarr, pictures, tiff
from .axes import Choice
from .bare_arrays import header_like
from .failures import Refusal, reading
from .geometry import Geometry
from .image import Header, Image, Planes
from .pixels import Pixels
from .stacks import as_planes
from .unpacking import Unpacked
from .vendors import leica, nikon, zeiss


@dataclass(frozen=True)
class Format:
    """``module`` has ``open_file(path) -> Contents`` and, as a rule, ``write(path, header, planes)``."""

    name: str
    module: ModuleType
    suffixes: tuple[str, ...]
    medical: bool = False  # it holds a direction, and its values are concentrations rather than counts
    exact_suffix: str | None = None  # where real numbers and series go, if it cannot hold them
    lacks: tuple[str, ...] = ()  # what it cannot say of a geometry
    takes_choice: bool = False  # its ``open_file`` has a `Choice` for a second argument

    @property
    def is_written(self) -> bool:
        return hasattr(self.module, "write")


_PLACE = ("origin", "direction")
_ALL = ("pixel size", *_PLACE)
FORMATS = (
    Format("NIfTI", nifti, (".nii.gz", ".nii", ".hdr", ".img"), medical=True),
    Format("MetaImage", metaimage, (".mha", ".mhd"), medical=True),
    Format("NRRD", nrrd, (".nrrd", ".nhdr"), medical=True),
    Format(
        "DICOM", dicom, (".dcm", ".dicom", ".ima"), medical=True, exact_suffix=".nii.gz", takes_choice=True
    ),
    Format(
        "TIFF",
        tiff,
        (".ome.tif", ".ome.tiff", ".ome.btf", ".tif", ".tiff", ".btf", ".tf8"),
        lacks=_PLACE,
        takes_choice=True,
    ),
    Format("OME-Zarr", ome_zarr, (".ome.zarr", ".zarr"), lacks=("direction",), takes_choice=True),
    Format("PNG", pictures, (".png",), exact_suffix=".tif", lacks=_ALL),
    Format("JPEG", pictures, (".jpg", ".jpeg"), exact_suffix=".tif", lacks=_ALL),
    Format("BMP", pictures, (".bmp",), exact_suffix=".tif", lacks=_ALL),
    Format("npy", npy, (".npy",), lacks=_ALL),
    Format("ND2", nikon, (".nd2",), exact_suffix=".ome.tif", takes_choice=True),
    Format("LIF", leica, (".lif",), exact_suffix=".ome.tif", takes_choice=True),
    Format("CZI", zeiss, (".czi",), exact_suffix=".ome.tif", takes_choice=True),
    Format("HDF5", hdf5, (".h5", ".hdf5"), exact_suffix=".ome.tif", takes_choice=True),
)
_BY_SUFFIX = {suffix: format for format in FORMATS for suffix in format.suffixes}
_WRITTEN_AS = {".hdr": ".nii", ".img": ".nii"}
_LONGEST_TWIN = 65_536  # how much of another header is searched for the name of a data file
_BESIDE_FRAMES = (".bmp", ".nd2", ".lif", ".czi", ".h5", ".hdf5")
_LARGEST_PLANE = 2**24  # pixels; a larger one of a dask array is written band by band
_DATA_FILES = (".raw", ".zraw", ".raw.gz", ".img")


def format_of(suffix: str) -> Format:
    return _BY_SUFFIX[suffix]


def is_lossy(suffix: str) -> bool:
    return format_of(suffix).name == "JPEG"


def suffix_of(path: Path) -> str | None:
    """The known suffix that a name ends in."""
    return next((suffix for suffix in _BY_SUFFIX if path.name.lower().endswith(suffix)), None)


def open_image(
    path: str | os.PathLike[str], axes: str | None = None, *, scene: int | str | None = None
) -> Image:
    """Open an image of any supported format, and read its header.

    Parameters
    ----------
    path : path-like
        A file, or a folder that holds a DICOM series or OME-Zarr. docs/files.md lists the formats.
    axes : str, optional
        Other meanings for the stored array's axes than the file gives them, such as ``"tyx"``.
    scene : int or str, optional
        The number or the name of one of `Image.scenes`, in a file of several images, positions or tiles.

    Returns
    -------
    Image

    Raises
    ------
    InputError
        If the file is missing, damaged or no image; and on reading pixels, if it has changed since.

    Examples
    --------
    >>> import tempfile
    >>> folder = tempfile.TemporaryDirectory()
    >>> path = save_image(f"{folder.name}/stack.npy", np.zeros((5, 20, 30)))
    >>> open_image(path).geometry.grid, open_image(path, axes="tyx").geometry.grid
    ((5, 20, 30), (20, 30))
    >>> folder.cleanup()
    """
    return _opened(Path(path), Choice(axes, scene))


def open_dicom_files(files: Sequence[Path]) -> Image:
    """The image that just these files of a DICOM series make."""
    return _opened(files[0], Choice(files=tuple(file.absolute() for file in files)))


def _opened(file: Path, choice: Choice) -> Image:
    with reading(file):
        suffix = _detected_suffix(file)
        format = format_of(suffix)
        header, load, companions, packing = format.module.open_file(file, *[choice] * format.takes_choice)
        header = header if choice.axes is None else header.with_axes(choice.axes)
    load = load if packing is None else Unpacked(header, load, packing)
    if choice.scene not in (None, 0) and not header.scenes:
        header = replace(header, notes=(*header.notes, "It holds only one scene, which was read."))
    files = tuple(dict.fromkeys([file, *companions]))
    pixels = Pixels(files, header, load, partial(_level, file.absolute(), choice))
    return Image(file, _WRITTEN_AS.get(suffix, suffix), header, pixels, files)


def _level(file: Path, choice: Choice, level: int | None = None) -> Image:
    return _opened(file, choice if level is None else replace(choice, level=level))


def pyramid_of(image: Image) -> list[Image]:
    """The image, and the ever smaller copies that its file holds. Their geometry tells only their shape."""
    levels = [image]
    if isinstance(image.load, Pixels):  # and not put together anew
        for number in range(1, image.header.levels):
            try:
                level = image.load.reopen(number)
            except InputError:  # the image itself is whole without it
                break
            own, finer = level.header.sizes, levels[-1].header.sizes
            shrinks = all(own[axis] <= finer[axis] for axis in "zyx") and own != finer
            if shrinks and level.axes == image.axes and all(own[axis] == finer[axis] for axis in "tc"):
                levels.append(level)
    return levels


def is_plain(path: Path) -> bool:
    """Whether a file is bare pixels, without a pixel size or named axes. Only its start is read."""
    suffix = suffix_of(path)
    if suffix is None or format_of(suffix).module is not tiff:
        return suffix is not None and format_of(suffix).module in (pictures, npy)
    with reading(path):
        return tiff.is_plain(path)


def save_image(
    path: str | os.PathLike[str],
    values: Any,
    like: Image | Header | Geometry | None = None,
    axes: str | None = None,
) -> Path:
    """Write an array in the format that the suffix names. If that fails, an old file stays as it was.

    Parameters
    ----------
    path : path-like
        An existing image is replaced, unless its folder holds more, such as a Zarr image's labels.
    values : array_like
        A lazy array is read plane by plane.
    like : Image or Geometry, optional
        Where the pixels lie. An image also lends its frame interval and its channels' names, and a DICOM
        image its patient and study.
    axes : str, optional
        A letter for each axis of ``values``, from "tczyx". Default: those of ``like`` if the shapes agree;
        else the last axes are space, and before them come channels if ``like`` has them, and time.

    Returns
    -------
    Path
        What to open: ``path``, or the folder of a DICOM series.

    Raises
    ------
    InputError
        If the values do not fit ``like``, or the format cannot hold them.
    OSError
        If the disk is full, or cannot be written to.

    Warns
    -----
    UserWarning
        If the format cannot hold part of the geometry.

    Examples
    --------
    >>> import tempfile
    >>> folder = tempfile.TemporaryDirectory()
    >>> geometry = Geometry.from_spacing((20, 30), (0.5, 0.25), "µm")
    >>> image = open_image(save_image(f"{folder.name}/cells.ome.tif", np.ones((20, 30)), geometry))
    >>> open_image(save_image(f"{folder.name}/twice.nii.gz", 2 * np.asarray(image), image)).geometry.spacing
    (0.5, 0.25)
    >>> folder.cleanup()
    """
    path, values = (
        Path(path),
        values if isinstance(getattr(values, "dtype", 0), np.dtype) else np.asarray(values),
    )
    try:
        header = header_like(
            values.shape, values.dtype, like.header if isinstance(like, Image) else like, axes
        )
    except Refusal as error:
        raise InputError(f"Cannot write {path}: {error}.") from error

    def planes(*position: int) -> Any:
        chosen = dict(zip("tcz", position, strict=True))
        plane = values[tuple(chosen.get(axis, slice(None)) for axis in header.axes)]
        is_large = hasattr(plane, "dask") and plane.size > _LARGEST_PLANE
        plane = plane if is_large else computed(plane)
        return plane.T if header.axes.index("x") < header.axes.index("y") else plane

    if format_of(_written_suffix(path)).module is pictures and not pictures.holds_values(path, header.dtype):
        raise InputError(f"Cannot write {path}: that format cannot hold {header.dtype} values. Try .tif.")
    saved = files_written(path, header)[0]
    if saved != path and saved.is_file():  # the caller did not name it
        raise InputError(f"Cannot write {path}: its slices would replace {saved}. Choose another name.")
    for loss in write_image(path, header, planes):
        warnings.warn(loss, stacklevel=2)
    return saved


def write_image(path: Path, header: Header, planes: Planes) -> list[str]:
    """Write all of `files_written` or none. Returns a sentence for what the format could not hold."""
    format = format_of(_written_suffix(path))
    header, planes = as_planes(header, planes)
    if header.dtype == bool:
        header = replace(header, dtype=np.dtype(np.uint8))
    if format.module is tiff and header.dtype in (np.int64, np.uint64) and tiff.is_ome(path, header):
        header = replace(header, dtype=_narrowed(header, planes))
    is_misfit = format.module is pictures and not pictures.can_hold(header)
    if is_misfit or (format.module is dicom and not dicom.can_hold(header)):
        raise InputError(
            f"Cannot write {path}: that format cannot hold this image. Try {format.exact_suffix}."
        )
    check_replaceable(path, header)
    with replacing_all(path.parent, last=files_written(path, header)[0].name) as staging:
        format.module.write(staging / path.name, header, planes)
    return losses(path, header)


def losses(path: Path, header: Header) -> list[str]:
    """A sentence for what the format of ``path`` cannot hold of the header's geometry."""
    format = format_of(_written_suffix(path))
    lost = [name for name in _stated(header) if name in format.lacks]
    if format.module is tiff and "origin" in lost and tiff.holds_origin(path, header):
        lost.remove("origin")
    return [f"{path.name} cannot hold the image's {' and '.join(lost)}; NIfTI and NRRD can."] if lost else []


def _narrowed(header: Header, planes: Planes) -> np.dtype:
    """OME knows no integers of 64 bits, which are what NumPy makes labels of."""
    positions = np.ndindex(header.frames, header.channels, header.geometry.shape[0])
    ranges = [(int(plane.min()), int(plane.max())) for plane in map(computed, starmap(planes, positions))]
    low, high = min(low for low, _ in ranges), max(high for _, high in ranges)
    fitting = (
        each
        for each in (np.uint16, np.uint32, np.int32)
        if np.iinfo(each).min <= low <= high <= np.iinfo(each).max
    )
    if (dtype := next(fitting, None)) is None:
        raise InputError(f"OME-TIFF cannot hold whole numbers from {low:,} to {high:,}. Try .nii.gz.")
    return np.dtype(dtype)


def _stated(header: Header) -> list[str]:
    geometry = header.geometry
    aspects = {
        "pixel size": geometry.scaled and (geometry.unit or set(geometry.spacing) != {1}),
        "origin": geometry.placed and geometry.origin.any(),
        "direction": not np.allclose(geometry.direction, np.eye(3), atol=1e-6),
    }
    return [name for name, is_stated in aspects.items() if is_stated]


def check_replaceable(path: Path, header: Header) -> None:
    """Refuse to write an image if that would destroy more than an older image of the same name."""
    first, *others = files_written(path, header)
    if first.is_dir():
        check_one_image(first)
    for data in filter(Path.exists, others):
        twin = path.with_suffix(".nhdr" if path.suffix.lower() == ".mhd" else ".mhd")
        if data.is_dir():
            raise InputError(f"{data} is a folder, where {path.name} needs its data. Choose another output.")
        if _names(twin, data) or not _names(path, data):
            whose = twin.name if _names(twin, data) else "another image"
            raise InputError(f"{data} holds the pixels of {whose}. Choose another output.")


def _names(header: Path, data: Path) -> bool:
    with suppress(OSError), header.open("rb") as file:
        return os.fsencode(data.name) in file.read(_LONGEST_TWIN)
    return False


def files_written(path: Path, header: Header) -> list[Path]:
    """The files or the folder that `write_image` makes. The first is the one to open."""
    if path.suffix.lower() in (".mhd", ".nhdr"):
        return [path, path.with_suffix(".raw")]
    is_dicom = format_of(_written_suffix(path)).module is dicom
    return [path.with_suffix("") if is_dicom and header.frames * header.geometry.shape[0] > 1 else path]


def check_one_image(folder: Path) -> None:
    """Refuse to replace a folder unless it is one Zarr image, or a DICOM series that we wrote."""
    if dicom.is_dicom(folder) and not dicom.is_own_series(folder):
        raise InputError(f"The slices would replace {folder}, which holds others. Choose another output.")
    if extra := extra_entry(folder):
        raise InputError(
            f"{folder} is a folder that holds more than an image, and {extra.relative_to(folder)} would be "
            "lost. Choose another output."
        )


def _written_suffix(path: Path) -> str:
    suffix = suffix_of(path)
    written = [each for each, format in _BY_SUFFIX.items() if format.is_written and each not in _WRITTEN_AS]
    if suffix is None or suffix not in written:
        known = ", ".join(written)
        raise InputError(f"Cannot write {path.name}: its suffix is none of {known}.")
    return suffix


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
    # Frames are often exported beside the microscope's own file, a preview, or a file of results.
    files = [path for path in files if not path.name.lower().endswith(_BESIDE_FRAMES)] or files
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

"""An image file whose header is read, and whose pixels are read on demand."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..core.lazy import computed
from ..errors import InputError
from .failures import Refusal, reading
from .geometry import Geometry, affine_from

AXES = "tczyx"
# The notes that other meanings of the axes can settle.
COLOURS_GUESSED = "Its last axis was taken for colours; --axes gives it another meaning."
DEPTH_GUESSED = "It states no distance between planes; the pixel width was taken. --spacing sets it."
Z_GUESSED = (
    "It does not name its axes, and its stack was read as z. If that is time or channels, say so with --axes."
)

Index = tuple[int | slice, ...]
Box = tuple[slice, ...]  # one slice, with a start and a stop, for each axis of a grid
Planes = Callable[[int, int, int], Any]  # the (y, x) plane at (t, c, z). A large one is lazy

_BAND_VALUES = 2**22  # that are written at once
_LARGEST_LENGTH = 1e30  # so that volumes, and single precision, stay finite
_FLATTEST = 1e-9  # the volume of a sheared pixel over that of a straight one
_LUMINANCE = np.array([0.2125, 0.7154, 0.0721])  # as in ITK and scikit-image


@dataclass(frozen=True)
class Header:
    """All that describes an image but its pixels."""

    axes: str  # letters of AXES, in the order of the stored array
    dtype: np.dtype
    geometry: Geometry
    frames: int = 1
    channels: int = 1
    colour: bool = False  # the first three channels are red, green and blue
    alpha: bool = False  # the last channel is opacity
    seconds_per_frame: float | None = None
    details: dict[str, Any] = field(default_factory=dict)  # what a format's reader keeps for its writer
    notes: tuple[str, ...] = ()  # what the reader had to assume, or left out though it may change the result
    ignored: tuple[str, ...] = ()  # the file's other fields on units, values or position that are not used
    padding: tuple[float, float] | None = None  # the closed range of values that mean "not measured"
    channel_names: tuple[str, ...] = ()  # one for each channel, or none
    is_z_guessed: bool = False  # the file gives that axis no name
    scenes: tuple[str, ...] = ()  # the names of the file's images, positions or tiles, if it has several
    scene: int = 0  # which of them this is
    levels: int = 1  # of the file's pyramid, with this one

    @property
    def sizes(self) -> dict[str, int]:
        return dict(zip(AXES, (self.frames, self.channels, *self.geometry.shape), strict=True))

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.sizes[axis] for axis in self.axes)

    def on(self, geometry: Geometry) -> "Header":
        """The same kind of image on another grid."""
        axes = self.axes if geometry.has_z else self.axes.replace("z", "")
        if geometry.has_z and "z" not in axes:
            axes = axes.replace("y", "zy")
        return replace(self, axes=axes, geometry=geometry)

    def single_channel(self) -> "Header":
        axes = self.axes.replace("c", "")
        return replace(self, axes=axes, channels=1, colour=False, alpha=False, channel_names=())

    def single_frame(self, frame: int | None = None) -> "Header":
        """A writer that is told which ``frame`` it is can keep that frame's time."""
        details = self.details if frame is None else self.details | {"frame": frame}
        return replace(self, axes=self.axes.replace("t", ""), frames=1, details=details)

    def with_axes(self, axes: str) -> "Header":
        """The same stored array, with other meanings given to its axes."""
        if not set(axes) <= set(AXES) or len(set(axes)) < len(axes):
            raise Refusal(f"the axes {axes} must be different letters of {AXES}")
        if len(axes) != len(self.axes):
            raise Refusal(f"its array has shape {self.shape}, which does not fit the axes {axes}")
        shaped = header_of(self.shape, axes, self.dtype)
        geometry = replace(self.geometry, shape=shaped.geometry.shape, has_z=shaped.geometry.has_z)
        notes = tuple(note for note in self.notes if note != COLOURS_GUESSED)
        notes = tuple(note for note in notes if note != DEPTH_GUESSED or geometry.has_z)
        header = replace(self, axes=axes, geometry=geometry, frames=shaped.frames, notes=notes)
        header = replace(header, is_z_guessed=False)
        if self.frames not in (1, shaped.frames):
            header = replace(header, seconds_per_frame=None)
        if shaped.channels != self.channels:
            header = replace(header.single_channel(), axes=axes, channels=shaped.channels)
        return header


def header_of(shape: Sequence[int], axes: str, dtype: Any, affine: Any = None, **placement: Any) -> Header:
    """The header of a stored array; ``placement`` are further fields of `Geometry`."""
    dtype, sizes = np.dtype(dtype), dict.fromkeys(AXES, 1) | dict(zip(axes, map(int, shape), strict=True))
    if dtype.kind not in "biuf":
        raise Refusal(f"its pixels have type {dtype}, and real numbers are needed. Save their magnitude")
    if "y" not in axes or "x" not in axes or min(sizes.values()) < 1:
        raise Refusal(f"it holds an array of shape {tuple(shape)}, which is no image")
    affine = affine_from((1, 1, 1)) if affine is None else affine
    if not _is_sound(affine):
        raise Refusal("its header has a pixel size of zero, or a size, origin or direction that is not valid")
    geometry = Geometry((sizes["z"], sizes["y"], sizes["x"]), affine, "z" in axes, **placement)
    return Header(axes, dtype.newbyteorder("="), geometry, sizes["t"], sizes["c"])


def _is_sound(affine: np.ndarray) -> bool:
    if not (np.abs(affine) < _LARGEST_LENGTH).all():
        return False
    steps = np.linalg.norm(affine[:3, :3], axis=0)
    return steps.min() > 1 / _LARGEST_LENGTH and abs(np.linalg.det(affine[:3, :3] / steps)) > _FLATTEST


def blocks(header: Header, order: str, planes: Planes) -> Iterator[tuple[int, np.ndarray]]:
    """The array with its axes in ``order``, in contiguous pieces: whole planes, or bands of a large one.

    Each comes with the index of its first element. They come frame by frame, as planes are computed.
    """
    split = min(order.index("y"), order.index("x"))
    outer, inner = [axis for axis in "tcz" if axis in order[:split]], order[split:]
    within = [axis for axis in "tcz" if axis in inner]
    shape, rows = [header.sizes[axis] for axis in order], header.sizes["y"]
    step = max(_BAND_VALUES // math.prod(shape[split + 1 :]), 1) if inner[0] == "y" else rows
    for position in np.ndindex(*(header.sizes[axis] for axis in outer)):
        at = dict(zip(outer, position, strict=True))
        held = {
            rest: planes(*((at | dict(zip(within, rest, strict=True))).get(axis, 0) for axis in "tcz"))
            for rest in np.ndindex(*(header.sizes[axis] for axis in within))
        }
        for top in range(0, rows, step):
            sizes = header.sizes | {"y": min(step, rows - top)}
            block = np.empty([sizes[axis] for axis in inner], header.dtype)
            view = block.transpose([inner.index(axis) for axis in (*within, "y", "x")])
            for rest, plane in held.items():
                view[rest] = computed(plane[top : top + step])
            yield int(np.ravel_multi_index([(at | {"y": top}).get(axis, 0) for axis in order], shape)), block


class Packing(NamedTuple):
    """How a file that cannot give a box by itself is decoded."""

    rows: int | None = None  # that are decoded together; None is a whole plane
    is_stream: bool = False  # it can only be decoded from its start


class Contents(NamedTuple):
    """What a format's reader finds."""

    header: Header
    load: Callable[[Index], Any]  # part of the stored array
    companions: Sequence[Path] = ()  # the other files that it is read from
    packing: Packing | None = None


@dataclass(frozen=True)
class Image:
    """An image file, as `open_image` returns it. Pixels are read when they are asked for.

    ``np.asarray(image)`` reads them all, in the order of ``axes``.

    Attributes
    ----------
    axes : str
        A letter for each axis of the stored array: t for time, c for channels, and z, y, x.
    shape : tuple of int
        That of the stored array.
    geometry : Geometry
        Where the pixels lie.
    notes : tuple of str
        What had to be assumed, or was ignored though it may matter.
    scenes : tuple of str
        The names of the file's images, positions or tiles, if it has several. `open_image` takes one.
    files : tuple of Path
        All that the image is read from, such as a header and its data file.

    Examples
    --------
    >>> import tempfile
    >>> from napari_massreg.io.formats import open_image, save_image
    >>> folder = tempfile.TemporaryDirectory()
    >>> image = open_image(save_image(f"{folder.name}/movie.mhd", np.ones((5, 8, 20, 30))))
    >>> image.axes, image.shape, [file.name for file in image.files]
    ('tzyx', (5, 8, 20, 30), ['movie.mhd', 'movie.raw'])
    >>> image.read(frame=4).shape
    (1, 8, 20, 30)
    >>> folder.cleanup()
    """

    path: Path
    suffix: str  # that of its format, which a DICOM file, say, need not have
    header: Header = field(repr=False)
    load: Callable[[Index], Any] = field(repr=False)
    files: tuple[Path, ...] = field(default=(), repr=False)

    @property
    def axes(self) -> str:
        return self.header.axes

    @property
    def shape(self) -> tuple[int, ...]:
        return self.header.shape

    @property
    def geometry(self) -> Geometry:
        return self.header.geometry

    @property
    def notes(self) -> tuple[str, ...]:
        return self.header.notes + (Z_GUESSED,) * self.header.is_z_guessed

    @property
    def scenes(self) -> tuple[str, ...]:
        return self.header.scenes

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self.load((slice(None),) * len(self.axes)), dtype)

    def read(self, frame: int = 0, plane: int | None = None) -> np.ndarray:
        """Read one frame, or one plane of it.

        Parameters
        ----------
        frame, plane : int, optional
            Indices along time and z, from 0.

        Returns
        -------
        ndarray
            Shaped ``(channels, *geometry.grid)``, or ``(channels, rows, columns)`` for a plane.
        """
        header, chosen = self.header, {"t": frame} | ({} if plane is None else {"z": plane})
        for axis, number in chosen.items():
            if not 0 <= number < (count := header.sizes[axis]):
                name = "frame" if axis == "t" else "plane"
                raise InputError(f"{self.path} has no {name} {number}: its {name}s are 0 to {count - 1}.")
        grid = header.geometry.grid if plane is None else header.geometry.shape[1:]
        return read_part(self, chosen).reshape(header.channels, *grid)

    def mass(self, channels: np.ndarray, channel: int | None = None) -> np.ndarray:
        """What is registered: one channel, or else the luminance of colours or the mean of other channels."""
        if channel is not None and self.header.channels > 1:
            return channels[channel]
        if self.header.colour:
            return np.tensordot(_LUMINANCE, channels[:3], 1)
        return channels[: len(channels) - self.header.alpha].mean(axis=0, dtype=np.float64)


def read_part(image: Image, chosen: Mapping[str, int | slice]) -> np.ndarray:
    """What indices or slices along some of `AXES` choose. It has all five axes, in that order."""
    header = image.header
    picked = {axis: range(size)[chosen.get(axis, slice(None))] for axis, size in header.sizes.items()}
    sizes = {axis: len(each) for axis, each in picked.items() if isinstance(each, range)}
    left = [axis for axis in header.axes if axis in sizes]
    with reading(image.path):
        values = np.asarray(image.load(tuple(chosen.get(axis, slice(None)) for axis in header.axes)))
        if values.shape != tuple(sizes[axis] for axis in left):
            raise ValueError(f"its pixels have shape {values.shape}, unlike its header")
    values = values.transpose([left.index(axis) for axis in AXES if axis in left])
    return values.reshape([sizes.get(axis, 1) for axis in AXES])

"""An image as the user asks for it to be read. Pixels that it did not see are NaN."""

import math
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from numbers import Integral, Real
from pathlib import Path
from typing import Any, Self

import numpy as np

from ..core.checks import MOST_CHANNELS, MOST_PIXELS, SHORTEST_AXIS, check_shape, checked_axis
from ..core.window import tile_shape
from ..errors import InputError
from ..io.axes import listed, number_of
from ..io.boxes import boxes, whole
from ..io.formats import format_of, open_image
from ..io.geometry import Geometry
from ..io.image import AXES, Z_GUESSED, Box, Header, Image, read_part
from ..io.itk_images import geometry_in_itk
from ..io.stacks import deinterleaved, one_plane, planes_as_channels
from ..options import SPECS, Options, given_values

PathLike = str | os.PathLike[str]

ALL = "all"
VALUES = ("amounts", "concentrations")
MOST_VALUES = 8 * max(MOST_PIXELS.values())  # in all channels of a frame: a gigabyte in double precision
_SLAB_VALUES = 2**24


@dataclass(frozen=True)
class ReadOptions:
    """What the user says of an image, in place of its header. docs/command.md describes each as a flag."""

    spacing: Any = None  # a number, or one for each axis
    ignore_geometry: bool = False
    axes: str | None = None
    nan: float | None = None
    values: str | None = None
    channel: int | str | None = None  # a number, a name, or `ALL`
    channel_axis: int | None = None  # of the stored array; it implies all channels
    template_channel: int | str | None = None  # where it is not ``channel``
    scene: int | str | None = None
    template_scene: int | str | None = None
    interleaved_channels: int | None = None
    interleaved_planes: int | None = None
    plane: int | None = None

    def __post_init__(self) -> None:
        if self.spacing is not None:
            sizes = tuple(self.spacing) if np.iterable(self.spacing) else (self.spacing,)
            _require(all(_is_finite(n) and n > 0 for n in sizes), "spacing", sizes, "numbers above 0")
            object.__setattr__(self, "spacing", tuple(map(float, sizes)))
        if (axes := self.axes) is not None:
            is_valid = isinstance(axes, str) and {"y", "x"} <= set(axes) <= set(AXES)
            wanted = f"distinct letters of {AXES}, with y and x"
            _require(is_valid and len(set(axes)) == len(axes), "axes", axes, wanted)
        _require(self.nan is None or _is_finite(self.nan), "nan", self.nan, "a finite number")
        _require(self.values in (None, *VALUES), "values", self.values, " or ".join(VALUES))
        for name in ("channel", "template_channel", "scene", "template_scene"):
            value = getattr(self, name)
            _require(isinstance(value, Integral | str | None), name, value, "a whole number, or a name")
            if isinstance(value, Integral):
                object.__setattr__(self, name, int(value))
        for name in ("interleaved_channels", "interleaved_planes"):
            value = getattr(self, name)
            is_valid = value is None or (isinstance(value, Integral) and int(value) > 0)
            _require(is_valid, name, value, "a whole number above 0")
        _require(isinstance(self.plane, Integral | None), "plane", self.plane, "a whole number")
        if self.template_channel is not None and (self.all_channels or self.template_channel == ALL):
            raise InputError("--template-channel picks one channel, so it does not go with all channels.")
        _require(
            isinstance(self.channel_axis, Integral | None),
            "channel_axis",
            self.channel_axis,
            "a whole number",
        )
        if self.channel_axis is not None and self.channel not in (None, ALL):
            raise InputError("--channel picks one channel, and --channel-axis uses all. Give one of them.")

    def of_template(self) -> "ReadOptions":
        """With the template's own channel and scene in place of the common ones."""
        channel = self.channel if self.template_channel is None else self.template_channel
        scene = self.scene if self.template_scene is None else self.template_scene
        return replace(self, channel=channel, scene=scene, template_channel=None, template_scene=None)

    @property
    def interleaving(self) -> tuple[int, int]:
        """How many channels, and how many planes, alternate from page to page."""
        return self.interleaved_channels or 1, self.interleaved_planes or 1

    @property
    def one_channel(self) -> int | None:
        """The channel that was picked, if one was. An `InputImage` has turned its name into a number."""
        return None if isinstance(self.channel, str) else self.channel

    @property
    def all_channels(self) -> bool:
        """Whether each channel guides the map by itself, in place of their mean."""
        return self.channel == ALL or self.channel_axis is not None


def _is_finite(value: Any) -> bool:
    return isinstance(value, Real) and math.isfinite(value)


def _require(holds: bool, name: str, value: Any, wanted: str) -> None:
    if not holds:
        raise InputError(f"The option {name} is {value!r}; it must be {wanted}.")


def split_settings(options: Options | None, settings: dict[str, Any]) -> tuple[Options, ReadOptions]:
    """Sort keywords into those of the solver, which win over ``options``, and those of reading."""
    reading = [field.name for field in fields(ReadOptions)]
    if unknown := sorted(set(settings) - {*SPECS, *reading}):
        raise InputError(
            f"There is no option {unknown[0]!r}. The options are {', '.join([*SPECS, *reading])}."
        )
    if not isinstance(options, Options | None):
        raise InputError(f"options is a {type(options).__name__}; pass an Options object, or keywords.")
    solving = {name: value for name, value in settings.items() if name in SPECS}
    how = ReadOptions(**{name: value for name, value in settings.items() if name in reading})
    return Options(**(given_values(options) if options else {}) | solving), how


@dataclass(frozen=True, eq=False)
class InputImage:
    image: Image
    how: ReadOptions = ReadOptions()
    planes_are_frames: bool = False  # a series that its file stores as a volume

    def __post_init__(self) -> None:
        name, names = self.how.channel, self.header.channel_names
        if not isinstance(name, str) or name == ALL:
            return
        names = names or ("red", "green", "blue") * self.header.colour
        number = 0 if self.header.channels == 1 else number_of(name, names)
        if number is None:
            known = f"Its channels are {listed(names)}" if names else "It names none, so give a number from 0"
            raise InputError(f"{self.name} has no single channel {name!r} for --channel. {known}.")
        object.__setattr__(self, "how", replace(self.how, channel=number))

    @property
    def name(self) -> str:
        return str(self.image.path)

    @property
    def header(self) -> Header:
        return self.image.header

    @property
    def files(self) -> list[Path]:
        """All that it is read from."""
        return list(self.image.files)

    @property
    def frames(self) -> int:
        return self.header.geometry.shape[0] if self.planes_are_frames else self.header.frames

    @property
    def stored_geometry(self) -> Geometry:
        """That of one frame, as the header has it."""
        return self.of_one_frame(self.header.geometry)

    @property
    def geometry(self) -> Geometry:
        """That of one frame, with the spacing that the user gave."""
        geometry, spacing = self.stored_geometry, self.how.spacing
        if spacing and len(spacing) not in (1, len(geometry.grid)):
            raise InputError(
                f"--spacing has {len(spacing)} numbers, and {self.name} has shape {geometry.grid}."
            )
        return geometry.with_spacing(spacing) if spacing else geometry

    @cached_property
    def grid_in_itk(self) -> Geometry:
        return self.of_one_frame(geometry_in_itk(self.image))

    @property
    def notes(self) -> list[str]:
        is_settled = self.planes_are_frames or len(self.how.spacing or ()) == 3
        return [f"{self.name}: {note}" for note in self.image.notes if not (is_settled and note == Z_GUESSED)]

    @property
    def guiding_channels(self) -> int:
        """How many channels guide the map each by itself; 1 if one was picked, or if their mean does."""
        return self.header.channels - self.header.alpha if self.how.all_channels else 1

    def has_concentrations(self, contrast: str = "bright") -> bool:
        """Whether a value stays as it is in a larger pixel, as a colour or an optical density does."""
        if self.how.values:
            return self.how.values == "concentrations"
        return format_of(self.image.suffix).medical or self.header.colour or contrast == "dark"

    def checked(self, *, any_size: bool = False) -> Self:
        """Refuse by the header alone what cannot be registered. An image of ``any_size`` may go by tiles."""
        if self.geometry.has_z and len(grid := self.geometry.grid) == 3 and grid[0] < SHORTEST_AXIS:
            raise InputError(
                f"{self.name} is too small: it is a volume of {grid[0]} slices, and at least {SHORTEST_AXIS} "
                "are needed. Pick one with --plane; or if they are channels or frames, say so with --axes."
            )
        check_shape(self.geometry.grid, f"image {self.name}", None if any_size else MOST_PIXELS)
        is_tiled = any_size and self.header.channels <= MOST_CHANNELS
        self.check_channels((1,) if is_tiled else self.geometry.grid)
        return self

    def check_channels(self, shape: Sequence[int]) -> None:
        """Refuse a channel that is not there, or more channels of this shape than memory holds."""
        channel, channels = self.how.one_channel, self.header.channels
        if channel is not None and channels > 1 and not 0 <= channel < channels:
            raise InputError(f"--channel is {channel}, and {self.name} has channels 0 to {channels - 1}.")
        if channels * math.prod(shape) > MOST_VALUES:
            raise InputError(
                f"{self.name} is too large: it has {channels:,} channel(s) of shape {tuple(shape)}, "
                f"and the limit is {MOST_VALUES:,} values in a frame. Crop it, or split its channels. "
                "If they are frames, say so with --axes."
            )

    def read(self, frame: int, box: Box | None = None) -> np.ndarray:
        """A frame, or a box of it, as (channels, *grid). Declared padding is NaN."""
        values = self.read_stored(frame, box)
        if values.dtype.kind == "f" and not np.isfinite(values).all():
            if np.isinf(values).any():
                where = f"Frame {frame} of {self.name}" if self.frames > 1 else self.name
                raise InputError(f"{where} contains infinity. Replace it by NaN, which means unseen.")
            if self.how.nan is not None:
                values = np.where(np.isnan(values), self.how.nan, values)
        if (padding := self.header.padding) is not None:
            values = np.where((values >= padding[0]) & (values <= padding[1]), np.nan, values)
        return values

    def read_stored(self, frame: int, box: Box | None = None) -> np.ndarray:
        """Like `read`, but with every value as it is stored."""
        if not 0 <= frame < self.frames:
            raise InputError(f"{self.name} has no frame {frame}: its frames are 0 to {self.frames - 1}.")
        return self._pixels(frame, box or whole(self.stored_geometry.grid))

    def slabs(self, frame: int) -> Iterator[np.ndarray]:
        """A frame in parts that memory holds."""
        grid = self.stored_geometry.grid
        for box in boxes(grid, tile_shape(grid, _SLAB_VALUES / self.header.channels)):
            yield self.read(frame, box)

    def registered(self, channels: np.ndarray) -> np.ndarray:
        """What is registered: the chosen channel, or else the luminance or the channels' mean."""
        return self.image.mass(channels, self.how.one_channel)

    def combined(self, guides: np.ndarray) -> np.ndarray:
        """`registered`, for channels that lack the opacity."""
        return self.registered(guides) if self.header.colour else guides.mean(axis=0)

    def described(self) -> dict[str, Any]:
        header, geometry = self.header, self.geometry
        ndim = 3 if geometry.has_z else 2
        return {
            "path": str(self.image.path.absolute()),
            "file_format": format_of(self.image.suffix).name,
            "shape": list(geometry.grid),
            "frames": self.frames,
            "channels": header.channels,
            **({"scene": header.scene} if header.scenes else {}),
            "ignored": list(header.ignored),
            "spacing": list(geometry.spacing),
            "unit": geometry.unit,
            "origin": geometry.origin[:ndim].tolist(),
            "direction": geometry.direction[:ndim, :ndim].tolist(),
        }

    def of_one_frame(self, geometry: Geometry) -> Geometry:
        if not self.planes_are_frames:
            return geometry
        return replace(geometry, shape=(1, *geometry.shape[1:]), has_z=False)

    def _pixels(self, frame: int, box: Box) -> np.ndarray:
        geometry = self.stored_geometry
        chosen: dict[str, int | slice] = {"t": 0, "z": frame} if self.planes_are_frames else {"t": frame}
        cuts = zip(geometry.axes, box, geometry.grid, strict=True)
        chosen |= {"zyx"[axis]: cells for axis, cells, size in cuts if cells != slice(0, size)}
        values = read_part(self.image, chosen)[0]
        return values.reshape(len(values), *(values.shape[1 + axis] for axis in geometry.axes))


def open_input(path: PathLike, how: ReadOptions | None = None) -> InputImage:
    how = how or ReadOptions()
    image = open_image(Path(path), how.axes, scene=how.scene)
    if (axis := checked_axis(how.channel_axis, len(axes := image.header.axes))) is not None and axes[
        axis
    ] != "c":
        if how.axes is not None:
            raise InputError(f"--channel-axis is {how.channel_axis}, but --axes {how.axes} has no c there.")
        image = open_image(Path(path), _with_channels_at(axis, axes, path), scene=how.scene)
    return InputImage(arranged(image, how), how)


def arranged(image: Image, how: ReadOptions) -> Image:
    """With its interleaved pages sorted, and cut down to the plane that was picked."""
    image = deinterleaved(image, *how.interleaving)
    return image if how.plane is None else one_plane(image, how.plane)


def flat_if_thin(source: InputImage) -> InputImage:
    """Frames of two or three planes, as microscopes scan them, are too thin for a map in 3D."""
    depth, *rest = source.header.geometry.shape
    if source.planes_are_frames or not 1 < depth < SHORTEST_AXIS <= min(rest):
        return source
    guide = "" if source.how.one_channel is None else ", which plane 0 guides"
    note = f"Its {depth} planes are too few for 3D, and share one 2D map{guide}. --plane registers one alone."
    source.check_channels(rest)
    return replace(source, image=planes_as_channels(source.image, note))


def _with_channels_at(axis: int, axes: str, path: PathLike) -> str:
    """The letters of an array whose channels lie along ``axis``. A time axis elsewhere stays one."""
    rest = axes[:axis] + axes[axis + 1 :]
    if len(rest) < 2:
        raise InputError(
            f"{path} has {len(axes)} axes, which leaves none for channels. Leave out --channel-axis."
        )
    has_time = "t" in rest and len(rest) > 2
    letters = list(("zyx" if has_time else "tzyx")[-(len(rest) - has_time) :])
    if has_time:
        letters.insert(rest.index("t"), "t")
    letters.insert(axis, "c")
    return "".join(letters)


def files_of(*inputs: Any) -> list[Path]:
    """The files of those among the arguments that have any."""
    return [path for source in inputs if isinstance(source, InputImage) for path in source.files]

"""Images that are put together anew: from pages that alternate, from several files, or from some planes."""

from abc import ABC, abstractmethod
from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import accumulate
from typing import Any

import numpy as np

from ..errors import InputError
from .axes import by_pages
from .image import DEPTH_GUESSED, Header, Image, Index, Planes

_VOLUME = "planes as channels"  # in a header's details


@dataclass(frozen=True, eq=False)
class _ByPlanes(ABC):
    """Reads the array that ``header`` describes, whose last axes are y and x. It can be pickled."""

    header: Header

    def __call__(self, index: Index) -> np.ndarray:
        def page(*position: int) -> np.ndarray:
            at = dict(zip(self.header.axes, position, strict=False))
            return self.plane(*(at.get(axis, 0) for axis in "tcz"))

        whole = (*index, *[slice(None)] * (len(self.header.axes) - len(index)))
        return by_pages(self.header.shape[:-2], page)(whole)

    @abstractmethod
    def plane(self, frame: int, channel: int, plane: int) -> np.ndarray: ...


@dataclass(frozen=True, eq=False)
class _Interleaved(_ByPlanes):
    pages: Image

    def plane(self, frame: int, channel: int, plane: int) -> np.ndarray:
        source = self.pages.header
        alternating = self.header.channels // source.channels
        number = (frame * self.header.geometry.shape[0] + plane) * alternating + channel // source.channels
        page = self.pages.read(number) if source.frames > 1 else self.pages.read(plane=number)
        return page.reshape(-1, *source.geometry.shape[1:])[channel % source.channels]


@dataclass(frozen=True, eq=False)
class _Concatenated:
    """Reads the frames of several images as one array, whose first axis is time."""

    images: Sequence[Image]
    starts: Sequence[int]
    axes: str  # of one frame

    def __call__(self, index: Index) -> Any:
        first, rest = index[0] if index else slice(None), index[1:]
        frames = range(self.starts[-1])[first]
        if isinstance(frames, range):
            return np.stack([self((frame, *rest)) for frame in frames])
        number = bisect_right(self.starts, frames) - 1
        image, chosen = self.images[number], dict(zip(self.axes, rest, strict=False))
        chosen["t"] = frames - self.starts[number]
        return image.load(tuple(chosen.get(axis, slice(None)) for axis in image.axes))


@dataclass(frozen=True, eq=False)
class _Frame:
    image: Image
    frame: int

    def __call__(self, index: Index) -> Any:
        chosen = dict(zip(self.image.axes.replace("t", ""), index, strict=False)) | {"t": self.frame}
        return self.image.load(tuple(chosen.get(axis, slice(None)) for axis in self.image.axes))


def one_frame(image: Image, frame: int) -> Image:
    return replace(image, header=image.header.single_frame(frame), load=_Frame(image, frame))


def concatenated(images: Sequence[Image]) -> Image:
    """The recording that these images are the parts of, one after the other."""
    first, axes = images[0], images[0].axes.replace("t", "")
    for image in images:
        own, model = image.header.single_frame(), first.header.single_frame()
        if (own.axes, own.shape) != (axes, model.shape) or not np.allclose(
            own.geometry.affine, model.geometry.affine
        ):
            raise InputError(
                f"{image.path} does not continue {first.path}: its frames have another shape, pixel size or "
                "place. Give the files of one recording."
            )
    starts = [0, *accumulate(image.header.frames for image in images)]
    header = replace(
        first.header,
        axes="t" + axes,
        frames=starts[-1],
        dtype=np.result_type(*{image.header.dtype for image in images}),
        notes=tuple(dict.fromkeys(note for image in images for note in image.header.notes)),
    )
    files = tuple(dict.fromkeys(file for image in images for file in image.files))
    return replace(first, header=header, load=_Concatenated(images, starts, axes), files=files)


def deinterleaved(image: Image, channels: int, planes: int) -> Image:
    """A stack of pages as frames, where channels alternate first, and then planes. One page is left alone."""
    source, depth = image.header, image.geometry.shape[0]
    pages, cycle = source.frames * depth, channels * planes
    if pages == 1 or cycle == 1 or (source.channels, depth) == (channels, planes):
        return image
    if min(source.frames, depth) > 1:
        raise InputError(f"{image.path} has both frames and planes, so its pages cannot be interleaved.")
    if pages < cycle:
        raise InputError(f"{image.path} has {pages} pages, and one frame needs {cycle}.")
    geometry = replace(source.geometry, shape=(planes, *source.geometry.shape[1:]), has_z=planes > 1)
    notes = [note for note in source.notes if note != DEPTH_GUESSED]
    notes += [DEPTH_GUESSED] * (
        planes > 1 and geometry.scaled and (depth == 1 or DEPTH_GUESSED in source.notes)
    )
    notes += [f"Its last {pages % cycle} page(s) make no whole frame, and were left out."] * bool(
        pages % cycle
    )
    frames, total = pages // cycle, channels * source.channels
    header = replace(
        source.single_channel() if channels > 1 else source,
        axes="t" * (frames > 1) + "z" * (planes > 1) + "c" * (total > 1) + "yx",
        geometry=geometry,
        frames=frames,
        channels=total,
        seconds_per_frame=None,  # that of a page need not be a frame's share
        notes=tuple(notes),
        is_z_guessed=False,
    )
    return replace(image, header=header, load=_Interleaved(header, image))


@dataclass(frozen=True, eq=False)
class _PlanesAsChannels(_ByPlanes):
    volume: Image
    planes: Sequence[int]

    def plane(self, frame: int, channel: int, plane: int) -> np.ndarray:
        number, own = divmod(channel, self.volume.header.channels)
        chosen = {"t": frame, "z": self.planes[number], "c": own}
        page = np.asarray(self.volume.load(tuple(chosen.get(axis, slice(None)) for axis in self.volume.axes)))
        return page.T if self.volume.axes.index("x") < self.volume.axes.index("y") else page


def _flat(image: Image, planes: Sequence[int], **fields: Any) -> Image:
    source, geometry = image.header, image.geometry
    channels, affine = len(planes) * source.channels, geometry.affine.copy()
    affine[:, 3] += planes[0] * affine[:, 0]
    header = replace(
        source,
        axes="t" * ("t" in source.axes) + "c" * (channels > 1) + "yx",
        geometry=replace(geometry, shape=(1, *geometry.shape[1:]), affine=affine, has_z=False),
        channels=channels,
        notes=tuple(note for note in source.notes if note != DEPTH_GUESSED),
        is_z_guessed=False,
    )
    header = replace(header, **fields)
    return replace(image, header=header, load=_PlanesAsChannels(header, image, planes))


def one_plane(image: Image, plane: int) -> Image:
    """An image of one plane is left alone."""
    depth = image.geometry.shape[0]
    if depth > 1 and not 0 <= plane < depth:
        raise InputError(f"--plane is {plane}, and {image.path} has planes 0 to {depth - 1}.")
    return image if depth == 1 else _flat(image, [plane])


def planes_as_channels(image: Image, note: str) -> Image:
    """A 2D image with the channels of plane 0, then those of plane 1, and so on. `as_planes` undoes it."""
    source, depth = image.header, image.geometry.shape[0]
    names = source.channel_names or [f"channel {k}" * (source.channels > 1) for k in range(source.channels)]
    return _flat(
        image,
        range(depth),
        colour=False,
        alpha=False,
        channel_names=tuple(f"plane {plane} {name}".strip() for plane in range(depth) for name in names),
        details=source.details | {_VOLUME: replace(source, details={})},
        notes=(*(each for each in source.notes if each != DEPTH_GUESSED), note),
    )


def as_planes(header: Header, planes: Planes) -> tuple[Header, Planes]:
    """An output of `planes_as_channels` as the volume that it came from. Any other is left alone."""
    volume: Header | None = header.details.get(_VOLUME)
    if volume is None or header.channels != volume.channels * (depth := volume.geometry.shape[0]):
        return header, planes
    header = replace(
        header,
        axes="t" * ("t" in header.axes) + "z" + "c" * (volume.channels > 1) + "yx",
        geometry=replace(header.geometry, shape=(depth, *header.geometry.shape[1:]), has_z=True),
        **{name: getattr(volume, name) for name in ("channels", "colour", "alpha", "channel_names")},
    )
    return header, lambda t, c, z: planes(t, z * volume.channels + c, 0)

"""Images whose frames are put together anew: from pages that alternate, or from several files."""

from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import accumulate
from typing import Any

import numpy as np

from ..errors import InputError
from .axes import by_pages
from .image import DEPTH_GUESSED, Header, Image, Index


@dataclass(frozen=True, eq=False)
class _Interleaved:
    """Reads the array that ``header`` describes from a stack of pages. Like the others, it can be pickled."""

    header: Header
    pages: Image

    def __call__(self, index: Index) -> np.ndarray:
        whole = (*index, *[slice(None)] * (len(self.header.axes) - len(index)))
        return by_pages(self.header.shape[:-2], self._page)(whole)

    def _page(self, *position: int) -> np.ndarray:
        at = dict(zip(self.header.axes, position, strict=False))
        frame, channel, plane = (at.get(axis, 0) for axis in "tcz")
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

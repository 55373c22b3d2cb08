"""Arrays as inputs: in memory or lazy, and read only as far as they are needed."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..core.lazy import computed
from ..errors import InputError
from ..io.boxes import source_of
from ..io.geometry import Geometry
from ..io.image import Box, Header, Image
from ..io.units import unit_symbol
from .inputs import InputImage, ReadOptions


@dataclass(frozen=True, eq=False)
class ArrayInput(InputImage):
    """Its image's ``load`` takes (frame, *box), and gives (channels, *box)."""

    label: str = ""

    @property
    def name(self) -> str:
        return self.label

    def cropped(self, box: Box) -> "ArrayInput":
        """A box of the image, in the same place."""
        geometry, load = self.header.geometry, self.image.load
        shape, shift = np.array(geometry.shape), np.eye(4)
        shape[geometry.axes] = [cells.stop - cells.start for cells in box]
        shift[geometry.axes, 3] = [cells.start for cells in box]
        geometry = replace(geometry, shape=tuple(shape.tolist()), affine=geometry.affine @ shift)

        def load_inside(index: Any) -> np.ndarray:
            pairs = zip(box, index[1:], strict=True)
            return load((index[0], *(slice(a.start + b.start, a.start + b.stop, b.step) for a, b in pairs)))

        return replace(self, image=replace(self.image, header=self.header.on(geometry), load=load_inside))

    def _pixels(self, frame: int, box: Box) -> np.ndarray:
        return self.image.load((frame, *box))


def joined(
    like: ArrayInput, parts: Sequence[ArrayInput], names: Sequence[str], how: ReadOptions
) -> ArrayInput:
    """Inputs of one channel each, which lie alike, as the channels of one.

    It has the name, the format and the geometry of ``like``.
    """
    dtype = np.result_type(*(part.header.dtype for part in parts))
    axes = "".join(axis for axis in "tczyx" if axis in like.header.axes + "c")
    header = replace(like.header, axes=axes, dtype=dtype, channels=len(parts), channel_names=tuple(names))

    def load(index: Any) -> np.ndarray:
        return np.concatenate([part.image.load(index) for part in parts])

    return replace(like, image=replace(like.image, header=header, load=load), how=how)


def geometry_of(shape: Sequence[int], affine: Any = None, unit: str | None = None) -> Geometry:
    """A 2D or 3D grid. ``affine``, of shape (d + 1, d + 1), takes indices to a world in the array's order."""
    ndim, matrix = len(shape), np.eye(4)
    if affine is not None:
        matrix[3 - ndim :, 3 - ndim :] = affine
    if not np.isfinite(matrix).all() or np.linalg.matrix_rank(matrix[:3, :3]) < 3:
        raise InputError("An image's transform flattens it. Check its scale and its affine.")
    sizes, is_known = (1,) * (3 - ndim) + tuple(map(int, shape)), affine is not None
    return Geometry(sizes, matrix[[2, 1, 0, 3]], ndim == 3, unit_symbol(unit), is_known, is_known)


def array_input(
    data: Any,
    axes: Sequence[str | int],
    name: str,
    affine: Any = None,
    unit: str | None = None,
    colour: bool = False,
    how: ReadOptions | None = None,
) -> ArrayInput:
    """``axes`` gives each axis of ``data`` a letter of "tczyx", or the index of the one slice to take.

    Several axes of channels are flattened in C order. With ``colour``, the channels are RGB or RGBA.
    """
    if np.dtype(data.dtype).kind not in "biuf":
        raise InputError(f"The pixels of {name} have type {data.dtype}, and real numbers are needed.")
    kept = [(axis, size) for axis, size in zip(axes, data.shape, strict=True) if isinstance(axis, str)]
    sizes = {letter: math.prod(size for axis, size in kept if axis == letter) for letter in "tczyx"}
    space = [letter for letter in "zyx" if letter in list(axes)]
    geometry = geometry_of([sizes[letter] for letter in space], affine, unit)
    left = [axis for axis, _ in kept if axis != "t"]
    order = sorted(range(len(left)), key=lambda position: "czyx".index(left[position]))

    def load(index: Any) -> np.ndarray:
        box = {"zyx"[axis]: cells for axis, cells in zip(geometry.axes, index[1:], strict=True)}
        chosen = {"t": index[0]} | box
        array = data if any(cells.step for cells in box.values()) else source_of(data)
        part = array[tuple(chosen.get(axis, slice(None)) if isinstance(axis, str) else axis for axis in axes)]
        shape = [len(range(cells.stop)[cells]) for cells in box.values()]
        return computed(part).transpose(order).reshape(sizes["c"], *shape)

    letters = "".join(letter for letter in "tczyx" if letter in list(axes))
    colour = colour and sizes["c"] in (3, 4)
    header = Header(letters, np.dtype(data.dtype), geometry, sizes["t"], sizes["c"])
    header = replace(header, colour=colour, alpha=colour and sizes["c"] == 4)
    return ArrayInput(Image(Path(name), ".npy", header, load), how or ReadOptions(), label=name)

"""NumPy's .npy files, which say nothing about their axes."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

from .image import Header, Index, Planes, Refusal, header_of, named_axes


def open_file(path: Path) -> tuple[Header, Callable[[Index], np.ndarray]]:
    with path.open("rb") as file:
        np.lib.format.read_magic(file)
    try:
        array = np.load(path, mmap_mode="r")
    except ValueError as error:
        if "Python objects" in str(error):
            raise Refusal("it holds Python objects. Save an array of numbers") from error
        raise
    # Mapped anew for each frame, so that the pages of finished frames are let go.
    return guessed_header(array.shape, array.dtype), lambda index: np.array(np.load(path, "r")[index])


def guessed_header(shape: tuple[int, ...], dtype: np.dtype) -> Header:
    """As in napari, a short last axis holds colours."""
    colour = len(shape) > 2 and shape[-1] in (3, 4) and min(shape[-3:-1]) > 4
    header = header_of(shape, named_axes("?" * (len(shape) - colour) + "c" * colour, shape), dtype)
    if not colour:
        return header
    note = "Its last axis was taken for colours; --axes gives it another meaning."
    return replace(header, colour=True, alpha=shape[-1] == 4, notes=(note,))


def write(path: Path, header: Header, planes: Planes) -> None:
    np.lib.format.open_memmap(path, "w+", header.dtype, header.shape)
    transposed = header.axes.index("x") < header.axes.index("y")
    for position in np.ndindex(header.frames, header.channels, header.geometry.shape[0]):
        plane, chosen = planes(*position), dict(zip("tcz", position, strict=True))
        index = tuple(chosen.get(axis, slice(None)) for axis in header.axes)
        np.load(path, "r+")[index] = plane.T if transposed else plane

"""NumPy's .npy files, which say nothing about their axes."""

from pathlib import Path

import numpy as np

from .bare_arrays import guessed_header
from .failures import Refusal
from .image import Contents, Header, Planes, blocks


def open_file(path: Path) -> Contents:
    with path.open("rb") as file:
        np.lib.format.read_magic(file)
    try:
        array = np.load(path, mmap_mode="r")
    except ValueError as error:
        if "Python objects" in str(error):
            raise Refusal("it holds Python objects. Save an array of numbers") from error
        raise
    # Mapped anew for each frame, so that the pages of finished frames are let go.
    return Contents(
        guessed_header(array.shape, array.dtype), lambda index: np.array(np.load(path, "r")[index])
    )


def write(path: Path, header: Header, planes: Planes) -> None:
    """By plain writes: through a memory map, a full disk kills the process."""
    with path.open("wb") as file:
        layout = {"descr": header.dtype.str, "fortran_order": False, "shape": tuple(map(int, header.shape))}
        np.lib.format.write_array_header_1_0(file, layout)
        start = file.tell()
        for first, block in blocks(header, header.axes, planes):
            file.seek(start + first * block.itemsize)
            file.write(block.data)

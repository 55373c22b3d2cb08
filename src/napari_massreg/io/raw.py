"""What NRRD and MetaImage share: a header of text, and bare pixels after it or in other files.

ITK drops these formats' units, reads NRRD only whole, and does not notice when its writes fail.
"""

import bz2
import gzip
import math
import os
import re
import threading
import zlib
from collections.abc import Callable, Container, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from ..errors import InputError
from .failures import Refusal
from .geometry import Geometry
from .image import Header, Index, Planes, blocks
from .unpacking import ScratchArray, check_claim

SPACE = "unconverted"  # `Geometry.space` of both formats, whose lengths ITK takes as they stand

_LONGEST_HEADER = 16_000_000  # diffusion gradients and lists of files make long ones
_CHUNK = 1 << 22
_LARGEST_HELD = 2**26  # bytes; more are decompressed into a temporary file
_NUMBERED = re.compile(r"([^%]*%\d{0,2}[di][^%]*?)((?: +-?\d+){0,4})")


def header_lines(file: BinaryIO) -> Iterator[str]:
    """Line by line, so that the file then stands at the pixels."""
    while line := file.readline(_LONGEST_HEADER):
        if file.tell() >= _LONGEST_HEADER:
            raise Refusal("its header has no end; it may be truncated or damaged")
        try:
            yield line.decode().rstrip("\r\n")
        except UnicodeDecodeError:
            yield line.decode("latin-1").rstrip("\r\n")


def data_files(folder: Path, name: str, listed: Iterable[str], slices: int) -> list[Path]:
    """The files that a header names: one, a LIST below it, or a pattern with first, last and step."""
    names: Iterable[str] = [name]
    if re.fullmatch(r"LIST(\s+\d+D?)?", name):
        names = filter(None, map(str.strip, listed))
    elif (numbered := _NUMBERED.fullmatch(name)) and not (folder / name).is_file():
        given = [int(word) for word in numbered[2].split()]
        first = given[0] if given else 1
        last = given[1] if len(given) > 1 else first + slices - 1
        step = given[2] if len(given) > 2 else 1
        names = (numbered[1] % number for number in range(first, last + (1 if step > 0 else -1), step))
    return [_existing(folder / name) for name in names]


def _existing(path: Path) -> Path:
    for candidate in (path, path.with_name(path.name + ".gz")):
        if candidate.is_file():
            return candidate
    raise Refusal(f"its data file {path} is missing")


@dataclass(frozen=True)
class RawPixels:
    """An array in C order, split evenly among ``files``."""

    files: Sequence[Path]
    shape: tuple[int, ...]
    dtype: np.dtype
    encoding: str  # "raw", "compressed", "text" or "hex"
    start: int = 0  # in each file; -1 if the pixels are its last bytes
    skipped_lines: int = 0  # after ``start``
    skipped_bytes: int = 0  # after those, and once decompressed; -1 as for ``start``

    def loader(self) -> Callable[[Index], np.ndarray]:
        """Uncompressed pixels are read as they are needed, and others once."""
        if not self.files or math.prod(self.shape) % len(self.files):
            raise Refusal(f"its {len(self.files)} data files do not fit its shape {self.shape}")
        if self.encoding == "raw":
            offsets = [self._offset(path) for path in self.files]
            for split in range(len(self.shape)):
                if math.prod(self.shape[:split]) == len(self.files):
                    return lambda index: self._mapped(offsets, split, index)
        if self.encoding == "compressed":
            for path in self.files:
                self._check_claim(path)
        is_large = self.encoding == "compressed" and self._bytes * len(self.files) > _LARGEST_HELD
        lock, whole = threading.Lock(), cache(self._unpacked if is_large else self._whole)

        def load(index: Index) -> np.ndarray:
            with lock:
                return np.array(whole()[index])

        return load

    @property
    def _bytes(self) -> int:
        """Of the pixels in one file."""
        return math.prod(self.shape) // len(self.files) * self.dtype.itemsize

    def _offset(self, path: Path) -> int:
        """Where the encoded pixels begin."""
        size = path.stat().st_size
        with path.open("rb") as file:
            file.seek(max(self.start, 0))
            for _ in range(self.skipped_lines):
                if not file.readline(_LONGEST_HEADER):
                    break
            offset = file.tell() + (0 if self.encoding == "compressed" else max(self.skipped_bytes, 0))
        if self.encoding != "raw":
            return offset
        self._check_size(path, size - offset)
        return size - self._bytes if -1 in (self.start, self.skipped_bytes) else offset

    def _check_size(self, path: Path, size: int) -> None:
        if size < self._bytes:
            raise Refusal(f"{path.name} is truncated, to {max(size, 0):,} of {self._bytes:,} bytes of pixels")

    def _check_claim(self, path: Path) -> None:
        with path.open("rb") as file:
            file.seek(self._offset(path))
            if file.read(2) != b"BZ":  # which has no such bound
                check_claim(self._bytes, path.stat().st_size)

    def _unpacked(self) -> Any:
        """`_whole` in a temporary file. Pixels that are a file's last bytes are rare, and go to memory."""
        if self.skipped_bytes == -1:
            return self._whole()
        store = ScratchArray(self.shape, self.dtype)
        with open(store.file.fileno(), "wb", closefd=False) as target:
            for path in self.files:
                size = -self.skipped_bytes
                with path.open("rb") as file:
                    file.seek(self._offset(path))
                    for chunk in _chunks(file):  # to the end, where the checksum is
                        target.write(chunk[max(-size, 0) : max(self._bytes - size, 0)])
                        if (size := size + len(chunk)) > self._bytes + _LONGEST_HEADER:
                            raise Refusal("it holds more pixels than its header says")
                self._check_size(path, size)
        return store

    def _mapped(self, offsets: list[int], split: int, index: Index) -> np.ndarray:
        numbers = np.arange(len(self.files)).reshape(self.shape[:split])[index[:split]]
        parts = [
            np.memmap(self.files[n], self.dtype, "r", offsets[n], self.shape[split:])[index[split:]]
            for n in np.ravel(numbers).tolist()
        ]
        return np.array(parts).reshape(np.shape(numbers) + np.shape(parts[0]))

    def _whole(self) -> np.ndarray:
        parts = [self._decoded(path) for path in self.files]
        return (np.concatenate(parts) if len(parts) > 1 else parts[0]).reshape(self.shape)

    def _decoded(self, path: Path) -> np.ndarray:
        with path.open("rb") as file:
            file.seek(self._offset(path))
            data = self._decompressed(file) if self.encoding == "compressed" else file.read()
        if self.encoding == "text":
            words = data.replace(b",", b" ").split()[: self._bytes // self.dtype.itemsize]
            data = np.array([float(word) for word in words]).astype(self.dtype).tobytes()
        elif self.encoding == "hex":
            data = bytes.fromhex("".join(data.decode().split()))
        self._check_size(path, len(data))
        return np.frombuffer(data, self.dtype, self._bytes // self.dtype.itemsize)

    def _decompressed(self, file: BinaryIO) -> Any:
        """Memory grows with what the file holds and the header calls for, whichever is less."""
        data, surplus = bytearray(), _LONGEST_HEADER
        for chunk in _chunks(file):  # to the end, where the checksum is
            data += chunk
            if len(data) > self._bytes + surplus:
                raise Refusal("it holds more pixels than its header says")
        del data[: max(len(data) - self._bytes, 0) if self.skipped_bytes == -1 else self.skipped_bytes]
        return data


def _chunks(file: BinaryIO) -> Iterator[bytes]:
    magic = file.read(2)
    file.seek(-len(magic), os.SEEK_CUR)
    stream: Any = bz2.BZ2File(file) if magic == b"BZ" else gzip.GzipFile(fileobj=file)
    if magic in (b"BZ", b"\x1f\x8b"):
        try:
            yield from iter(lambda: stream.read1(_CHUNK), b"")
        except gzip.BadGzipFile as error:
            if not str(error).startswith("Not a gzipped file"):  # a line end after the stream does no harm
                raise
        return
    decoder = zlib.decompressobj()
    while not decoder.eof:
        compressed = decoder.unconsumed_tail or file.read(_CHUNK)
        yield (chunk := decoder.decompress(compressed, _CHUNK))
        if not compressed and not chunk:
            raise Refusal("its compressed pixels are truncated")


@dataclass(frozen=True)
class StoredGrid:
    """A header's geometry as both formats state it: x first, and time as a fourth axis."""

    sizes: list[int]
    spacing: np.ndarray
    origin: np.ndarray
    direction: np.ndarray  # a row for each axis
    unit: str

    @classmethod
    def of(cls, header: Header, units: Container[str]) -> "StoredGrid":
        """ITK takes all lengths for millimetres. An output must lie on its reference there too."""
        geometry: Geometry = header.geometry
        if geometry.space != SPACE or geometry.unit not in units:
            geometry = geometry.in_unit("mm")
        ndim = 4 if "t" in header.axes else 3 if geometry.has_z else 2
        direction = np.eye(4)
        if ndim > 2 or abs(geometry.direction[2, 2]) > 0.999:  # a 2D file cannot hold a tilted plane
            direction[:3, :3] = geometry.direction.T
        return cls(
            [*geometry.shape[::-1], header.frames][:ndim],
            np.array([*geometry.steps[::-1], header.seconds_per_frame or 1])[:ndim],
            np.array([*geometry.origin, 0])[:ndim],
            direction[:ndim, :ndim],
            geometry.unit or "mm",
        )


def stored_dtype(header: Header) -> np.dtype:
    return np.dtype("<f4") if header.dtype == np.float16 else header.dtype.newbyteorder("<")


def data_file_name(path: Path) -> str:
    """As the detached header ``path`` must spell it."""
    name = path.with_suffix(".raw").name
    if not name.isprintable():
        raise InputError(f"Cannot write {path.name!r}: its header cannot hold that name. Choose another.")
    return f"./{name}" if name.startswith(("LIST", " ")) else name


def write_raw(path: Path, lines: list[str], detached: bool, header: Header, planes: Planes) -> None:
    path.write_bytes(os.fsencode("".join(line + "\n" for line in lines)))
    with (path.with_suffix(".raw") if detached else path).open("ab") as file:
        for _, block in blocks(replace(header, dtype=stored_dtype(header)), "tzyxc", planes):
            file.write(block.data)


def decimals(values: Iterable[float], separator: str = " ") -> str:
    return separator.join(repr(float(value) + 0.0).removesuffix(".0") for value in values)

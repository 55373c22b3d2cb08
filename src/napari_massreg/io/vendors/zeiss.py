"""Zeiss's CZI. czifile lists the subblocks, each of which holds a plane or a tile of one.

They are decoded here, since the last czifile for Python 3.11 knows no Zstandard, which ZEN writes by default.
"""

import math
import struct
from collections import defaultdict
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np

from ..axes import Choice, StoredArray, by_pages, chosen_scene
from ..failures import Refusal
from ..image import Contents, Index, Packing
from ..units import even_interval
from .calibration import calibrated_header

_AXES = {"B": "block", "V": "view", "I": "illumination", "R": "angle", "H": "phase", "T": "t", "Z": "z"}
_RAW, _JPEG, _LZW, _JPEG_XR, _ZSTD, _ZSTD_WITH_HEADER = 0, 1, 2, 4, 5, 6
_SUBBLOCK = struct.Struct("<16s16xi4xq28xi")  # its mark, the sizes of metadata and data, and its dimensions


class _Subblock(NamedTuple):
    start: dict[str, int]  # S is the scene, and M the tile
    shape: tuple[int, int]
    is_reduced: bool  # a level of the pyramid
    dtype: np.dtype
    samples: int
    compression: int
    position: int


def open_file(path: Path, choice: Choice) -> Contents:
    import czifile

    with czifile.CziFile(path) as file:
        if any(entry.file_part for entry in file.subblock_directory):
            raise Refusal("it is split over several files. Save it from ZEN as one")
        subblocks = [each for each in map(_subblock, file.subblock_directory) if not each.is_reduced]
        xml = ElementTree.fromstring(file.metadata() or "<ImageDocument/>")
        stamps = [each.data(raw=True) for each in file.attachments() if _is_of_times(each)]
    by_scene = defaultdict(list)
    for subblock in sorted(subblocks, key=lambda each: (each.start.get("S", 0), each.start.get("M", 0))):
        by_scene[subblock.start.get("S", 0)].append(subblock)
    if not by_scene:
        raise Refusal("it holds no image at full size")
    image = "Metadata/Information/Image/Dimensions"
    titles = {each.get("Index"): each.get("Name", "") for each in xml.iterfind(f"{image}/S/Scenes/Scene")}
    mosaics = [_Mosaic(path, own, titles.get(str(number), "")) for number, own in by_scene.items()]
    scene = chosen_scene([mosaic.stored for mosaic in mosaics], choice)
    mosaic, notes = mosaics[scene.array], list[str]()
    if mosaic.missing:
        notes.append(f"{mosaic.missing} of its planes were not recorded, and were read as 0.")
    metres = {each.get("Id"): each.findtext("Value") for each in xml.iterfind("Metadata/Scaling/Items/*")}
    times = np.frombuffer(stamps[0], "<f8", offset=8).tolist() if stamps else []
    planned = float(xml.findtext(f"{image}/T/Positions/Interval/Increment") or 0)
    names = [each.get("Name") or each.findtext("Fluor") or "" for each in xml.iterfind(f"{image}/Channels/*")]
    header = calibrated_header(
        scene,
        mosaic.stored.shape,
        mosaic.dtype,
        [1e6 * float(metres.get(axis) or 0) for axis in "XYZ"],
        even_interval(times, notes) if len(times) == len(mosaic.indices["T"]) else planned,
        names,
        notes,
        colour=mosaic.stored.shape[-3] == mosaic.samples == 3,
        ignored=("stage positions",),
    )

    def load(index: Index) -> np.ndarray:
        part = partial(mosaic.part, index[-2:])
        return by_pages(mosaic.stored.shape[:-2], part)(index[:-2])

    return Contents(header, scene.reader(load), packing=None if mosaic.is_tiled else Packing())


def _is_of_times(attachment: Any) -> bool:
    return getattr(getattr(attachment, "attachment_entry", None), "content_file_type", "") == "CZTIMS"


def _subblock(entry: Any) -> _Subblock:
    """czifile has described its entries in another way since 2026."""
    if hasattr(entry, "dims"):
        axes, start = entry.dims[:-1], {"S": entry.scene_index, "M": entry.mosaic_index}
    else:
        axes, start = entry.axes[:-1], {"M": entry.mosaic_index or 0}
    start |= zip(axes, map(int, entry.start), strict=False)
    sizes = dict(zip(axes, entry.shape, strict=False))
    if math.prod(sizes.values()) != sizes["Y"] * sizes["X"]:
        raise Refusal("it stores several planes in one subblock. Save it again from a newer ZEN")
    is_reduced, dtype = entry.stored_shape != entry.shape, np.dtype(entry.dtype).base
    shape, samples = (sizes["Y"], sizes["X"]), entry.shape[-1]
    return _Subblock(start, shape, is_reduced, dtype, samples, int(entry.compression), entry.file_position)


class _Mosaic:
    """A scene's subblocks. Tiles are put where the stage had them, and a later one covers an earlier."""

    def __init__(self, path: Path, subblocks: list[_Subblock], name: str) -> None:
        self._path, self._tiles = path, defaultdict(list)
        for each in subblocks:
            self._tiles[tuple(each.start.get(axis, 0) for axis in (*_AXES, "C"))].append(each)
        self.indices = {axis: sorted({key[k] for key in self._tiles}) for k, axis in enumerate((*_AXES, "C"))}
        corners = np.array([(each.start["Y"], each.start["X"]) for each in subblocks])
        self._corner = corners.min(axis=0)
        extent = (corners + np.array([each.shape for each in subblocks])).max(axis=0) - self._corner
        self.dtype = np.result_type(*{each.dtype for each in subblocks})
        self.samples = min(3, max(each.samples for each in subblocks))  # a fourth is not used
        *outer, channels = sizes = list(map(len, self.indices.values()))
        self.is_tiled = len(subblocks) > len(self._tiles)
        self.missing = math.prod(sizes) - len(self._tiles)
        shape = [*outer, channels * self.samples, *extent.tolist()]
        self.stored = StoredArray.squeezed([*_AXES.values(), "c", "y", "x"], shape, name)

    def part(self, index: Index, *position: int) -> np.ndarray:
        """The rows and columns ``index`` of the plane at ``position``, from the tiles that hold them."""
        channel, sample = divmod(position[-1], self.samples)
        key = tuple(own[k] for own, k in zip(self.indices.values(), (*position[:-1], channel), strict=True))
        wanted = [np.arange(size)[cut] for size, cut in zip(self.stored.shape[-2:], index, strict=True)]
        plane = np.zeros([each.size for each in wanted], self.dtype)
        rows, columns = (np.atleast_1d(each) + low for each, low in zip(wanted, self._corner, strict=True))
        (top, bottom), (left, right) = ((int(each.min()), int(each.max())) for each in (rows, columns))
        for tile in self._tiles.get(key, ()):
            (height, width), y, x = tile.shape, tile.start["Y"], tile.start["X"]
            if y <= bottom and top < y + height and x <= right and left < x + width:
                down, across = (y <= rows) & (rows < y + height), (x <= columns) & (columns < x + width)
                values = _pixels(self._path, tile)[..., min(sample, tile.samples - 1)]
                plane[np.ix_(down, across)] = values[np.ix_(rows[down] - y, columns[across] - x)]
        return plane.reshape([each.size for each in wanted if each.ndim])


def _pixels(path: Path, subblock: _Subblock) -> np.ndarray:
    """As (rows, columns, samples), with red first."""
    with path.open("rb") as file:
        file.seek(subblock.position)
        mark, metadata, length, dimensions = _SUBBLOCK.unpack(file.read(_SUBBLOCK.size))
        file.seek(subblock.position + 32 + max(256, 48 + 20 * dimensions) + metadata)
        if not mark.startswith(b"ZISRAWSUBBLOCK") or not 0 < length <= path.stat().st_size - file.tell():
            raise Refusal("it is truncated or damaged: a subblock is missing")
        data: Any = file.read(length)
    shape, compression = (*subblock.shape, subblock.samples), subblock.compression
    if compression != _RAW:
        import imagecodecs

        if compression in (_JPEG, _JPEG_XR):
            decode = imagecodecs.jpeg8_decode if compression == _JPEG else imagecodecs.jpegxr_decode
            return np.reshape(decode(data), shape)
        if compression == _ZSTD_WITH_HEADER:
            is_split = data[:3] == b"\x03\x01\x01"  # all low bytes come before all high bytes
            data = imagecodecs.zstd_decode(data[data[0] :])
            data = np.frombuffer(data, np.uint8).reshape(2, -1).T.tobytes() if is_split else data
        elif compression in (_LZW, _ZSTD):
            data = (imagecodecs.lzw_decode if compression == _LZW else imagecodecs.zstd_decode)(data)
        else:
            raise Refusal(f"its compression ({compression}) is unknown. Save it from ZEN with another")
    return np.frombuffer(data, subblock.dtype, math.prod(shape)).reshape(shape)[..., 2::-1]

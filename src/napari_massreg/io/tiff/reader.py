"""Find a TIFF file's pixels, in it or in the other files of its set."""

import logging
import math
import re
import threading
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from ..axes import UNNAMED, Choice, Scene, StoredArray, chosen_scene
from ..failures import EXTRA, Refusal, reading
from ..geometry import affine_from
from ..image import DEPTH_GUESSED, Contents, Header, Index, Packing
from ..unpacking import check_claim
from . import scanimage
from .metadata import Metadata, is_imagejs, metadata_of
from .segments import can_read_part, read_part

_AXES = {"T": "t", "C": "c", "S": "c", "Z": "z", "Y": "y", "X": "x", "I": UNNAMED, "Q": UNNAMED}  # tifffile's
_AXES |= {"E": "wavelength", "H": "lifetime", "A": "angle", "P": "phase", "R": "position", "M": "tile"}
_MIN_IS_WHITE, _RGB, _PALETTE, _YCBCR = 0, 2, 3, 6
_OTHER_COLOURS = (5, 8, 9, 10)  # CMYK, and three kinds of L*a*b*
_UNCOMPRESSED = 1
_DEFLATED = (5, 8, 32773, 32946)  # or packed less tightly, by LZW or PackBits
_LOST_PAGES = ("missing", "failed to read", "invalid", "corrupted")


def is_plain(path: Path) -> bool:
    import tifffile

    with tifffile.TiffFile(path) as file:
        page = file.pages.first
        if file.is_ome or file.is_imagej or file.is_mmstack or scanimage.settings_of(file):
            return False
        if '"axes"' in (page.shaped_description or ""):
            return False
        return metadata_of(file, page).sizes[0] is None


def open_file(path: Path, choice: Choice) -> Contents:
    import tifffile

    with reading(path) as log:
        companion, xml = _ome_companion(path)
        with tifffile.TiffFile(path, omexml=xml) as file:
            if (settings := scanimage.settings_of(file)) and (first := file.pages.first).is_final:
                contents = scanimage.contents(path, file, settings, choice, metadata_of(file, first))
                _check_log(log)
                return contents
            # A stack that was saved plane by plane is one series for each plane.
            stacked = len(file.series) > 1 and not file.is_ome
            stacked = stacked and all(other.shape == file.series[0].shape for other in file.series)
            arrays = _arrays(file, stacked)
            scene = chosen_scene(arrays, choice, *_own_scene(file))
            levels = file.series[scene.array].levels[: 1 if stacked else None]
            series = levels[choice.level]
            shape = tuple(series.shape if choice.level else arrays[scene.array].shape)
            metadata = metadata_of(file, levels[0].keyframe, scene.array)
            if companion and not xml:
                metadata.notes.append(f"Its axes and pixel size are in {companion.name}, which is missing.")
            header = replace(_header(file, metadata, shape, scene), levels=len(levels))
            _check_whole(series, log)
            files = {Path(page.parent.filehandle.path) for page in series if page is not None} - {
                path.resolve()
            }
            load_stored = scene.reader(_loader(path, xml, file, scene.array, choice.level, shape, stacked))
            keyframe = series.keyframe
            packing = None if keyframe.is_tiled or keyframe.is_final else Packing(keyframe.rowsperstrip)

    def load(index: Index) -> np.ndarray:
        values = load_stored(index)
        return metadata.calibration(values.astype(np.float64)) if metadata.calibration else values

    return Contents(header, load, sorted(files) + ([companion] if companion and xml else []), packing)


def _arrays(file: Any, stacked: bool) -> list[StoredArray]:
    import tifffile

    meanings = tifffile.TIFF.AXES_NAMES | _AXES | ({"Q": "other"} if file.is_ome else {})
    meanings |= {"P": "position"} if file.is_lsm else {}
    arrays = []
    for series in file.series[: 1 if stacked else None]:
        axes = [UNNAMED] * stacked + [meanings.get(axis, UNNAMED) for axis in series.axes]
        name = series.name if len(file.series) > 1 else ""
        arrays.append(StoredArray.squeezed(axes, (len(file.series),) * stacked + series.shape, name))
    return arrays


def _own_scene(file: Any) -> tuple[int, int]:
    """The series and the position whose pages this file holds, where a set has a file for each."""
    if file.series[0].kind == "mmstack":
        return 0, int(file.micromanager_metadata["IndexMap"][:, 3].min())
    if not file.is_ome or len(file.series) == 1:
        return 0, 0
    holds = (any(page is not None and page.parent is file for page in series) for series in file.series)
    return next((number for number, is_held in enumerate(holds) if is_held), 0), 0


def _ome_companion(path: Path) -> tuple[Path | None, str | None]:
    """The file that holds the metadata of an OME-TIFF without its own, and that metadata."""
    import tifffile

    with tifffile.TiffFile(path) as file:
        xml = file.ome_metadata or ""
    pointer = ElementTree.fromstring(xml).find("{*}BinaryOnly") if "BinaryOnly" in xml else None
    if pointer is None:
        return None, None
    companion = path.parent / pointer.get("MetadataFile", "")
    if not companion.is_file():
        return companion, None
    if companion.suffix.lower() in (".ome", ".xml"):
        return companion, companion.read_text("utf-8-sig")
    with tifffile.TiffFile(companion) as file:
        return companion, file.ome_metadata


def _loader(
    path: Path, xml: str | None, file: Any, number: int, level: int, shape: tuple[int, ...], stacked: bool
) -> Callable[[Index], np.ndarray]:
    """Read no more pages, and no more of their tiles or strips, than an index asks for."""
    import tifffile

    series = file.series[number].levels[level]
    page = series.keyframe
    if not stacked and series.dataoffset is not None and all(page.parent is file for page in series):
        dtype, offset = page.dtype.newbyteorder(file.byteorder), series.dataoffset
        if offset + math.prod(shape) * dtype.itemsize > file.filehandle.size:
            raise Refusal("it is truncated")
        return lambda index: np.array(np.memmap(path, dtype, "r", offset, shape)[index])
    leading, page_shape = shape[: len(shape) - len(page.shape)], page.shape
    by_page, lock = stacked or len(series) == math.prod(leading), threading.Lock()

    @cache
    def opened() -> Any:
        file = tifffile.TiffFile(path, omexml=xml)
        chosen = file.series[number:] if stacked else [file.series[number].levels[level]]
        return file, [page for series in chosen for page in series]

    def load(index: Index) -> np.ndarray:
        with lock, opened()[0].filehandle as handle:
            handle.open()
            file, pages = opened()
            if not by_page:
                return file.asarray(series=number, level=level).reshape(shape)[index]
            numbers = np.arange(len(pages)).reshape(leading)[index[: len(leading)]]
            chosen, within = [pages[each] for each in np.ravel(numbers)], index[len(leading) :]
            is_part = np.broadcast_to(0, page_shape)[within].size < math.prod(page_shape)
            if not (is_part and all(map(can_read_part, chosen))):
                values = np.stack([each.asarray().reshape(page_shape)[within] for each in chosen])
                return values.reshape(np.shape(numbers) + values.shape[1:])
        values = np.stack([read_part(each, within) for each in chosen])
        return values.reshape(np.shape(numbers) + values.shape[1:])

    return load


def _check_whole(series: Any, log: list[logging.LogRecord]) -> None:
    """tifffile only logs the pages that it cannot find, and fills them with zeros."""
    import tifffile

    page = series.keyframe
    if page.compression not in tifffile.TIFF.DECOMPRESSORS:
        raise Refusal(f"its compression needs the package imagecodecs. {EXTRA}")
    stored_bits = 8 * sum(page.databytecounts)
    is_short = page.compression == _UNCOMPRESSED and stored_bits < page.size * page.bitspersample
    if len(page.dataoffsets) < math.prod(page.chunked) or (
        is_short and all(page.databytecounts) and not page.is_subsampled
    ):
        raise Refusal(f"it is truncated or damaged: it holds too few pixels for its shape {page.shape}")
    if page.compression in _DEFLATED and all(page.databytecounts):
        check_claim(page.size * page.bitspersample // 8, stored_bits // 8)
    _check_log(log)
    for page in series:
        ends = [] if page is None else np.add(page.dataoffsets, page.databytecounts)
        if not len(ends) or max(ends) > page.parent.filehandle.size:
            raise Refusal("it is truncated, or a file of its set is missing")


def _check_log(log: list[logging.LogRecord]) -> None:
    for record in log:
        message = record.getMessage()
        is_of_pixels = not any(word in message for word in ("TiffTag", "display settings", "comments"))
        if is_of_pixels and any(word in message.lower() for word in _LOST_PAGES):
            if _is_whole_position(message):
                continue
            raise Refusal(f"it is truncated, or a file of its set is missing ({message.split('> ')[-1]})")


def _is_whole_position(message: str) -> bool:
    """Whether tifffile only misses the files of Micro-Manager's other positions."""
    if (match := re.search(r"Returning subset \((.*)\) of \((.*)\)", message)) is None:
        return False
    found, planned = (list(map(int, re.findall(r"\d+", text))) for text in match.groups())
    differing = [own for own, whole in zip(found, planned, strict=True) if own != whole]
    return differing == [1]


def _header(file: Any, metadata: Metadata, shape: tuple[int, ...], scene: Scene) -> Header:
    page, notes = file.series[scene.array].keyframe, metadata.notes
    (x, y, z), unit = metadata.sizes, metadata.unit
    spacing = [x or 1.0, y or x or 1.0, z or x or 1.0]
    origin = 0.0 - np.multiply(metadata.origin, spacing)
    dtype, padding = page.dtype, metadata.padding
    if metadata.calibration:
        dtype, padding = (
            np.float64,
            None if padding is None else float(metadata.calibration(np.array(padding))),
        )
    placement = {"unit": unit, "scaled": bool(x), "placed": bool(origin.any())}
    header = scene.header(shape, dtype, affine_from(spacing, origin), **placement)
    if x and not z and "z" in header.axes:
        notes.append(DEPTH_GUESSED)
    if page.photometric == _PALETTE and not file.is_imagej:
        notes.append("It has a colour table; the values that index the table were read.")
    if page.photometric in _OTHER_COLOURS:
        notes.append("Its colours are not red, green and blue; they were read as channels.")
    inverted = page.photometric == _MIN_IS_WHITE and "PhotometricInterpretation" in page.tags
    if inverted:
        metadata.ignored.append("WhiteIsZero")
    names = metadata.channel_names
    return replace(
        header,
        colour=page.photometric in (_RGB, _YCBCR) and page.samplesperpixel == header.channels > 2,
        alpha=page.samplesperpixel == header.channels > 1 and any(page.extrasamples[-1:]),
        seconds_per_frame=metadata.seconds,
        details={
            "tiff": "ome" if file.is_ome else "imagej" if is_imagejs(file) else "plain",
            "inverted": inverted,
        },
        notes=(*header.notes, *notes),
        ignored=tuple(metadata.ignored),
        padding=None if padding is None else (padding, padding),
        channel_names=tuple(names) if len(names) == header.channels else (),
    )

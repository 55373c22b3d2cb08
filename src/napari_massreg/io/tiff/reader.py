"""Find a TIFF file's pixels, in it or in the other files of its set."""

import logging
import math
import threading
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from ..failures import EXTRA, Refusal, reading
from ..geometry import affine_from
from ..image import DEPTH_GUESSED, Contents, Header, Index, header_of, named_axes
from .metadata import Metadata, is_imagejs, metadata_of

_LETTERS = {"T": "t", "C": "c", "S": "c", "Z": "z", "Y": "y", "X": "x"}
_MIN_IS_WHITE, _RGB, _PALETTE, _YCBCR = 0, 2, 3, 6
_OTHER_COLOURS = (5, 8, 9, 10)  # CMYK, and three kinds of L*a*b*
_UNCOMPRESSED = 1
_LOST_PAGES = ("missing", "failed to read", "invalid", "corrupted")


def is_plain(path: Path) -> bool:
    import tifffile

    with tifffile.TiffFile(path) as file:
        page = file.pages.first
        if file.is_ome or file.is_imagej or '"axes"' in (page.shaped_description or ""):
            return False
        return metadata_of(file, page).sizes[0] is None


def open_file(path: Path) -> Contents:
    import tifffile

    with reading(path) as log:
        companion, xml = _ome_companion(path)
        with tifffile.TiffFile(path, omexml=xml) as file:
            series, page = file.series[0], file.series[0].keyframe
            # A stack that was saved plane by plane is one series for each plane.
            stacked = len(file.series) > 1 and not file.is_ome
            stacked = stacked and all(other.shape == series.shape for other in file.series)
            shape = (len(file.series),) * stacked + series.shape
            stored_axes = "?" * stacked + series.axes
            kept = [axis for axis, size in enumerate(shape) if size > 1 or stored_axes[axis] in "YX"]
            metadata = metadata_of(file, page)
            if len(file.series) > 1 and not stacked:
                metadata.notes.append(f"The first of its {len(file.series)} images was read.")
            if companion and not xml:
                metadata.notes.append(f"Its axes and pixel size are in {companion.name}, which is missing.")
            letters = "".join(_LETTERS.get(stored_axes[axis], "?") for axis in kept)
            header = _header(file, metadata, [shape[axis] for axis in kept], letters)
            _check_whole(file, log)
            files = {Path(page.parent.filehandle.path) for page in series if page is not None} - {
                path.resolve()
            }
            load_stored = _loader(path, xml, file, shape, stacked)

    def load(index: Index) -> np.ndarray:
        values = load_stored(
            tuple(index[kept.index(axis)] if axis in kept else 0 for axis in range(len(shape)))
        )
        return metadata.calibration(values.astype(np.float64)) if metadata.calibration else values

    return Contents(header, load, sorted(files) + ([companion] if companion and xml else []))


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
    path: Path, xml: str | None, file: Any, shape: tuple[int, ...], stacked: bool
) -> Callable[[Index], np.ndarray]:
    """Read no more pages than an index asks for."""
    import tifffile

    series, page = file.series[0], file.series[0].keyframe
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
        return file, [page for series in file.series[: None if stacked else 1] for page in series]

    def load(index: Index) -> np.ndarray:
        with lock, opened()[0].filehandle as handle:
            handle.open()
            file, pages = opened()
            if not by_page:
                return file.asarray().reshape(shape)[index]
            numbers = np.arange(len(pages)).reshape(leading)[index[: len(leading)]]
            values = np.stack([pages[number].asarray() for number in np.ravel(numbers)])
        return values.reshape(*np.shape(numbers), *page_shape)[..., *index[len(leading) :]]

    return load


def _check_whole(file: Any, log: list[logging.LogRecord]) -> None:
    """tifffile only logs the pages that it cannot find, and fills them with zeros."""
    import tifffile

    page = file.series[0].keyframe
    if page.compression not in tifffile.TIFF.DECOMPRESSORS:
        raise Refusal(f"its compression needs the package imagecodecs. {EXTRA}")
    stored_bits = 8 * sum(page.databytecounts)
    is_short = page.compression == _UNCOMPRESSED and stored_bits < page.size * page.bitspersample
    if len(page.dataoffsets) < math.prod(page.chunked) or (
        is_short and all(page.databytecounts) and not page.is_subsampled
    ):
        raise Refusal(f"it is truncated or damaged: it holds too few pixels for its shape {page.shape}")
    for record in log:
        message = record.getMessage()
        if "TiffTag" not in message and any(word in message.lower() for word in _LOST_PAGES):
            raise Refusal(f"it is truncated, or a file of its set is missing ({message.split('> ')[-1]})")
    for page in file.series[0]:
        ends = [] if page is None else np.add(page.dataoffsets, page.databytecounts)
        if not len(ends) or max(ends) > page.parent.filehandle.size:
            raise Refusal("it is truncated, or a file of its set is missing")


def _header(file: Any, metadata: Metadata, shape: list[int], letters: str) -> Header:
    page, axes, notes = file.series[0].keyframe, named_axes(letters, shape), metadata.notes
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
    header = header_of(shape, axes, dtype, affine_from(spacing, origin), **placement)
    if x and not z and "z" in axes:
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
        notes=tuple(notes),
        ignored=tuple(metadata.ignored),
        padding=None if padding is None else (padding, padding),
        channel_names=tuple(names) if len(names) == header.channels else (),
    )

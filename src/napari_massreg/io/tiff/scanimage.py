"""Which page of a ScanImage file is which time, plane and channel.

Channels alternate first. A plane is repeated ``framesPerSlice`` times, and a fast stack ends in frames of the
focus flying back, which are saved but show nothing. Averaging and the split into files both count frames,
and take no notice of volumes.
"""

import math
import re
from dataclasses import dataclass, replace
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np

from ..axes import Choice, StoredArray, by_pages, chosen_scene
from ..failures import Refusal
from ..geometry import affine_from
from ..image import DEPTH_GUESSED, Contents

_FRAME_NUMBER = re.compile(r"frameNumbers\s*=\s*(\d+)")
_FILE_NUMBER = re.compile(r"\d+$")


class ContinuesRecording(Refusal):
    """The file holds only the rest of a volume that an earlier file begins."""


@dataclass(frozen=True)
class _Layout:
    """Counts are of saved frames, each of which has a page for each channel."""

    channels: list[int]
    averaged: int
    planes: int = 1
    repeats: int = 1
    cycle: int = 1  # from one volume to the next


def settings_of(file: Any) -> dict[str, Any]:
    """Those of ScanImage 2016 and later; none for any other file."""
    import tifffile

    if not file.is_scanimage:
        return {}
    settings = (file.scanimage_metadata or {}).get("FrameData")
    if not settings and (text := file.pages.first.software).startswith("SI."):
        settings = tifffile.matlabstr2py(text)
    return settings if isinstance(settings, dict) and "SI.hChannels.channelSave" in settings else {}


def _number(settings: dict[str, Any], *names: str, default: float = 0) -> float:
    """The first of these settings that is a finite number above 0."""
    values = (settings.get(f"SI.{name}") for name in names)
    return next((each for each in values if isinstance(each, int | float) and 0 < each < math.inf), default)


def _layout(settings: dict[str, Any]) -> _Layout:
    channels = np.ravel(settings["SI.hChannels.channelSave"]).astype(int).tolist()
    averaged = int(_number(settings, "hScan2D.logAverageFactor", default=1))
    is_fast = bool(settings.get("SI.hFastZ.enable")) and settings.get("SI.hStackManager.stackMode") != "slow"
    if not settings.get("SI.hStackManager.enable", True):  # the other settings are then left over
        return _Layout(channels, averaged)
    planes = int(_number(settings, "hStackManager.actualNumSlices", "hStackManager.numSlices", default=1))
    repeats = int(_number(settings, "hStackManager.framesPerSlice", default=1))
    if is_fast and "SI.hStackManager.enable" not in settings:  # before 2019, a fast stack had no repeats
        repeats = 1
    flyback = int(_number(settings, "hFastZ.numDiscardFlybackFrames")) * is_fast
    cycle = planes * repeats + flyback
    if is_fast:
        cycle = int(_number(settings, "hStackManager.numFramesPerVolumeWithFlyback", default=cycle))
    if planes == 1 and (cycle <= repeats or not is_fast):
        return _Layout(channels, averaged)
    if repeats % averaged or cycle % averaged or cycle < planes * repeats:
        raise Refusal(
            f"ScanImage averaged {averaged} frame(s) across its planes, so that its pages fit no volume. "
            "--axes tyx, or tcyx, reads them as they come"
        )
    return _Layout(channels, averaged, planes, repeats // averaged, cycle // averaged)


def _first_frame(file: Any, layout: _Layout) -> int:
    """How many saved frames of the recording come before this file."""
    match = _FRAME_NUMBER.search(file.pages.first.description)
    return max(int(match[1]) - 1, 0) // layout.averaged if match else 0


def _pages(file: Any, path: Path) -> list[tuple[Path, int]]:
    """Where each page's pixels start. ScanImage stores them uncompressed, in one piece."""
    first, size = file.pages.first, file.filehandle.size
    file.pages.useframes = True
    offsets = [page.dataoffsets[0] for page in file.pages]
    if max(offsets) + first.nbytes > size:
        raise Refusal("it is truncated")
    return [(path, offset) for offset in offsets]


def _continuation(path: Path, layout: _Layout, frame: int, needed: int) -> list[tuple[Path, int]]:
    """Up to ``needed`` pages from the next files of the recording, which must begin at ``frame``."""
    import tifffile

    pages: list[tuple[Path, int]] = []
    if (match := _FILE_NUMBER.search(path.stem)) is None:
        return pages
    for number in count(int(match[0]) + 1):
        following = path.with_stem(f"{path.stem[: match.start()]}{number:0{len(match[0])}d}")
        if len(pages) >= needed or not following.is_file():
            break
        with tifffile.TiffFile(following) as file:
            if _first_frame(file, layout) != frame + len(pages) // len(layout.channels):
                break
            pages += _pages(file, following)
    return pages[:needed]


def contents(path: Path, file: Any, settings: dict[str, Any], choice: Choice, metadata: Any) -> Contents:
    """A volume belongs to the file in which it begins. ``metadata`` is that of TIFF's own tags."""
    keyframe, notes = file.pages.first, list[str]()
    rows, columns = keyframe.shape
    dtype, pages = keyframe.dtype.newbyteorder(file.byteorder), _pages(file, path)
    is_told = choice.axes is not None and "z" not in choice.axes
    layout = _layout(settings | ({"SI.hStackManager.enable": False} if is_told else {}))
    channels, before = len(layout.channels), _first_frame(file, layout)
    per_cycle, shown = layout.cycle * channels, layout.planes * layout.repeats * channels
    following = before + len(pages) // channels
    pages = pages[-before % layout.cycle * channels :]
    if not pages:
        raise ContinuesRecording("it continues a volume of the file before it. Open that one")
    if 0 < len(pages) % per_cycle < shown:
        pages += _continuation(path, layout, following, shown - len(pages) % per_cycle)
    volumes, rest = divmod(len(pages), per_cycle)
    volumes, rest = (volumes + 1, 0) if rest >= shown else (volumes, rest)
    if not volumes and before:
        raise ContinuesRecording("it holds no whole volume. Open the file before it")
    if not volumes:  # a stack that was stopped
        layout = replace(layout, planes=len(pages) // (layout.repeats * channels))
        volumes, rest = 1, len(pages) % (layout.repeats * channels)
    if rest:
        notes.append(f"Its last {rest} page(s) make no whole frame, and were left out.")

    order = "ztc" if volumes == 1 else "tzc"  # as the pages lie
    sizes = {"t": volumes * layout.repeats, "z": layout.planes, "c": channels}

    def page(*position: int) -> np.ndarray:
        frame, plane, channel = (position[order.index(axis)] for axis in "tzc")
        volume, repeat = divmod(frame, layout.repeats)
        holder, offset = pages[volume * per_cycle + (plane * layout.repeats + repeat) * channels + channel]
        return np.fromfile(holder, dtype, rows * columns, offset=offset).reshape(rows, columns)

    shape = (*(sizes[axis] for axis in order), rows, columns)
    scene = chosen_scene([StoredArray.squeezed(order + "yx", shape)], choice)
    (x, y, _), depth = metadata.sizes, _plane_distance(settings, layout, notes)
    x, y = (x, y) if metadata.unit == "mm" else (None, None)
    affine = affine_from((x, y, depth / 1000 if depth else x) if x else (1, 1, 1))
    header = scene.header(shape, dtype, affine, unit="mm" if x else None, scaled=bool(x))
    notes += [DEPTH_GUESSED] * bool(x and not depth and layout.planes > 1)
    if layout.repeats > 1 and layout.planes > 1:
        notes.append(
            f"Each of its planes was taken {layout.repeats} times in a row; these were read as time."
        )
    if settings.get("SI.hRoiManager.mroiEnable"):
        notes.append("If it holds several regions, they lie one below the other, as ScanImage stores them.")
    rate = _number(settings, "hRoiManager.scanFrameRate")
    is_even = rate and layout.repeats == 1 and (layout.cycle == 1 or settings.get("SI.hFastZ.enable"))
    header = replace(
        header,
        seconds_per_frame=layout.cycle * layout.averaged / rate if is_even and header.frames > 1 else None,
        channel_names=_channel_names(settings, layout.channels) if channels > 1 else (),
        details={"tiff": "plain", "scanimage": True},
        notes=tuple(notes),
    )
    files = sorted({holder for holder, _ in pages})
    return Contents(header, scene.reader(by_pages(shape[:3], page)), files)


def _plane_distance(settings: dict[str, Any], layout: _Layout, notes: list[str]) -> float | None:
    """In micrometres."""
    depths = settings.get("SI.hStackManager.zs")
    if isinstance(depths, list) and all(isinstance(depth, int | float) for depth in depths):
        steps = [step for step in np.diff(depths).tolist() if step]
        if steps and layout.planes > 1:
            if np.ptp(steps) > 0.05 * abs(np.mean(steps)):
                notes.append("Its planes are unevenly spaced; their mean distance was taken.")
            return float(np.mean(np.abs(steps)))
    for name in ("actualStackZStepSize", "stackZStepSize"):
        if isinstance(step := settings.get(f"SI.hStackManager.{name}"), int | float) and step:
            return abs(step)
    return None


def _channel_names(settings: dict[str, Any], channels: list[int]) -> tuple[str, ...]:
    names = np.ravel(settings.get("SI.hChannels.channelName", ())).tolist()
    return tuple(str(names[k - 1]) if 0 < k <= len(names) else f"Channel {k}" for k in channels)

"""Nikon's ND2, through nd2."""

import math
import threading
from pathlib import Path
from typing import Any

import numpy as np

from ..axes import Choice, StoredArray, by_pages, chosen_scene
from ..failures import Refusal
from ..image import Contents, Packing
from ..units import even_interval
from .calibration import calibrated_header

_LOOPS = {"T": "t", "Z": "z", "P": "position"}


def open_file(path: Path, choice: Choice) -> Contents:
    import nd2

    file, lock, notes = nd2.ND2File(path), threading.Lock(), list[str]()
    with file:
        loops = {axis: size for axis, size in file.sizes.items() if axis not in "CYXS"}
        rows, columns, colours = file.sizes.get("Y", 1), file.sizes.get("X", 1), file.sizes.get("S", 1)
        channels, recorded = file.sizes.get("C", 1) * colours, _recorded(file, loops, notes)
        shape = [*recorded.values(), channels, rows, columns]
        axes = [_LOOPS.get(axis, "loop") for axis in loops] + ["c", "y", "x"]
        scene = chosen_scene([StoredArray.squeezed(axes, shape, "", _position_names(file))], choice)
        described = file.metadata.channels or []
        stated = described[0].volume.axesCalibrated if described else (False,) * 3
        sizes = [size * is_stated for size, is_stated in zip(file.voxel_size(), stated, strict=True)]
        first = [scene.at.get(place, 0) for place in range(len(loops))]
        header = calibrated_header(
            scene,
            shape,
            file.dtype,
            sizes,
            _frame_interval(file, loops, first, recorded.get("T", 1), notes),
            [channel.channel.name for channel in described],
            notes,
            colour=channels == colours == 3,
            ignored=("stage positions",),
        )

    def page(*position: int) -> np.ndarray:
        with lock, file:  # it opens again, and keeps what it has parsed
            number = np.ravel_multi_index(position, tuple(loops.values())) if loops else 0
            values = np.array(file.read_frame(number))  # a copy, before the file's map is closed
        values = values.reshape(-1, rows, columns, colours)[..., ::-1]  # blue comes first
        return np.moveaxis(values, -1, 1).reshape(channels, rows, columns)

    return Contents(header, scene.reader(by_pages(shape[:-3], page)), packing=Packing())


def _recorded(file: Any, loops: dict[str, int], notes: list[str]) -> dict[str, int]:
    """The loops' lengths, as far as they were run. nd2 would give zeros for the rest."""
    planned, found = math.prod(loops.values()), file.attributes.sequenceCount
    if found >= planned:
        return loops
    outer = next(iter(loops), "")
    if not (count := found * loops.get(outer, 1) // planned):
        raise Refusal(f"it holds {found} of its {planned} planes; the acquisition may have been stopped")
    notes.append(f"Its acquisition stopped early; the {count} whole rounds of {loops[outer]} were read.")
    return loops | {outer: count}


def _position_names(file: Any) -> list[str]:
    loops = [loop for loop in file.experiment if loop.type == "XYPosLoop"]
    return [point.name or "" for loop in loops for point in loop.parameters.points]


def _frame_interval(
    file: Any, loops: dict[str, int], first: list[int], frames: int, notes: list[str]
) -> float | None:
    """By the clock, since the planned period is 0 for "as fast as possible", and may not have been met."""
    if frames < 2:
        return None
    axis, times = list(loops).index("T"), []
    try:
        for frame in np.unique(np.linspace(0, frames - 1, 64).astype(int)).tolist():  # each is slow to parse
            number = np.ravel_multi_index((*first[:axis], frame, *first[axis + 1 :]), tuple(loops.values()))
            times.append((frame, file.frame_metadata(int(number)).channels[0].time.relativeTimeMs / 1000))
    except (AttributeError, IndexError):  # an old file, or one without times
        periods = [loop.parameters.periodMs for loop in file.experiment if loop.type == "TimeLoop"]
        return periods[0] / 1000 if periods else None
    return even_interval(np.interp(np.arange(frames), *np.transpose(times)).tolist(), notes)

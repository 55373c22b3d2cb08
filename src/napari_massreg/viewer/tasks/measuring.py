"""The table of a Labels layer, for each frame of a registration."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...errors import InputError
from ...io.boxes import joined_channels
from ...io.units import unit_symbol
from ...workflows.error_bars import with_error_bars
from ...workflows.lazy_images import LazyWarp, lazy_labels
from ...workflows.measure import Row, amounts, label_rows
from ...workflows.traces import with_traces
from ..layers.inputs import aligned_layer
from ..layers.snapshot import LayerSnapshot
from ..views.figures import remark_on
from ..views.registered import Registration
from ..views.uncertainty import errors_in
from .applying import offset_for
from .messages import Progress


@dataclass(frozen=True)
class Measured:
    rows: list[Row]
    registration: Registration
    note: str = ""


def measured(
    registration: Registration,
    labels: LayerSnapshot,
    names: dict[int, str],
    on_template: bool,
    time: int,
    pixel_on_pixel: bool,
    has_error_bars: bool = False,
) -> Iterator[Progress | Measured]:
    """The labels mark tissue, which is followed through all frames. ``time`` is the displayed frame."""
    marked, note = _on_reference(registration, labels, on_template, time, pixel_on_pixel)
    grid, template, rows = registration.grid, registration.template, []
    layers = [] if template is None else sorted(template.layers, key=lambda one: one.channel)
    images = [
        aligned_layer(layer, grid, pixel_on_pixel=bool(template and template.pixel_on_pixel))
        for layer in layers
    ]
    channel_names = _channel_names(layers)
    for count, (index, frame) in enumerate(sorted(registration.frames.items())):
        yield Progress(count / len(registration.frames), f"Measuring frame {index}…")
        masses = [
            amounts(
                image,
                index * (image.source.frames > 1),
                frame.deformation,
                *offset_for(layer, registration, index),
                registration.kind(index),
                frame.correct,
            )
            for layer, image in zip(layers, images, strict=True)
        ]
        for each in marked:
            found = label_rows(
                each,
                frame.deformation,
                *map(joined_channels, zip(*masses, strict=True)),
                frame=index if registration.is_series else None,
                unit=unit_symbol(grid.unit),
                channel_names=channel_names,
                label_names=names,
                remark=remark_on(frame.fit, registration.flag),
                covered=None if frame.load_covered is None else frame.load_covered(),
            )
            if has_error_bars:
                found = with_error_bars(
                    found, each, frame.deformation, errors_in(frame, registration.options)
                )
            rows += found
    rows.sort(key=lambda row: (row.get("frame", 0), row["label"]))
    yield Measured(with_traces(rows, grid.seconds_per_frame), registration, note)


def _channel_names(layers: Sequence[LayerSnapshot]) -> list[str] | None:
    """As the command has them for the file whose channels the layers are."""
    origins = [
        layer.origin for layer in layers if layer.origin is not None and layer.origin.channel is not None
    ]
    if not origins or len(origins) < len(layers):
        return None
    header = origins[0].image.header
    if header.channels == 1 and not header.channel_names:
        return None
    names = header.channel_names or [f"channel {index}" for index in range(header.channels)]
    return [names[origin.channel or 0] for origin in origins]


def _on_reference(
    registration: Registration, labels: LayerSnapshot, on_template: bool, time: int, pixel_on_pixel: bool
) -> tuple[list[Any], str]:
    """Every label on the reference's grid, in as many arrays as their overlaps need; and a note.

    A label may be drawn in any frame. If it is in several, the reference frame counts, or for labels on the
    template the displayed one, or else the first.
    """
    aligned = aligned_layer(labels, registration.grid, pixel_on_pixel=pixel_on_pixel)
    if registration.is_large and aligned.source.frames == aligned.source.header.channels == 1:
        moved = LazyWarp.of(aligned, 0, registration.frames[0].deformation, "labels") if on_template else None
        return [(lazy_labels(aligned) if moved is None else moved.array).view(0)], ""
    first, has_time = time if on_template else registration.reference_time, aligned.source.frames > 1
    arrays: list[np.ndarray] = []
    taken_from: dict[int, int] = {}
    repeated, unregistered = set(), set()
    for index in dict.fromkeys([first, *(range(aligned.source.frames) if has_time else ())]):
        channels = aligned.labels(index * has_time)
        numbers = set(np.unique(channels).tolist()) - {0}
        repeated |= numbers & taken_from.keys()
        if on_template and numbers - taken_from.keys():
            if index not in registration.frames:
                unregistered |= numbers
                continue
            channels = aligned.warped(index * has_time, registration.frames[index].deformation, "labels")[0]
        for channel in channels:
            new = np.where(np.isin(channel, [*taken_from]), 0, channel)
            taken_from |= dict.fromkeys(set(np.unique(new).tolist()) - {0}, index)
            if (free := next((one for one in arrays if not one[new != 0].any()), None)) is not None:
                free += new
            elif new.any():
                arrays.append(new)
    if not arrays:
        raise InputError(
            f"“{labels.name}” has no label where the deformation lies. Paint one, or choose another layer."
        )
    notes = []
    if repeated:
        label = min(repeated)
        example = f"label {label} from frame {taken_from[label]}"
        notes.append(f"A label that is drawn in several frames is taken from one of them: {example}.")
    if lost := sorted(unregistered - taken_from.keys()):
        notes.append(f"Left out, since their frame was not registered: labels {', '.join(map(str, lost))}.")
    return arrays, " ".join(notes)

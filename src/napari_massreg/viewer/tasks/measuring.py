"""The table of a Labels layer, for each frame of a registration."""

from collections.abc import Iterator, Sequence

import numpy as np

from ...errors import InputError
from ...io.units import unit_symbol
from ...workflows.measure import Row, amounts, label_rows
from ..layers.inputs import aligned_layer
from ..layers.snapshot import LayerSnapshot
from ..views.figures import remark_on
from ..views.registered import Registration
from .applying import offset_for
from .messages import Progress


def measured(
    registration: Registration,
    labels: LayerSnapshot,
    names: dict[int, str],
    on_template: bool,
    time: int,
    pixel_on_pixel: bool,
) -> Iterator[Progress | list[Row]]:
    """The labels mark tissue, which is followed through all frames. ``time`` is the displayed frame."""
    marked = _on_reference(registration, labels, on_template, time, pixel_on_pixel)
    grid, template, rows = registration.grid, registration.template, []
    layers = (
        []
        if template is None
        else sorted(template.layers, key=lambda one: (one.origin and one.origin.channel) or 0)
    )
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
            )
            for layer, image in zip(layers, images, strict=True)
        ]
        rows += label_rows(
            marked,
            frame.deformation,
            *map(np.concatenate, zip(*masses, strict=True)),
            frame=index if registration.is_series else None,
            unit=unit_symbol(grid.unit),
            channel_names=channel_names,
            label_names=names,
            remark=remark_on(frame.fit, registration.flag),
        )
    yield rows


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
) -> np.ndarray:
    """Of labels with a time axis, one frame counts: the likeliest one that is not empty."""
    aligned = aligned_layer(labels, registration.grid, pixel_on_pixel=pixel_on_pixel)
    first = time if on_template else registration.reference_time
    has_time = aligned.source.frames > 1
    for index in (first, *(range(aligned.source.frames) if has_time else ())):
        if not on_template:
            channels = aligned.labels(index * has_time)
        elif index in registration.frames:
            channels = aligned.warped(index * has_time, registration.frames[index].deformation, "labels")[0]
        else:
            continue
        for channel in channels:
            if channel.any():
                return channel
    raise InputError(
        f"“{labels.name}” has no label where the deformation lies. Paint one, or choose another layer."
    )

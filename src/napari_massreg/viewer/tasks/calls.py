"""The Python that repeats a run in napari's console."""

import numpy as np

from ...options import SPECS, Options
from ..layers.output_grid import OutputGrid
from ..layers.reading import Reading
from ..layers.snapshot import LayerSnapshot


def keywords(grid: OutputGrid, options: Options) -> str:
    """The spacing, and the options that differ from the defaults of the chosen preset."""
    usual = Options(preset=options.preset)
    chosen = {"spacing": grid.spacing} | {
        name: getattr(options, name)
        for name in SPECS
        if getattr(options, name) != getattr(Options() if name == "preset" else usual, name)
    }
    return ", ".join(f"{name}={value!r}" for name, value in chosen.items())


def expression(
    layer: str,
    source: LayerSnapshot,
    reading: Reading,
    grid: OutputGrid,
    channel: int,
    *,
    all_times: bool = False,
) -> str:
    """The array that was read, unless it was resampled, as an index into a layer's data."""
    index, sizes = [*reading.index, *[slice(None)] * source.rgb], source.data.shape
    channels = [source.ndim + axis for axis in grid.channel_axes(source)] + [source.ndim] * source.rgb
    if channels:
        for axis, position in zip(
            channels, np.unravel_index(channel, [sizes[a] for a in channels]), strict=True
        ):
            index[axis] = int(position)
    if all_times and grid.time_axis is not None:
        index[source.ndim + grid.time_axis] = slice(None)
    parts = [
        str(part)
        if isinstance(part, int)
        else ":"
        if part.indices(size) == (0, size, 1)
        else f"{part.start}:{part.stop}"
        for part, size in zip(index, sizes, strict=True)
    ]
    level = "" if source.level is None else f"[{source.level}]"
    return f"{{{layer}}}.data{level}" + ("" if set(parts) == {":"} else f"[{', '.join(parts)}]")

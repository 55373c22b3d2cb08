"""The Python that repeats a run in napari's console."""

import numpy as np

from ...options import Options, given_values
from ..layers.inputs import axes_of
from ..layers.output_grid import OutputGrid
from ..layers.snapshot import LayerSnapshot
from ..words import DEFAULTS


def keywords(spacing: tuple[float, ...], options: Options) -> str:
    """The spacing, and the options that the user set."""
    chosen = {name: value for name, value in given_values(options).items() if value != DEFAULTS[name]}
    return ", ".join(f"{name}={value!r}" for name, value in ({"spacing": spacing} | chosen).items())


def expression(
    part: str, layer: LayerSnapshot, grid: OutputGrid, channel: int | None, time: int | None = 0
) -> str | None:
    """What was registered of a layer, as an index into its data; None if it was a mix of channels."""
    axes = axes_of(layer, grid)
    sizes = [size for axis, size in zip(axes, layer.data.shape, strict=True) if axis == "c"]
    if channel is None and np.prod(sizes) > 1:
        return None
    positions = iter(np.unravel_index(channel or 0, sizes) if sizes else ())
    parts = [
        str(
            axis
            if isinstance(axis, int)
            else next(positions)
            if axis == "c"
            else time
            if axis == "t" and time is not None
            else ":"
        )
        for axis in axes
    ]
    level = "" if layer.level is None else f"[{layer.level}]"
    return f"{{{part}}}.data{level}" + ("" if set(parts) == {":"} else f"[{', '.join(parts)}]")

"""A snapshot of an Image or Labels layer, which a worker can read whatever happens to the layer."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
from napari.layers import Image, Labels

from .origin import FileOrigin, origin_in, true_levels
from .placement import Placement

_LOOK = ("colormap", "gamma", "contrast_limits", "blending", "opacity", "rendering")


@dataclass(frozen=True, eq=False)
class LayerSnapshot:
    name: str
    data: Any  # not read yet
    rgb: bool
    level: int | None  # of a multiscale layer
    placement: Placement
    look: dict[str, Any]  # the keywords that make another layer look like this one
    origin: FileOrigin | None = None  # unless its pixels or its place have changed since it was opened
    identity: Hashable = None  # the layer's id

    @classmethod
    def of(cls, layer: Image | Labels, level: int = 0) -> "LayerSnapshot":
        data, placement, chosen = layer.data, Placement.of(layer), None
        if layer.multiscale:
            chosen = min(level, true_levels(layer) - 1)
            data, step = data[chosen], np.asarray(layer.downsample_factors[chosen], float)
            placement = placement.regridded((step - 1) / 2, step)
        names = ("colormap",) if isinstance(layer, Labels) else _LOOK
        look, rgb = {name: getattr(layer, name) for name in names}, bool(getattr(layer, "rgb", False))
        origin = origin_in(layer.metadata)
        if origin is not None and not origin.describes(data, placement):
            origin = None
        return cls(layer.name, data, rgb, chosen, placement, look, origin, layer.unique_id)

    @property
    def ndim(self) -> int:
        return self.placement.ndim

    @property
    def shape(self) -> tuple[int, ...]:
        """Without the colour axis."""
        return tuple(self.data.shape[: self.ndim])

    @property
    def channel(self) -> int:
        """Which channel of its file it holds; 0 if it holds all, or is no file's."""
        return (self.origin and self.origin.channel) or 0

    def has(self, axis: int) -> bool:
        return axis >= -self.ndim

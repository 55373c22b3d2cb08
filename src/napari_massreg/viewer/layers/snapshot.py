"""A snapshot of an Image or Labels layer, which a worker can read whatever happens to the layer."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from napari.layers import Image, Labels

from .placement import Placement


@dataclass(frozen=True, eq=False)
class LayerSnapshot:
    name: str
    data: Any  # not read yet
    rgb: bool
    level: int | None  # of a multiscale layer
    placement: Placement
    look: dict[str, Any]  # the keywords that make another layer look like this one

    @classmethod
    def of(cls, layer: Image | Labels, level: int = 0) -> "LayerSnapshot":
        data, placement, chosen = layer.data, Placement.of(layer), None
        if layer.multiscale:
            chosen = min(level, len(data) - 1)
            data, step = data[chosen], np.asarray(layer.downsample_factors[chosen], float)
            placement = placement.regridded((step - 1) / 2, step)
        if isinstance(layer, Labels):
            return cls(layer.name, data, False, chosen, placement, {"colormap": layer.colormap})
        look = {name: getattr(layer, name) for name in ("colormap", "gamma", "contrast_limits")}
        return cls(layer.name, data, bool(layer.rgb), chosen, placement, look)

    @property
    def ndim(self) -> int:
        return self.placement.ndim

    @property
    def shape(self) -> tuple[int, ...]:
        """Without the colour axis."""
        return tuple(self.data.shape[: self.ndim])

    def has(self, axis: int) -> bool:
        return axis >= -self.ndim

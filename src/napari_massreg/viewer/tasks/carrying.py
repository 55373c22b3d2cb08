"""What the runs of a pair and of a series share: the template's layers, and how they come out."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any

import numpy as np

from ...workflows.aligned import AlignedImage
from ...workflows.export import placement_in_itk
from ...workflows.lazy_images import still_map
from ...workflows.points import in_indices
from ..layers.choice import ChosenInputs
from ..layers.inputs import lie_as_filed
from ..layers.snapshot import LayerSnapshot
from ..views import maps
from ..views.outputs import LayerSpec
from ..views.registered import FrameResult, Registration, TemplateLayers
from .messages import RunRequest

_VISIBLY_APART = 1.0  # in pixels


class TemplateOutputs:
    """``aligned`` is the template beside the reference's grid. The other channels of its file go with it."""

    def __init__(self, request: RunRequest, inputs: ChosenInputs, aligned: AlignedImage) -> None:
        self._request, self._inputs, self._aligned = request, inputs, aligned
        choice = request.choice
        self._channels = choice.layers_of("template")
        self.layers = choice.template, *(one for one in self._channels if one is not choice.template)
        self.gain = aligned.gain(request.options.contrast)

    def registration(self, frames: dict[int, FrameResult], flag: str, **fields: Any) -> Registration:
        request, inputs = self._request, self._inputs
        as_filed = lie_as_filed(request.choice.template, inputs.grid)
        return Registration(
            request.name,
            inputs.grid,
            frames,
            request.group,
            flag,
            from_run=True,
            run=request.run,
            options=request.options,
            template=TemplateLayers(self.layers, request.choice.pixel_on_pixel),
            in_itk=partial(placement_in_itk, inputs.reference, self._aligned) if as_filed else None,
            reference_time=request.choice.reference_time,
            **fields,
        )

    def own_channels(self, channels: Any, layer: LayerSnapshot | None = None, axis: int = 0) -> Any:
        """Those of the warped ``channels`` that belong to a layer, by default to the template's own."""
        if len(self._channels) == 1:
            return channels
        if isinstance(channels, list):  # the levels of a pyramid
            return [self.own_channels(level, layer, axis) for level in channels]
        index = self._channels.index(layer or self.layers[0])
        return channels[(slice(None),) * axis + (slice(index, index + 1),)]

    def specs(self, registration: Registration, channels: Any, axis: int = 0) -> Iterator[LayerSpec]:
        """The first of several layers hides the reference, and the others add to it."""
        for index, layer in enumerate(self.layers):
            own = self.own_channels(channels, layer, axis)
            spec = maps.warped_spec(registration, own, layer, self.gain, index)
            blending = {"blending": "additive" if index else maps.OVER} if len(self.layers) > 1 else {}
            yield replace(spec, style=spec.style | blending)

    @property
    def lies_elsewhere(self) -> bool:
        """Whether napari shows the template in another place than the one that it was registered from."""
        grid = self._inputs.grid
        shown = grid.placement.to_indices_of(self.layers[0].placement, grid.space)
        corners = np.array(list(product(*((0, size) for size in grid.shape))))
        gaps = in_indices(shown, corners) - in_indices(self._aligned.alignment.matrix, corners)
        return bool(np.abs(gaps).max() > _VISIBLY_APART * np.abs(shown[:-1, :-1]).max())


def unwarped(aligned: AlignedImage, time: int) -> np.ndarray:
    """All channels of a frame on the reference's grid, as they were."""
    if aligned.alignment.is_identity:
        return np.asarray(aligned.source.read(time), np.float64)
    return aligned.warped(time, still_map(aligned.shape))[0]

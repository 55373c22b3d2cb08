"""The Python that repeats a run in napari's console."""

import numpy as np

from ...options import Options, given_values
from ...workflows.frames import ImageSeries
from ...workflows.inputs import ALL
from ...workflows.large_pair import LargePair
from ...workflows.pair import ImagePair
from ..layers.choice import Channel, ChosenInputs
from ..layers.inputs import axes_of
from ..layers.output_grid import OutputGrid
from ..layers.snapshot import LayerSnapshot
from ..words import DEFAULTS
from .messages import RunRequest


def pair_call(request: RunRequest, inputs: ChosenInputs, pair: ImagePair) -> str:
    """{reference}, {template} and {warped} stand for the layers."""
    choice, arguments = request.choice, _keywords(pair.spacing, request.options)
    reference = _expression("reference", choice.reference, inputs.grid, choice.reference_channel)
    template = _expression("template", choice.template, inputs.grid, choice.template_channel)
    hides_masks = isinstance(pair, LargePair) and bool(inputs.masks)  # its images hold them, as NaN
    if pair.template.guiding_channels > 1:
        images = 'reference, template = {warped}.metadata["channels"]  # on one grid, with the channels first'
        arguments += ", channel_axis=0"
    elif (
        reference
        and template
        and pair.aligned.alignment.is_identity
        and inputs.box is None
        and not hides_masks
    ):
        images = f"reference = {reference}\ntemplate = {template}"
    else:
        images = (
            'reference, template = {warped}.metadata["images"]  # on one grid, as the widget prepared them'
        )
    arguments += ', **{warped}.metadata["keywords"]' * bool(pair.keywords)
    call = f"result = register(reference, template, {arguments})"
    return f"from napari_massreg import register\n\n{images}\n{call}\n"


def series_call(request: RunRequest, inputs: ChosenInputs, series: ImageSeries) -> str:
    """Empty where the widget had to prepare the frames."""
    choice, grid = request.choice, inputs.grid
    frames = _expression("template", choice.template, grid, choice.template_channel, None)
    reference = _expression(
        "reference", choice.reference, grid, choice.reference_channel, choice.reference_time
    )
    is_plain = series.aligned_model.alignment.is_identity and choice.mask is choice.template_mask is None
    if not (frames and reference and is_plain) or (grid.time_axis or 0) > grid.space[0]:
        return ""
    arguments = _keywords(series.geometry.spacing, request.options)
    reference = '"mean"' if series.is_mean else reference if series.index is None else str(series.index)
    return (
        f"from napari_massreg import register_series\n\nseries = {frames}\nreference = {reference}\n"
        f"result = register_series(series, reference, {arguments})\n"
    )


def _keywords(spacing: tuple[float, ...], options: Options) -> str:
    """The spacing, and the options that the user set."""
    chosen = {name: value for name, value in given_values(options).items() if value != DEFAULTS[name]}
    return ", ".join(f"{name}={value!r}" for name, value in ({"spacing": spacing} | chosen).items())


def _expression(
    part: str, layer: LayerSnapshot, grid: OutputGrid, channel: Channel, time: int | None = 0
) -> str | None:
    """What was registered of a layer, as an index into its data; None if it was a mix of channels."""
    axes = axes_of(layer, grid)
    sizes = [size for axis, size in zip(axes, layer.data.shape, strict=True) if axis == "c"]
    if channel == ALL or (channel is None and np.prod(sizes) > 1):
        return None
    positions = iter(np.unravel_index(int(channel or 0), sizes) if sizes else ())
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

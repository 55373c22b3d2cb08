"""Headers for arrays that come without one."""

from dataclasses import replace

import numpy as np

from .axes import UNNAMED, named_axes
from .failures import Refusal
from .geometry import Geometry
from .image import COLOURS_GUESSED, Header, header_of


def guessed_header(shape: tuple[int, ...], dtype: np.dtype) -> Header:
    """As in napari, a short last axis holds colours."""
    colour = len(shape) > 2 and shape[-1] in (3, 4) and min(shape[-3:-1]) > 4
    header = header_of(shape, named_axes(UNNAMED * (len(shape) - colour) + "c" * colour, shape), dtype)
    header = replace(header, is_z_guessed=header.geometry.shape[0] > 1)
    if not colour:
        return header
    return replace(header, colour=True, alpha=shape[-1] == 4, notes=(COLOURS_GUESSED,))


def header_like(
    shape: tuple[int, ...], dtype: np.dtype, like: Header | Geometry | None, axes: str | None
) -> Header:
    """The header of an array that lies where ``like`` does."""
    model, geometry = (like, like.geometry) if isinstance(like, Header) else (None, like)
    header = guessed_header(shape, dtype)
    if axes is None and model is not None and model.shape == shape:
        axes = model.axes
    elif axes is None and geometry is not None and header.geometry.shape != geometry.shape:
        space = "zyx" if geometry.has_z and shape[-3:] == geometry.shape else "yx"
        others = shape[: -len(space)]
        has_channels = len(others) > 1 or (model is not None and others == (model.channels,))
        axes = "t" * (len(others) > has_channels) + "c" * has_channels + space
    header = header if axes is None else header.with_axes(axes)
    if geometry is None:
        return header
    if header.geometry.shape != geometry.shape:
        raise Refusal(f"its values have shape {shape} as {header.axes}, and its grid has {geometry.grid}")
    if model is not None:
        header = replace(header, seconds_per_frame=model.seconds_per_frame, details=model.details)
    if model is not None and model.channels == header.channels:
        header = replace(header, colour=model.colour, alpha=model.alpha, channel_names=model.channel_names)
    return replace(header, geometry=geometry)

"""napari's writers: images with their geometry, and deformations.

They raise no `InputError`: napari takes a ValueError for "no writer", and drops its message.
"""

import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import dask.array
import numpy as np

from ..errors import InputError
from ..io.formats import files_written, save_image
from ..io.image import Header
from ..io.pixels import keep_in_memory
from ..workflows.outputs import for_imagej
from .layers.inputs import axes_of, geometry_in_file
from .layers.origin import origin_in
from .layers.output_grid import OutputGrid
from .layers.placement import Placement
from .layers.roles import Role, Roles, role_by_name
from .layers.snapshot import LayerSnapshot
from .storage import save_registration
from .views.outputs import tag_in

LayerData = tuple[Any, dict[str, Any], str]


def write_deformation(path: str, layers: list[LayerData]) -> list[str]:
    found = {tag.registration for _, keywords, _ in layers if (tag := tag_in(keywords.get("metadata") or {}))}
    if len(found) != 1:
        held = "several deformations" if found else "no deformation"
        raise OSError(f"The selected layers hold {held}. Select a layer that one registration made.")
    try:
        written, notes = save_registration(found.pop(), Path(path))
    except InputError as error:
        raise OSError(str(error)) from error
    for note in notes:
        warnings.warn(note, stacklevel=1)  # napari shows it as a notification
    return list(map(str, written))


def write_images(path: str, layers: list[LayerData]) -> list[str]:
    """Several layers in one place become the channels of one file."""
    try:
        (values, header), *others = (_as_image(data, keywords) for data, keywords, _ in layers)
        for other, own in others:
            if other.shape != values.shape or not np.allclose(own.geometry.affine, header.geometry.affine):
                raise InputError("The selected layers differ in shape or place. Save them one by one.")
        if others:
            values = dask.array.concatenate([values, *(other for other, _ in others)], axis=1)
            names = (
                tuple(keywords["name"] for _, keywords, _ in layers) if values.shape[1] == len(layers) else ()
            )
            header = replace(header, channels=values.shape[1], colour=False, alpha=False, channel_names=names)
        kept = {
            "t": header.frames > 1,
            "c": header.channels > 1,
            "z": header.geometry.has_z,
            "y": True,
            "x": True,
        }
        header = replace(header, axes="".join(axis for axis, is_kept in kept.items() if is_kept))
        values = values[tuple(slice(None) if is_kept else 0 for is_kept in kept.values())]
        keep_in_memory(files_written(Path(path), header))  # layers may read what is replaced
        return [str(save_image(path, for_imagej(Path(path), values), header, header.axes))]
    except InputError as error:
        raise OSError(str(error)) from error


def _as_image(data: Any, keywords: dict[str, Any]) -> tuple[Any, Header]:
    """A layer as a lazy array of shape (t, c, z, y, x), with the geometry of the file that it belongs to."""
    data = data[0] if keywords.get("multiscale") else data
    placement, metadata = Placement.from_keywords(keywords), keywords.get("metadata") or {}
    origin, tag = origin_in(metadata), tag_in(metadata)
    origin = origin if origin and placement.agrees_with(origin.placement, range(-placement.ndim, 0)) else None
    layer = LayerSnapshot(keywords["name"], data, bool(keywords.get("rgb")), None, placement, {}, origin)
    known = tag.registration.grid if tag else None
    grid = OutputGrid(placement, _roles(placement, known), layer.shape)
    geometry = geometry_in_file(layer, grid.space)
    if known is not None and known.space == grid.space and placement.agrees_with(known.placement, grid.space):
        geometry = known.in_file
    geometry = geometry if geometry is not None and geometry.grid == grid.shape else grid.in_world
    axes = axes_of(layer, grid)
    order = sorted(range(len(axes)), key=lambda position: "tczyx".index(str(axes[position])))
    array = data if isinstance(data, dask.array.Array) else dask.array.from_array(data, -1, name=False)
    array = array.transpose(order).reshape(grid.frame_count, -1, *geometry.shape)
    colour = layer.rgb and array.shape[1] in (3, 4)
    header = Header(
        "tczyx",
        array.dtype,
        geometry,
        grid.frame_count,
        array.shape[1],
        colour,
        colour and array.shape[1] == 4,
        grid.seconds_per_frame,
    )
    return array, header


def _roles(placement: Placement, known: OutputGrid | None) -> Roles:
    """As the registration or the layer's labels have them. Other axes are space, then time, then channels."""
    roles: list[Role | None] = [
        role_by_name(*named) for named in zip(placement.axis_labels, placement.units, strict=True)
    ]
    if known is not None:
        for axis in range(-min(known.ndim, placement.ndim), 0):
            roles[axis] = Role.CHANNELS if known.roles[axis] is Role.SLICE else known.roles[axis]
    for axis in reversed(range(len(roles))):
        if roles[axis] is None:
            is_space = known is None and roles.count(Role.SPACE) < 3
            roles[axis] = Role.SPACE if is_space else Role.CHANNELS if Role.TIME in roles else Role.TIME
    if not 2 <= roles.count(Role.SPACE) <= 3 or roles.count(Role.TIME) > 1:
        raise InputError(
            f"The axes {', '.join(placement.axis_labels)} are no image. Label them t, c, z, y and x."
        )
    return tuple(role for role in roles if role is not None)

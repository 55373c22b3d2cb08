"""OME-Zarr up to version 0.5, and plain Zarr arrays, through zarr."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from .bare_arrays import guessed_header
from .geometry import affine_from
from .image import AXES, Header, Index, Planes, Refusal, header_of, named_axes
from .units import MILLIMETRES, UNIT_NAMES, unit_symbol

_MARKERS = ("zarr.json", ".zgroup", ".zarray")
_TYPES = {"t": "time", "c": "channel", "z": "space", "y": "space", "x": "space"}
_SECONDS = {"millisecond": 1e-3, "microsecond": 1e-6, "minute": 60.0, "hour": 3600.0}
_LONGEST_CHUNK = 1024


def is_zarr(folder: Path) -> bool:
    return any((folder / marker).is_file() for marker in _MARKERS)


def open_file(path: Path) -> tuple[Header, Callable[[Index], Any]]:
    import zarr

    node: Any = zarr.open(path, mode="r")
    if isinstance(node, zarr.Array):
        return guessed_header(node.shape, node.dtype), node.__getitem__
    notes: tuple[str, ...] = ()
    if "bioformats2raw.layout" in _metadata(node):
        notes = ("The first of its images was read.",) * ("1" in node)
        node = node["0"]
    if not _metadata(node).get("multiscales"):
        raise Refusal(
            "it is a Zarr group without an image of its own. Name the folder of one image inside it"
        )
    multiscale = _metadata(node)["multiscales"][0]
    array = node[multiscale["datasets"][0]["path"]]
    details = {"zarr_format": node.metadata.zarr_format, "omero": _metadata(node).get("omero")}
    return replace(_header(array, multiscale), details=details, notes=notes), array.__getitem__


def _metadata(group: Any) -> Any:
    return group.attrs.get("ome", group.attrs)


def _header(array: Any, multiscale: dict[str, Any]) -> Header:
    entries: list[Any] = [
        {"name": axis} if isinstance(axis, str) else axis
        for axis in multiscale.get("axes", AXES[-array.ndim :])
    ]
    axes = named_axes("".join(map(_letter, entries)), array.shape)
    scale, shift, placed = np.ones(array.ndim), np.zeros(array.ndim), False
    transformations = [
        transformation
        for owner in (multiscale["datasets"][0], multiscale)
        for transformation in owner.get("coordinateTransformations") or ()
    ]
    for transformation in transformations:
        if "scale" in transformation:
            scale, shift = scale * transformation["scale"], shift * transformation["scale"]
        elif "translation" in transformation:
            shift, placed = shift + transformation["translation"], True
        elif transformation["type"] != "identity":
            raise Refusal(f"its {transformation['type']} transformation is newer than OME-Zarr 0.5")
    stated = {axis: entry.get("unit") for axis, entry in zip(axes, entries, strict=True)}
    units = [unit_symbol(stated[axis]) for axis in axes]
    unit = units[axes.index("x")]
    factors = [MILLIMETRES[own] / MILLIMETRES[unit] if own and unit else 1.0 for own in units]
    steps, origin = (dict(zip(axes, values * factors, strict=True)) for values in (scale, shift))
    spacing = [steps.get(axis, 1.0) for axis in "xyz"]
    affine = affine_from(spacing, [origin.get(axis, 0.0) for axis in "xyz"])
    scaled = placed or unit is not None or spacing != [1, 1, 1]
    header = header_of(array.shape, axes, array.dtype, affine, unit=unit, scaled=scaled, placed=placed)
    seconds = float(steps["t"] * _SECONDS.get(stated["t"], 1.0)) if stated.get("t") else None
    return replace(header, seconds_per_frame=seconds)


def _letter(axis: dict[str, Any]) -> str:
    name = axis["name"].lower()
    return {"time": "t", "channel": "c"}.get(axis.get("type", ""), name if name in _TYPES else "?")


def write(path: Path, header: Header, planes: Planes) -> None:
    import zarr

    zarr_format = header.details.get("zarr_format", 2)  # which version 0.4 uses, and more programs read
    axes = [axis for axis in AXES if axis in header.axes]
    group: Any = zarr.create_group(path, zarr_format=zarr_format)
    shape = [header.sizes[axis] for axis in axes]
    naming: dict[str, Any] = (
        {"dimension_names": axes}
        if zarr_format == 3
        else {"chunk_key_encoding": {"name": "v2", "separator": "/"}}
    )
    chunks = (*[1] * (len(axes) - 2), *(min(size, _LONGEST_CHUNK) for size in shape[-2:]))
    array = group.create_array("0", shape=shape, dtype=header.dtype, chunks=chunks, **naming)
    for position in np.ndindex(header.frames, header.channels, header.geometry.shape[0]):
        array[tuple(position["tcz".index(axis)] for axis in axes[:-2])] = planes(*position)
    multiscale = _multiscale(header, axes)
    omero = header.details.get("omero")
    extras = {"omero": omero} if omero and len(omero.get("channels", ())) == header.channels else {}
    if zarr_format == 3:
        group.attrs["ome"] = {"version": "0.5", "multiscales": [multiscale]} | extras
    else:
        group.attrs.update({"multiscales": [multiscale | {"version": "0.4"}]} | extras)


def _multiscale(header: Header, axes: list[str]) -> dict[str, Any]:
    geometry = header.geometry
    units = dict.fromkeys("zyx", UNIT_NAMES[geometry.unit]) if geometry.unit else {}
    units |= {"t": "second"} if header.seconds_per_frame else {}
    steps = dict(zip("zyx", geometry.steps.tolist(), strict=True)) | {"t": header.seconds_per_frame or 1.0}
    origin = dict(zip("xyz", geometry.origin.tolist(), strict=True))
    transformations = [{"type": "scale", "scale": [steps.get(axis, 1.0) for axis in axes]}]
    if geometry.placed:
        transformations.append({"type": "translation", "translation": [origin.get(a, 0.0) for a in axes]})
    return {
        "axes": [{"name": a, "type": _TYPES[a]} | ({"unit": units[a]} if a in units else {}) for a in axes],
        "datasets": [{"path": "0", "coordinateTransformations": transformations}],
    }

"""OME-Zarr up to version 0.5, and plain Zarr arrays, through zarr."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from .bare_arrays import guessed_header
from .failures import Refusal
from .geometry import affine_from
from .image import AXES, Contents, Header, Planes, header_of, named_axes
from .units import UNIT_NAMES, common_unit, in_seconds

_MARKERS = ("zarr.json", ".zgroup", ".zarray")
_TYPES = {"t": "time", "c": "channel", "z": "space", "y": "space", "x": "space"}
_LONGEST_CHUNK = 1024


def is_zarr(folder: Path) -> bool:
    return any((folder / marker).is_file() for marker in _MARKERS)


def open_file(path: Path) -> Contents:
    import zarr

    node: Any = zarr.open(path, mode="r")
    if isinstance(node, zarr.Array):
        header = replace(guessed_header(node.shape, node.dtype), ignored=("attributes",) * bool(node.attrs))
        return Contents(header, node.__getitem__)
    notes = list[str]()
    if "bioformats2raw.layout" in _metadata(node):
        notes += ["The first of its images was read."] * ("1" in node)
        node = node["0"]
    if not _metadata(node).get("multiscales"):
        raise Refusal(
            "it is a Zarr group without an image of its own. Name the folder of one image inside it"
        )
    multiscale, *others = _metadata(node)["multiscales"]
    array, omero = node[multiscale["datasets"][0]["path"]], _metadata(node).get("omero")
    header = _header(array, multiscale, notes)
    names = tuple(str(channel.get("label") or "") for channel in (omero or {}).get("channels") or ())
    header = replace(
        header,
        details={"zarr_format": node.metadata.zarr_format, "omero": omero},
        notes=tuple(notes),
        ignored=("further multiscales",) * bool(others),
        channel_names=names if len(names) == header.channels and any(names) else (),
    )
    return Contents(header, array.__getitem__)


def _metadata(group: Any) -> Any:
    return group.attrs.get("ome", group.attrs)


def _header(array: Any, multiscale: dict[str, Any], notes: list[str]) -> Header:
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
        elif transformation["type"] in ("scale", "translation"):
            raise Refusal(
                f"its {transformation['type']} is kept in a file of its own. Put it in the metadata"
            )
        elif transformation["type"] != "identity":
            raise Refusal(f"its {transformation['type']} transformation is newer than OME-Zarr 0.5")
    stated = {axis: entry.get("unit") for axis, entry in zip(axes, entries, strict=True)}
    unit, (along_x, along_y, along_z) = common_unit([stated.get(axis) for axis in "xyz"], notes)
    factors = [{"x": along_x, "y": along_y, "z": along_z}.get(axis, 1.0) for axis in axes]
    steps, origin = (dict(zip(axes, values * factors, strict=True)) for values in (scale, shift))
    spacing = [steps.get(axis, 1.0) for axis in "xyz"]
    affine = affine_from(spacing, [origin.get(axis, 0.0) for axis in "xyz"])
    scaled = placed or unit is not None or spacing != [1, 1, 1]
    header = header_of(array.shape, axes, array.dtype, affine, unit=unit, scaled=scaled, placed=placed)
    seconds = in_seconds(steps["t"], stated["t"], notes) if "t" in axes else None
    return replace(header, seconds_per_frame=seconds)


def _letter(axis: dict[str, Any]) -> str:
    name = axis["name"].lower()
    return {"time": "t", "channel": "c"}.get(axis.get("type", ""), name if name in _TYPES else "?")


def write(path: Path, header: Header, planes: Planes) -> None:
    """zarr encodes into memory. Its own writes run in threads, which would go on after one had failed."""
    import zarr

    files: dict[str, Any] = {}
    zarr_format = header.details.get("zarr_format", 2)  # which version 0.4 uses, and more programs read
    axes = [axis for axis in AXES if axis in header.axes]
    group: Any = zarr.create_group(zarr.storage.MemoryStore(files), zarr_format=zarr_format)
    shape = [header.sizes[axis] for axis in axes]
    naming: dict[str, Any] = (
        {"dimension_names": axes}
        if zarr_format == 3
        else {"chunk_key_encoding": {"name": "v2", "separator": "/"}}
    )
    chunks = (*[1] * (len(axes) - 2), *(min(size, _LONGEST_CHUNK) for size in shape[-2:]))
    array = group.create_array("0", shape=shape, dtype=header.dtype, chunks=chunks, **naming)
    multiscale = _multiscale(header, axes)
    extras = {"omero": omero} if (omero := _omero(header)) else {}
    if zarr_format == 3:
        group.attrs["ome"] = {"version": "0.5", "multiscales": [multiscale]} | extras
    else:
        group.attrs.update({"multiscales": [multiscale | {"version": "0.4"}]} | extras)
    for position in np.ndindex(header.frames, header.channels, header.geometry.shape[0]):
        array[tuple(position["tcz".index(axis)] for axis in axes[:-2])] = planes(*position)
        while files:
            name, content = files.popitem()
            (path / name).parent.mkdir(parents=True, exist_ok=True)
            (path / name).write_bytes(content.to_bytes())


def _omero(header: Header) -> dict[str, Any] | None:
    """The input's display settings, or the least that may hold the channels' names."""
    omero = header.details.get("omero")
    if omero and len(omero.get("channels") or ()) == header.channels:
        return omero
    top = int(np.iinfo(header.dtype).max) if header.dtype.kind in "iu" else 1
    look = {"color": "FFFFFF", "window": {"min": 0, "max": top, "start": 0, "end": top}}
    return (
        {"channels": [look | {"label": name} for name in header.channel_names]}
        if header.channel_names
        else None
    )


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

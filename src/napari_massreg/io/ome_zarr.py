"""OME-Zarr up to version 0.6, and plain Zarr arrays, through zarr."""

import json
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..core.lazy import computed
from .alignment import regridded, zoom_matrix
from .axes import UNNAMED, Choice, Scene, StoredArray, chosen_scene, meaning_of
from .bare_arrays import guessed_header
from .failures import Refusal
from .geometry import affine_from
from .image import AXES, Contents, Header, Planes
from .units import UNIT_NAMES, common_unit, in_seconds

_MARKERS = ("zarr.json", ".zgroup", ".zarray")
_TYPES = {"t": "time", "c": "channel", "z": "space", "y": "space", "x": "space"}
_KNOWN_VERSION = re.compile(r"0\.[1-6](?!\d)")
_LONGEST_CHUNK = 1024
_COLOUR_MARK = "colour picture"  # the format has no other word for one
_COLOURS = {"red": "FF0000", "green": "00FF00", "blue": "0000FF", "alpha": "000000"}


def is_zarr(folder: Path) -> bool:
    return any((folder / marker).is_file() for marker in _MARKERS)


def open_file(path: Path, choice: Choice) -> Contents:
    import zarr

    root: Any = zarr.open(path, mode="r")
    if isinstance(root, zarr.Array):
        header = replace(guessed_header(root.shape, root.dtype), ignored=("attributes",) * bool(root.attrs))
        return Contents(header, _with_nested_chunks(root, path).__getitem__)
    names = _image_names(root)
    if "plate" in _metadata(root):  # its images are many, and have the same axes
        first = _stored(root, names[0])
        arrays = [replace(first, name=name) for name in names]
    else:
        arrays = [_stored(root, name) for name in names]
    scene = chosen_scene(arrays, choice)
    node, notes = root[name] if (name := names[scene.array]) else root, list(scene.notes)
    multiscale, *others = _metadata(node)["multiscales"]
    array, omero = node[multiscale["datasets"][choice.level]["path"]], _metadata(node).get("omero")
    header = _header(array, multiscale, scene, notes)
    labels = tuple(str(channel.get("label") or "") for channel in (omero or {}).get("channels") or ())
    header = replace(
        header,
        details={"zarr_format": node.metadata.zarr_format, "omero": omero},
        levels=len(multiscale["datasets"]),
        notes=tuple(notes),
        ignored=("further multiscales",) * bool(others),
        channel_names=labels if len(labels) == header.channels and any(labels) else (),
    )
    if (
        header.channels > 2
        and labels == tuple(_COLOURS)[: header.channels]
        and omero.get("name") == _COLOUR_MARK
    ):
        header = replace(header, colour=True, alpha=header.channels == 4, channel_names=())
    return Contents(header, scene.reader(_with_nested_chunks(array, path / array.path).__getitem__))


def _metadata(group: Any) -> Any:
    return group.attrs.get("ome", group.attrs)


def _image_names(group: Any) -> list[str]:
    """The paths of a plate's, a well's or bioformats2raw's images; "" if the group is an image itself."""
    metadata = _metadata(group)
    if "plate" in metadata:
        wells = [well["path"] for well in metadata["plate"]["wells"] if well["path"] in group]
        return [f"{well}/{name}" for well in wells for name in _image_names(group[well])]
    if "well" in metadata:
        return [image["path"] for image in metadata["well"]["images"]]
    if "bioformats2raw.layout" in metadata:
        return sorted((name for name in group.group_keys() if name.isdecimal()), key=int)
    return [""]


def _stored(root: Any, name: str) -> StoredArray:
    node = root[name] if name else root
    multiscales = _metadata(node).get("multiscales")
    version = (
        _metadata(node).get("version") if "ome" in node.attrs else (multiscales or [{}])[0].get("version")
    )
    if version and not _KNOWN_VERSION.match(str(version)):
        raise Refusal(
            f"it is OME-Zarr {version}, and versions 0.1 to 0.6 are read. Convert it to one of them"
        )
    if not multiscales:
        raise Refusal(
            "it is a Zarr group without an image of its own. Name the folder of one image inside it"
        )
    array = node[multiscales[0]["datasets"][0]["path"]]
    return StoredArray(list(map(_meaning, _axes(multiscales[0], array.ndim))), array.shape, name)


def _axes(multiscale: dict[str, Any], count: int) -> list[Any]:
    """Since 0.6 they belong to the coordinate system that the levels are mapped into."""
    axes = multiscale.get("axes", AXES[-count:])
    if systems := multiscale.get("coordinateSystems"):
        output = (multiscale["datasets"][0].get("coordinateTransformations") or [{}])[-1].get("output")
        name = output.get("name") if isinstance(output, dict) else output
        axes = next((system for system in systems if system["name"] == name), systems[0])["axes"]
    return [{"name": axis} if isinstance(axis, str) else axis for axis in axes]


def _meaning(axis: dict[str, Any]) -> str:
    kind, meaning = axis.get("type") or "", meaning_of(axis["name"])
    if kind in ("time", "channel"):
        return meaning if meaning == "lifetime" else kind[0]
    if kind == "space":
        return meaning if meaning in ("z", "y", "x") else UNNAMED
    if kind in ("", "array") or (meaning != UNNAMED and meaning_of(kind) != "wavelength"):
        return meaning
    return meaning_of(kind)


def _with_nested_chunks(array: Any, folder: Path) -> Any:
    """Version 0.2 keeps chunks in folders without saying so, and zarr would find none and give zeros."""
    import zarr

    if array.metadata.zarr_format != 2 or array.metadata.dimension_separator == "/":
        return array
    if not any(child.name.isdecimal() and child.is_dir() for child in folder.iterdir()):
        return array
    stated = json.loads((folder / ".zarray").read_bytes())
    return zarr.Array.from_dict(array.store_path, stated | {"dimension_separator": "/"})


def _header(array: Any, multiscale: dict[str, Any], scene: Scene, notes: list[str]) -> Header:
    axes, entries = scene.axes(array.shape), _axes(multiscale, array.ndim)
    scale, shift, placed = np.ones(array.ndim), np.zeros(array.ndim), False
    owners = [multiscale["datasets"][0], multiscale]
    if "coordinateSystems" in multiscale and owners.pop().get("coordinateTransformations"):
        notes.append("Its transformations to further coordinate systems were ignored.")
    transformations = [
        step
        for owner in owners
        for transformation in owner.get("coordinateTransformations") or ()
        for step in transformation.get("transformations", [transformation])  # those of a sequence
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
            raise Refusal(f"its {transformation['type']} transformation is no scale or translation")
    scale, shift, entries = scale[scene.kept], shift[scene.kept], [entries[place] for place in scene.kept]
    stated = {axis: entry.get("unit") for axis, entry in zip(axes, entries, strict=True)}
    unit, (along_x, along_y, along_z) = common_unit([stated.get(axis) for axis in "xyz"], notes)
    factors = [{"x": along_x, "y": along_y, "z": along_z}.get(axis, 1.0) for axis in axes]
    steps, origin = (dict(zip(axes, values * factors, strict=True)) for values in (scale, shift))
    spacing = [steps.get(axis, 1.0) for axis in "xyz"]
    affine = affine_from(spacing, [origin.get(axis, 0.0) for axis in "xyz"])
    scaled = placed or unit is not None or spacing != [1, 1, 1]
    header = scene.header(array.shape, array.dtype, affine, unit=unit, scaled=scaled, placed=placed)
    seconds = in_seconds(steps["t"], stated["t"], notes) if "t" in axes else None
    return replace(header, seconds_per_frame=seconds)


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
        plane, outer = planes(*position), tuple(position["tcz".index(axis)] for axis in axes[:-2])
        for rows in (slice(top, top + _LONGEST_CHUNK) for top in range(0, shape[-2], _LONGEST_CHUNK)):
            array[(*outer, rows)] = computed(plane[rows])
            while files:
                name, content = files.popitem()
                (path / name).parent.mkdir(parents=True, exist_ok=True)
                (path / name).write_bytes(content.to_bytes())


def describe_levels(path: Path, header: Header, shapes: Sequence[Sequence[int]]) -> None:
    """Make an image of the arrays "0", "1", … in a group of Zarr 2, each of which halves some axes."""
    axes = [axis for axis in AXES if axis in header.axes]
    geometry, datasets, factors = header.geometry, [], np.ones(len(header.geometry.grid))
    for number, shape in enumerate(shapes):
        factors *= 1 + np.not_equal(shape, shapes[max(number - 1, 0)])
        own = replace(regridded(geometry, zoom_matrix(factors), shape), placed=geometry.placed or number > 0)
        datasets.append(
            _multiscale(replace(header, geometry=own), axes)["datasets"][0] | {"path": str(number)}
        )
    content = {"multiscales": [_multiscale(header, axes) | {"datasets": datasets, "version": "0.4"}]}
    content |= {"omero": omero} if (omero := _omero(header)) else {}  # type: ignore[dict-item]
    (path / ".zattrs").unlink(missing_ok=True)  # it may be linked to another image's
    (path / ".zattrs").write_text(json.dumps(content, indent=1), "ascii")


def _omero(header: Header) -> dict[str, Any] | None:
    """The input's display settings, or the least that may hold the channels' names."""
    omero = header.details.get("omero")
    if omero and len(omero.get("channels") or ()) == header.channels:
        return omero
    top = int(np.iinfo(header.dtype).max) if header.dtype.kind in "iu" else 255 if header.colour else 1
    look = {"color": "FFFFFF", "window": {"min": 0, "max": top, "start": 0, "end": top}}
    if header.colour:
        colours = list(_COLOURS.items())[: header.channels]
        return {
            "name": _COLOUR_MARK,
            "channels": [look | {"label": name, "color": code} for name, code in colours],
        }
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

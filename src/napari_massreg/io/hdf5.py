"""Images and movies in HDF5, through h5py. Each dataset of two or more axes is a scene."""

import json
import math
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from .axes import UNNAMED, Choice, StoredArray, chosen_scene, meaning_of
from .failures import Refusal
from .image import Contents, Index
from .vendors.calibration import calibrated_header


def open_file(path: Path, choice: Choice) -> Contents:
    import h5py

    with h5py.File(path, "r", locking=False) as file:
        datasets = []
        file.visititems(lambda _, node: datasets.append(node) if _is_image(node) else None)
        if "TransformGroup" in file:
            raise Refusal("it is an ITK transform. Convert it to a displacement field")
        if not datasets:
            raise Refusal("it holds no array of numbers with two or more axes")
        arrays = [StoredArray(_axes(each), each.shape, each.name.lstrip("/")) for each in datasets]
        largest = max(range(len(arrays)), key=lambda number: math.prod(arrays[number].shape))
        scene = chosen_scene(arrays, choice, largest)
        dataset, array = datasets[scene.array], arrays[scene.array]
        if not all(h5py.h5z.filter_avail(number) for number in _filters(dataset)):
            raise Refusal("its compression needs a plugin of HDF5. Save it with gzip, or uncompressed")
        notes = []
        if _stated_axes(dataset) is None and dataset.ndim > 2 and choice.axes is None:
            notes.append(
                f"It does not name its axes; they were read as {scene.axes(array.shape)}. --axes sets them."
            )
        sizes = [*_micrometres(dataset)[::-1], None, None, None][:3]
        header = calibrated_header(scene, array.shape, dataset.dtype, sizes, notes=notes)

    def load(index: Index) -> np.ndarray:
        with h5py.File(path, "r", locking=False) as file:
            return np.asarray(file[array.name][index])

    return Contents(replace(header, is_z_guessed=False), scene.reader(load))  # the note above says so


def _is_image(node: Any) -> bool:
    return hasattr(node, "dtype") and node.dtype.kind in "biuf" and node.ndim > 1 and node.size > 0


def _filters(dataset: Any) -> list[int]:
    properties = dataset.id.get_create_plist()
    return [properties.get_filter(number)[0] for number in range(properties.get_nfilters())]


def _micrometres(dataset: Any) -> list[float]:
    """The pixel size along (z,) y and x, as Fiji's HDF5 plugin states it."""
    with suppress(TypeError, ValueError):
        return np.asarray(dataset.attrs.get("element_size_um", ()), float).ravel().tolist()
    return []


def _axes(dataset: Any) -> list[str]:
    """An unnamed stack is a movie, unless it states a distance between planes."""
    if (stated := _stated_axes(dataset)) is not None:
        return stated
    has_colours = dataset.ndim > 2 and dataset.shape[-1] in (3, 4) and min(dataset.shape[-3:-1]) > 4
    count = dataset.ndim - has_colours
    is_movie = count == 3 and len(_micrometres(dataset)) < 3
    return (["t", "y", "x"] if is_movie else [UNNAMED] * count) + ["c"] * has_colours


def _stated_axes(dataset: Any) -> list[str] | None:
    """By HDF5's own labels, ilastik's ``axistags``, or an attribute ``axes`` such as "tyx"."""
    found: list[Any] = [[axis.label for axis in dataset.dims]]
    with suppress(KeyError, TypeError, ValueError):
        found.append([axis["key"] for axis in json.loads(dataset.attrs["axistags"])["axes"]])
    with suppress(KeyError, TypeError):
        axes = dataset.attrs["axes"]
        found.append(list(axes.decode() if isinstance(axes, bytes) else axes))
    for names in found:
        if len(names) == dataset.ndim and any(names):
            return [meaning_of(name.decode() if isinstance(name, bytes) else str(name)) for name in names]
    return None

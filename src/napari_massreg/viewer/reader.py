"""napari's reader: images with their geometry, and saved deformations."""

import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from functools import lru_cache, partial
from pathlib import Path
from typing import Any, TypeVar
from uuid import uuid4

import dask.array
import napari
import numpy as np
from qtpy.QtCore import QCoreApplication, QEventLoop, QTimer

from ..deformation import SUFFIX
from ..errors import InputError
from ..io import dicom, ome_zarr
from ..io.formats import is_plain, open_image, suffix_of
from ..io.image import Image
from ..series.store import MANIFEST
from ..workflows import report
from .layers import origin
from .storage import open_registration
from .views import maps, outputs
from .views.registered import Registration

LayerData = tuple[Any, ...]
T = TypeVar("T")

_CHANNEL_COLOURS = ("green", "magenta", "cyan", "yellow", "red", "blue")
_LARGEST_CACHED_FRAME = 2**28  # bytes; a larger frame is read plane by plane
_MOST_SAMPLES = 2**20
_OWN_FIELD = "napari-massreg field"
_NOTHING = [(None,)]  # napari's sign for a file that was read, and adds no layer


def get_reader(path: str | list[str]) -> Callable[[str | list[str]], list[LayerData]] | None:
    return _read if all(map(_is_ours, _paths(path))) else None


def _paths(path: str | list[str]) -> list[Path]:
    return [Path(one) for one in (path if isinstance(path, list) else [path])]


def _holds_deformation(path: Path) -> bool:
    return path.suffix.lower() == SUFFIX or any(
        (path / name).is_file() for name in (MANIFEST, report.DEFORMATION)
    )


def _is_ours(path: Path) -> bool:
    """A picture without metadata has nothing that napari's own reader would lose."""
    if _holds_deformation(path):
        return True
    if path.is_dir():
        return ome_zarr.is_zarr(path) or dicom.is_dicom(path)
    return path.is_file() and suffix_of(path) is not None and not is_plain(path)


def _read(path: str | list[str]) -> list[LayerData]:
    paths = _paths(path)
    if len(paths) > 1 and not any(map(_holds_deformation, paths)):
        return _while_painting(partial(_stacked_layers, paths))
    layers, held = [], _files_held()
    for one in paths:
        found = _while_painting(partial(_opened, one, held))
        if isinstance(found, outputs.LayerSpec):
            held.add(found.registration.files)
            QTimer.singleShot(0, partial(_inspect, found.registration))
            found = [outputs.layer_data(found)]
        layers += found
    return layers or _NOTHING


def _while_painting(task: Callable[[], T]) -> T:
    """napari reads in the event loop, and unpacking a volume would freeze the window."""
    if QCoreApplication.instance() is None or threading.current_thread() is not threading.main_thread():
        return task()
    with ThreadPoolExecutor(1) as pool:
        future = pool.submit(task)
        is_done = False
        while not is_done:  # once more at the end, since napari's next step is long
            is_done = not wait([future], 0.02).not_done
            QCoreApplication.processEvents(QEventLoop.ProcessEventsFlag.ExcludeUserInputEvents)
        return future.result()


def _files_held() -> set[frozenset[tuple[Path, float]]]:
    """napari hands over dropped files one by one, and the frames of a saved series should add it once."""
    viewer = napari.current_viewer()
    return set() if viewer is None else {tag.registration.files for _, tag in outputs.tagged(viewer)}


def _opened(path: Path, held: set[frozenset[tuple[Path, float]]]) -> list[LayerData] | outputs.LayerSpec:
    if not _holds_deformation(path):
        image = open_image(path)
        # Another tool's field cannot be told from an image with channels. Inspect's Open… takes it.
        if not image.header.details.get("description", "").startswith(_OWN_FIELD):
            return image_layers([image])
    if any((path.resolve(), path.stat().st_mtime) in files for files in held):
        return []
    return maps.opening_spec(open_registration(path))


def _inspect(registration: Registration) -> None:
    from .widgets.docks import open_panel
    from .widgets.inspection import InspectionWidget

    viewer = napari.current_viewer()
    if viewer is not None and registration.group in outputs.registrations(viewer):
        open_panel(viewer, InspectionWidget)


def _stacked_layers(paths: list[Path]) -> list[LayerData]:
    """Files that are opened as a stack are the frames of a series, or the slices of one DICOM volume."""
    if all(map(dicom.is_dicom, paths)) and len({path.parent for path in paths}) == 1:
        return image_layers([open_image(paths[0].parent)])
    images = [open_image(path) for path in paths]
    first = images[0].header
    for image in images:
        if (
            image.header.sizes != first.sizes
            or first.frames > 1
            or not np.allclose(image.header.geometry.affine, first.geometry.affine)
        ):
            raise InputError(
                f"{image.path} does not fit {paths[0].name} as a frame of a series. Open them one by one."
            )
    return image_layers(images)


def image_layers(images: list[Image]) -> list[LayerData]:
    """A lazy layer for each channel of an image, or of the series whose frames these images are."""
    image, header = images[0], images[0].header
    whole, sample = _lazy(images)
    frames, geometry = len(whole), header.geometry
    placement = origin.placement_of(geometry, frames > 1, header.seconds_per_frame)
    index = (
        slice(None) if frames > 1 else 0,
        slice(None),
        *(slice(None) if a in geometry.axes else 0 for a in range(3)),
    )
    data = np.moveaxis(whole[index], int(frames > 1), -1)
    name = image.path.name[: -len(suffix)] if (suffix := suffix_of(image.path)) else image.path.name
    is_rgb = header.colour and header.channels in (3, 4)
    layers = []
    for channel in [None] if is_rgb else range(header.channels):
        own, values = (data, sample) if channel is None else (data[..., channel], sample[channel])
        keywords: dict[str, Any] = placement.keywords() | {
            "name": name,
            "rgb": is_rgb,
            "contrast_limits": (0, 255)
            if is_rgb and header.dtype == np.uint8
            else _limits(values, header.padding),
            "blending": maps.OVER,
            "metadata": {origin.KEY: origin.FileOrigin(image, own.name, placement, channel)},
        }
        if channel is not None and header.channels > 1:
            keywords["name"] += (
                f" {header.channel_names[channel] if header.channel_names else f'channel {channel}'}"
            )
            keywords["colormap"] = _CHANNEL_COLOURS[channel % len(_CHANNEL_COLOURS)]
            keywords["blending"] = "additive" if channel else maps.OVER
        layers.append((own, keywords, "image"))
    return layers


def _lazy(images: list[Image]) -> tuple[Any, np.ndarray]:
    """A dask array of shape (t, c, z, y, x), and the part of it that napari shows first, as (c, pixels)."""
    header, lock = images[0].header, threading.Lock()
    shape = (len(images) * header.frames, header.channels, *header.geometry.shape)
    is_small = np.prod(shape[1:]) * header.dtype.itemsize <= _LARGEST_CACHED_FRAME

    @lru_cache(maxsize=2)  # a compressed file gives a whole frame as fast as one plane
    def part(frame: int, plane: int | None) -> np.ndarray:
        values = images[frame // header.frames].read(frame % header.frames, plane)
        return values.astype(header.dtype, copy=False).reshape(shape[1], -1, *shape[3:])

    def block(block_id: tuple[int, ...]) -> np.ndarray:
        with lock:
            return part(block_id[0], None if is_small else block_id[2])[None]

    planes = (shape[2],) if is_small else (1,) * shape[2]
    chunks = ((1,) * shape[0], shape[1:2], planes, shape[3:4], shape[4:])
    array = dask.array.map_blocks(
        block, chunks=chunks, meta=np.empty((0,) * 5, header.dtype), name=f"massreg-{uuid4().hex}"
    )
    # Through dask, whose first call imports for a second. napari looks at frame 0, then the middle.
    for frame in (0, (shape[0] - 1) // 2):
        shown = np.asarray(array.blocks[frame, 0, (len(planes) - 1) // 2])
    return array, shown.reshape(shape[1], -1)


def _limits(values: np.ndarray, padding: tuple[float, float] | None) -> tuple[float, float]:
    values = values.ravel()[:: values.size // _MOST_SAMPLES + 1].astype(float)
    values = values[np.isfinite(values)]
    if padding is not None:
        values = values[(values < padding[0]) | (values > padding[1])]
    low, high = (float(values.min()), float(values.max())) if values.size else (0.0, 1.0)
    return low, high if high > low else low + 1

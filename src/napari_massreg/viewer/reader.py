"""napari's reader: images with their geometry, saved deformations, and the folders of runs."""

import threading
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TypeVar

import napari
import numpy as np
from qtpy.QtCore import QCoreApplication, QEventLoop, QTimer

from ..deformation import SUFFIX
from ..errors import InputError
from ..io import dicom, ome_zarr
from ..io.formats import is_plain, open_dicom_files, open_image, suffix_of
from ..io.image import Image
from ..io.lazy import has_large_planes
from ..io.stacks import concatenated
from ..series.store import MANIFEST
from ..workflows import report
from ..workflows.frame_names import are_parts
from .file_layers import LayerData, image_layers
from .layers import origin
from .run_folder import RUN_KEY, holds_run, layers_of_run
from .storage import open_registration
from .views import maps, outputs
from .views.canvas import open_viewers
from .views.registered import Registration

T = TypeVar("T")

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
    """A picture without metadata is left to napari's own reader, unless it is too large to read whole."""
    if _holds_deformation(path) or holds_run(path):
        return True
    if path.is_dir():
        return ome_zarr.is_zarr(path) or dicom.is_dicom(path)
    return path.is_file() and suffix_of(path) is not None and (not is_plain(path) or _is_large(path))


def _is_large(path: Path) -> bool:
    with suppress(InputError):
        return has_large_planes(open_image(path))
    return False


def _read(path: str | list[str]) -> list[LayerData]:
    paths = _paths(path)
    if len(paths) > 1 and not any(_holds_deformation(one) or holds_run(one) for one in paths):
        return _while_painting(partial(_stacked_layers, paths))
    layers: list[LayerData] = []
    panels: list[Callable[[], None]] = []
    held = _files_held()
    for one in paths:
        inputs = _while_painting(partial(_inputs_of_run, one))
        layers += inputs
        panels += [_open_registration_panel] * bool(inputs)
        if inputs and not _holds_deformation(one):
            continue
        found = _while_painting(partial(_opened, one, held))
        if isinstance(found, outputs.LayerSpec):
            held.add(found.registration.files)
            panels += [partial(_inspect, found.registration)] * (not inputs)
            found = [outputs.layer_data(found)]
        elif found and (image := found[0][1]["metadata"][origin.KEY].image).scenes:
            panels.append(partial(_offer_scenes, image))
        layers += found
    for open_one in panels:
        QTimer.singleShot(0, open_one)  # by then napari has added the layers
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
            return _with_scene_name(image_layers([image], labels=True), image)
    if any((path.resolve(), path.stat().st_mtime) in files for files in held):
        return []
    return maps.opening_spec(open_registration(path))


def _inputs_of_run(path: Path) -> list[LayerData]:
    """The images, masks and landmarks of a run's folder. Without them, its deformation still opens."""
    if not holds_run(path):
        return []
    try:
        return layers_of_run(path)
    except InputError as error:
        if not _holds_deformation(path):
            raise
        warnings.warn(f"{error} Only the run's deformation was opened.", stacklevel=1)  # a notification
        return []


def _open_registration_panel() -> None:
    """The panel finds the run in the layers, and brings its controls and its results back."""
    from .widgets.docks import open_panel
    from .widgets.registration import RegistrationWidget

    for viewer in open_viewers():
        if any(RUN_KEY in layer.metadata for layer in viewer.layers):
            open_panel(viewer, RegistrationWidget)


def _inspect(registration: Registration) -> None:
    from .widgets.docks import open_panel
    from .widgets.inspection import InspectionWidget

    for viewer in open_viewers():
        if registration.group in outputs.registrations(viewer):
            open_panel(viewer, InspectionWidget)


def _offer_scenes(image: Image) -> None:
    from .widgets.docks import open_panel
    from .widgets.scenes import SceneList

    def layers_of(number: int) -> list[LayerData]:
        other = open_image(image.path, scene=number)
        layers = _with_scene_name(image_layers([other]), other)
        return layers if number == image.header.scene else _not_as_filed(layers)

    for viewer in open_viewers():
        if any((own := origin.origin_in(layer.metadata)) and own.image is image for layer in viewer.layers):
            open_panel(viewer, SceneList).offer(
                image, lambda number: _while_painting(partial(layers_of, number))
            )


def _with_scene_name(layers: list[LayerData], image: Image) -> list[LayerData]:
    for _, keywords, _ in layers if image.scenes else ():
        keywords["name"] += f" ({image.scenes[image.header.scene]})"
    return layers


def _not_as_filed(layers: list[LayerData]) -> list[LayerData]:
    """For layers that are not what their file's path opens. A saved run then holds their pixels."""
    for _, keywords, _ in layers:
        keywords["metadata"][origin.KEY] = replace(keywords["metadata"][origin.KEY], data_name="")
    return layers


def _stacked_layers(paths: list[Path]) -> list[LayerData]:
    """Files that are opened as a stack are frames, parts of a recording, or slices of a DICOM series."""
    if all(map(dicom.is_dicom, paths)) and len({path.parent for path in paths}) == 1 and paths[0].is_file():
        folder = paths[0].parent
        if all(path in paths for path in folder.iterdir() if path.is_file() and dicom.is_dicom(path)):
            return image_layers([open_image(folder)])
        return _not_as_filed(image_layers([open_dicom_files(paths)]))
    images = [open_image(path) for path in paths]
    first = images[0].header
    if first.frames > 1 and are_parts(paths) and paths[0].resolve() not in map(Path.resolve, images[1].files):
        return _not_as_filed(image_layers([concatenated(images)]))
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

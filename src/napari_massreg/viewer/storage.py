"""napari's reader and writer for deformations.

A saved deformation knows its spacing alone. The writer adds where the layers lay, in a member of the archive
that `Deformation.load` passes over.
"""

import json
import zipfile
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..deformation import SUFFIX, Deformation
from ..errors import InputError
from ..support.atomic import replacing
from .layers.output_grid import OutputGrid
from .layers.placement import Placement
from .layers.roles import Role
from .views.maps import jacobian_spec
from .views.outputs import layer_data, tag_in
from .views.registered import FrameResult, Registration

_MEMBER = "napari.json"
_LARGEST_MEMBER = 65_536

LayerData = tuple[Any, dict[str, Any], str]


def get_reader(path: str | list[str]) -> Callable[[str | list[str]], list[LayerData]] | None:
    paths = path if isinstance(path, list) else [path]
    return _read if all(str(one).lower().endswith(SUFFIX) for one in paths) else None


def _read(path: str | list[str]) -> list[LayerData]:
    paths = path if isinstance(path, list) else [path]
    return [layer_data(jacobian_spec(open_registration(Path(one)), 0)) for one in paths]


def write_layers(path: str, layers: list[LayerData]) -> list[str]:
    found = {tag.registration for _, keywords, _ in layers if (tag := tag_in(keywords.get("metadata") or {}))}
    # No InputError here: napari takes a ValueError for "no writer", and drops its message.
    if len(found) != 1:
        held = "several deformations" if found else "no deformation"
        raise OSError(f"The selected layers hold {held}. Select a layer that one registration made.")
    try:
        return [str(written) for written in save_registration(found.pop(), Path(path))]
    except InputError as error:
        raise OSError(str(error)) from error


def unplaced_registration(name: str, deformation: Deformation) -> Registration:
    grid = OutputGrid.plain(deformation.shape, Placement.plain(deformation.spacing))
    return Registration(name, grid, {0: FrameResult(deformation)}, placed=False)


def open_registration(path: Path) -> Registration:
    """A saved deformation, or another tool's displacement field."""
    if path.suffix.lower() != SUFFIX:
        from ..io import read_deformation

        return unplaced_registration(path.name, read_deformation(path))
    registration = unplaced_registration(path.name, Deformation.load(path))
    with zipfile.ZipFile(path) as archive:
        if _MEMBER not in archive.namelist():
            return registration
        try:
            with archive.open(_MEMBER) as member:
                saved = json.loads(member.read(_LARGEST_MEMBER))
            roles = tuple(Role[name] for name in saved["roles"])
            grid = OutputGrid(Placement.from_keywords(saved["placement"]), roles, tuple(saved["sizes"]))
            if grid.shape != registration.grid.shape or grid.placement.ndim != len(roles):
                raise ValueError("it describes another grid")
            return replace(registration, grid=grid, flag=str(saved["flag"]), placed=True)
        except (ValueError, KeyError, TypeError, IndexError, zipfile.BadZipFile) as error:
            raise InputError(
                f"The placement in {path} is damaged ({error}). Copy it or save it again."
            ) from error


def save_registration(registration: Registration, path: Path) -> list[Path]:
    """A series takes one file for each frame, numbered after ``path``."""
    if path.suffix.lower() != SUFFIX:
        path = path.with_name(path.name + SUFFIX)
    paths = {0: path}
    if registration.grid.time_axis is not None:
        paths = {time: path.with_stem(f"{path.stem}_{time:04d}") for time in sorted(registration.frames)}
        # The file dialog has asked about ``path`` alone.
        if taken := [other.name for other in paths.values() if other.exists()]:
            raise InputError(f"{taken[0]} exists already. Choose another name for the series.")
    for time, target in paths.items():
        grid = registration.grid.at_time(time)
        saved = {
            "placement": grid.placement.keywords(),
            "roles": [role.name for role in grid.roles],
            "sizes": grid.sizes,
            "flag": registration.flag,
        }
        try:
            with replacing(target) as temporary:
                registration.frames[time].deformation.save(temporary)
                if registration.placed:
                    with zipfile.ZipFile(temporary, "a") as archive:
                        archive.writestr(zipfile.ZipInfo(_MEMBER), json.dumps(saved))
        except OSError as error:
            raise InputError(f"Cannot write {target}: {error.strerror}. Choose another folder.") from error
    return list(paths.values())

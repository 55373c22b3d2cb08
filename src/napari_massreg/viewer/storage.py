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
from .layers.frame import Frame
from .layers.placement import Placement
from .layers.roles import Role
from .views.maps import jacobian_picture
from .views.outputs import layer_data, tag_in
from .views.study import Outcome, Study

_MEMBER = "napari.json"
_LARGEST_MEMBER = 65_536

LayerData = tuple[Any, dict[str, Any], str]


def get_reader(path: str | list[str]) -> Callable[[str | list[str]], list[LayerData]] | None:
    paths = path if isinstance(path, list) else [path]
    return _read if all(str(one).lower().endswith(SUFFIX) for one in paths) else None


def _read(path: str | list[str]) -> list[LayerData]:
    paths = path if isinstance(path, list) else [path]
    return [layer_data(jacobian_picture(open_study(Path(one)), 0)) for one in paths]


def write_layers(path: str, layers: list[LayerData]) -> list[str]:
    found = {tag.study for _, keywords, _ in layers if (tag := tag_in(keywords.get("metadata") or {}))}
    # No InputError here: napari takes a ValueError for "no writer", and drops its message.
    if len(found) != 1:
        held = "several deformations" if found else "no deformation"
        raise OSError(f"The selected layers hold {held}. Select a layer that one registration made.")
    try:
        return [str(written) for written in save_study(found.pop(), Path(path))]
    except InputError as error:
        raise OSError(str(error)) from error


def unplaced_study(name: str, deformation: Deformation) -> Study:
    frame = Frame.plain(deformation.shape, Placement.plain(deformation.spacing))
    return Study(name, frame, {0: Outcome(deformation)}, placed=False)


def open_study(path: Path) -> Study:
    """A saved deformation, or another tool's displacement field."""
    if path.suffix.lower() != SUFFIX:
        from ..io import read_deformation

        return unplaced_study(path.name, read_deformation(path))
    study = unplaced_study(path.name, Deformation.load(path))
    with zipfile.ZipFile(path) as archive:
        if _MEMBER not in archive.namelist():
            return study
        try:
            with archive.open(_MEMBER) as member:
                saved = json.loads(member.read(_LARGEST_MEMBER))
            roles = tuple(Role[name] for name in saved["roles"])
            frame = Frame(Placement.from_keywords(saved["placement"]), roles, tuple(saved["sizes"]))
            if frame.shape != study.frame.shape or frame.placement.ndim != len(roles):
                raise ValueError("it describes another grid")
            return replace(study, frame=frame, flag=str(saved["flag"]), placed=True)
        except (ValueError, KeyError, TypeError, IndexError, zipfile.BadZipFile) as error:
            raise InputError(
                f"The placement in {path} is damaged ({error}). Copy it or save it again."
            ) from error


def save_study(study: Study, path: Path) -> list[Path]:
    """A series takes one file for each frame, numbered after ``path``."""
    if path.suffix.lower() != SUFFIX:
        path = path.with_name(path.name + SUFFIX)
    paths = {0: path}
    if study.frame.time_axis is not None:
        paths = {time: path.with_stem(f"{path.stem}_{time:04d}") for time in sorted(study.outcomes)}
        # The file dialog has asked about ``path`` alone.
        if taken := [other.name for other in paths.values() if other.exists()]:
            raise InputError(f"{taken[0]} exists already. Choose another name for the series.")
    for time, target in paths.items():
        frame = study.frame.at_time(time)
        saved = {
            "placement": frame.placement.keywords(),
            "roles": [role.name for role in frame.roles],
            "sizes": frame.sizes,
            "flag": study.flag,
        }
        try:
            with replacing(target) as temporary:
                study.outcomes[time].deformation.save(temporary)
                if study.placed:
                    with zipfile.ZipFile(temporary, "a") as archive:
                        archive.writestr(zipfile.ZipInfo(_MEMBER), json.dumps(saved))
        except OSError as error:
            raise InputError(f"Cannot write {target}: {error.strerror}. Choose another folder.") from error
    return list(paths.values())

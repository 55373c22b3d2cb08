"""Carry an image file, or a file of points, through a saved deformation."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from ..deformation.checks import checked_kind
from ..errors import InputError
from ..io import points
from ..io.formats import is_lossy, suffix_of
from ..io.labels import holds_labels
from ..large.limits import check_room
from ..options import Options
from . import report
from .inputs import InputImage, PathLike, ReadOptions, files_of, open_input
from .large_outputs import MULTISCALE, disk_needed, is_past_memory, write_lazily
from .lazy_images import LazyWarp, is_too_large
from .masks import lazy_mask_on, mask_on, open_mask
from .outputs import can_hold, exact_suffix, named_output
from .points import DIRECTIONS, InputPoints, PointFormat, count_outside, in_indices, moved_points
from .saved import SavedDeformation, open_deformation
from .staging import check_free, staged
from .tiles import is_large, middle_tile

_NOTICEABLE_LOSS = 1e-6


@dataclass(frozen=True)
class AppliedFile:
    """What `apply_file` wrote: its ``path``, a ``summary`` of how the input was read, and ``warnings``."""

    path: Path
    summary: str
    warnings: tuple[str, ...]


def apply_file(
    deformation: PathLike,
    source: PathLike,
    output: PathLike,
    *,
    kind: str | None = None,
    to: str = "reference",
    reference: PathLike | None = None,
    offset: float | None = None,
    contrast: str | None = None,
    template_mask: Any = None,
    overwrite: bool = False,
    coordinates: str | None = None,
    columns: Sequence[str] | None = None,
    decimal: str | None = None,
    **reading: Any,
) -> AppliedFile:
    """Warp an image file, or move a file of points, as ``massreg apply`` does.

    Parameters
    ----------
    deformation : path
        The folder that `register_files` wrote, a ``.massreg`` file, or an ITK displacement field.
    source : path
        An image in the template's frame, on any grid, or a table of points. A finer copy of the template
        keeps its pixel size.
    output : path
        The file to write, whose suffix chooses the format; or a folder.
    kind : {"density", "intensity", "labels"}, optional
        Whether the total, the values or the labels are kept. By default the total.
    to : {"reference", "template"}
        Where points go. Images go to the reference.
    reference : path, optional
        The reference image, for its geometry, if no report tells it; or a finer copy, whose grid is taken.
    offset, contrast : optional
        As in `register`. The offset also fills what the image did not see. For the template, both default to
        those of its run.
    template_mask : path or array, optional
        The image's pixels that count. The others are taken as unseen.
    overwrite : bool
        Replace an earlier output. An input is never replaced.
    coordinates, columns, decimal : optional
        How points are read, where their file does not tell.
    **reading
        ``spacing``, ``ignore_geometry``, ``axes``, ``nan`` and ``values``, as in `register_files`.

    Returns
    -------
    AppliedFile
        With ``path``, ``summary`` and ``warnings``.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import numpy as np
    >>> from napari_massreg import Deformation, io
    >>> with tempfile.TemporaryDirectory() as name:
    ...     folder = pathlib.Path(name)
    ...     Deformation.from_displacement(np.ones((2, 8, 8))).save(folder / "shift.massreg")
    ...     _ = (folder / "p.csv").write_text("x,y\\n5,3\\n")
    ...     moved = io.apply_file(folder / "shift.massreg", folder / "p.csv", folder / "q.csv")
    ...     moved.path.read_text().split()
    ['x,y', '4,2']
    """
    if to not in DIRECTIONS:
        raise InputError(f"to is {to!r}; it must be 'reference' or 'template'.")
    how, path = ReadOptions(**reading), Path(source)
    saved = open_deformation(Path(deformation), None if reference is None else Path(reference))
    inputs = [*saved.files, saved.path.with_name(report.NAME)]
    inputs += [] if reference is None else open_input(reference).files
    if path.suffix.lower() in points.SUFFIXES:
        opened = PointFormat(coordinates, columns, decimal).opened(
            path, len(saved.deformation.shape), of_reference=to == "template"
        )
        return _move_points(saved, opened, Path(output), to, overwrite, inputs)
    if to != "reference":
        raise InputError(
            "An image is warped to the reference only. For the other way, swap the two in register."
        )
    values = saved.mass_options(path, offset, contrast)
    image = saved.open_image(path, how).checked(any_size=True)
    mask = open_mask(template_mask, image.how)
    inputs += files_of(mask)
    warp = checked_kind("density" if kind is None else kind)
    applied = _warp_image(saved, image, mask, Path(output), warp, values, overwrite, inputs)
    if kind is None and holds_labels(image.image, image.read_stored(0, middle_tile(image.geometry.grid))):
        warning = (
            f"{image.name} looks like labels, and was warped as a density. Pass --kind labels to keep them."
        )
        return replace(applied, warnings=(*applied.warnings, warning))
    return applied


def _warp_image(
    saved: SavedDeformation,
    source: InputImage,
    mask: Any,
    path: Path,
    kind: str,
    values: Options,
    overwrite: bool,
    inputs: list[Path],
) -> AppliedFile:
    (aligned, deformation), suffix = saved.for_image(source), source.image.suffix
    header, is_labels = source.header.on(aligned.alignment.reference), kind == "labels"
    if _names_folder(path):
        suits = can_hold(suffix, header) and not (is_labels and is_lossy(suffix))
        path = path / (
            "warped" + (MULTISCALE if is_past_memory(header) else suffix if suits else exact_suffix(suffix))
        )
    output = named_output(path, header, suffix, keep_dtype=is_labels)
    if is_labels and is_lossy(suffix_of(path) or ""):
        raise InputError(f"Cannot write {path}: that format cannot hold labels. Try .png or .tif.")
    output.check_free(path.parent, overwrite, [*source.files, *inputs])
    warnings, losses = [*saved.warnings, *source.notes], []
    if deformation is not saved.deformation:
        warnings.append(
            f"{source.name} was taken for a finer copy of the template, and keeps its pixel size: the output "
            f"has shape {deformation.shape}. --reference names another grid."
        )
    elif not aligned.alignment.is_identity:
        warnings.append(f"{source.name} was resampled onto the reference's grid.")

    def warped(frame: int) -> np.ndarray:
        inside = mask_on(mask, source, frame if source.frames > 1 else None)
        moved, lost = aligned.warped(
            frame, deformation, kind, values.offset, values.contrast, weigh=True, mask=inside
        )
        losses.append(lost)
        return moved

    @cache
    def lazy_warp(frame: int) -> LazyWarp:
        inside = lazy_mask_on(mask, source, frame if source.frames > 1 else None)
        return LazyWarp.of(aligned, frame, deformation, kind, values.offset, values.contrast, inside)

    if is_lazy := is_too_large(aligned) or (mask is not None and is_large(source.geometry.grid)):
        check_room(path.parent, disk_needed([output]))
    with staged(path.parent, overwrite) as staging:
        if is_lazy:
            warnings += write_lazily([output], staging, lambda t: lazy_warp(t).array, is_labels=is_labels)
            losses += [lazy_warp(frame).lost() for frame in range(source.frames)]
        else:
            warnings += output.write(staging, warped)
    if max(losses) > _NOTICEABLE_LOSS:
        warnings.append(f"{max(losses):.2%} of the mass of {source.name} lies outside the reference's view.")
    path = path.parent / output.names[0]
    return AppliedFile(path, f"Warped {source.name} as {kind} to {path}.", tuple(warnings))


def _names_folder(path: Path) -> bool:
    return not path.suffix or (path.is_dir() and suffix_of(path) is None)


def _move_points(
    saved: SavedDeformation, opened: InputPoints, path: Path, to: str, overwrite: bool, inputs: list[Path]
) -> AppliedFile:
    """Points count in the image that they belong to, whose grid may not be the reference's."""
    deformation, file = saved.deformation, opened.file
    path = path / opened.path.name if _names_folder(path) else path
    if suffix_of(path) or (path.suffix.lower() == ".json") != (file.markups is not None):
        raise InputError(f"Cannot write points to {path}. Name a {opened.path.suffix} file.")
    check_free(path.parent, [path.name], overwrite, [opened.path, *inputs])
    matrix = np.eye(len(deformation.shape) + 1) if saved.template is None else saved.template.matrix
    grids = saved.point_grids(opened.is_in_itk)
    start, end = grids if to == "template" else grids[::-1]
    if to == "template":
        indices = opened.indices_on(start)
        moved = in_indices(matrix, moved_points(deformation, indices, to))
    else:
        indices = in_indices(np.linalg.inv(matrix), opened.indices_on(start))
        moved = moved_points(deformation, indices, to)
    with staged(path.parent, overwrite) as staging:
        file.write(staging / path.name, opened.placed_at(moved, start, end))
    summary = f"Moved {len(moved)} points to the {to}, reading {opened.description}, and wrote {path}."
    warnings = [*saved.warnings, *file.notes, *opened.hints(start)]
    if outside := count_outside(indices, deformation.shape):
        hint = "Check --coordinates and --columns."
        warnings.append(f"{outside} of {len(moved)} points lie outside the image. {hint}")
    return AppliedFile(path, summary, tuple(warnings))

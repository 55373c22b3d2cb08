"""``massreg apply``."""

from argparse import ArgumentParser, Namespace
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..deformation.checks import KINDS
from ..errors import InputError
from ..io import points
from ..io.alignment import Alignment, align
from ..io.formats import format_of, suffix_of
from ..io.geometry import Geometry
from ..io.itk_images import geometry_in_itk
from . import placed
from .console import Exit, warn
from .flags import add_image_flags, add_output_flags, finite
from .outputs import ImageOutput, can_hold, check_free, exact_suffix, real_valued, staged
from .placed import Placed, open_placed
from .sources import Source, open_source

SUMMARY = "Warp an image, or move the points in a CSV file, from the template to the reference."

_NOTICEABLE_LOSS = 1e-6
_COORDINATES = {"pixels": "in pixels", "physical": "as physical LPS", "ras": "as physical RAS"}


def add_flags(parser: ArgumentParser) -> None:
    parser.add_argument("deformation", type=Path, help=placed.HELP)
    parser.add_argument("input", type=Path, help="An image, or a CSV file of points.")
    add_output_flags(parser, "File to write, whose suffix chooses the format; or a folder.")
    parser.add_argument(
        "--reference", type=Path, help="The reference image, for its geometry, if no report.json tells it."
    )
    images = add_image_flags(parser)
    images.add_argument(
        "--kind",
        choices=KINDS,
        default="density",
        help="density keeps the total, intensity keeps the values, labels invents none. Default: density.",
    )
    images.add_argument(
        "--offset",
        type=finite,
        help="The value that means no mass, such as -1000 in CT. Default: chosen as register does.",
    )
    table = parser.add_argument_group("moving points")
    table.add_argument(
        "--to", choices=("reference", "template"), default="reference", help="Where to. Default: reference."
    )
    table.add_argument(
        "--coordinates",
        choices=tuple(_COORDINATES),
        help="pixels count from 0; physical is ITK's LPS. Default: what the file says, or else pixels.",
    )
    table.add_argument(
        "--columns",
        type=lambda text: text.split(","),
        metavar="X,Y[,Z]",
        help="Names, or numbers from 1, of the columns that hold x, y and z.",
    )
    table.add_argument("--decimal", choices=(".", ","), metavar="MARK", help="The decimal mark: . or ,")


def run(flags: Namespace) -> int:
    mapping = open_placed(flags.deformation, flags.reference)
    move = _move_points if flags.input.suffix.lower() in points.SUFFIXES else _warp_image
    summary, warnings = move(mapping, flags)
    warn(mapping.warnings + warnings)
    if not flags.quiet:
        print(summary)
    return Exit.DONE


def _warp_image(mapping: Placed, flags: Namespace) -> tuple[str, list[str]]:
    if flags.to != "reference":
        raise InputError(
            "An image is warped to the reference only. For the other way, swap the two in register."
        )
    source = open_source(flags.input, flags).checked()
    alignment = _aligned(source, mapping)
    folder, output = _image_output(source, alignment.reference, flags)
    check_free(folder, output.names, flags.overwrite, [flags.input, mapping.path])
    offset, warnings = flags.offset, source.notes
    if offset is None and mapping.origin and mapping.origin.template == str(flags.input.absolute()):
        offset = mapping.origin.offset
    if not alignment.is_identity:
        warnings.append(f"{source.name} was resampled onto the reference's grid.")
    losses = []

    def warped(frame: int) -> np.ndarray:
        values, lost = source.warped(frame, alignment, mapping.deformation, flags.kind, offset)
        losses.append(lost)
        return values

    with staged(folder, flags.overwrite) as staging:
        warnings += output.write(staging, warped)
    if max(losses) > _NOTICEABLE_LOSS:
        warnings.append(f"{max(losses):.2%} of the mass of {source.name} lies outside the reference's view.")
    return f"Warped {source.name} as {flags.kind} to {folder / output.names[0]}.", warnings


def _aligned(source: Source, mapping: Placed) -> Alignment:
    grid, own = mapping.grid, source.geometry
    if not grid.scaled and own.grid != grid.grid:
        raise InputError(
            f"{source.name} has shape {own.grid}, and the deformation has {grid.grid}. "
            "To resample it, name the reference image with --reference."
        )
    if mapping.is_field and not format_of(source.image.suffix).medical:
        # The field's pixel size is ITK's reading of a file like this, which may not be the true one.
        if own.grid == grid.grid:
            return align(own, own, (source.name,) * 2)
        return align(grid, geometry_in_itk(source.image), (str(mapping.path), source.name))
    return source.aligned_to(grid, str(mapping.path))


def _image_output(source: Source, grid: Geometry, flags: Namespace) -> tuple[Path, ImageOutput]:
    header, path, is_labels = source.header.on(grid), flags.output, flags.kind == "labels"

    def suits(suffix: str) -> bool:
        return can_hold(suffix, header) and not (is_labels and format_of(suffix).name == "JPEG")

    if _names_folder(path):
        suffix = source.image.suffix if suits(source.image.suffix) else exact_suffix(source.image.suffix)
        path = path / ("warped" + suffix)
    if (suffix := suffix_of(path) or "") == "" or suffix in (".hdr", ".img"):
        raise InputError(f"Cannot write {path}: its format is unknown. Try {source.image.suffix}.")
    if not suits(suffix):
        raise InputError(
            f"Cannot write {path}: that format cannot hold this image. Try {exact_suffix(suffix)}."
        )
    output = ImageOutput(path.name, header)
    return path.parent, output if is_labels else replace(real_valued("", suffix, header), name=path.name)


def _names_folder(path: Path) -> bool:
    return not path.suffix or (path.is_dir() and suffix_of(path) is None)


def _move_points(mapping: Placed, flags: Namespace) -> tuple[str, list[str]]:
    deformation, path = mapping.deformation, flags.output
    path = path / flags.input.name if _names_folder(path) else path
    if suffix_of(path):
        raise InputError(f"Cannot write points to {path}. Name a {flags.input.suffix} file.")
    file = points.read_points(flags.input, len(deformation.shape), flags.columns, flags.decimal)
    check_free(path.parent, [path.name], flags.overwrite, [flags.input, mapping.path])
    coordinates = flags.coordinates or file.table.coordinates or "pixels"
    if coordinates == "pixels":
        moved, outside = _moved_pixels(file.points, mapping, flags)
    else:
        signs = np.array([-1, -1, 1] if coordinates == "ras" else [1, 1, 1])[: file.points.shape[1]]
        moved, outside = _moved_positions(file.points * signs, mapping, flags, file.table.unit)
        moved *= signs
    with staged(path.parent, flags.overwrite) as staging:
        file.write(staging / path.name, moved)
    summary = (
        f"Moved {len(moved)} points to the {flags.to}, reading {file.table.description} "
        f"{_COORDINATES[coordinates]}, and wrote {path}."
    )
    hint = "Check --coordinates and --columns."
    return summary, file.notes + [f"{outside} of {len(moved)} points lie outside the image. {hint}"] * bool(
        outside
    )


def _moved_pixels(xyz: np.ndarray, mapping: Placed, flags: Namespace) -> tuple[np.ndarray, int]:
    """Pixels count in the image that the points belong to, whose grid may not be the reference's."""
    deformation, origin = mapping.deformation, mapping.origin
    ndim = len(deformation.shape)
    matrix = (
        np.eye(ndim + 1) if origin is None or origin.to_template_grid is None else origin.to_template_grid
    )
    linear, shift, indices = matrix[:-1, :-1], matrix[:-1, -1], xyz[:, ndim - 1 :: -1]
    if flags.to == "template":
        moved = deformation.to_template(indices) @ linear.T + shift
    else:
        indices = np.linalg.solve(linear, (indices - shift).T).T
        moved = deformation.to_reference(indices)
    return moved[:, ::-1], _count_outside(indices, deformation.shape)


def _moved_positions(
    positions: np.ndarray, mapping: Placed, flags: Namespace, unit: str | None
) -> tuple[np.ndarray, int]:
    deformation, grid, count = mapping.deformation, mapping.grid.in_unit(unit), positions.shape[1]
    if not grid.scaled:
        raise InputError(
            f"The points are physical, and {mapping.path} has no known place in space. "
            "Name the reference image with --reference, or pass --coordinates pixels."
        )
    if count == 2 and np.abs(grid.direction[2, [2 - axis for axis in grid.axes]]).max() > 1e-6:
        raise InputError(f"The image's plane is tilted, so the points in {flags.input} need a z column.")
    indices = grid.to_indices(np.column_stack([positions, np.full(len(positions), grid.origin[2])])[:, :3])
    moved = (deformation.to_template if flags.to == "template" else deformation.to_reference)(indices)
    shifts = grid.to_world(moved) - grid.to_world(indices)
    return positions + shifts[:, :count], _count_outside(indices, deformation.shape)


def _count_outside(indices: np.ndarray, shape: tuple[int, ...]) -> int:
    return int(np.count_nonzero(((indices < -0.5) | (indices > np.subtract(shape, 0.5))).any(axis=1)))

"""ITK displacement fields: vectors in millimetres and LPS, from the fixed image to the moving one."""

import math
import os
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from ..deformation import SUFFIX, Deformation, from_nodes, node_displacement
from ..errors import InputError
from . import nifti
from .alignment import regridded, zoom_matrix
from .formats import format_of, open_image, suffix_of
from .geometry import Geometry
from .image import Header, Image
from .itk_images import geometry_in_itk
from .large_fields import coarsening, lazy_component, sampled_error
from .refinement import needed_refinement, refined_layers, samples_along

ACCURACY = 0.02  # in pixels
USUAL_SAMPLES = 1_000_000  # unless the reference has more pixels, or the user asks for an accuracy
MOST_SAMPLES = 150_000_000  # ITK needs 24 bytes for each

# In the NIfTI description, so that a refined field is read back onto the reference's own grid.
_MARK = "napari-massreg field 1: refinement {}, grid {}x{}x{}"
_MARK_PATTERN = re.compile(_MARK.replace("{}", r"(\d+)"))
_ROUNDING_SHARE = 0.05  # of the accuracy; rounded vectors compress to half the size
_RAS_VECTORS = 1006  # the NIfTI intent whose vectors ITK turns from RAS to LPS
_NIFTYREG_POSITIONS, _NIFTYREG_DISPLACEMENTS = 0, 1  # DEF_FIELD and DISP_FIELD
_OFF_PLANE = 1e-3
_TRANSFORM_FILES = (".tfm", ".h5", ".mat", ".txt")


@dataclass(frozen=True)
class Export:
    """How a field was written."""

    refinement: float  # samples along a pixel's side; 1 is the reference's own grid
    largest_error: float  # of linear interpolation, anywhere in the image, in pixels


def write_field(
    path: Path,
    deformation: Deformation,
    geometry: Geometry,
    accuracy: float | None = None,
    to_template: np.ndarray | None = None,
) -> Export:
    """Write NIfTI on the reference's grid, or on the coarsest finer one that holds ``accuracy`` pixels.

    Without an accuracy, the grid grows only to `USUAL_SAMPLES`. ``to_template``, of shape (3, d + 1), takes
    the deformation's indices to the template's (x, y, z), if those are not the reference's.
    """
    to_reference = geometry.affine[:3, [*geometry.axes, 3]]
    to_template = to_reference if to_template is None else to_template
    steps, nodes = to_template[:, :-1], node_displacement(deformation)
    # The gap between the two files' places is affine: in the images' plane it adds to the displacement.
    gap = to_template - to_reference
    in_plane = np.linalg.pinv(steps) @ gap
    off_plane = gap - steps @ in_plane
    for component, row in zip(nodes, in_plane, strict=True):
        component += _on_half_grid(row, deformation.shape)
    finest = _finest_refinement(geometry, USUAL_SAMPLES if accuracy is None else MOST_SAMPLES)
    accuracy = accuracy or ACCURACY
    rounding = _ROUNDING_SHARE * accuracy
    refinement, error = needed_refinement(nodes, accuracy - rounding, finest)
    quantum = 2 ** math.floor(math.log2(rounding * np.linalg.norm(steps, axis=0).min()))
    fine, components = _refined(geometry, refinement), 3 if geometry.has_z else 2
    mark = _MARK.format(refinement, *geometry.shape)
    header = Header("czyx", np.dtype(np.float32), fine, channels=components, details={"description": mark})

    def planes() -> Iterator[np.ndarray]:
        for weights, rest in zip(steps[:components], off_plane, strict=False):
            vectors = np.tensordot(weights, nodes, 1) + _on_half_grid(rest, deformation.shape)
            layers = refined_layers(vectors, refinement, quantum)
            if len(geometry.axes) == 3:
                yield from layers
            else:
                plane = np.stack([layer.astype(np.float32) for layer in layers])
                yield from np.broadcast_to(np.expand_dims(plane, geometry.shape.index(1)), fine.shape)

    in_order = planes()
    nifti.write(path, header, lambda *_: next(in_order))
    return Export(refinement, error + rounding * (refinement > 2))


def write_large_field(
    path: Path,
    deformation: Deformation,
    geometry: Geometry,
    to_template: np.ndarray | None = None,
    announce: Callable[[float], None] = lambda done: None,
) -> Export:
    """`write_field` in bounded memory: on the reference's grid, or a coarser one of up to `MOST_SAMPLES`.

    The error is the largest that was found at random points. ``announce`` gets the share that is written.
    """
    to_reference = geometry.affine[:3, [*geometry.axes, 3]]
    to_template = to_reference if to_template is None else to_template
    step, components = coarsening(geometry.grid, MOST_SAMPLES, nifti.LONGEST_AXIS), 3 if geometry.has_z else 2
    grid = regridded(
        geometry, zoom_matrix([step] * len(geometry.grid)), [-(-n // step) for n in geometry.grid]
    )
    fine, mark = _refined(grid, 1), _MARK.format(1, *grid.shape)
    header = Header("czyx", np.dtype(np.float32), fine, channels=components, details={"description": mark})
    vectors = lru_cache(maxsize=1)(
        lambda c: lazy_component(deformation, step, to_reference[c], to_template[c])
    )

    def plane(_: int, c: int, z: int) -> Any:
        announce((c + z / fine.shape[0]) / components)
        if geometry.axes[-2:] == [1, 2]:
            return vectors(c).view(z) if len(geometry.axes) == 3 else vectors(c)
        return np.broadcast_to(vectors(c)[z].reshape(grid.shape[1:]), fine.shape[1:])

    nifti.write(path, header, plane)
    return Export(1 if step == 1 else 1 / step, sampled_error(deformation, step))


def _on_half_grid(row: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """An affine function of the indices, at the nodes."""
    ticks = np.ix_(*((np.arange(2 * size + 1) - 1) / 2 for size in shape))
    return sum((slope * tick for slope, tick in zip(row, ticks, strict=False)), row[-1])


def read_deformation(path: str | os.PathLike[str]) -> Deformation:
    """Read a saved deformation, or a displacement field that ITK, elastix, ANTs, NiftyReg or Slicer wrote.

    Parameters
    ----------
    path : path
        A ``.massreg`` file, or a NIfTI, MetaImage or NRRD file with one vector in each pixel.

    Returns
    -------
    Deformation
        In the indices of the field's own grid.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import numpy as np
    >>> from napari_massreg import Deformation, io
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "shift.massreg")
    ...     Deformation.from_displacement(np.ones((2, 8, 8))).save(path)
    ...     io.read_deformation(path).to_template([3, 4])
    array([4., 5.])
    """
    return read_placed_deformation(Path(path))[0]


def read_placed_deformation(path: Path) -> tuple[Deformation, Geometry | None]:
    """The deformation, and the grid that it lies on if the file tells."""
    if path.suffix.lower() in _TRANSFORM_FILES:
        raise InputError(
            f"Cannot read {path}: it is not a {SUFFIX} file or a displacement field. Convert a transform "
            "to a field with transformix -def all, or antsApplyTransforms -o [field.nii.gz,1]."
        )
    if suffix_of(path) is None:
        return Deformation.load(path), None
    image = open_image(path)
    if not is_field(image):
        raise InputError(
            f"{path} is not an ITK displacement field: it has {image.header.frames} frame(s), with "
            f"{image.header.channels} value(s) in each pixel. Choose a NIfTI, MetaImage or NRRD file with "
            "one vector in each pixel."
        )
    if math.prod(image.header.geometry.shape) > MOST_SAMPLES:
        raise InputError(
            f"The field {path} is too large: its shape is {image.header.geometry.grid}, and the limit is "
            f"{MOST_SAMPLES:,} vectors. Crop it."
        )
    return _from_vectors(image)


def is_field(image: Image) -> bool:
    header = image.header
    has_vectors = header.channels in (len(header.geometry.grid), 3) and header.dtype.kind == "f"
    return format_of(image.suffix).medical and has_vectors and header.frames == 1


def _finest_refinement(geometry: Geometry, most_samples: int) -> int:
    finest = 1
    while True:
        finer = _refined(geometry, finest + 2 - finest % 2).shape
        if math.prod(finer) > most_samples or max(finer) > nifti.LONGEST_AXIS:
            return finest
        finest += 2 - finest % 2


def _steps(geometry: Geometry, refinement: int) -> list[int]:
    """A single slice in 3D gets three, since ITK would read a field of one slice as 2D."""
    return [refinement if axis in geometry.axes else 2 if geometry.has_z else 1 for axis in range(3)]


def _to_pixels(steps: list[int]) -> np.ndarray:
    """The matrix from a refined grid's indices to the reference's."""
    matrix = np.diag([*np.reciprocal(steps, dtype=float), 1])
    matrix[:3, 3] = [0 if step == 1 else -0.5 for step in steps]
    return matrix


def _refined(geometry: Geometry, refinement: int) -> Geometry:
    steps = _steps(geometry, refinement)
    shape = tuple(map(samples_along, geometry.shape, steps))
    return replace(geometry, shape=shape, affine=geometry.affine @ _to_pixels(steps))


def _from_vectors(image: Image) -> tuple[Deformation, Geometry]:
    header = image.header
    niftyreg = _niftyreg_type(image)
    geometry = geometry_in_itk(image) if niftyreg is None else replace(header.geometry, qform=None)
    if header.channels == 3 and not geometry.has_z:
        geometry = header.geometry
    geometry = replace(geometry, has_z=header.channels == 3, placed=True)
    vectors = image.read().reshape(header.channels, *geometry.shape)
    description = header.details.get("description", "")
    on_our_grid = bool(_MARK_PATTERN.fullmatch(description))
    geometry, vectors, on_half_grid = _unrefined(geometry, vectors, description)
    if not np.isfinite(vectors).all():
        raise InputError(f"The field {image.path} contains NaN or infinity. Export it again.")
    is_ras = header.details.get("intent") == _RAS_VECTORS or niftyreg is not None
    signs = np.array([-1, -1, 1] if is_ras else [1, 1, 1])
    if niftyreg == _NIFTYREG_POSITIONS:
        homogeneous = np.concatenate([np.indices(geometry.shape), np.ones((1, *geometry.shape))])
        vectors = vectors - np.tensordot(signs[:, None] * geometry.affine[:3], homogeneous, 1)[: len(vectors)]
    to_indices = (np.linalg.inv(geometry.affine[:3, :3]) * signs)[:, : header.channels]
    u = np.tensordot(to_indices, vectors, 1)
    if len(geometry.axes) == 2:
        flat = geometry.shape.index(1)
        leaves = np.ptp(u[flat]) if on_our_grid else np.abs(u[flat]).max()  # ours may join parallel slices
        if leaves > _OFF_PLANE * max(1.0, np.abs(u).max()):
            raise InputError(
                f"The field {image.path} has one slice, and its vectors leave it. Export a volume."
            )
        u = u[geometry.axes].squeeze(1 + flat)
    return (from_nodes if on_half_grid else Deformation.from_displacement)(u, geometry.spacing), geometry


def _niftyreg_type(image: Image) -> int | None:
    """NiftyReg's vectors are in RAS, and the header's first intent parameter says what they are."""
    if image.header.details.get("intent_name") != "NREG_TRANS":
        return None
    if (kind := image.header.details["intent_p1"]) not in (_NIFTYREG_POSITIONS, _NIFTYREG_DISPLACEMENTS):
        raise InputError(
            f"{image.path} holds NiftyReg's control points or velocities, and no field. Convert it with "
            "reg_transform -ref REFERENCE -def."
        )
    return int(kind)


def _unrefined(fine: Geometry, vectors: np.ndarray, description: str) -> tuple[Geometry, np.ndarray, bool]:
    """Undo `write_field`'s refinement, down to the half grid, unless another program has changed the grid."""
    if mark := _MARK_PATTERN.fullmatch(description):
        refinement, *shape = map(int, mark.groups())
        geometry = replace(fine, shape=tuple(shape))
        if _refined(geometry, refinement).shape == fine.shape:
            steps = _steps(geometry, refinement)
            kept = [
                slice(None, None, max(step // 2, 1)) if axis in geometry.axes else slice(1)
                for axis, step in enumerate(steps)
            ]
            affine = fine.affine @ np.linalg.inv(_to_pixels(steps))
            return replace(geometry, affine=affine), vectors[:, *kept], refinement > 1
    return fine, vectors, False

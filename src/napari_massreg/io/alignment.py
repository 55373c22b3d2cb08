"""Relate the grids of two images."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np

from ..errors import InputError
from .geometry import Geometry

_SAME_PLACE = 2e-3  # in pixels; headers are often in single precision
_PARALLEL = 0.9999  # the cosine of about a degree


@dataclass(frozen=True, eq=False)
class Alignment:
    """Both grids in one coordinate system; ``matrix`` takes the reference's indices to the template's."""

    reference: Geometry
    template: Geometry
    matrix: np.ndarray

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the reference."""
        return self.reference.grid

    @property
    def is_identity(self) -> bool:
        same_shape = self.shape == self.template.grid
        return same_shape and np.array_equal(self.matrix, np.eye(len(self.matrix)))

    @property
    def pixel_ratio(self) -> float:
        """The volume of a pixel of the reference, in pixels of the template."""
        return abs(float(np.linalg.det(self.matrix)))


def align(reference: Geometry, template: Geometry, names: tuple[str, str]) -> Alignment:
    """What one header leaves out, it takes from the other."""
    shapes = f"{names[0]} has shape {reference.grid} and {names[1]} has shape {template.grid}"
    ndim = len(reference.grid)
    if len(template.grid) != ndim:
        raise InputError(f"{shapes}. Both must be 2D, or both 3D.")
    if not (reference.scaled and template.scaled):
        if reference.grid != template.grid:
            raise InputError(
                f"{shapes}, and a file without a pixel size cannot be resampled. Crop them to one shape, "
                "or give the pixel size with --spacing."
            )
        if template.scaled and reference.shape == template.shape:
            reference = replace(template, has_z=reference.has_z)
        return Alignment(reference, reference, np.eye(ndim + 1))
    template = template.in_unit(reference.unit)
    if not (reference.placed and template.placed):
        template = _cornered(template, reference)
    elif ndim == 2 and abs(_normal(reference) @ _normal(template)) < _PARALLEL:
        raise InputError(
            f"{names[0]} and {names[1]} are slices in planes that are not parallel. "
            "To register them pixel by pixel, pass --ignore-geometry."
        )
    whole = np.linalg.solve(template.affine, reference.affine)
    matrix = whole[np.ix_([*template.axes, 3], [*reference.axes, 3])]
    corners = np.array(list(product(*((0, size) for size in reference.grid), [1])))
    if np.abs(corners @ (matrix - matrix.round()).T).max() < _SAME_PLACE:
        matrix = matrix.round()  # the same pixels, perhaps flipped or shifted, need no blurring
    return Alignment(reference, template, matrix)


def zoom_matrix(zoom: Any) -> np.ndarray:
    """From a grid's indices to those of one with the same first corner, and ``zoom`` times as many pixels."""
    matrix = np.diag([*zoom, 1.0])
    matrix[:-1, -1] = (np.asarray(zoom) - 1) / 2
    return matrix


def regridded(geometry: Geometry, matrix: np.ndarray, shape: Sequence[int]) -> Geometry:
    """A grid of ``shape``, whose indices ``matrix`` takes to those of ``geometry``."""
    kept, affine, sizes = [*geometry.axes, 3], geometry.affine.copy(), np.ones(3, int)
    affine[:, kept], sizes[geometry.axes] = affine[:, kept] @ matrix, shape
    return replace(geometry, shape=tuple(sizes.tolist()), affine=affine)


def _cornered(template: Geometry, reference: Geometry) -> Geometry:
    """The template with the reference's direction, and with their first corners in one place."""
    affine = reference.with_spacing(template.spacing).affine.copy()
    steps = affine[:3, reference.axes]
    affine[:3, 3] += (steps - reference.affine[:3, reference.axes]).sum(axis=1) / 2
    shape = np.ones(3, dtype=int)
    shape[reference.axes] = template.grid
    return replace(reference, shape=tuple(shape.tolist()), affine=affine)


def _normal(geometry: Geometry) -> np.ndarray:
    normal = np.cross(*geometry.affine[:3, geometry.axes].T)
    return normal / np.linalg.norm(normal)

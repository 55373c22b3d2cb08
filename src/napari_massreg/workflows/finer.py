"""Recognise a finer copy of a deformation's images, and give the deformation that copy's size."""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from ..io.alignment import Alignment, regridded, zoom_matrix
from ..io.geometry import Geometry
from .aligned import AlignedImage

Shape = tuple[int, ...]

_FINER = 1.01
_LEAST_ZOOM = 1.5  # that shapes alone are taken to tell


def spans_same_box(matrix: np.ndarray, shape: Shape, other: Shape) -> bool:
    """Whether two grids show the same field, to within the larger of their pixels, as binned copies do.

    ``matrix`` takes the indices of the grid of ``shape`` to those of the ``other``.
    """
    corners = np.array(list(product(*((-0.5, size - 0.5) for size in shape), [1]))) @ matrix[:-1].T
    gaps = np.abs(np.abs(corners - (np.array(other) - 1) / 2) - np.array(other) / 2)
    return bool((gaps <= np.maximum(np.abs(matrix[:-1, :-1]).max(axis=1), 1) + 1e-6).all())


def copy_matrix(shape: Shape, finer: Shape) -> np.ndarray | None:
    """From the indices of a grid to those of a ``finer`` one, if its shape is that of an enlarged copy.

    Rows and columns must have grown alike. Planes may have grown by any factor, or not at all.
    """
    if len(shape) != len(finer) or np.less(finer, shape).any():
        return None
    zoom = np.divide(finer, shape)
    if zoom[-2:].min() < _LEAST_ZOOM or abs(zoom[-1] / zoom[-2] - 1) > 1 / shape[-1] + 1 / shape[-2]:
        return None
    whole = zoom.round()  # binning drops, or pads, the pixels that do not fill a bin
    return zoom_matrix(np.where(np.abs(np.subtract(finer, whole * shape)) < whole, whole, zoom))


@dataclass(frozen=True, eq=False)
class FinerGrid:
    """The reference's field in smaller pixels. ``matrix`` takes its indices to the reference's."""

    shape: Shape
    matrix: np.ndarray

    @classmethod
    def for_copy(cls, image: AlignedImage, template: tuple[np.ndarray, Shape] | None) -> "FinerGrid | None":
        """The grid with the pixel size of ``image``, if that is a finer copy of the ``template``.

        That is given by the matrix from the reference's indices to its own, and by its shape. Without it, it
        is taken to lie on the reference's grid.
        """
        matrix, own = image.alignment.matrix, image.source.geometry.grid
        to_template, shape = template or (np.eye(len(matrix)), image.shape)
        from_template, zoom = matrix @ np.linalg.inv(to_template), np.linalg.norm(matrix[:-1, :-1], axis=0)
        is_finer = np.linalg.norm(from_template[:-1, :-1], axis=0).max() > _FINER and zoom.max() > _FINER
        if not (is_finer and spans_same_box(from_template, shape, own)):
            return None
        is_upright = np.allclose(matrix[:-1, :-1], np.diag(zoom)) and zoom.min() > 1 / _FINER
        if is_upright and spans_same_box(matrix, image.shape, own):
            return cls(own, np.linalg.inv(matrix))
        sizes = (np.maximum(zoom, 1) * image.shape).round().astype(int)
        return cls(tuple(sizes.tolist()), zoom_matrix(np.divide(image.shape, sizes)))

    def geometry(self, reference: Geometry) -> Geometry:
        return regridded(reference, self.matrix, self.shape)

    def beside(self, image: AlignedImage) -> AlignedImage:
        """The image beside this grid, in place of the reference's."""
        alignment, matrix = image.alignment, image.alignment.matrix @ self.matrix
        matrix = matrix.round() if np.allclose(matrix, matrix.round(), rtol=0, atol=1e-9) else matrix
        return replace(
            image, alignment=Alignment(self.geometry(alignment.reference), alignment.template, matrix)
        )

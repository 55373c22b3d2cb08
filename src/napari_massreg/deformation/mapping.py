"""`Deformation`, the map from the reference to the template."""

import math
import os
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ..errors import InputError
from . import checks, storage
from .cells import any_fold, measure
from .field import Field, centre_displacement, transformed
from .inversion import inverted
from .points import backward, forward
from .recent import DenseMaps
from .spline import SplineField
from .strain import green_lagrange
from .warping import pull_density, pull_intensity, pull_labels

_MOST_MEASURED_WHOLE = 2**26  # pixels; a larger map is searched for folds block by block


class Deformation:
    """The piecewise-linear map φ that takes a point of the reference to its place in the template.

    Points and displacements are in array index units and axis order; pixel centres are integers.
    Get one from `register`, `Deformation.load` or `Deformation.from_displacement`. It is immutable, can be
    pickled, and can be shared between threads. One that tracked motion holds only a spline's coefficients,
    and computes its maps when they are asked for.

    Examples
    --------
    Tissue that is a quarter wider in the template than in the reference:

    >>> rows, columns = np.indices((4, 8))
    >>> wider = Deformation.from_displacement([0 * rows, columns / 4])
    >>> wider.to_template([[1, 4]])
    array([[1., 5.]])
    >>> float(wider.jacobian[1, 4])
    1.25
    """

    def __init__(self, field: Field, spacing: tuple[float, ...], affine: np.ndarray | None = None) -> None:
        if not isinstance(field, Field):
            raise InputError("To wrap a displacement array, call Deformation.from_displacement(u).")
        self._field, self._spacing, self._affine = field, spacing, affine
        self._maps = DenseMaps(transient=isinstance(field, SplineField))

    @classmethod
    def from_displacement(cls, u: Any, spacing: Sequence[float] | None = None) -> "Deformation":
        """Wrap a displacement that is given at the pixel centres.

        Parameters
        ----------
        u : array_like, shape (d, *shape)
            φ(x) − x in pixels, for d = 2 or 3. It is copied.
        spacing : sequence of float, optional
            A pixel's size along each axis; 1 by default.

        Returns
        -------
        Deformation

        Examples
        --------
        >>> Deformation.from_displacement(np.zeros((2, 4, 8)), spacing=(2, 0.5))
        Deformation(shape=(4, 8), spacing=(2.0, 0.5))
        """
        u = checks.checked_vectors(u)
        return cls(Field("centres", u.shape[1:], tuple(u)), checks.checked_spacing(spacing, len(u)))

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Deformation":
        """Read a file that `save` wrote.

        Parameters
        ----------
        path : path-like

        Returns
        -------
        Deformation

        Raises
        ------
        InputError
            If the file is missing, damaged, of another kind or of a newer version.

        Examples
        --------
        >>> from tempfile import TemporaryDirectory
        >>> with TemporaryDirectory() as folder:
        ...     Deformation.from_displacement(np.ones((2, 4, 8))).save(f"{folder}/pair.massreg")
        ...     Deformation.load(f"{folder}/pair.massreg")
        Deformation(shape=(4, 8), spacing=(1.0, 1.0))
        """
        return cls(*storage.read(path))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the map to one file, which loads bit for bit. A failure keeps the old file.

        Parameters
        ----------
        path : path-like
            Taken as it is; by convention it ends in ``.massreg``.

        Examples
        --------
        >>> from tempfile import TemporaryDirectory
        >>> with TemporaryDirectory() as folder:
        ...     Deformation.from_displacement(np.ones((2, 4, 8))).save(f"{folder}/pair.massreg")
        ...     os.listdir(folder)
        ['pair.massreg']
        """
        storage.write(path, self._field, self._spacing, self._affine)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the reference, and of the template.

        Examples
        --------
        >>> Deformation.from_displacement(np.zeros((2, 4, 8))).shape
        (4, 8)
        """
        return self._field.shape

    @property
    def spacing(self) -> tuple[float, ...]:
        """A pixel's size along each axis.

        Examples
        --------
        >>> Deformation.from_displacement(np.zeros((2, 4, 8)), spacing=0.5).spacing
        (0.5, 0.5)
        """
        return self._spacing

    @property
    def displacement(self) -> np.ndarray:
        """φ(x) − x at the pixel centres, in pixels, of shape (d, *shape).

        Examples
        --------
        >>> rows, columns = np.indices((4, 8))
        >>> wider = Deformation.from_displacement([0 * rows, columns / 4])
        >>> wider.displacement[:, 1, 4]
        array([0., 1.])
        """
        return self._maps.get(
            "displacement", lambda: read_only(centre_displacement(self._field, self._affine))
        )

    @property
    def jacobian(self) -> np.ndarray:
        """Each cell's volume in the template over its volume in the reference: above 1, the tissue expands.

        Examples
        --------
        >>> rows, columns = np.indices((4, 8))
        >>> wider = Deformation.from_displacement([0 * rows, columns / 4])
        >>> np.unique(wider.jacobian)
        array([1.25])
        """
        return self._cells[0]

    @property
    def folded(self) -> np.ndarray:
        """True where a triangle (3D: tetrahedron) of the cell is flat or inverted, whatever its volume.

        Examples
        --------
        >>> u = np.zeros((2, 1, 6))
        >>> u[1, 0, 2] = 1.5  # this pixel overtakes its neighbour
        >>> Deformation.from_displacement(u).folded
        array([[False, False,  True,  True, False, False]])
        """
        return self._cells[1] if self._has_folds else read_only(np.zeros(self.shape, bool))

    @property
    def strain(self) -> np.ndarray:
        """The Green-Lagrange strain of each reference pixel, of shape (d, d, *shape).

        It is E = (FᵀF − I)/2, where F is the gradient of φ in physical units, taken across the cell.
        A rigid motion has none, and a stretch by a factor s along axis k gives E[k, k] = (s² − 1)/2.

        Examples
        --------
        >>> rows, columns = np.indices((4, 8))
        >>> wider = Deformation.from_displacement([0 * rows, columns / 4])
        >>> wider.strain[:, :, 1, 4].tolist()
        [[0.0, 0.0], [0.0, 0.28125]]
        """
        parts = self._field, self._affine, self._spacing
        return self._maps.get("strain", lambda: read_only(green_lagrange(*parts)))

    def inverse(self) -> "Deformation":
        """The map from the template to the reference, whose `warp` takes images the other way.

        Returns
        -------
        Deformation
            It equals `to_reference` at the pixel centres, and is interpolated between them. A closed border
            stays closed. Where the template shows tissue that the reference does not, it is extrapolated.

        Raises
        ------
        InputError
            If the map folds, since it then has no inverse.

        Examples
        --------
        >>> rows, columns = np.indices((4, 8))
        >>> wider = Deformation.from_displacement([0 * rows, columns / 4])
        >>> wider.inverse().to_template([[1, 5]]).round(9)
        array([[1., 4.]])
        """
        if folds := np.count_nonzero(self.folded):
            raise InputError(
                f"The deformation folds in {folds:,} of its cells, so it has no inverse. Register again with "
                "more smoothing, or move points with to_reference, which picks one origin in a fold."
            )
        return Deformation(inverted(self._field, self._affine), self._spacing)

    def warp(self, array: Any, kind: str = "density") -> np.ndarray:
        """Bring an image from the template's frame to the reference's.

        Parameters
        ----------
        array : array_like, shape (..., *shape)
            Leading axes are channels.
        kind : {"density", "intensity", "labels"}
            "density" keeps the total, "intensity" keeps the range of values, and "labels" invents no value.

        Returns
        -------
        numpy.ndarray
            Of the same shape: float64, or the array's own dtype for "labels".

        Examples
        --------
        >>> half_a_pixel = Deformation.from_displacement([np.zeros((1, 4)), np.full((1, 4), 0.5)])
        >>> half_a_pixel.warp([[0, 0, 8, 0]])
        array([[0., 4., 4., 0.]])
        """
        kind, array = checks.checked_kind(kind), self._checked_image(array)
        if kind == "density":
            return pull_density(self._field, self._affine, array, folded=self._has_folds)
        if kind == "labels":  # 0 is the background only if the array has one
            return pull_labels(self._field, self._affine, array, extend=bool(array.all()))
        return pull_intensity(self._field, self._affine, array)

    def to_template(self, points: Any) -> np.ndarray:
        """Move points of the reference to the template: φ.

        Parameters
        ----------
        points : array_like, shape (n, d)

        Returns
        -------
        numpy.ndarray, shape (n, d)

        Examples
        --------
        >>> rows, columns = np.indices((4, 8))
        >>> wider = Deformation.from_displacement([0 * rows, columns / 4])
        >>> wider.to_template([[1, 4]])
        array([[1., 5.]])
        """
        points = checks.checked_points(points, len(self.shape))
        moved = transformed(self._affine, forward(self._field, points.reshape(-1, len(self.shape)).T))
        return np.ascontiguousarray(moved.T).reshape(points.shape)

    def to_reference(self, points: Any) -> np.ndarray:
        """Move points of the template to the reference, where `warp` takes them: φ⁻¹.

        Parameters
        ----------
        points : array_like, shape (n, d)

        Returns
        -------
        numpy.ndarray, shape (n, d)
            In a fold, where a point has several origins, one of them.

        Examples
        --------
        >>> rows, columns = np.indices((4, 8))
        >>> wider = Deformation.from_displacement([0 * rows, columns / 4])
        >>> wider.to_reference([[1, 5]]).round(9)
        array([[1., 4.]])
        """
        points = checks.checked_points(points, len(self.shape))
        inverse = None if self._affine is None else np.linalg.inv(self._affine)
        moved = backward(self._field, transformed(inverse, points.reshape(-1, len(self.shape)).T))
        return np.ascontiguousarray(moved.T).reshape(points.shape)

    def __repr__(self) -> str:
        return f"Deformation(shape={self.shape}, spacing={self.spacing})"

    def __reduce__(self) -> tuple[Any, ...]:
        # Without the caches, which are large and would come back writable.
        return type(self), (replace(self._field), self._spacing, self._affine)

    @property
    def _cells(self) -> tuple[np.ndarray, ...]:
        """`jacobian` and `folded`."""
        return self._maps.get("cells", lambda: tuple(map(read_only, measure(self._field, self._affine))))

    @cached_property
    def _has_folds(self) -> bool:
        blocks, pixels = list(self._field.blocks_that_may_fold()), math.prod(self.shape)
        uncertain = sum(math.prod(cells.stop - cells.start for cells in block) for block in blocks)
        if pixels / 4 < uncertain and pixels <= _MOST_MEASURED_WHOLE:  # `jacobian` then comes for free
            return bool(self._cells[1].any())
        return any_fold(self._field, blocks)

    def _checked_image(self, array: Any) -> np.ndarray:
        array, ndim = checks.real_array(array, "array"), len(self.shape)
        if array.shape[-ndim:] != self.shape:
            remedy = (
                "Move its channels first with np.moveaxis(array, -1, 0)."
                if array.shape[-ndim - 1 : -1] == self.shape
                else "Pass an image on the template's grid; any channel axes go first."
            )
            raise InputError(
                f"The array has shape {array.shape}, but the deformation has {self.shape}. {remedy}"
            )
        return array


def read_only(array: np.ndarray) -> np.ndarray:
    array.flags.writeable = False
    return array

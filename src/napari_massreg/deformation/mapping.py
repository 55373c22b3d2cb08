"""`Deformation`, and the private ways to build one and look inside it."""

import os
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ..errors import InputError
from . import checks, storage
from .cells import measure
from .field import Field, centres_of, displaced_grid, nodes_of, stored_shape, transformed
from .inversion import inverted
from .points import backward, forward
from .resampling import fraction_outside
from .strain import green_lagrange
from .warping import lost_fraction, pull_density, pull_intensity, pull_labels


class Deformation:
    """The piecewise-linear map φ that takes a point of the reference to its place in the template.

    Points and displacements are in array index units and axis order; pixel centres are integers.
    Get one from `register`, `Deformation.load` or `Deformation.from_displacement`. It is immutable, can be
    pickled, and can be shared between threads.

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
        return self._displacement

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
        return self._cells[1]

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
        return self._strain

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
            return pull_density(self._field, self._affine, array, folded=bool(self.folded.any()))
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

    @cached_property
    def _displacement(self) -> np.ndarray:
        return _read_only(_at_centres(self._field, self._affine))

    @cached_property
    def _strain(self) -> np.ndarray:
        return _read_only(green_lagrange(self._field, self._affine, self._spacing))

    @cached_property
    def _cells(self) -> tuple[np.ndarray, np.ndarray]:
        volumes, folded = measure(self._field)
        if self._affine is not None:
            volumes *= np.linalg.det(self._affine[:-1, :-1])
        return _read_only(volumes), _read_only(folded)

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


def _read_only(array: np.ndarray) -> np.ndarray:
    array.flags.writeable = False
    return array


def _at_centres(field: Field, affine: np.ndarray | None) -> np.ndarray:
    u = np.empty((len(field.shape), *field.shape))
    for block in field.blocks():
        u[:, *block] = displaced_grid(field, affine, centres_of(block))
    return u


def from_faces(
    faces: Sequence[np.ndarray], spacing: Sequence[float] | None, *, sliding: bool = False, affine: Any = None
) -> Deformation:
    """The solver's map: ``faces[k]`` is u_k on the faces normal to axis k, and ``affine`` follows it."""
    components = tuple(checks.coordinates(face, "displacement") for face in faces)
    ndim, shapes = len(components), [component.shape for component in components]
    shape = (shapes[0][0] - 1, *shapes[0][1:]) if ndim in (2, 3) and len(shapes[0]) == ndim else (0,)
    if min(shape) < 1 or shapes != [stored_shape("faces", shape, axis) for axis in range(ndim)]:
        raise InputError(
            f"The faces have shapes {shapes}; each must exceed the image by one along its own axis."
        )
    return Deformation(
        Field("faces", shape, components, bool(sliding)),
        checks.checked_spacing(spacing, ndim),
        None if affine is None else checks.checked_affine(affine, ndim, may_flip=False),
    )


def from_nodes(nodes: Any, spacing: Sequence[float] | None) -> Deformation:
    """The map with the given displacement on the half grid, of shape (d, *(2n + 1))."""
    nodes = checks.checked_vectors(nodes)
    if any(size < 3 or size % 2 == 0 for size in nodes.shape[1:]):
        raise InputError(f"The nodes have shape {nodes.shape}; an axis of n pixels must have 2n + 1 of them.")
    shape = tuple(size // 2 for size in nodes.shape[1:])
    return Deformation(Field("nodes", shape, tuple(nodes)), checks.checked_spacing(spacing, len(nodes)))


def node_displacement(deformation: Deformation) -> np.ndarray:
    """φ(x) − x on the half grid, whose node j lies at (j − 1)/2."""
    field = deformation._field
    u = np.empty((len(field.shape), *stored_shape("nodes", field.shape, 0)))
    for block in field.blocks():
        nodes = nodes_of(block)
        u[:, *(slice(node[0], node[-1] + 1) for node in nodes)] = displaced_grid(
            field, deformation._affine, nodes
        )
    return u


def scaled(deformation: Deformation, t: float) -> Deformation:
    """The map with ``t`` times the displacement. An affine is merged into the field."""
    if deformation._affine is not None:
        return from_nodes(t * node_displacement(deformation), deformation.spacing)
    components = tuple(checks.coordinates(t * u, "displacement") for u in deformation._field.components)
    return Deformation(replace(deformation._field, components=components), deformation.spacing)


def elastic_displacement(deformation: Deformation) -> np.ndarray:
    """u at the pixel centres, without the affine."""
    if deformation._affine is None:
        return deformation.displacement
    return _read_only(_at_centres(deformation._field, None))


def affine_of(deformation: Deformation) -> np.ndarray | None:
    """The homogeneous matrix that is applied after the elastic part, if there is one."""
    return None if deformation._affine is None else deformation._affine.copy()


def mass_outside(deformation: Deformation, array: Any) -> float:
    """The fraction of the array's absolute mass that no cell of the reference draws."""
    mass = np.abs(checks.finite_floats(deformation._checked_image(array), "array"))
    if deformation._field.layout != "faces":
        return lost_fraction(mass, deformation.warp(mass))
    # A solver's cells tile the domain, so only the affine can lose anything.
    affine = deformation._affine
    return 0.0 if affine is None else fraction_outside(mass, affine, deformation.shape)

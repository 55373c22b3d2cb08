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
from .points import backward, forward
from .resampling import fraction_outside
from .warping import lost_fraction, pull_density, pull_intensity, pull_labels


class Deformation:
    """The piecewise-linear map φ that takes a point of the reference to its place in the template.

    Points and displacements are in array index units and axis order; pixel centres are integers.
    Get one from `register`, `Deformation.load` or `Deformation.from_displacement`.
    """

    def __init__(self, field: Field, spacing: tuple[float, ...], affine: np.ndarray | None = None) -> None:
        if not isinstance(field, Field):
            raise InputError("To wrap a displacement array, call Deformation.from_displacement(u).")
        self._field, self._spacing, self._affine = field, spacing, affine

    @classmethod
    def from_displacement(cls, u: Any, spacing: Sequence[float] | None = None) -> "Deformation":
        """Wrap a displacement of shape (d, *shape), in pixels, given at the pixel centres."""
        u = checks.checked_vectors(u)
        return cls(Field("centres", u.shape[1:], tuple(u)), checks.checked_spacing(spacing, len(u)))

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Deformation":
        """Read a file that `save` wrote."""
        return cls(*storage.read(path))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write to exactly ``path``, by convention a ``.massreg`` file. A failure keeps the old file."""
        storage.write(path, self._field, self._spacing, self._affine)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the reference, and of the template."""
        return self._field.shape

    @property
    def spacing(self) -> tuple[float, ...]:
        """A pixel's size along each axis."""
        return self._spacing

    @property
    def displacement(self) -> np.ndarray:
        """φ(x) − x at the pixel centres, of shape (d, *shape)."""
        return self._displacement

    @property
    def jacobian(self) -> np.ndarray:
        """Each deformed cell's volume. Above 1, that pixel draws from a larger part of the template."""
        return self._cells[0]

    @property
    def folded(self) -> np.ndarray:
        """True where a triangle (3D: tetrahedron) of the cell is flat or inverted, whatever its volume."""
        return self._cells[1]

    def warp(self, array: Any, kind: str = "density") -> np.ndarray:
        """Bring an image from the template's frame to the reference's. Leading axes are channels.

        "density" keeps the total, "intensity" keeps the range of values, and both give float64.
        "labels" invents no value and keeps the dtype.
        """
        kind, array = checks.checked_kind(kind), self._checked_image(array)
        if kind == "density":
            return pull_density(self._field, self._affine, array, folded=bool(self.folded.any()))
        if kind == "labels":  # 0 is the background only if the array has one
            return pull_labels(self._field, self._affine, array, extend=bool(array.all()))
        return pull_intensity(self._field, self._affine, array)

    def to_template(self, points: Any) -> np.ndarray:
        """φ of (n, d) points of the reference."""
        points = checks.checked_points(points, len(self.shape))
        moved = transformed(self._affine, forward(self._field, points.reshape(-1, len(self.shape)).T))
        return np.ascontiguousarray(moved.T).reshape(points.shape)

    def to_reference(self, points: Any) -> np.ndarray:
        """φ⁻¹ of (n, d) points of the template. In a fold, where a point has several origins, one of them."""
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

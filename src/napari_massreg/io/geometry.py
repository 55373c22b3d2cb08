"""Where an image's pixels lie in space."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..errors import InputError
from .units import MILLIMETRES, unit_symbol


def affine_from(spacing: Any, origin: Any = (0, 0, 0), direction: Any = None) -> np.ndarray:
    """The affine of `Geometry`, from two or three axes in ITK's order: x first."""
    ndim = len(spacing)
    affine = np.eye(4)
    affine[:ndim, :ndim] = (np.eye(ndim) if direction is None else direction) * np.asarray(spacing, float)
    affine[: len(origin), 3] = origin
    return affine[:, [2, 1, 0, 3]]


@dataclass(frozen=True, eq=False)
class Geometry:
    """A grid of pixels, and where it lies in space.

    Space is ITK's: (x, y, z) in LPS. Indices are in array order, and a whole index is a pixel's centre.

    Attributes
    ----------
    grid : tuple of int
        The shape that is registered: (rows, columns) or (planes, rows, columns).
    spacing : tuple of float
        A pixel's size along each axis of ``grid``.
    unit : str or None
        That of all lengths, such as ``"mm"`` or ``"µm"``; None if the file names none.
    origin : ndarray
        (x, y, z) of the first pixel.
    direction : ndarray
        ITK's 3×3 direction matrix.
    affine : ndarray
        The 4×4 matrix from (plane, row, column, 1) to (x, y, z, 1).

    Examples
    --------
    >>> geometry = Geometry.from_spacing((40, 60), spacing=(2, 0.5), unit="µm", origin=(10, 20))
    >>> geometry.to_world(np.array([[1, 4]])).tolist()
    [[12.0, 22.0, 0.0]]
    >>> geometry.in_unit("mm").spacing
    (0.002, 0.0005)
    """

    shape: tuple[int, ...]
    affine: np.ndarray
    has_z: bool  # False for a 2D file; a slice that a file stores as a volume of one plane has it
    unit: str | None = None
    scaled: bool = False  # the header states the pixel size
    placed: bool = False  # the header states the origin
    space: str = ""  # the format's own name for the coordinate system, such as "nifti:4"
    # NIfTI's second placement, which outputs keep: its code, and the matrix from this space to that one.
    qform: tuple[int, np.ndarray] | None = None

    @classmethod
    def from_spacing(
        cls,
        shape: Sequence[int],
        spacing: Sequence[float],
        unit: str | None = None,
        origin: Sequence[float] | None = None,
    ) -> "Geometry":
        """A grid along the axes of space.

        Parameters
        ----------
        shape, spacing : sequence
            The number and the size of the pixels along two or three axes, in array order.
        unit : str, optional
            Such as ``"mm"``, ``"um"`` or ``"micron"``.
        origin : sequence of float, optional
            (x, y) or (x, y, z) of the first pixel.

        Examples
        --------
        >>> Geometry.from_spacing((8, 40, 60), (2, 0.5, 0.5), "micron").unit
        'µm'
        """
        fits = len(shape) in (2, 3) and len(spacing) == len(shape)
        if not fits or not all(0 < step < np.inf for step in spacing):
            raise InputError(
                f"The shape {shape} needs 2 or 3 axes, and a positive spacing for each: {spacing}."
            )
        if origin is not None and (len(origin) not in (2, 3) or not np.isfinite(origin).all()):
            raise InputError(f"The origin {origin} must be (x, y) or (x, y, z).")
        if unit is not None and unit_symbol(unit) is None:
            raise InputError(f"The unit {unit!r} is unknown. Known are {', '.join(MILLIMETRES)}.")
        affine = affine_from(spacing[::-1], () if origin is None else origin)
        full_shape = (1, *map(int, shape))[-3:]
        return cls(full_shape, affine, len(shape) == 3, unit_symbol(unit), True, origin is not None)

    @property
    def axes(self) -> list[int]:
        """The axes that a registration sees: a volume that is one pixel thick is a 2D image."""
        flat = self.shape.index(1) if 1 in self.shape else None
        return [axis for axis in range(3) if axis != flat]

    @property
    def grid(self) -> tuple[int, ...]:
        return tuple(self.shape[axis] for axis in self.axes)

    @property
    def steps(self) -> np.ndarray:
        """A pixel's size along all three axes."""
        return np.linalg.norm(self.affine[:3, :3], axis=0)

    @property
    def spacing(self) -> tuple[float, ...]:
        return tuple(self.steps[self.axes].tolist())

    @property
    def direction(self) -> np.ndarray:
        """ITK's direction matrix, whose first column belongs to the array's last axis."""
        return (self.affine[:3, :3] / self.steps)[:, ::-1]

    @property
    def origin(self) -> np.ndarray:
        return self.affine[:3, 3]

    @property
    def is_sheared(self) -> bool:
        return not np.allclose(self.direction.T @ self.direction, np.eye(3), atol=1e-4)

    def in_unit(self, unit: str | None) -> "Geometry":
        """The same grid in another unit. An unknown unit is taken to be that one already."""
        if unit is None or self.unit is None:
            return self
        factor = MILLIMETRES[self.unit] / MILLIMETRES[unit]
        scaling = np.diag([factor, factor, factor, 1])
        qform = self.qform and (self.qform[0], scaling @ self.qform[1] @ np.linalg.inv(scaling))
        return replace(self, affine=scaling @ self.affine, unit=unit, qform=qform)

    def with_spacing(self, spacing: Sequence[float]) -> "Geometry":
        """The same grid with another pixel size, about the same first pixel."""
        factors = np.ones(4)
        factors[self.axes] = np.divide(spacing, self.spacing)
        return replace(self, affine=self.affine * factors, scaled=True)

    def to_world(self, indices: np.ndarray) -> np.ndarray:
        """(x, y, z) of (n, d) points of `grid`."""
        return indices @ self.affine[:3, self.axes].T + self.origin

    def to_indices(self, world: np.ndarray) -> np.ndarray:
        """The inverse of `to_world`. A point off the plane of a 2D image is projected onto it."""
        return np.linalg.solve(self.affine[:3, :3], (world - self.origin).T).T[:, self.axes]

    def to_json(self) -> dict[str, Any]:
        fields = vars(self) | {"shape": list(self.shape), "affine": self.affine.tolist()}
        del fields["qform"]
        return fields | ({"qform": [self.qform[0], self.qform[1].tolist()]} if self.qform else {})

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> "Geometry":
        affine = np.array(fields["affine"], float).reshape(4, 4)
        stored = fields.get("qform")
        qform = (int(stored[0]), np.array(stored[1], float).reshape(4, 4)) if stored else None
        return replace(cls(**fields), shape=tuple(fields["shape"]), affine=affine, qform=qform)

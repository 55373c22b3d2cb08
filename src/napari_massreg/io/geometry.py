"""Where an image's pixels lie in space."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

MILLIMETRES = {"m": 1e3, "cm": 10.0, "mm": 1.0, "µm": 1e-3, "nm": 1e-6, "Å": 1e-7, "pm": 1e-9, "in": 25.4}
UNIT_NAMES = {
    "m": "meter",
    "cm": "centimeter",
    "mm": "millimeter",
    "µm": "micrometer",
    "nm": "nanometer",
    "Å": "angstrom",
    "pm": "picometer",
    "in": "inch",
}
_SPELLINGS = (
    {symbol.lower(): symbol for symbol in MILLIMETRES}
    | {name: symbol for symbol, name in UNIT_NAMES.items()}
    | dict.fromkeys(["um", "μm", "micron", "\\u00b5m"], "µm")
)


def unit_symbol(name: object) -> str | None:
    """The symbol of a unit of length as a header spells it, or None if it is no such unit."""
    return _SPELLINGS.get(str(name).strip().lower().removesuffix("s").replace("metre", "meter"))


def affine_from(spacing: Any, origin: Any = (0, 0, 0), direction: Any = None) -> np.ndarray:
    """The affine of `Geometry`, from two or three axes in ITK's order: x first."""
    ndim = len(spacing)
    affine = np.eye(4)
    affine[:ndim, :ndim] = (np.eye(ndim) if direction is None else direction) * np.asarray(spacing, float)
    affine[: len(origin), 3] = origin
    return affine[:, [2, 1, 0, 3]]


@dataclass(frozen=True, eq=False)
class Geometry:
    """A grid of (planes, rows, columns). ``affine`` takes its indices to ITK's (x, y, z), which is LPS."""

    shape: tuple[int, ...]
    affine: np.ndarray
    has_z: bool  # False for a 2D file; a slice that a file stores as a volume of one plane has it
    unit: str | None = None
    scaled: bool = False  # the header states the pixel size
    placed: bool = False  # the header states the origin
    space: str = ""  # the format's own name for the coordinate system, such as "nifti:4"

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
        return replace(self, affine=np.diag([factor, factor, factor, 1]) @ self.affine, unit=unit)

    def with_spacing(self, spacing: Sequence[float]) -> "Geometry":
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
        return vars(self) | {"shape": list(self.shape), "affine": self.affine.tolist()}

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> "Geometry":
        affine = np.array(fields["affine"], float).reshape(4, 4)
        return replace(cls(**fields), shape=tuple(fields["shape"]), affine=affine)

"""Where an array lies in napari's world. Axes count from the right, as napari aligns layers."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pint
from napari.layers import Layer

from ...errors import InputError


def unit_factor(unit: Any, target: Any) -> float:
    """How many ``target`` make one ``unit``. Like napari, it takes pixels and lengths at face value."""
    if target is None or str(unit) == str(target):
        return 1.0
    try:
        return float(pint.get_application_registry().Quantity(1.0, str(unit)).to(str(target)).magnitude)
    except pint.DimensionalityError:
        return 1.0


@dataclass(frozen=True, eq=False)
class Placement:
    """world = affine(rotate · shear · scale · index + translate), with napari's names for the parts."""

    scale: np.ndarray
    translate: np.ndarray
    rotate: np.ndarray
    shear: np.ndarray
    affine: np.ndarray
    units: tuple[str, ...]
    axis_labels: tuple[str, ...]

    @classmethod
    def plain(cls, scale: Sequence[float]) -> "Placement":
        n = len(scale)
        labels = tuple(str(axis) for axis in range(-n, 0))
        return cls(
            np.array(scale, float), np.zeros(n), np.eye(n), np.eye(n), np.eye(n + 1), ("pixel",) * n, labels
        )

    @classmethod
    def of(cls, layer: Layer) -> "Placement":
        names = ("scale", "translate", "rotate", "shear", "units", "axis_labels")
        keywords = {name: getattr(layer, name) for name in names}
        return cls.from_keywords(keywords | {"affine": layer.affine.affine_matrix})

    @classmethod
    def from_keywords(cls, keywords: dict[str, Any]) -> "Placement":
        like = cls.plain(keywords["scale"])
        if np.ndim(keywords["shear"]) == 1:  # napari gives an upper triangle as a vector
            like.shear[np.triu_indices(like.ndim, 1)] = keywords["shear"]
            keywords = keywords | {"shear": like.shear}
        parts: dict[str, Any] = {
            name: np.array(keywords[name], float).reshape(part.shape)
            if isinstance(part, np.ndarray)
            else tuple(map(str, keywords[name]))
            for name, part in vars(like).items()
        }
        return cls(**parts)

    def keywords(self) -> dict[str, Any]:
        """The arguments that put a layer here, as plain lists."""
        return {name: np.asarray(part).tolist() for name, part in vars(self).items()}

    @property
    def ndim(self) -> int:
        return len(self.scale)

    def matrix(self, axes: Sequence[int], units: Sequence[Any] | None = None) -> np.ndarray:
        """Indices to world on these axes alone, which is how napari draws a slice."""
        physical = np.eye(self.ndim + 1)
        physical[:-1, :-1], physical[:-1, -1] = self.rotate @ self.shear * self.scale, self.translate
        kept = [*(axis % self.ndim for axis in axes), self.ndim]
        matrix = (self.affine @ physical)[np.ix_(kept, kept)]
        for row, axis in enumerate(axes):
            matrix[row] *= unit_factor(self.units[axis], None if units is None else units[axis])
        return matrix

    def agrees_with(self, other: "Placement", axes: Sequence[int]) -> bool:
        own = self.matrix(axes)
        return np.allclose(own, other.matrix(axes, self.units), 1e-9, 1e-9 * np.abs(own[:-1, :-1]).max())

    def to_indices_of(self, other: "Placement", axes: Sequence[int]) -> np.ndarray:
        """The matrix from these indices to those of ``other`` at the same place in the world."""
        return other.inverse(axes, self.units) @ self.matrix(axes)

    def inverse(self, axes: Sequence[int], units: Sequence[Any] | None = None) -> np.ndarray:
        try:
            return np.linalg.inv(self.matrix(axes, units))
        except np.linalg.LinAlgError:
            raise InputError(
                "A layer's transform flattens it, or turns it out of the displayed plane. "
                "Check its scale and affine, or register it as a volume."
            ) from None

    def index_at(self, axis: int, position: float, units: Sequence[Any] | None) -> int:
        """The slice that lies at a world position."""
        step, origin = self.matrix([axis], units)[0]
        return round((position - origin) / step) if step else 0

    def last(self, ndim: int) -> "Placement":
        """With leading axes dropped, or plain ones added."""
        kept, result = min(ndim, self.ndim), Placement.plain([1.0] * ndim)
        result.scale[-kept:], result.translate[-kept:] = self.scale[-kept:], self.translate[-kept:]
        result.rotate[-kept:, -kept:] = self.rotate[-kept:, -kept:]
        result.shear[-kept:, -kept:] = self.shear[-kept:, -kept:]
        result.affine[-kept - 1 :, -kept - 1 :] = self.affine[-kept - 1 :, -kept - 1 :]
        return replace(
            result,
            units=result.units[:-kept] + self.units[-kept:],
            axis_labels=result.axis_labels[:-kept] + self.axis_labels[-kept:],
        )

    def only(self, axes: Sequence[int]) -> "Placement":
        """The placement of an array that has these axes alone, in this order."""
        kept = [axis % self.ndim for axis in axes]
        square, homogeneous = np.ix_(kept, kept), np.ix_([*kept, self.ndim], [*kept, self.ndim])
        units, labels = (tuple(each[axis] for axis in kept) for each in (self.units, self.axis_labels))
        parts = self.scale[kept], self.translate[kept], self.rotate[square], self.shear[square]
        result = Placement(*parts, self.affine[homogeneous], units, labels)
        if np.allclose(result.matrix(range(len(kept))), self.matrix(axes)):
            return result
        return replace(
            Placement.plain([1.0] * len(kept)), affine=self.matrix(axes), units=units, axis_labels=labels
        )

    def regridded(self, origin: Any, step: Any = 1.0) -> "Placement":
        """For an array whose index i lies at ``origin + step * i`` of this one."""
        shift = self.rotate @ self.shear @ (self.scale * origin)
        return replace(self, scale=self.scale * step, translate=self.translate + shift)

    def with_axis_of(self, other: "Placement", axis: int) -> "Placement":
        """With one axis stepped, measured and named as in ``other``."""
        result, index = self.last(self.ndim), axis % self.ndim
        if not np.array_equal(self.matrix([axis]), other.matrix([axis])):
            for matrix in (result.rotate, result.shear, result.affine):
                matrix[index], matrix[:, index] = 0, 0
                matrix[index, index] = 1
            result.scale[axis], result.translate[axis] = other.matrix([axis])[0]
        units, labels = list(self.units), list(self.axis_labels)
        units[axis], labels[axis] = other.units[axis], other.axis_labels[axis]
        return replace(result, units=tuple(units), axis_labels=tuple(labels))

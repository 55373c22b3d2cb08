"""Deliver a frame: from its recorded values and its spline to the corrected image."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ...core.lattice import Lattice, basis
from ...core.offset import MassScale
from ...deformation import Deformation, from_spline
from . import pixels
from .artefacts import combed
from .basis import along_axes
from .pixels import single


@dataclass(frozen=True)
class Correction:
    """What all frames of a movie share. A spline is its coefficients, (d, *knots), in pixels."""

    shape: tuple[int, ...]
    spacing: tuple[float, ...]
    kind: str  # "density" or "intensity"
    comb: float  # how far the odd lines lie from the even ones, in pixels
    offsets: tuple[float, ...]  # each channel's value for no mass
    contrast: str

    @property
    def threaded_pixels(self) -> int:
        """For `pixels.each`. A density's warp has threads of its own."""
        return 0 if self.kind == "density" else math.prod(self.shape)

    def deformation(self, spline: np.ndarray) -> Deformation:
        return from_spline(spline, self.shape, self.spacing)

    def displacement(self, spline: np.ndarray) -> np.ndarray:
        """(d, *shape), in single precision."""
        return along_axes(_splines(self.shape, spline.shape[1:]), single(spline))

    def shift(self, spline: np.ndarray) -> np.ndarray:
        """The mean displacement."""
        means = [
            each.mean(axis=0, keepdims=True, dtype=float) for each in _splines(self.shape, spline.shape[1:])
        ]
        return along_axes(means, spline).ravel()

    def covered(self, spline: np.ndarray, unseen: np.ndarray | None) -> np.ndarray:
        """The reference's pixels that a frame saw, if its own ``unseen`` pixels do not count."""
        return self._covered(self.displacement(spline), unseen)

    def apply(
        self, frame: np.ndarray, spline: np.ndarray, unseen: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """A frame (channels, *shape) in the reference's place, as float32, and the pixels that it covers.

        What it did not see, or holds as NaN, takes the value that means no mass.
        """
        offsets = self.offsets if len(self.offsets) == len(frame) else self.offsets[:1] * len(frame)
        frame, displacement = (
            combed(np.ascontiguousarray(frame, np.float32), self.comb, extend=True),
            self.displacement(spline),
        )
        if self.kind == "density":
            scales = [MassScale(offset, self.contrast) for offset in offsets]
            mass = [np.nan_to_num(scale.to_mass(image)) for scale, image in zip(scales, frame, strict=True)]
            moved = self.deformation(spline).warp(np.array(mass))
            out = single([scale.from_mass(each) for scale, each in zip(scales, moved, strict=True)])
            return out, self._covered(displacement, unseen)
        out = pixels.warped_sharply(frame, displacement)
        is_missing = np.isnan(out)
        for image, where, offset in zip(out, is_missing, offsets, strict=True):
            image[where] = offset
        return out, ~is_missing[0] if unseen is None else self._covered(displacement, unseen)

    def _covered(self, displacement: np.ndarray, unseen: np.ndarray | None) -> np.ndarray:
        marks = np.zeros((1, *self.shape), np.float32)
        if unseen is not None:
            marks[0, unseen] = np.nan
        return ~np.isnan(pixels.warped_sharply(combed(marks, self.comb, extend=True), displacement)[0])


@lru_cache(maxsize=8)
def _splines(shape: Sequence[int], knots: Sequence[int]) -> list[np.ndarray]:
    return [
        single(basis(k - 3, (np.arange(n) + 0.5) / n).toarray()) for n, k in zip(shape, knots, strict=True)
    ]


def relative_to(anchor: np.ndarray, splines: np.ndarray, shape: Sequence[int]) -> np.ndarray:
    """The splines of φ∘ψ⁻¹ for each map φ, where ψ is the ``anchor``'s: its frame becomes the reference."""
    lattice = Lattice(tuple(map(float, shape)), tuple(k - 3 for k in anchor.shape[1:]))
    counts = [2 * k for k in lattice.shape]
    axes = [((np.arange(count) + 0.5) / count - 0.5) * n for count, n in zip(counts, shape, strict=True)]
    points = np.reshape(np.meshgrid(*axes, indexing="ij"), (len(shape), -1)).T
    half, back = np.divide(shape, 2), np.zeros_like(points)
    for _ in range(30):  # beyond the view, a map is continued by its value at the border
        at = lattice.at(np.clip(points + back, -half, half))
        back = 0.3 * back - 0.7 * (at @ anchor.reshape(len(shape), -1).T)
    differences = [at @ (spline - anchor).reshape(len(shape), -1).T for spline in splines]
    return np.array([[lattice.fitted(u.reshape(counts)) for u in each.T] for each in differences])

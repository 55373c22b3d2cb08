"""Carry an image from its own grid to the reference's, with or without a deformation."""

from dataclasses import dataclass
from itertools import product

import numpy as np

from ..core.offset import MassScale, bright_ground, mass_scale, padding
from ..deformation import Deformation, node_displacement, resample
from ..deformation.checks import checked_kind
from ..deformation.field import Field
from ..deformation.warping import lost_fraction, pull_density, pull_intensity, pull_labels
from ..errors import InputError
from ..io.alignment import Alignment, align
from ..io.boxes import whole
from ..io.geometry import Geometry
from ..io.image import Box
from ..io.labels import whole_labels
from ..options import Options, warp_kind
from .inputs import InputImage

_WHOLLY_SEEN = 1 - 1e-6  # of a pixel's volume
_WORTH_CROPPING = 0.5  # up to this share of the pixels; the whole image tells its offset better
_DIMMEST = 1e-30  # a white must be above 0, even in a colour that the ground lacks


@dataclass(frozen=True, eq=False)
class AlignedImage:
    """An image beside a reference's grid. Each method reads only the box of it that it draws from."""

    source: InputImage
    alignment: Alignment

    @classmethod
    def onto(cls, source: InputImage, grid: Geometry, grid_name: str) -> "AlignedImage":
        geometry = source.geometry
        if source.how.ignore_geometry:
            if geometry.grid != grid.grid:
                raise InputError(
                    f"Images that lie pixel on pixel need one shape, and {grid_name} has {grid.grid}, "
                    f"{source.name} has {geometry.grid}."
                )
            geometry = grid
        return cls(source, align(grid, geometry, (grid_name, source.name)))

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the reference."""
        return self.alignment.reference.grid

    def gain(self, contrast: str = "bright") -> float:
        """What the change of pixel size multiplies the values by."""
        return 1.0 if self.source.has_concentrations(contrast) else self.alignment.pixel_ratio

    def resampled(
        self, frame: int, options: Options, mask: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """What is registered, on the reference's grid, and the pixels that it saw unless it saw all.

        ``mask`` lies on the image's own grid. For an exact match, what lies beyond the image counts as empty.
        """
        box, matrix = self._window()
        channels = self.source.read(frame, box)
        values = self.source.registered(channels)
        seen = ~np.isnan(values) if mask is None else mask[box] & ~np.isnan(values)
        if not seen.any():
            raise InputError(f"No pixel of {self.source.name} is left: all are NaN, padding or masked.")
        if not self._is_identity(values, matrix):
            values = np.where(seen, values, np.nan)
            scale = mass_scale([values], options.offset, options.contrast)
            if (padded := padding(values)) is not None and scale.offset > values[padded].max():
                seen &= ~padded
            mass = resample(_mass(values, scale), matrix, self.shape)
            values = scale.from_mass(mass / self._divisor(options.contrast))
            if options.alpha == 0 and (options.contrast == "dark" or self._white(channels) is None):
                seen = resample(~seen, matrix, self.shape) <= (1 - _WHOLLY_SEEN) * self.alignment.pixel_ratio
            else:
                seen = resample(seen, matrix, self.shape) >= _WHOLLY_SEEN * self.alignment.pixel_ratio
        return values, None if seen.all() else seen

    def guides(self, frame: int, options: Options) -> np.ndarray:
        """Each channel but the opacity, as (channels, *grid). `resampled` tells which pixels count."""
        box, matrix = self._window()
        channels = self.source.read(frame, box)[: self.source.guiding_channels]
        if self._is_identity(channels, matrix):
            return channels
        scales = [mass_scale([each], options.offset, options.contrast) for each in channels]
        masses = resample(np.stack(list(map(_mass, channels, scales))), matrix, self.shape)
        return np.stack(list(map(MassScale.from_mass, scales, masses / self._divisor(options.contrast))))

    def labels(self, frame: int = 0) -> np.ndarray:
        """All channels on the reference's grid, with no value invented."""
        box, matrix = self._window()
        return resample(self._labels_in(frame, box), matrix, self.shape, "labels")

    def _labels_in(self, frame: int, box: Box) -> np.ndarray:
        return whole_labels(np.nan_to_num(self.source.read_stored(frame, box)))

    def mass_outside(self, frame: int, options: Options) -> float:
        """The fraction of what is registered that lies beyond the reference's grid. It reads all of it."""
        if self.alignment.is_identity:
            return 0.0
        source, (box, matrix) = self.source, self._window()
        values = source.registered(source.read(frame, box))
        scale = mass_scale([values], options.offset, options.contrast)
        mass = np.abs(_mass(values, scale))
        kept = resample(mass, matrix, self.shape)
        if box != whole(source.geometry.grid):
            parts = (np.abs(_mass(source.registered(slab), scale)) for slab in source.slabs(frame))
            mass = np.array([part.sum() for part in parts])
        return lost_fraction(mass, kept)

    def warped(
        self,
        frame: int,
        deformation: Deformation,
        kind: str = "density",
        offset: float | None = None,
        contrast: str = "bright",
        *,
        weigh: bool = False,
        mask: np.ndarray | None = None,
    ) -> tuple[np.ndarray, float]:
        """All channels of a frame on the reference's grid, blurred only once, and the fraction of mass lost.

        What the image did not see, or ``mask`` leaves out, takes the value that means no mass, or the colour
        of a bright ground. The fraction counts what lies beyond the box that was read only with ``weigh``.
        """
        box, matrix = self._window(deformation)
        if checked_kind(kind) == "labels":
            labels = self._labels_in(frame, box)
            labels = labels if mask is None else labels * mask[box]
            return self._pulled(deformation, matrix, labels, kind), 0.0
        values = self.source.read(frame, box)
        values = values if mask is None else np.where(mask[box], values, np.nan)
        solid, opacity = np.split(values, [len(values) - self.source.header.alpha])
        scales, lost = channel_scales(solid, offset, contrast), 0.0
        white = None if offset or contrast == "dark" else self._white(solid)
        if kind == "density":
            mass = np.stack([_mass(*each) for each in zip(solid, scales, strict=True)])
            moved = self._pulled(deformation, matrix, mass, kind)
            if weigh and box != whole(self.source.geometry.grid):
                parts = (zip(slab, scales, strict=False) for slab in self.source.slabs(frame))
                mass = np.array([_mass(*each).sum() for part in parts for each in part])
            lost, divisor = lost_fraction(mass, moved), self._divisor(contrast)
            moved = np.stack([scale.from_mass(m / divisor) for m, scale in zip(moved, scales, strict=True)])
            if white is not None:
                moved += white * self.gain() * self._unseen_share(deformation, matrix, solid)
        else:
            grounds = np.reshape([scale.offset for scale in scales], (-1, *[1] * len(self.shape)))
            grounds = grounds if white is None else white
            moved = self._pulled(deformation, matrix, np.where(np.isnan(solid), grounds, solid), kind)
            if offset is not None or grounds.any():
                view = np.ones(solid.shape[1:], bool)
                moved = np.where(pull_labels(_nodes(deformation), matrix, view, extend=False), moved, grounds)
        if len(opacity):
            moved = np.concatenate(
                [moved, self._pulled(deformation, matrix, np.nan_to_num(opacity), "intensity")]
            )
        return moved, lost

    def is_tinted(self, options: Options) -> bool:
        """Whether each channel has a white of its own, so that the offset that a run found is not theirs."""
        return options.contrast == "dark" and self.source.header.channels > 1

    def carried(
        self,
        frame: int,
        deformation: Deformation,
        found: float | None,
        options: Options,
        mask: np.ndarray | None = None,
        keeps_mass: bool = True,
    ) -> np.ndarray:
        """`warped`, as a run with these options delivers it, which ``found`` an offset."""
        kind = warp_kind(options, keeps_mass)
        offset = options.offset if self.is_tinted(options) else found
        return self.warped(frame, deformation, kind, offset, options.contrast, mask=mask)[0]

    def _white(self, channels: np.ndarray) -> np.ndarray | None:
        """The colour of a bright ground, shaped to fill channels with, if this is a picture that has one."""
        if not self.source.header.colour or bright_ground(channels[:3].mean(axis=0)) is None:
            return None
        whites = [scale.offset for scale in channel_scales(np.maximum(channels, _DIMMEST), None, "dark")]
        return np.reshape(whites, (-1, *[1] * len(self.shape)))

    def _unseen_share(self, deformation: Deformation, matrix: np.ndarray, channels: np.ndarray) -> np.ndarray:
        """How much of each pixel of the reference the image did not see."""
        seen = self._pulled(deformation, matrix, ~np.isnan(channels).any(axis=0), "density")
        volumes = deformation.jacobian * self.alignment.pixel_ratio
        share = np.divide(seen, volumes, out=np.ones_like(seen), where=~deformation.folded & (volumes > 0))
        return np.where(share < _WHOLLY_SEEN, 1 - share, 0.0)

    def _divisor(self, contrast: str) -> float:
        return self.alignment.pixel_ratio / self.gain(contrast)

    def _is_identity(self, array: np.ndarray, matrix: np.ndarray) -> bool:
        ndim = len(self.shape)
        return array.shape[-ndim:] == self.shape and np.array_equal(matrix, np.eye(ndim + 1))

    def _pulled(
        self, deformation: Deformation, matrix: np.ndarray, array: np.ndarray, kind: str
    ) -> np.ndarray:
        if self._is_identity(array, matrix):
            return deformation.warp(array, kind)
        field = _nodes(deformation)
        if kind == "density":
            return pull_density(field, matrix, array, folded=bool(deformation.folded.any()))
        if kind == "labels":
            return pull_labels(field, matrix, array, extend=False)
        return pull_intensity(field, matrix, array)

    def _window(self, deformation: Deformation | None = None) -> tuple[Box, np.ndarray]:
        """The pixels under the (deformed) grid, and the matrix from the grid's indices to that box."""
        matrix, sizes = self.alignment.matrix.copy(), np.array(self.source.geometry.grid)
        if self.alignment.is_identity:
            box = whole(self.shape)
        else:
            corners = np.array(list(product(*_extents(self.shape, deformation), [1])))
            reach = (corners @ matrix.T)[:, :-1] + 0.5
            margin = int(deformation is not None)  # for interpolation
            low = np.clip(np.floor(reach.min(axis=0)) - margin, 0, sizes - 1).astype(int)
            high = np.clip(np.ceil(reach.max(axis=0)) + margin, low + 1, sizes).astype(int)
            if deformation is None and ((reach.max(axis=0) <= 0) | (reach.min(axis=0) >= sizes)).any():
                raise NoOverlapError(f"{self.source.name} lies wholly outside the reference.")
            if tuple(high - low) != self.shape and np.prod(high - low) > _WORTH_CROPPING * np.prod(sizes):
                low, high = np.zeros_like(low), sizes
            matrix[:-1, -1] -= low
            box = tuple(map(slice, low.tolist(), high.tolist()))
        self.source.check_channels([cells.stop - cells.start for cells in box])
        return box, matrix


class NoOverlapError(InputError):
    """Two images do not meet. Each front end adds its own remedy."""


def _extents(shape: tuple[int, ...], deformation: Deformation | None) -> list[tuple[float, float]]:
    """The least and the greatest index that the grid's cells reach along each axis."""
    if deformation is None:
        return [(-0.5, size - 0.5) for size in shape]
    extents = []
    for axis, u in enumerate(node_displacement(deformation)):
        layers = np.moveaxis(u, axis, 0).reshape(u.shape[axis], -1)
        positions = (np.arange(len(layers)) - 1) / 2
        extents.append(((positions + layers.min(axis=1)).min(), (positions + layers.max(axis=1)).max()))
    return extents


def _nodes(deformation: Deformation) -> Field:
    return Field("nodes", deformation.shape, tuple(node_displacement(deformation)))


def _mass(values: np.ndarray, scale: MassScale) -> np.ndarray:
    return np.nan_to_num(scale.to_mass(values), copy=False)


def channel_scales(values: np.ndarray, offset: float | None, contrast: str) -> list[MassScale]:
    """Bright channels share a detector's offset, while dark ones each have their own white."""
    if contrast == "dark":
        return [mass_scale([channel], offset, contrast) for channel in values]
    return [mass_scale(list(values), offset, contrast)] * len(values)

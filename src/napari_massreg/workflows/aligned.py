"""Carry an image from its own grid to the reference's, with or without a deformation."""

from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from ..core.offset import MassScale, bright_ground, mass_scale, padding
from ..deformation import Deformation, has_folds, resample
from ..deformation.checks import checked_kind
from ..deformation.field import mapped_grid, nodes_of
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
class Ground:
    """What means no mass in an image. All tiles of a large one share it."""

    scales: list[MassScale]  # of each channel but the opacity
    white: np.ndarray | None = None  # the colour of a bright ground, shaped to fill channels with
    padded_up_to: float | None = None  # the highest value of a CT scan's padding, where a part cannot tell it

    def masses(self, channels: np.ndarray) -> np.ndarray:
        """The mass in each pixel of (channels, *grid), and 0 where the image did not see."""
        return np.stack(list(map(_mass, self.unpadded(channels), self.scales)))

    def unpadded(self, values: np.ndarray) -> np.ndarray:
        return values if self.padded_up_to is None else np.where(values <= self.padded_up_to, np.nan, values)

    def values(self, ndim: int) -> np.ndarray:
        """What each channel is filled with where the image did not see."""
        offsets = np.reshape([scale.offset for scale in self.scales], (-1, *[1] * ndim))
        return offsets if self.white is None else self.white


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
        return self.alignment.shape

    def gain(self, contrast: str = "bright") -> float:
        """What the change of pixel size multiplies the values by."""
        return 1.0 if self.source.has_concentrations(contrast) else self.alignment.pixel_ratio

    def resampled(
        self, frame: int, options: Options, mask: Any = None, ground: Ground | None = None
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """What is registered, on the reference's grid, and the pixels that it saw unless it saw all.

        ``mask`` lies on the image's own grid. For an exact match, what lies beyond the image counts as empty.
        A ``ground`` is that of what is registered. By default it is found from the pixels that are read.
        """
        box, matrix = self._window()
        channels = self.source.read(frame, box)
        values = self.source.registered(channels)
        values = values if ground is None else ground.unpadded(values)
        seen = ~np.isnan(values) if mask is None else mask[box] & ~np.isnan(values)
        if not seen.any():
            raise NothingSeenError(f"No pixel of {self.source.name} is left: all are NaN, padding or masked.")
        if not self._is_identity(values, matrix):
            values = np.where(seen, values, np.nan)
            scale = ground.scales[0] if ground else mass_scale([values], options.offset, options.contrast)
            if (padded := padding(values)) is not None and scale.offset > values[padded].max():
                seen &= ~padded
            mass = resample(_mass(values, scale), matrix, self.shape)
            values = scale.from_mass(mass / self._divisor(options.contrast))
            if options.alpha == 0 and (
                options.contrast == "dark" or (ground.white if ground else self.white(channels)) is None
            ):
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
        mask: Any = None,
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
        values = self._seen_in(frame, box, mask)
        solid = values[: len(values) - self.source.header.alpha]
        ground = self.ground(solid, offset, contrast)
        fills = offset is not None or bool(ground.values(len(self.shape)).any())
        moved, mass = self._drawn(values, box, matrix, deformation, kind, ground, fills)
        if mass is None:
            return moved, 0.0
        is_part = weigh and box != whole(self.source.geometry.grid)
        parts = self.source.slabs(frame) if is_part else [solid]
        return moved, lost_fraction(np.array([ground.masses(part).sum() for part in parts]), mass)

    def drawn(
        self, frame: int, deformation: Deformation, kind: str, ground: Ground, mask: Any = None
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """`warped` with a ``ground`` that is known, and for a density the mass that came to each pixel."""
        box, matrix = self._window(deformation)
        return self._drawn(self._seen_in(frame, box, mask), box, matrix, deformation, kind, ground, True)

    def drawn_labels(self, frame: int, deformation: Deformation, mask: Any, *, extend: bool) -> np.ndarray:
        """`warped` for labels. Beyond the image they are 0, unless they ``extend`` its edge."""
        box, matrix = self._window(deformation)
        labels = self._labels_in(frame, box) * (True if mask is None else mask[box])
        return pull_labels(deformation._field, _after(deformation, matrix), labels, extend=extend)

    def _seen_in(self, frame: int, box: Box, mask: Any) -> np.ndarray:
        values = self.source.read(frame, box)
        return values if mask is None else np.where(mask[box], values, np.nan)

    def _drawn(
        self,
        values: np.ndarray,
        box: Box,
        matrix: np.ndarray,
        deformation: Deformation,
        kind: str,
        ground: Ground,
        fills: bool,
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """``values`` are those of a ``box``. An intensity that ``fills`` has the ground beyond the image."""
        solid, opacity = np.split(values, [len(ground.scales)])
        mass = None
        if kind == "density":
            mass = self._pulled(deformation, matrix, ground.masses(solid), kind)
            divisor = self._divisor(ground.scales[0].contrast)
            moved = np.stack([s.from_mass(m / divisor) for m, s in zip(mass, ground.scales, strict=True)])
            sides = zip(box, self.source.geometry.grid, strict=True)
            is_inside = all(cells.start > 0 and cells.stop < size for cells, size in sides)
            if ground.white is not None and not (is_inside and not np.isnan(solid).any()):
                moved += ground.white * self.gain() * self._unseen_share(deformation, matrix, solid)
        else:
            grounds = ground.values(len(self.shape))
            moved = self._pulled(deformation, matrix, np.where(np.isnan(solid), grounds, solid), kind)
            if fills:
                view = np.ones(solid.shape[1:], bool)
                in_view = pull_labels(deformation._field, _after(deformation, matrix), view, extend=False)
                moved = np.where(in_view, moved, grounds)
        if len(opacity):
            opacity = self._pulled(deformation, matrix, np.nan_to_num(opacity), "intensity")
            moved = np.concatenate([moved, opacity])
        return moved, mass

    def ground(self, channels: np.ndarray, offset: float | None, contrast: str) -> Ground:
        """What means no mass in these ``channels`` of the image, which lack the opacity."""
        white = None if offset or contrast == "dark" else self.white(channels)
        return Ground(channel_scales(channels, offset, contrast), white)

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
        return self.warped(frame, deformation, *self.warp_of(found, options, keeps_mass), mask=mask)[0]

    def warp_of(
        self, found: float | None, options: Options, keeps_mass: bool
    ) -> tuple[str, float | None, str]:
        """The kind, the offset and the contrast with which `carried` warps."""
        offset = options.offset if self.is_tinted(options) else found
        return warp_kind(options, keeps_mass), offset, options.contrast

    def white(self, channels: np.ndarray) -> np.ndarray | None:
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
        field, matrix = deformation._field, _after(deformation, matrix)
        if kind == "density":
            return pull_density(field, matrix, array, folded=has_folds(deformation))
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


class NothingSeenError(InputError):
    """All pixels that were read are NaN, padding or masked."""


def _extents(shape: tuple[int, ...], deformation: Deformation | None) -> list[tuple[float, float]]:
    """The least and the greatest index that the grid's cells reach along each axis."""
    if deformation is None:
        return [(-0.5, size - 0.5) for size in shape]
    field, bounds = deformation._field, []
    for block in field.blocks():
        positions = mapped_grid(field, deformation._affine, nodes_of(block)).reshape(len(shape), -1)
        bounds += [positions.min(axis=1), positions.max(axis=1)]
    return list(zip(np.min(bounds, axis=0), np.max(bounds, axis=0), strict=True))


def _after(deformation: Deformation, matrix: np.ndarray) -> np.ndarray:
    """What follows the deformation's field: its own affine, and then ``matrix``."""
    return matrix if deformation._affine is None else matrix @ deformation._affine


def _mass(values: np.ndarray, scale: MassScale) -> np.ndarray:
    return np.nan_to_num(scale.to_mass(values), copy=False)


def channel_scales(values: np.ndarray, offset: float | None, contrast: str) -> list[MassScale]:
    """Bright channels share a detector's offset, while dark ones each have their own white."""
    if contrast == "dark":
        return [mass_scale([channel], offset, contrast) for channel in values]
    return [mass_scale(list(values), offset, contrast)] * len(values)

"""The pictures of a registration: overlays, the difference, the grid and the volume ratio."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ...core.offset import bright_ground, padding
from ...deformation import Deformation
from ..colours import (
    DIFFERENCE,
    FOLD,
    GRID,
    JACOBIAN,
    LEAST_RANGE,
    MapScale,
    difference_limit,
    display_range,
    reach,
)
from .canvas import Picture, SliceFigure
from .legend import colour_bar, colour_map
from .slices import Slice

# They add up to white, and stay apart for colour-blind readers.
_FIRST, _SECOND = np.array([0.0, 0.5, 1.0]), np.array([1.0, 0.5, 0.0])
_UNDER_MAPS = 0.5  # the brightness of an image that lies under colours
_UNSEEN = 0.35  # the brightness of what only one image saw
_MOST_RINGS = 30


@dataclass(frozen=True)
class Painter:
    """Draws arrays of one grid, in which NaN is unseen. Each method returns a data URL."""

    slices: Sequence[Slice]
    is_dark: bool = False  # the tissue is darker than the ground, as in brightfield

    @classmethod
    def of(cls, slices: Sequence[Slice], reference: np.ndarray, contrast: str = "bright") -> "Painter":
        return cls(slices, contrast == "dark" or bright_ground(slices[0].sample(reference)) is not None)

    def image(self, values: np.ndarray) -> str:
        return self._grey(values, 1.0).url()

    def colours(self, channels: np.ndarray, white: float | None) -> str:
        """Red, green and blue, along the first axis. Without ``white``, the brightest values are white."""
        planes = [np.moveaxis(each.mean(channels), 0, -1) for each in self.slices]
        white = white or display_range(_joined(planes))[1] or 1.0
        (figure := SliceFigure(self.slices)).show([plane / white for plane in planes])
        return figure.url()

    def overlay(self, first: np.ndarray, second: np.ndarray, names: tuple[str, str]) -> str:
        """The first image in blue and the second in orange, so that they are grey where they agree."""
        ones, planes = _shades(self._planes(first)), []
        for one, other in zip(ones, _matched(self._planes(second), ones), strict=True):
            # On a bright ground, tissue shows by the colour that it leaves.
            colours = (_SECOND, _FIRST) if self.is_dark else (_FIRST, _SECOND)
            mixed = one[..., None] * colours[0] + other[..., None] * colours[1]
            planes.append(np.where(np.isnan(mixed), _UNSEEN * one[..., None], mixed))
        (figure := SliceFigure(self.slices)).show(planes)
        figure.name_colours({names[0]: _FIRST + 0.3 * _SECOND, names[1]: _SECOND, "both": "#d0d0d0"})
        return figure.url()

    def difference(self, reference: np.ndarray, difference: np.ndarray) -> str:
        seen = np.where(difference != 0, difference, np.nan)
        limit = difference_limit(_without_padding(reference), seen)
        planes = [each.sample(difference) for each in self.slices]
        return self._coloured(reference, planes, DIFFERENCE, limit).url()

    def map(self, ground: np.ndarray, values: np.ndarray, scale: MapScale, least: float) -> str:
        """A map over a grey image. Its scale reaches at least as far as ``least``."""
        planes = [each.mean(values) for each in self.slices]
        return self._coloured(ground, planes, scale, reach(values, least)).url()

    def grid(self, template: np.ndarray, deformation: Deformation) -> str:
        from matplotlib.collections import LineCollection

        figure = self._grey(template, _UNDER_MAPS)
        for each, axes in zip(self.slices, figure.axes, strict=True):
            axes.add_collection(LineCollection(each.grid_lines(deformation), colors=GRID, linewidths=0.6))
        return figure.url()

    def volume_ratio(self, reference: np.ndarray, deformation: Deformation) -> str:
        """log₂ of the Jacobian. The largest groups of folds get a ring, since one cell is easily missed."""
        folds = [each.any(deformation.folded) for each in self.slices]
        ratios = [each.mean(deformation.jacobian) for each in self.slices]
        planes = [np.log2(np.where(f | (r <= 0), np.nan, r)) for f, r in zip(folds, ratios, strict=True)]
        limit = reach(_joined(planes), LEAST_RANGE)
        figure = self._coloured(reference, planes, JACOBIAN, limit)
        for each, axes, folded in zip(self.slices, figure.axes, folds, strict=True):
            if folded.any():
                rows, columns = ((_group_centres(folded) + 0.5) * each.bins - 0.5).T
                axes.plot(
                    columns, rows, "o", color=FOLD, fillstyle="none", markersize=11, markeredgewidth=0.8
                )
        return figure.url()

    def _planes(self, values: np.ndarray) -> list[np.ndarray]:
        return [_without_padding(each.mean(values)) for each in self.slices]

    def _grey(self, values: np.ndarray, brightness: float) -> SliceFigure:
        figure = SliceFigure(self.slices)
        figure.show([brightness * shade[..., None] * np.ones(3) for shade in _shades(self._planes(values))])
        return figure

    def _coloured(
        self, ground: np.ndarray, planes: Sequence[np.ndarray], scale: MapScale, limit: float
    ) -> SliceFigure:
        figure, mixed, colours = SliceFigure(self.slices), [], colour_map(scale)
        low = -limit if scale.diverging else 0.0
        for shade, plane in zip(_shades(self._planes(ground)), planes, strict=True):
            colour, opacity = np.split(colours((plane - low) / (limit - low)), [3], axis=-1)
            mixed.append(opacity * colour + (1 - opacity) * _UNDER_MAPS * np.nan_to_num(shade)[..., None])
        figure.show(mixed)
        colour_bar(figure.legend_axes(), scale, (low, limit))
        return figure


def _without_padding(image: np.ndarray) -> np.ndarray:
    padded = padding(image)
    return image if padded is None else np.where(padded, np.nan, image)


def _shades(planes: Sequence[np.ndarray]) -> list[np.ndarray]:
    """The planes from 0 to 1, on one scale."""
    low, high = display_range(_joined(planes))
    return [((plane - low) / (high - low)).clip(0, 1) for plane in planes]


def _matched(planes: Sequence[np.ndarray], models: Sequence[np.ndarray]) -> list[np.ndarray]:
    """The planes with the histogram of ``models``, so that another stain or exposure tints no overlay."""
    own, wanted = _joined(planes), _joined(models)
    if not (both := np.isfinite(own + wanted)).any():
        return [np.full_like(plane, np.nan) for plane in planes]
    values, counts = np.unique(own[both], return_counts=True)
    middle_ranks = np.cumsum(counts) - (counts + 1) // 2
    table = np.sort(wanted[both])[middle_ranks]
    return [np.where(np.isnan(plane), np.nan, np.interp(plane, values, table)) for plane in planes]


def _joined(planes: Sequence[np.ndarray]) -> np.ndarray:
    return np.concatenate([plane.ravel() for plane in planes])


def _group_centres(folded: np.ndarray) -> np.ndarray:
    """The centres of the largest groups of nearby folds, of shape (groups, 2)."""
    groups = ndimage.label(ndimage.maximum_filter(folded, max(folded.shape) // 30 + 1))[0] * folded
    sizes = np.bincount(groups.ravel())[1:]
    return np.array(ndimage.center_of_mass(folded, groups, np.argsort(-sizes)[:_MOST_RINGS] + 1))


def pair_pictures(
    painter: Painter,
    reference: np.ndarray,
    template: np.ndarray,
    warped: np.ndarray,
    difference: np.ndarray,
    deformation: Deformation,
) -> list[Picture]:
    """The five pictures of one registration. All arrays lie on the reference's grid."""
    size = "Area" if reference.ndim == 2 else "Volume"
    within = " Only the motion within each slice is drawn." * (reference.ndim == 3)
    return [
        Picture(
            "Before",
            "Coloured fringes show where the two images lie apart.",
            painter.overlay(reference, template, ("reference", "template")),
        ),
        Picture(
            "After",
            "Grey is where they agree. What only the reference saw, or a mask left out, is dimmed.",
            painter.overlay(reference, warped, ("reference", "warped")),
        ),
        Picture(
            "Difference",
            "The warped template, scaled to the reference's total, minus the reference.",
            painter.difference(reference, difference),
        ),
        Picture(
            "Grid",
            f"A square grid on the reference, drawn where its tissue lies in the template.{within}",
            painter.grid(template, deformation),
        ),
        Picture(
            f"{size} ratio and folds",
            f"The {size.lower()} of the tissue in the template over its {size.lower()} in the reference. "
            "In a fold, the map turns tissue inside out.",
            painter.volume_ratio(reference, deformation),
        ),
    ]

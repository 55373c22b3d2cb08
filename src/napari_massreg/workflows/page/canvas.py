"""Lay slices side by side in a Matplotlib figure, and turn a figure into a picture that a page embeds."""

import base64
import io
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from .legend import FONT_SIZE, scale_bar
from .slices import Slice

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

GROUND = "#16181c"

_DPI = 140
_SHARP_FROM = 3  # the enlargement from which pixels are drawn as squares
# In inches, of which a page shows about 96 pixels.
_WIDTHS = {1: 4.0, 3: 6.2}  # by the number of slices
_TALLEST, _GAP, _LINE, _LEGEND = 4.4, 0.06, 0.22, 0.42
_BAR = (3.7, 0.11)


@dataclass(frozen=True)
class Picture:
    title: str
    caption: str
    url: str  # the picture itself, as a data URL


def new_figure(width: float, height: float, ground: str) -> "Figure":
    """A figure of this size in inches. It needs no display, and pyplot does not know of it."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure

    return FigureCanvasAgg(Figure((width, height), _DPI, facecolor=ground)).figure


def data_url(figure: "Figure", photographs: Sequence[tuple[Any, tuple[int, int]]] = ()) -> str:
    """The figure as PNG; or as JPEG, in which noise stays small, if it lies over ``photographs``.

    Each of those is a Pillow image with its place. Pillow scales them several times faster than ``imshow``.
    """
    from PIL import Image

    canvas: Any = figure.canvas
    canvas.draw()
    drawn, file = Image.fromarray(np.asarray(canvas.buffer_rgba())), io.BytesIO()
    picture = Image.new("RGB", drawn.size, GROUND)
    for photograph, corner in photographs:
        picture.paste(photograph, corner)
    picture.paste(drawn, mask=drawn)
    kind, settings = ("jpeg", {"quality": 88, "subsampling": 0}) if photographs else ("png", {})
    picture.save(file, kind, **settings)
    return f"data:image/{kind};base64,{base64.b64encode(file.getvalue()).decode()}"


class SliceFigure:
    """A figure with axes for each slice, all at one scale and in pixel coordinates, and room for a legend."""

    def __init__(self, slices: Sequence[Slice]) -> None:
        self._slices, self._width = slices, _WIDTHS[len(slices)]
        sizes, top = np.array([each.size for each in slices]), _LINE * (len(slices) > 1)
        gaps = _GAP * (len(slices) - 1)
        sizes *= min((self._width - gaps) / sizes[:, 1].sum(), _TALLEST / sizes[:, 0].max())
        tallest = sizes[:, 0].max()
        self._height = _LEGEND + tallest + top
        self.figure = new_figure(self._width, self._height, "none")
        self._photographs: list[tuple[Any, tuple[int, int]]] = []
        self.axes: list[Axes] = []
        left = (self._width - gaps - sizes[:, 1].sum()) / 2
        for each, (height, width) in zip(slices, sizes, strict=True):
            axes = self._add_axes(left, _LEGEND + (tallest - height) / 2, width, height)
            axes.set(xlim=(-0.5, each.shape[1] - 0.5), ylim=(each.shape[0] - 0.5, -0.5), autoscale_on=False)
            axes.yaxis.set_inverted(not each.is_upside_down)
            if each.name:
                self._write(left + width / 2, self._height - _LINE / 2, each.name, "white")
            self.axes.append(axes)
            left += width + _GAP
        widest = int(sizes[:, 1].argmax())
        geometry = slices[widest].geometry
        in_pixels = (
            np.allclose(geometry.spacing, slices[widest].zoom[: len(geometry.grid)]) and not geometry.unit
        )
        scale_bar(self.axes[widest], "px" if in_pixels else geometry.unit, slices[widest].spacing[1])

    def show(self, planes: Sequence[np.ndarray]) -> None:
        """Fill each slice with its binned plane of red, green and blue, from 0 to 1."""
        from PIL import Image

        for each, axes, plane in zip(self._slices, self.axes, planes, strict=True):
            left, _, right, top = box = [round(edge) for edge in axes.bbox.extents]
            size = max(right - left, 1), max(top - box[1], 1)
            source = (
                0,
                0,
                each.shape[1] / each.bins[1],
                each.shape[0] / each.bins[0],
            )  # the last bin may be short
            is_coarse = size[0] > _SHARP_FROM * source[2]
            pixels = Image.fromarray((255 * np.nan_to_num(plane).clip(0, 1)).round().astype(np.uint8))
            pixels = pixels.resize(
                size, Image.Resampling.NEAREST if is_coarse else Image.Resampling.BILINEAR, source
            )
            if each.is_upside_down:
                pixels = pixels.transpose(Image.Transpose.FLIP_TOP_BOTTOM)
            self._photographs.append((pixels, (left, int(self.figure.bbox.height) - top)))

    def url(self) -> str:
        """The finished picture, as a data URL."""
        return data_url(self.figure, self._photographs)

    def legend_axes(self) -> "Axes":
        """Axes for a colour bar, below the slices."""
        return self._add_axes((self._width - _BAR[0]) / 2, _LEGEND - _BAR[1] - 0.07, *_BAR)

    def name_colours(self, colours: dict[str, Any]) -> None:
        """Write each word in its colour, below the slices."""
        for number, (word, colour) in enumerate(colours.items()):
            self._write(self._width * (number + 1) / (len(colours) + 1), _LEGEND / 2, "■ " + word, colour)

    def _write(self, x: float, y: float, text: str, colour: Any) -> None:
        place = x / self._width, y / self._height
        self.figure.text(*place, text, color=colour, size=FONT_SIZE, ha="center", va="center")

    def _add_axes(self, left: float, bottom: float, width: float, height: float) -> "Axes":
        box = left / self._width, bottom / self._height, width / self._width, height / self._height
        axes = self.figure.add_axes(box)
        axes.set_axis_off()
        return axes

"""A colour bar and a scale bar, for any Matplotlib figure."""

import math
from typing import TYPE_CHECKING

import numpy as np

from ..colours import FOLD, MapScale

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.colors import Colormap

FONT_SIZE = 9

_GROUND = "#404040"  # behind the clear part of a scale
_FOLD_SWATCH = (1.05, 1.17)  # where it lies, if the scale goes from 0 to 1
_LONGEST_BAR = 0.25  # of the view's width


def colour_map(scale: MapScale) -> "Colormap":
    """The scale's colours, with their opacity. NaN is a fold if the scale has folds, and otherwise clear."""
    from matplotlib.colors import LinearSegmentedColormap

    colours = LinearSegmentedColormap.from_list(scale.title, scale.rgba())
    return colours.with_extremes(bad=FOLD if scale.folds else "none")


def colour_bar(axes: "Axes", scale: MapScale, limits: tuple[float, float], colour: str = "white") -> None:
    """Fill wide, flat ``axes`` with a colour bar, and write its values in one line of text below them.

    ``limits`` are the map's values at the two ends, so log₂ for a scale in octaves. ``colour`` is the text's.
    """
    from matplotlib.patches import Rectangle

    axes.set_axis_off()
    axes.add_patch(Rectangle((0, 0), 1, 1, facecolor=_GROUND, zorder=-1))
    axes.imshow(np.linspace(0, 1, 256)[None], cmap=colour_map(scale), extent=(0, 1, 0, 1), aspect="auto")
    labels = list(zip((0.0, 0.5, 1.0), scale.labels(limits), ("left", "center", "right"), strict=True))
    if scale.folds:
        start, end = _FOLD_SWATCH
        axes.add_patch(Rectangle((start, 0), end - start, 1, facecolor=FOLD))
        labels.append(((start + end) / 2, "fold", "center"))
    for position, text, side in labels:
        axes.text(position, -0.4, text, ha=side, va="top", color=colour, size=FONT_SIZE)
    axes.set(xlim=(0, _FOLD_SWATCH[1] if scale.folds else 1), ylim=(0, 1))


def scale_bar(axes: "Axes", unit: str | None, size: float = 1.0) -> float:
    """Draw a bar of a round length in the lower right corner of ``axes``, and return that length.

    One step of the axes' x coordinate is ``size`` of ``unit`` long. Without a unit, the label is the number.
    """
    from matplotlib.offsetbox import AnchoredOffsetbox, AuxTransformBox, TextArea, VPacker
    from matplotlib.patches import Rectangle
    from matplotlib.transforms import IdentityTransform, blended_transform_factory

    left, right = axes.get_xlim()
    longest = _LONGEST_BAR * abs(right - left) * size
    power = 10.0 ** math.floor(math.log10(longest))
    length = power * max(step for step in (1, 2, 5) if step == 1 or step * power <= longest)
    bar = AuxTransformBox(blended_transform_factory(axes.transData, IdentityTransform()))
    bar.add_artist(Rectangle((0, 0), length / size, 0, edgecolor="white", linewidth=2.5, joinstyle="miter"))
    text = f"{length:g} {unit or ''}".strip()
    label = TextArea(text, textprops={"color": "white", "size": FONT_SIZE, "parse_math": False})
    box = AnchoredOffsetbox(
        "lower right", child=VPacker(children=[label, bar], align="center", pad=0, sep=3), pad=0.35
    )
    box.patch.set(facecolor="black", edgecolor="none", alpha=0.55)
    axes.add_artist(box)
    return length

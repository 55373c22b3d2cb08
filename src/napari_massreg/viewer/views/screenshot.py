"""Save what the canvas shows as a figure, with the colour scale of its map and a scale bar."""

from pathlib import Path
from typing import Any

import numpy as np

from ...core.atomic import replacing
from ...errors import InputError
from ...io.units import unit_symbol
from ...workflows.page.canvas import new_figure
from ...workflows.page.legend import FONT_SIZE, colour_bar, scale_bar
from . import outputs
from .colours import OWN_MAPS
from .sides import sides_in

_WIDTH = 7.0  # inches, about two columns of a journal
_LEGEND_HEIGHT = 0.7
_MARGIN = 0.015  # of the canvas, beside a caption
_DETAIL = 2  # pixels of a PNG file for each of the screen, so that its text is sharp


def save_figure(viewer: Any, path: Path) -> None:
    """``viewer`` has a window. In an SVG file, the legend and the scale bar stay text and lines."""
    import matplotlib  # only now, since it takes a while

    if path.suffix.lower() not in (".png", ".svg"):
        raise InputError(f"A figure is saved as .png or .svg, and “{path.name}” is neither.")
    if not hasattr(viewer, "window"):
        raise InputError("There is no window to take a figure from.")
    across = viewer.canvas.size[1] / viewer.scene.camera.zoom  # the canvas's width, in the world's unit
    picture = viewer.screenshot(canvas_only=True, flash=False)
    shown = outputs.shown_map(viewer)
    height, below = _WIDTH * picture.shape[0] / picture.shape[1], _LEGEND_HEIGHT * (shown is not None)
    figure = new_figure(_WIDTH, height + below, "black")
    total = height + below
    axes = figure.add_axes((0, below / total, 1, height / total))
    axes.set_axis_off()
    axes.imshow(picture[..., :3], interpolation="none")
    for name, left, top in sides_in(viewer).captions.places():
        look: dict[str, Any] = {
            "color": "white",
            "size": FONT_SIZE,
            "va": "top",
            "backgroundcolor": (0, 0, 0, 0.6),
        }
        axes.text(left + _MARGIN, 1 - top - _MARGIN, name, transform=axes.transAxes, parse_math=False, **look)
    if viewer.dims.ndisplay == 2 or viewer.scene.camera.perspective == 0:
        scale_bar(axes, _unit(viewer), across / picture.shape[1])
    if shown is not None:
        layer, scale = shown
        bar = figure.add_axes((0.2, 0.26 / total, 0.6, 0.12 / total))
        colour_bar(bar, scale, layer.contrast_limits)
        if not layer.colormap.name.startswith(OWN_MAPS):  # the user has chosen other colours
            bar.images[0].set_data(layer.colormap.map(np.linspace(0, 1, 256))[None])
        figure.text(0.5, 0.45 / total, scale.title, color="white", size=FONT_SIZE, ha="center")
    with replacing(path) as temporary, matplotlib.rc_context({"svg.fonttype": "none"}):
        figure.savefig(temporary, format=path.suffix[1:].lower(), dpi=_DETAIL * picture.shape[1] / _WIDTH)


def _unit(viewer: Any) -> str:
    """Of the screen's horizontal axis. napari calls a length in no unit "pixel", whatever its scale."""
    units = viewer.dims.units
    unit = "pixel" if units is None else str(units[viewer.dims.displayed[-1]])
    if unit != "pixel":
        return unit_symbol(unit) or unit
    is_plain = all(tag.registration.grid.unit_symbol == "px" for _, tag in outputs.tagged(viewer))
    return "px" if is_plain else "units"

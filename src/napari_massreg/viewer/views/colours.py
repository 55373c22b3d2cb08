"""The colours of the views. Blue and orange stay apart for colour-blind readers; folds alone are magenta."""

from dataclasses import dataclass

import numpy as np
from napari.utils.colormaps import Colormap, ensure_colormap

FOLD = "#ff00ff"
GRID = "#35d0ba"
ARROWS = "#ffe14d"
BLUE = "#4292c6"
ORANGE = "#e08214"

OWN_MAPS = "mr "  # starts their names

_STOPS = 33
_DIVERGING = Colormap(
    [(0.45, 0.8, 1), (0.1, 0.45, 1), (0.1, 0.45, 1), (1, 0.5, 0), (1, 0.5, 0), (1, 0.8, 0.4)],
    controls=[0, 0.25, 0.499, 0.501, 0.75, 1],
)
_MOST_OPACITY = 0.85
_OPAQUE_DEPTH = 0.2  # the share of a volume's side through which the scale's ends hide what is behind


@dataclass(frozen=True)
class ColourScale:
    """What a map's colours mean. The map is clear where nothing happens, so that the image shows through."""

    title: str
    ends: tuple[str, str] = ("", "")  # words for the two ends of a diverging scale
    diverging: bool = True
    octaves: bool = False  # the layer holds log₂ of what the scale says
    folds: bool = False  # NaN marks a fold
    meaning: str = ""

    def colormap(self, side: int | None = None) -> Colormap:
        """With ``side``, for the rendering of a volume that many voxels across: the colours then add up."""
        positions = np.linspace(0, 1, _STOPS)
        if self.diverging:
            colours, strength = _DIVERGING.map(positions), np.abs(2 * positions - 1)
        else:
            colours, strength = ensure_colormap("plasma").map(0.15 + 0.85 * positions), positions
        if side is None:
            colours[:, 3] = _MOST_OPACITY * np.minimum(1.6 * strength, 1)
        else:
            colours[:, 3] = np.minimum(2 * strength**2 / (_OPAQUE_DEPTH * side), 1)
        # Short, since napari's layer controls grow to fit it.
        name = f"{OWN_MAPS}{'ratio' if self.folds else 'signed' if self.diverging else 'rising'} {side or ''}"
        return Colormap(colours, name=name.strip(), nan_color=FOLD if self.folds else "transparent")

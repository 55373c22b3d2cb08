"""The colours of the views. Blue and orange stay apart for colour-blind readers; folds alone are magenta."""

from napari.utils.colormaps import Colormap

FOLD = "#ff00ff"
GRID = "#35d0ba"
ARROWS = "#ffe14d"
JACOBIAN_STOPS = ("#08306b", "#4292c6", "#f7f7f7", "#f1a340", "#7f3b08")


def jacobian_colormap() -> Colormap:
    return Colormap(list(JACOBIAN_STOPS), name="massreg jacobian", nan_color=FOLD)


def difference_colormap() -> Colormap:
    """Clear at zero, so that the warped image shows wherever it matches."""
    blue, orange = (0.1, 0.5, 1.0), (1.0, 0.5, 0.0)
    return Colormap(
        [(*blue, 1), (*blue, 0.7), (0.5, 0.5, 0.5, 0), (*orange, 0.7), (*orange, 1)],
        name="massreg difference",
    )

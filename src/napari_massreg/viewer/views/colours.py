"""napari's colormap for a map's scale."""

from napari.utils.colormaps import Colormap

from ...workflows.colours import FOLD, MapScale

OWN_MAPS = "mr "  # starts their names


def colormap_of(scale: MapScale, side: int | None = None) -> Colormap:
    """With ``side``, for the rendering of a volume that many voxels across."""
    kind = "ratio" if scale.folds else "noisy" if scale.noisy else "signed" if scale.diverging else "rising"
    name = f"{OWN_MAPS}{kind} {side or ''}".strip()  # short, since napari's layer controls grow to fit it
    return Colormap(scale.rgba(side), name=name, nan_color=FOLD if scale.folds else "transparent")

"""Plots of a series' figures against its frames."""

from collections.abc import Mapping, Sequence

import numpy as np

from ..colours import BLUE, ORANGE
from .canvas import data_url, new_figure
from .legend import FONT_SIZE

_MARKED_UP_TO = 60  # points of a curve; more markers would hide it
_FLAG = "#c22b2b"


def frame_plot(
    frames: Sequence[int],
    curves: Mapping[str, Sequence[float | None]],
    label: str,
    flagged: Sequence[int] = (),
    *,
    from_zero: bool = True,
) -> str:
    """Up to two curves, with a gap at each None, as a data URL. ``flagged`` frames get a mark at the top."""
    figure = new_figure(4.0, 2.7, "white")
    axes = figure.add_axes((0.16, 0.17, 0.81, 0.7))
    marker = "." if len(frames) <= _MARKED_UP_TO else ""
    for (name, values), colour in zip(curves.items(), (ORANGE, BLUE), strict=False):
        axes.plot(frames, np.array(values, float), label=name, color=colour, marker=marker, linewidth=1.2)
    if len(flagged):
        top = axes.get_xaxis_transform()
        axes.plot(
            flagged, np.ones(len(flagged)), "v", color=_FLAG, transform=top, clip_on=False, label="check"
        )
    if from_zero:
        axes.set_ylim(bottom=0)
    axes.set_xlabel("Frame", size=FONT_SIZE)
    axes.set_ylabel(label, size=FONT_SIZE)
    axes.locator_params("x", integer=True, nbins=6)
    axes.locator_params("y", nbins=5)
    axes.tick_params(labelsize=FONT_SIZE)
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="upper center", ncols=3, frameon=False, fontsize=FONT_SIZE, borderaxespad=0.1)
    return data_url(figure)

"""The parts of a series' page that only a movie has."""

import numpy as np

from ...series import SeriesResult
from ..frames import ImageSeries
from ..movie import movie_entry
from . import text
from .canvas import Picture
from .plots import frame_plot


def shift_plots(series: ImageSeries, result: SeriesResult, flagged: list[int]) -> list[Picture]:
    """The shift along each axis through time, two axes to a plot."""
    curves = dict(zip(("zyx"[axis] for axis in series.geometry.axes), result.shifts.T.tolist(), strict=True))
    names, frames = list(curves), range(series.count)
    return [
        Picture(
            "Shift",
            "How far each frame lies from the reference, in the mean.",
            frame_plot(frames, {name: curves[name] for name in part}, "Shift (px)", flagged, from_zero=False),
        )
        for part in (names[-2:], names[:-2])
        if part
    ]


def movie_figures(result: SeriesResult) -> list[tuple[str, str, str]]:
    """The name, value and meaning of each."""
    entry, figures = movie_entry(result), []
    if score := entry["score"]:
        meaning = (
            "The correlation of a frame with the others, before and after. The motion was fitted to the even "
            "rows and is judged by the odd ones, so that noise cannot earn it."
        )
        figures.append(("Agreement", f"{score['before']:.2f} → {score['after']:.2f}", meaning))
    if entry["uncertainty"] is not None:
        meaning = "Of a typical frame's motion, as far as noise causes it."
        figures.append(("Uncertainty", f"{entry['uncertainty']:.2g} px", meaning))
    return [*figures, ("Valid region", f"{np.mean(result.valid):.0%}", "The pixels that every frame saw.")]


def movie_methods(subject: str, content: text.Content) -> str:
    """A paragraph for a paper."""
    movie, options = content["movie"], content["options"]
    sentences = [
        f"{subject} with {text.software()} (preset '{options['preset']}').",
        "Each frame's motion was a smooth spline, fitted against a mean of other frames. Its smoothness in "
        "space and time was chosen by the marginal likelihood of the frames together.",
    ]
    if movie["bidirectional_offset"]:
        sentences.append(f"Odd lines were moved back by {movie['bidirectional_offset']:g} px.")
    if movie["kind"] == "density":
        sentences.append(f"The warp kept each frame's mass, as in {text.PAPER}.")
    else:
        sentences.append("The warp kept each frame's values, by cubic interpolation.")
    return " ".join(sentences)

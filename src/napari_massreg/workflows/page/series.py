"""The page of a series. It reads a bounded number of frames, so that a long series stays quick."""

import math
from collections import Counter
from collections.abc import Sequence

import numpy as np

from ...series import FrameReport, SeriesResult
from ...series.frame import FAILED
from ...series.result import stored_image
from .. import report
from ..difference import frame_difference
from ..frames import ImageSeries
from ..verdict import Verdict, verdict_of, worst
from ..wording import mismatch_words, series_mismatch_words
from . import text
from .canvas import Picture
from .file import rendered
from .movie import movie_figures, movie_methods, shift_plots
from .pictures import Painter, pair_pictures
from .plots import frame_plot
from .slices import slices_of

Gallery = tuple[str, str, list[Picture], bool]  # heading, note, pictures, and whether they are wide

_MOST_FRAMES, _LEAST_FRAMES, _MOST_PIXELS = 50, 3, 2**24  # that are read
_MOST_MAPS = 12
_MOST_LISTED = 20
_WITHOUT_NOISE = " Noise is left out of it; what lights up is not."


def series_page(content: text.Content, series: ImageSeries, result: SeriesResult) -> str:
    """The HTML. ``content`` is the report's."""
    frames, found = result.frames, result.reference
    reference = (
        series.reference_pixels()[0] if found is None or not series.is_mean else series.registered(found)
    )
    verdicts = [verdict_of(frame.status, frame.doubts) for frame in frames]
    flagged = [frame for frame in frames if verdicts[frame.index] is not Verdict.FINE]
    flagged.sort(key=lambda frame: -verdicts[frame.index].severity)
    converged = [frame.index for frame in frames if frame.converged]
    sample = _evenly(converged, max(min(_MOST_PIXELS // reference.size, _MOST_FRAMES), _LEAST_FRAMES))
    # A movie's shifts are plotted for every frame, so a few dense maps suffice.
    mapped = _evenly(sample, _MOST_MAPS) if series.is_movie else sample
    note = f"The maps are of {len(mapped)} evenly spaced frames, and the means of {len(sample)}."
    note = note if series.is_movie else f"The maps and means are of {len(sample)} evenly spaced frames."
    note *= len(mapped) < len(converged)
    plots = _plots(result, mapped, flagged, reference.ndim)
    if series.is_movie:
        plots = shift_plots(series, result, [frame.index for frame in flagged]) + plots
    galleries = [("Through time", note, plots, False)]
    if sample:
        galleries.append(_means(series, result, reference, sample))
    solved = [frame for frame in frames if frame.iterations and frame.status != FAILED]
    if solved:
        shown = max(solved, key=lambda frame: (verdicts[frame.index].severity, frame.mismatch_after or 0))
        galleries.append(_worst_frame(series, result, reference, shown))

    tally = f"{len(converged):,} of {len(frames):,}"
    mismatch = series_mismatch_words(frames)
    figures = [("Frames converged", tally, "The sum holds only these.")]
    if series.is_movie:
        figures += movie_figures(result)
    if mismatch:
        median, _, rest = mismatch.partition(" in ")
        figures.append(("Mismatch", median, f"In {rest}. {text.MISMATCH}" + _WITHOUT_NOISE * series.is_movie))
    folds = sum(bool(frame.folded_cells) for frame in frames)
    figures.append(("Frames with folds", f"{folds:,}", "Real tissue does not fold."))
    target = text.file_name(content["reference"]) if series.index is None else f"frame {series.index}"
    target = "the frames' mean" if series.is_mean else target
    outcome = f"{tally} frames converged."
    outcome += f" The relative mismatch went from {mismatch.replace('→', 'to')}." if mismatch else ""
    counts = sorted(Counter(verdicts).items(), key=lambda item: -item[0].severity)
    images = {"Frames": text.image_words(content["template"]), "Reference": target}
    is_image = series.index is None and not series.is_mean
    subject = f"Each frame was registered to {'a reference image' if is_image else target}"
    return rendered(
        "run.html",
        title=f"The series of {text.file_name(content['template'])}, registered to {target}",
        software=text.software(),
        verdict=worst(verdicts),
        headline="Frames: " + ", ".join(f"{count:,} {verdict}" for verdict, count in counts),
        message="",
        doubts=[row for frame in flagged[:_MOST_LISTED] for row in _remarks(frame)]
        + [(f"report.json tells of {len(flagged) - _MOST_LISTED:,} more frames.", "")]
        * (len(flagged) > _MOST_LISTED),
        figures=figures,
        galleries=galleries,
        warnings=text.warnings_of(content) + _frame_warnings(frames),
        inputs=images | text.guides_of(content["given"]),
        options=text.options_of(content),
        methods=f"{(movie_methods if series.is_movie else text.methods)(subject, content)} {outcome}",
    )


def _evenly(indices: list[int], most: int) -> list[int]:
    return [indices[round(k)] for k in np.linspace(0, len(indices) - 1, min(most, len(indices)))]


def _remarks(frame: FrameReport) -> list[tuple[str, str]]:
    """Why a frame needs a look, with the flags that may help."""
    doubts = text.doubts_of(frame.doubts)
    is_told = frame.converged or any(doubt in frame.message for doubt in frame.doubts)
    rows = [(frame.message, "")] * (not is_told) + doubts
    flag = verdict_of(frame.status, frame.doubts).flag
    return [(f"Frame {frame.index} ({flag}): {sentence}", flags) for sentence, flags in rows]


def _frame_warnings(frames: Sequence[FrameReport]) -> list[str]:
    noted = [frame for frame in frames if frame.warnings]
    return [
        f"{len(noted):,} frame(s) have warnings in report.json. Frame {frame.index}: {frame.warnings[0]}"
        for frame in noted[:1]
    ]


def _plots(result: SeriesResult, sample: list[int], flagged: list[FrameReport], ndim: int) -> list[Picture]:
    def percent(shares: list[float | None]) -> list[float]:
        return [math.nan if share is None else 100 * share for share in shares]

    frames = result.frames
    mismatches = {
        "before": percent([frame.mismatch_before for frame in frames]),
        "after": percent([None if frame.status == FAILED else frame.mismatch_after for frame in frames]),
    }
    plot = frame_plot(range(len(frames)), mismatches, "Mismatch (%)", [frame.index for frame in flagged])
    pictures = [Picture("Mismatch", "Of each frame with the reference.", plot)]
    maps = [report.statistics(each) for index in sample if (each := result.deformations[index]) is not None]
    if maps:
        size = "Area" if ndim == 2 else "Volume"
        moves = {"largest": [m["displacement"]["max"] for m in maps]}
        moves["mean"] = [m["displacement"]["mean"] for m in maps]
        ratios = {
            "largest": [m["jacobian"]["max"] for m in maps],
            "least": [m["jacobian"]["min"] for m in maps],
        }
        pictures += [
            Picture(
                "Displacement",
                "How far tissue lies from its place in the reference.",
                frame_plot(sample, moves, "Displacement (px)"),
            ),
            Picture(
                f"{size} ratio",
                "Below 1, tissue is smaller in the frame than in the reference.",
                frame_plot(sample, ratios, f"{size} ratio", from_zero=False),
            ),
        ]
    return pictures


def _as_recorded(series: ImageSeries, index: int) -> np.ndarray:
    values, seen = series.resampled(index)
    return values if seen is None else np.where(seen, values, np.nan)


def _as_corrected(series: ImageSeries, result: SeriesResult, index: int) -> np.ndarray:
    warped = series.registered(stored_image(result, "warped", index))
    return np.where(stored_image(result, "covered", index), warped, np.nan)


def _means(series: ImageSeries, result: SeriesResult, reference: np.ndarray, sample: list[int]) -> Gallery:
    totals, counts = np.zeros((2, *reference.shape)), np.zeros((2, *reference.shape), np.uint8)
    for index in sample:
        for which, frame in enumerate((_as_recorded(series, index), _as_corrected(series, result, index))):
            totals[which] += np.nan_to_num(frame)
            counts[which] += ~np.isnan(frame)
    before, after = totals / np.where(counts, counts, np.nan)
    slices = slices_of(series.geometry)
    painter = Painter.of(slices, reference, series.options.contrast)
    pictures = [
        Picture("Before", "Motion blurs the mean.", painter.image(before)),
        Picture("After", "It is sharper if the motion was found.", painter.image(after)),
        Picture("Reference", "What the frames were registered to.", painter.image(reference)),
    ]
    if series.is_movie:
        valid = painter.image(np.where(result.valid, after, np.nan))
        pictures.append(Picture("Valid region", "The pixels that every frame saw.", valid))
    return "The mean of the frames", text.slice_note(slices), pictures, len(slices) > 1


def _worst_frame(
    series: ImageSeries, result: SeriesResult, reference: np.ndarray, frame: FrameReport
) -> Gallery:
    deformation, warped = result.deformations[frame.index], _as_corrected(series, result, frame.index)
    assert deformation is not None
    difference = frame_difference(reference, warped, frame.offset, series.options.contrast, frame.match)
    slices = slices_of(series.geometry, deformation)
    painter = Painter.of(slices, reference, series.options.contrast)
    template = _as_recorded(series, frame.index)
    pictures = pair_pictures(painter, reference, template, warped, difference, deformation)
    mismatch = mismatch_words(frame.mismatch_before or 0.0, frame.mismatch_after or 0.0)
    note = f"Here it is the template. Its mismatch is {mismatch}. {text.slice_note(slices, deformation)}"
    return f"Frame {frame.index}, the worst that has a result", note, pictures, len(slices) > 1

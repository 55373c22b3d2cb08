"""Measure the labels in a file through a saved deformation, or through each frame of a saved series."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..assess.motion_errors import MotionErrors
from ..errors import InputError
from ..io.formats import is_lossy
from ..io.labels import whole_labels
from .aligned import AlignedImage
from .error_bars import with_error_bars
from .frame_files import SeparateFrames, open_frames
from .inputs import InputImage, ReadOptions, files_of, open_input
from .lazy_images import is_too_large, lazy_labels
from .measure import Row, amounts, label_rows, write_csv
from .saved import SavedDeformation, SavedSeries, holds_series, open_deformation
from .saved_errors import frame_errors, pair_errors
from .staging import check_free, staged
from .traces import with_traces


def measure_files(
    result: Path,
    labels: Path,
    output: Path,
    how: ReadOptions,
    *,
    images: Sequence[Path] = (),
    reference: Path | None = None,
    offset: float | None = None,
    contrast: str | None = None,
    uncertainty: bool = False,
    overwrite: bool = False,
) -> tuple[list[Row], list[str]]:
    """Write the table of ``massreg measure``, and return its rows and warnings.

    The amounts are those of ``images``: one image, or a series' frames. By default, of what was registered.
    """
    if output.suffix.lower() != ".csv":
        raise InputError(f"Cannot write the table to {output}. Name a .csv file.")
    marks = open_input(labels, ReadOptions(how.spacing, how.ignore_geometry))
    if marks.frames > 1 or marks.header.channels > 1:
        raise InputError(
            f"{labels} has several frames or channels. Give one image of labels, of the reference."
        )
    if is_lossy(marks.image.suffix):
        raise InputError(f"{labels} is a JPEG, which blurs labels into others. Save them as PNG or TIFF.")
    check_free(output.parent, [output.name], overwrite, [*marks.files, *images])
    rows: list[Row] = []
    warnings, marked, source, seconds = list(marks.notes), None, None, None
    series = SavedSeries(result) if holds_series(result) else None
    for index, saved, remark in _deformations(result, series, reference, warnings):
        if marked is None:
            marked = _on_grid(marks, saved)
            source = _source(saved, images, how, series, warnings)
            check_free(output.parent, [output.name], overwrite, [*saved.files, *files_of(source)])
        errors = _errors(saved, series, index) if uncertainty else None
        warp, covered = ({}, None) if series is None or index is None else series.warp_of(index)
        for number, image, frame in _frames(source, index):
            masses: tuple[Any, ...] = ()
            if image is not None:
                scale, seconds = (
                    saved.mass_options(image.image.path, offset, contrast),
                    image.header.seconds_per_frame,
                )
                masses = amounts(
                    saved.aligned(image), frame, saved.deformation, scale.offset, scale.contrast, **warp
                )
            found = label_rows(
                marked,
                saved.deformation,
                *masses,
                frame=number,
                unit=saved.grid.unit,
                channel_names=image.header.channel_names[: len(masses[0])] if image else None,
                axis_names=["zyx"[axis] for axis in saved.grid.axes],
                remark=remark,
                covered=covered,
            )
            rows += found if errors is None else with_error_bars(found, marked, saved.deformation, errors)
    rows = with_traces(rows, seconds)
    if not rows:
        raise InputError(f"{result} holds no frame that was registered.")
    with staged(output.parent, overwrite) as staging:
        write_csv(staging / output.name, rows)
    return rows, warnings


def _deformations(
    path: Path, series: SavedSeries | None, reference: Path | None, warnings: list[str]
) -> Iterator[tuple[int | None, SavedDeformation, str]]:
    """Each with its frame's number, unless it is of a pair, and with its flaws."""
    if series is None:
        saved = open_deformation(path, reference)
        warnings += saved.warnings
        yield None, saved, " ".join(saved.warnings)
        return
    for frame in series.result.frames:
        if frame.residual is None:
            warnings.append(f"Frame {frame.index} has no rows: {frame.message}")
            continue
        if remark := " ".join([*[frame.message] * (not frame.converged), *frame.doubts]):
            warnings.append(f"Frame {frame.index}: {remark}")
        yield frame.index, series.frame(frame.index, reference), remark


def _errors(saved: SavedDeformation, series: SavedSeries | None, index: int | None) -> MotionErrors:
    if series is None or index is None:
        return pair_errors(saved)
    if saved.template is None:
        raise InputError(f"Error bars need the report of {series.folder}, which names its images.")
    source = open_frames(_registered_files(saved, series), saved.template.how)
    ((_, image, frame),) = _frames(source, index)
    assert image is not None
    return frame_errors(series, index, saved, image, frame)


def _on_grid(labels: InputImage, saved: SavedDeformation) -> Any:
    """The labels on the deformation's grid. A drawing program seldom keeps the pixel size."""
    is_on_it = labels.geometry.grid == saved.grid.grid and not (saved.grid.scaled and labels.geometry.placed)
    aligned = AlignedImage.onto(labels, labels.geometry if is_on_it else saved.grid, str(saved.path))
    if is_too_large(aligned):
        return lazy_labels(aligned).view(0)
    return whole_labels(labels.read_stored(0)[0]) if is_on_it else aligned.labels()[0]


def _source(
    saved: SavedDeformation,
    images: Sequence[Path],
    how: ReadOptions,
    series: SavedSeries | None,
    warnings: list[str],
) -> InputImage | SeparateFrames | None:
    """What the amounts are taken from: one image, or the frames of the ``series``."""
    template, count = saved.template, None if series is None else len(series.result.frames)
    if not images and template is not None:
        images, how = _registered_files(saved, series), replace(template.how, channel=None)
        if not all(path.exists() for path in images):
            images = ()
    if not images:
        warnings.append(
            "The table has no amounts, since what was registered is not found. Name it with --image."
        )
        return None
    if count is None:
        if len(images) > 1:
            raise InputError(f"{saved.path} is of one pair. Name one image, not {len(images)}.")
        return saved.open_image(images[0], how)
    source = open_frames(images, how)
    if (found := source.frames if isinstance(source, InputImage) else len(source)) != count:
        raise InputError(
            f"The series has {count} frames, and {images[0]} gives {found}. Name all with --image."
        )
    return source


def _registered_files(saved: SavedDeformation, series: SavedSeries | None) -> list[Path]:
    assert saved.template is not None
    if series is None:
        return [saved.template.path]
    frames = (series.content or {})["frames"]
    return list(dict.fromkeys(Path(frame.get("path", saved.template.path)) for frame in frames))


def _frames(
    source: InputImage | SeparateFrames | None, index: int | None
) -> list[tuple[int | None, InputImage | None, int]]:
    """What one deformation measures: the number in the table, the input, and the frame within it."""
    if isinstance(source, SeparateFrames):
        return [(index, source[index], 0)]
    if source is None or index is not None or source.frames == 1:
        return [(index, source, index or 0)]
    return [(frame, source, frame) for frame in range(source.frames)]

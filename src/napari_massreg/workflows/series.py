"""Register a series of files, and write the results. What a later run finds out of date, it writes again."""

import hashlib
import json
import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..core.run_folder import JOURNAL, MANIFEST, MOVIE_FRAMES, check_vacant, is_ours, reported
from ..deformation import SUFFIX, coefficients_of
from ..errors import InputError
from ..options import Options
from ..series import SeriesResult, SeriesStep
from ..series.frame import fingerprint
from ..series.plan import CHAIN_LENGTH
from ..series.run import MEAN
from ..series.store import FRAMES, frame_path
from . import report
from .export import check_accuracy, export_field, placement_in_itk
from .frame_files import SeparateFrames, open_frame, open_frames
from .frames import ImageSeries
from .inputs import InputImage, PathLike, files_of, split_settings
from .landmarks import landmark_files, open_landmarks
from .masks import open_mask
from .movie import movie_entry, movie_notes, movie_store
from .page import PAGE, series_page, write_page
from .points import NOT_GIVEN, PointFormat
from .saved import reference_entry, resampling_entry, template_entry
from .series_outputs import image_outputs, write_images
from .staging import check_free, owned, staged_run


def register_series_files(
    frames: PathLike | Sequence[PathLike],
    output: PathLike,
    reference: int | PathLike | None = None,
    *,
    options: Options | None = None,
    overwrite: bool = False,
    mask: Any = None,
    template_mask: Any = None,
    landmarks: Any = None,
    coordinates: str | None = None,
    columns: Sequence[str] | None = None,
    decimal: str | None = None,
    fields: bool = False,
    field_accuracy: float | None = None,
    page: bool = True,
    cluster: Any = None,
    chain_length: int = CHAIN_LENGTH,
    progress: Callable[[Iterator[SeriesStep]], Iterable[SeriesStep]] = iter,
    **settings: Any,
) -> SeriesResult:
    """Register every frame of a series of files to one reference, and write what ``massreg series`` writes.

    Parameters
    ----------
    frames : path or sequence of paths
        A file that holds the series, a file for each frame, or a folder.
    output : path
        The folder for the results. A second call resumes.
    reference : int, path or "mean", optional
        A frame's number, an image, or the frames' mean. By default the preset's, as in `register_series`.
    options, overwrite, cluster, chain_length
        As in `register_series`.
    mask, template_mask : path or array, optional
        The pixels that count, in the reference and in the frames.
    landmarks : sequence of paths, or pair of arrays, optional
        A file of points for the reference and one for each frame; or arrays, as in `register_series`.
    coordinates, columns, decimal : optional
        How files of landmarks are read, as in `apply_file`.
    fields : bool
        Also write each frame's ITK displacement field.
    field_accuracy, page, progress, **settings
        As in `register_files`.

    Returns
    -------
    SeriesResult
        On the reference's grid, and of the channel that was registered.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import numpy as np
    >>> from napari_massreg import io
    >>> t, y, x = np.indices((3, 24, 24))
    >>> with tempfile.TemporaryDirectory() as name:
    ...     folder = pathlib.Path(name)
    ...     np.save(folder / "s.npy", np.exp(-((y - 12) ** 2 + (x - 11 - t) ** 2) / 20))
    ...     io.register_series_files(folder / "s.npy", folder / "out")
    SeriesResult(3 of 3 frames converged)
    """
    (options, how), folder = split_settings(options, settings), Path(output)
    check_accuracy(field_accuracy)
    given = [frames] if isinstance(frames, str | os.PathLike) else frames
    opened = open_frames([Path(each) for each in given], how)
    is_image = isinstance(reference, str | os.PathLike) and not (
        reference == MEAN and not Path(MEAN).exists()
    )
    fixed: Any = open_frame(Path(str(reference)), how) if is_image else reference
    masks = open_mask(mask, how), open_mask(template_mask, how)
    series = ImageSeries(fixed, opened, options, 0, *masks, landmarks)
    notes: list[str] = []
    point_format = PointFormat(coordinates, columns, decimal)
    if landmark_files(landmarks) or isinstance(landmarks, str | Path) or point_format != NOT_GIVEN:
        images = [series.reference, *(series.source(index)[0] for index in range(series.count))]
        guides = open_landmarks(landmarks, images, point_format)
        (points, *tracks), notes = guides.points, guides.notes
        series = ImageSeries(fixed, opened, options, 0, *masks, (points, np.array(tracks)))
    if fields:
        import nibabel  # noqa: F401 (to miss it now, and not after the last frame)
    outputs = image_outputs(series, mask is not None or template_mask is not None)
    names = [name for image in outputs.values() for name in image.names]
    inputs = [*opened.files, *files_of(fixed, *masks), *landmark_files(landmarks)]
    with owned(folder, inputs, resumes=not overwrite) as owner:
        earlier = None if overwrite else report.read_report(folder / report.NAME)
        resumes = (folder / MANIFEST).exists() and (earlier or {}).get("command", "series") == "series"
        check_free(folder, [*names, report.NAME], overwrite or resumes, inputs)
        for image in outputs.values():
            image.check_free(folder, overwrite or resumes, inputs)
        check_vacant(folder, overwrite or resumes)
        check_free(folder, [MANIFEST, JOURNAL, MOVIE_FRAMES], True, inputs)
        if any(path.resolve().parent == (folder / FRAMES).resolve() for path in inputs):
            raise InputError(
                f"{folder / FRAMES} holds the input, and is needed for results. Choose another output."
            )

        steps = series.iterate(output=owner, overwrite=overwrite, cluster=cluster, chain_length=chain_length)
        result = deque(progress(steps), maxlen=1)[0].result

        entries = [_frame_entry(series, opened, result, index) for index in range(series.count)]
        _update_fields(folder, series, result, entries, earlier, fields, field_accuracy)
        warnings = [*(opened.names.notes if isinstance(opened, SeparateFrames) else ()), *series.warnings()]
        warnings += movie_notes(result)
        warnings += notes
        if count := sum(bool(entry.get("unseen_pixels")) for entry in entries):
            warnings.append(f"{count} frame(s) have pixels of NaN or padding, which were taken as unseen.")
        for entry in entries:
            warnings += [
                f"Frame {entry['index']}: {note}" for note in entry.get("field", {}).get("warnings", ())
            ]
        content = {
            "converged": result.converged,
            "given": report.given_entry(options, how) | report.mask_entries(mask, template_mask),
            "options": asdict(options),
            "reference": reference_entry(series.reference),
            "reference_frame": series.index,
            "template": template_entry(series.aligned_model, options),
            "warnings": warnings,
            "files": names,
            "grid": series.geometry.to_json(),
            "frames": entries,
        }
        if series.is_mean:
            content["reference_is_mean"] = True
        if series.is_movie:
            content["movie"] = movie_entry(result)
            for entry, shift in zip(entries, result.shifts.tolist(), strict=True):
                entry["shift"] = shift
        losses = (earlier or {}).get("format_warnings")
        if not _is_current(earlier, content | {"format_warnings": losses}) or not all(
            (folder / name).exists() for name in names
        ):
            with staged_run(folder, overwrite or resumes, reported(folder)) as staging:
                losses = write_images(staging, outputs, series, result)
                report.write_report(staging, "series", content | {"format_warnings": losses})
        warnings = [*warnings, *map(str, losses if isinstance(losses, list) else ())]
        if page and not is_ours(folder / PAGE):
            warnings += write_page(
                folder / PAGE, partial(series_page, content | {"warnings": warnings}, series, result)
            )
    result.warnings = tuple(warnings)
    return result


def _is_current(earlier: dict[str, Any] | None, content: dict[str, Any]) -> bool:
    """Whether the earlier report still holds. It may lack the keys and options of later releases."""
    now = json.loads(report.as_json("series", content))
    if earlier is None or "frames" not in earlier or not _is_part(earlier, now):
        return False
    frames = zip(earlier["frames"], now["frames"], strict=True)
    return all(key in then for then, frame in frames for key in ("digest", "field") if key in frame)


def _is_part(part: Any, whole: Any) -> bool:
    """Whether two JSON values are equal, but for keys that only ``whole`` has."""
    if isinstance(part, dict) and isinstance(whole, dict):
        return all(key in whole and _is_part(value, whole[key]) for key, value in part.items())
    if isinstance(part, list) and isinstance(whole, list):
        return len(part) == len(whole) and all(map(_is_part, part, whole))
    return bool(part == whole)


def _frame_entry(
    series: ImageSeries, opened: InputImage | SeparateFrames, result: SeriesResult, index: int
) -> dict[str, Any]:
    """A frame's part of the report. Its digest covers all that the outputs take from it."""
    frame, options = result.frames[index], series.options
    path = opened.paths(index)[0] if isinstance(opened, SeparateFrames) else opened.image.path
    entry = asdict(frame) | report.doubt_entries(frame.doubts)
    entry |= {"converged": frame.converged, "path": str(path.absolute()), "resampled": None}
    with suppress(InputError):  # the frame's report tells
        aligned, number = series.aligned(index)
        header = aligned.source.header
        looks = (
            header.axes,
            header.dtype,
            header.colour,
            header.alpha,
            header.seconds_per_frame,
            header.channel_names,
        )
        stored = header.geometry.to_json()
        store = movie_store(result)
        if (
            store
            and store.manifest.channels == header.channels
            and header.dtype.kind != "f"
            and not header.padding
        ):
            content, unseen = store.digests[index], 0  # which spares a long movie one more reading
        else:
            values = aligned.source.read(number)
            content, unseen = fingerprint(values), int(np.count_nonzero(np.isnan(values).any(axis=0)))
        entry |= {"digest": _digest(content, looks, stored), "unseen_pixels": unseen}
        if not aligned.alignment.is_identity:
            entry["resampled"] = resampling_entry(aligned, options, series.outside(index) or 0.0)
        if stored != series.model.header.geometry.to_json():
            entry["template"] = template_entry(aligned, options)
    return entry


def _update_fields(
    folder: Path,
    series: ImageSeries,
    result: SeriesResult,
    entries: list[dict[str, Any]],
    earlier: dict[str, Any] | None,
    are_wanted: bool,
    accuracy: float | None,
) -> None:
    """Write the fields that are wanted, and those of an earlier run that no longer hold."""
    for index, entry in enumerate(entries):
        path, then = frame_path(folder, index, ".nii.gz"), _earlier_field(earlier, index)
        if not (are_wanted or path.exists()) or "digest" not in entry:
            continue
        if (deformation := result.deformations[index]) is None:
            continue
        asked = accuracy if are_wanted or accuracy else then.get("accuracy")
        place = placement_in_itk(series.reference, series.aligned(index)[0])
        spline = coefficients_of(deformation) if series.is_movie else None
        stored = (
            frame_path(folder, index, SUFFIX).read_bytes() if spline is None else np.array(spline).tobytes()
        )
        saved = hashlib.sha256(stored).hexdigest()
        digest = _digest(saved, place.reference.to_json(), np.asarray(place.to_template).tolist(), asked)
        if not path.exists() or then.get("digest") != digest:
            path.parent.mkdir(exist_ok=True)
            field, notes = export_field(path, deformation, place, asked)
            then = (field or {}) | {"accuracy": asked, "digest": digest, "warnings": notes}
        entry["field"] = then


def _earlier_field(earlier: dict[str, Any] | None, index: int) -> dict[str, Any]:
    try:
        field = dict((earlier or {})["frames"][index]["field"])
        check_accuracy(field["accuracy"])
        return field | {"warnings": list(map(str, field["warnings"]))}
    except report.DAMAGE:
        return {}


def _digest(*parts: Any) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]

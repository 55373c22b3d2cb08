"""Register two files, and write the results."""

import math
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import asdict, dataclass, replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from ..core.run_folder import RunFolder, written
from ..errors import InputError
from ..io.fields import MOST_SAMPLES
from ..io.formats import format_of
from ..large import limits
from ..large.folder import Folder
from ..large.outputs import output_bytes
from ..large.result import LargeResult
from ..options import Options
from ..result import Result, Step, errors_of
from . import report
from .aligned import AlignedImage, NoOverlapError
from .error_bars import NO_ERROR_BARS, has_error_bars, uncertain_length
from .export import check_accuracy, export_field, placement_in_itk
from .inputs import InputImage, PathLike, ReadOptions, files_of, open_input, split_settings
from .landmarks import landmark_files, open_landmarks
from .large_outputs import MULTISCALE, disk_needed, is_past_memory, write_lazily
from .large_pair import LargePair, in_memory_if_small, pair_type, stored_array
from .masks import open_mask
from .outputs import ImageOutput, can_hold, exact_suffix, map_outputs, real_valued
from .page import PAGE, pair_page, write_page
from .pair import ImagePair
from .points import NOT_GIVEN, PointFormat
from .saved import reference_entry, resampling_entry, template_entry
from .staging import owned_for_new_run, staged_run
from .unfinished import Leftover, key_of, resumable

_MOST_PIXELS_WITH_UNCERTAINTY = 2**19  # by default; it then takes a second or two


def register_files(
    reference: PathLike,
    template: PathLike,
    output: PathLike,
    *,
    options: Options | None = None,
    overwrite: bool = False,
    mask: Any = None,
    template_mask: Any = None,
    landmarks: Any = None,
    coordinates: str | None = None,
    columns: Sequence[str] | None = None,
    decimal: str | None = None,
    reference_frame: int | None = None,
    template_frame: int | None = None,
    field_accuracy: float | None = None,
    page: bool = True,
    uncertainty: bool | None = None,
    cluster: Any = None,
    progress: Callable[[Iterator[Step]], Iterable[Step]] = iter,
    **settings: Any,
) -> Result:
    """Register two image files by their geometry, and write what ``massreg register`` writes.

    Parameters
    ----------
    reference, template : path
        The image that stays in place, and the one that is warped. Their formats and grids may differ.
    output : path
        The folder for the warped image, the deformation, the ITK field and the report.
    options : Options, optional
        As in `register`.
    overwrite : bool
        Replace the outputs of an earlier run. An input is never replaced.
    mask, template_mask : path or array, optional
        The pixels that count, in the reference and in the template.
    landmarks : pair of paths or arrays, optional
        Points of the reference and of the template, row for row. Arrays hold each image's own indices.
    coordinates, columns, decimal : optional
        How files of landmarks are read, as in `apply_file`.
    reference_frame, template_frame : int, optional
        The frame of a series. By default frame 0 is registered, and all frames are warped alike.
    field_accuracy : float, optional
        The largest error of the ITK field between pixel centres, in pixels, however large it then grows.
    page : bool
        Also write ``report.html``, a page with pictures.
    uncertainty : bool, optional
        Put the motion's uncertainty into the report and the page. By default, a small pair's page has it.
    cluster : optional
        A dask scheduler's address, a cluster or a client, on which the blocks of large images are solved.
    progress : callable, optional
        Wraps the iterator of steps, as ``tqdm`` does.
    **settings
        Any field of `Options`; and ``spacing``, ``ignore_geometry``, ``axes``, ``nan``, ``values``,
        ``channel``, ``scene`` and the other flags for reading, which mean what the command's flags do.

    Returns
    -------
    Result
        On the reference's grid, and of the channel that was registered, or of the channels' mean. It has all
        warnings of the report. Its images are dask arrays if they are too large for memory. A run on large
        images that was stopped resumes when it is called again.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import numpy as np
    >>> from napari_massreg import io
    >>> y, x = np.indices((24, 24))
    >>> with tempfile.TemporaryDirectory() as name:
    ...     folder = pathlib.Path(name)
    ...     np.save(folder / "r.npy", np.exp(-((y - 12) ** 2 + (x - 11) ** 2) / 20))
    ...     np.save(folder / "t.npy", np.exp(-((y - 12) ** 2 + (x - 13) ** 2) / 20))
    ...     result = io.register_files(folder / "r.npy", folder / "t.npy", folder / "out")
    ...     result.converged, (folder / "out" / "warped.npy").exists()
    (True, True)
    """
    options, how = split_settings(options, settings)
    files = PairFiles(
        reference,
        template,
        mask,
        template_mask,
        landmarks,
        reference_frame,
        template_frame,
        PointFormat(coordinates, columns, decimal),
    )
    result = write_pair_run(
        files,
        options,
        how,
        Path(output),
        lambda pair: deque(progress(pair.iterate()), maxlen=1)[0].result,
        overwrite=overwrite,
        field_accuracy=field_accuracy,
        page=page,
        uncertainty=uncertainty,
        cluster=cluster,
    )
    return in_memory_if_small(result)


@dataclass(frozen=True)
class PairFiles:
    """What is registered. The fields are arguments of `register_files`."""

    reference: PathLike
    template: PathLike
    mask: Any = None
    template_mask: Any = None
    landmarks: Any = None
    reference_frame: int | None = None
    template_frame: int | None = None
    point_format: PointFormat = NOT_GIVEN


def write_pair_run(
    files: PairFiles,
    options: Options,
    how: ReadOptions,
    folder: Path | RunFolder,
    solve: Callable[[ImagePair], Result],
    *,
    overwrite: bool = False,
    field_accuracy: float | None = None,
    page: bool = True,
    uncertainty: bool | None = None,
    cluster: Any = None,
    entries: Mapping[str, Any] | None = None,
) -> Result:
    """Read the files, and write the folder of the result that ``solve`` finds for them, or has already.

    ``entries`` are further keys of the report.
    """
    reference_frame, template_frame = files.reference_frame, files.template_frame
    given = report.given_entry(options, how)
    check_accuracy(field_accuracy)
    if uncertainty and not has_error_bars(options):
        raise InputError(NO_ERROR_BARS)
    fixed = open_input(files.reference, how).checked(any_size=True)
    moving = open_input(files.template, how.of_template()).checked(any_size=True)
    warnings = []
    if options.boundary == "open" and _differ_only_in_size(fixed, moving):
        how = replace(how, spacing=1)
        fixed, moving = (replace(each, how=replace(each.how, spacing=1)) for each in (fixed, moving))
        warnings.append(
            "The images differ in shape and state no pixel size; their pixels were taken as equal."
        )
    masks = open_mask(files.mask, how), open_mask(files.template_mask, how)
    has_masks = any(mask is not None for mask in masks)
    aligned = AlignedImage.onto(moving, fixed.geometry, fixed.name)
    make_pair = pair_type(fixed, moving, options)
    is_large = make_pair is LargePair
    if cluster is not None and not is_large:
        warnings.append("The images are small enough to be solved in one piece, so the cluster was not used.")
    warped, maps = _image_outputs(fixed, aligned, template_frame, options, has_masks, is_large)
    names = [name for image in (*warped, *maps.values()) for name in image.names]
    names += [report.DEFORMATION, report.FIELD]
    inputs = [*files_of(fixed, moving, *masks), *landmark_files(files.landmarks)]
    with owned_for_new_run(folder, names, overwrite, inputs), ExitStack() as stack:
        folder = Path(folder)
        for image in (*warped, *maps.values()):
            image.check_free(folder, overwrite, inputs)

        guides = open_landmarks(files.landmarks, [fixed, moving], files.point_format)
        landmarks, notes = guides.points, guides.notes
        try:
            pair = make_pair(
                fixed, moving, options, reference_frame or 0, template_frame or 0, *masks, landmarks
            )
            if pair.outside == 1:
                raise NoOverlapError
        except NoOverlapError:
            raise InputError(
                f"By their headers, {moving.name} lies wholly outside {fixed.name}. "
                "To register them pixel on pixel, pass --ignore-geometry."
            ) from None
        given |= _guides_entry(files, landmarks)
        work = stack.enter_context(resumable(folder, key_of(given, inputs), overwrite))
        if isinstance(pair, LargePair):
            pair.output, pair.cluster = work, cluster
            _check_room(pair, [*warped, *maps.values()])
        result = solve(pair)
        if doubts := guides.doubts(pair.images, aligned.alignment.matrix):
            result = replace(result, doubts=(*doubts, *result.doubts))

        warnings += [*pair.warnings, *notes, *_choices(fixed, "reference", reference_frame)]
        warnings += [*_choices(moving, "template", template_frame), *result.warnings]
        if uncertainty is None:
            uncertainty = page and math.prod(aligned.shape) <= _MOST_PIXELS_WITH_UNCERTAINTY
        spread = _uncertain_length(pair, result) if uncertainty else None
        warped_frame = lru_cache(maxsize=1)(lambda frame: pair.warped(result, pair.template_frame + frame))
        with staged_run(folder, overwrite, written(folder)) as staging:
            if isinstance(pair, LargePair):
                warnings += _write_large(staging, pair, result, warped, maps)
            else:
                warnings += [warning for image in warped for warning in image.write(staging, warped_frame)]
                for name, image in maps.items():
                    values = result.deformation.jacobian if name == "jacobian" else getattr(result, name)
                    image.write(staging, values.astype(image.header.dtype)[None, None].__getitem__)
            result.deformation.save(staging / report.DEFORMATION)
            place = placement_in_itk(fixed, aligned)
            field, notes = export_field(staging / report.FIELD, result.deformation, place, field_accuracy)
            warnings = list(dict.fromkeys(warnings + notes))
            content = report.described(result) | {
                "given": given,
                "reference": reference_entry(fixed),
                "template": template_entry(aligned, options),
                "resampled": resampling_entry(aligned, options, pair.outside),
                "field": field,
                "uncertainty": None if spread is None else report.uncertainty_entry(spread),
                "warnings": warnings,
                "files": [name for name in names if (staging / name).exists()],
                "grid": aligned.alignment.reference.to_json(),
                "history": [asdict(record) for record in result.history],
            }
            report.write_report(staging, "register", content | dict(entries or {}))
        if page:
            warnings += write_page(
                folder / PAGE, lambda: pair_page(content, pair, result, warped_frame, spread)
            )
        if isinstance(pair, LargePair) and pair.output is not None and pair.output.exists():
            result = pair.stored_in(result, (leftover := Leftover(pair.output)).path, leftover)
    return replace(result, warnings=tuple(warnings))


def _uncertain_length(pair: ImagePair, result: Result) -> np.ndarray | None:
    """In pixels, on the grid of the page's pictures, which for a large pair is its overview's."""
    shown = pair.overview(result) if isinstance(pair, LargePair) else result
    errors, zoom = errors_of(shown), np.divide(result.deformation.shape, shown.deformation.shape)
    return None if errors is None else uncertain_length(errors, zoom.tolist())


def _check_room(pair: LargePair, outputs: list[ImageOutput]) -> None:
    """Refuse a run whose disk cannot hold the solver's images, the outputs and the ITK field."""
    assert pair.output is not None
    shape, header = pair.aligned.shape, outputs[0].header
    is_linked = is_past_memory(header) and pair.is_as_solved(pair.template_frame) and header.frames == 1
    needed = output_bytes(shape, pair.template.guiding_channels) + 4 * len(shape) * min(
        math.prod(shape), MOST_SAMPLES
    )
    needed += 0 if is_linked else disk_needed(outputs)
    limits.check_room(pair.output, needed - Folder(pair.output).used_bytes())


def _write_large(
    folder: Path, pair: LargePair, result: Result, warped: list[ImageOutput], maps: dict[str, ImageOutput]
) -> list[str]:
    """What the solver has written is copied, and only other channels, frames and grids are warped anew."""
    assert isinstance(result, LargeResult)
    assert result.folder is not None
    solved = Folder(result.folder)
    is_solved = pair.is_as_solved(pair.template_frame) and warped[0].header.frames == 1
    warnings = write_lazily(
        warped,
        folder,
        lambda frame: pair.warped(result, pair.template_frame + frame),
        cluster=None if is_solved else pair.cluster,
        stored=solved.image("warped") if is_solved else None,
    )
    for name, image in maps.items():
        frames = [stored_array(result, name)].__getitem__
        write_lazily([image], folder, frames, stored=solved.image(name), is_labels=name == "covered")
    return warnings


def _guides_entry(files: PairFiles, landmarks: Any) -> dict[str, Any]:
    """The frames, masks and landmarks that were given. A mask that was an array is only marked as true."""
    entry: dict[str, Any] = {"reference_frame": files.reference_frame, "template_frame": files.template_frame}
    entry |= report.mask_entries(files.mask, files.template_mask)
    if landmarks is not None:
        entry["landmarks"] = [np.asarray(points, float).tolist() for points in landmarks]
    return {name: value for name, value in entry.items() if value is not None}


def _differ_only_in_size(reference: InputImage, template: InputImage) -> bool:
    """As two photographs of a slide do. An open border finds the shift between them by itself."""
    first, second = reference.geometry, template.geometry
    return first.grid != second.grid and not (first.scaled or second.scaled or reference.how.ignore_geometry)


def _image_outputs(
    reference: InputImage,
    template: AlignedImage,
    frame: int | None,
    options: Options,
    has_masks: bool,
    is_large: bool,
) -> tuple[list[ImageOutput], dict[str, ImageOutput]]:
    """The warped image in the template's format, with an exact twin if that rounds; and the maps."""
    header, suffix = template.source.header.on(template.alignment.reference), template.source.image.suffix
    header = header if frame is None else header.single_frame(frame)
    exact = exact_suffix(suffix)
    if format_of(reference.image.suffix).medical and not format_of(suffix).medical:
        exact = exact_suffix(reference.image.suffix)  # the template's format would drop origin and direction
    suffixes = dict.fromkeys([suffix, exact] if can_hold(suffix, header) else [exact])
    if is_past_memory(header):
        suffixes = dict.fromkeys([exact := MULTISCALE])
    maps = map_outputs(header.single_frame(), exact, options, has_masks)
    if is_large:  # the solver keeps its maps in single precision
        # To make the difference again, the viewer would need a pass over both images.
        maps["difference"] = replace(maps["jacobian"], name="difference" + exact)
        single = {name: replace(each.header, dtype=np.dtype(np.float32)) for name, each in maps.items()}
        maps |= {name: replace(maps[name], header=single[name]) for name in maps.keys() - {"covered"}}
    warped = [real_valued("warped", each, header) for each in suffixes]
    if header.colour and format_of(suffix).name == format_of(exact).name == "TIFF":
        # ImageJ reads colours in floating point only as channels.
        warped.append(
            real_valued(
                "warped.channels",
                exact,
                replace(header, colour=False, alpha=False, axes=_planar(header.axes)),
            )
        )
    return warped, maps


def _planar(axes: str) -> str:
    return "".join(axis for axis in "tzcyx" if axis in axes)


def _choices(source: InputImage, role: str, frame: int | None) -> Iterator[str]:
    """What was chosen for the user."""
    if source.frames > 1 and frame is None:
        yield f"Frame 0 of {source.name} was registered; --{role}-frame picks another."
    if (
        source.header.channels > 1
        and not source.header.colour
        and source.how.channel is None
        and source.how.channel_axis is None
    ):
        yield f"The mean of the channels of {source.name} was registered; --channel picks one, or all."

"""``massreg series``."""

import json
import logging
from argparse import ArgumentParser, Namespace
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import asdict, replace
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..io.alignment import Alignment
from ..io.formats import files_of_series, format_of, natural_order, open_image
from ..series import SeriesResult, SeriesStep, iterate_series
from ..series.plan import CHAIN_LENGTH
from ..series.store import FRAMES, MANIFEST, frame_path
from ..support.atomic import replacing
from . import report
from .console import Exit, complain, progress_bar, warn
from .flags import add_registration_flags, options_of
from .outputs import ImageOutput, check_free, exact_suffix, real_valued, remove_staging, staged
from .sources import Source, open_source

SUMMARY = "Register every frame of a series to one reference. Run it again to resume."

_LISTED_FAILURES = 10


def add_flags(parser: ArgumentParser) -> None:
    parser.add_argument(
        "frames",
        type=Path,
        nargs="+",
        help="A file that holds the series, a file for each frame, or a folder.",
    )
    parser.add_argument(
        "--reference", default="0", help="A frame's number, from 0, or an image file. Default: 0."
    )
    parser.add_argument("--cluster", metavar="ADDRESS", help="A dask scheduler, such as tcp://host:8786.")
    parser.add_argument(
        "--fields", action="store_true", help="Also write each frame's ITK displacement field."
    )
    parser.add_argument(
        "--chain-length",
        type=int,
        default=CHAIN_LENGTH,
        metavar="N",
        help="Frames in a row that each start from their neighbour. Lowering it keeps more workers busy. "
        "Default: %(default)s.",
    )
    add_registration_flags(parser)


class _Frames:
    """The frames as a lazy array on the reference's grid. A file is opened when its frame is asked for."""

    def __init__(self, flags: Namespace) -> None:
        self._flags, self.paths = flags, _paths(flags.frames)
        self.stack = _opened_stack(self.paths[0], flags) if len(self.paths) == 1 else None
        self.count = self.stack.frames if self.stack else len(self.paths)
        self.index: int | None = None
        if flags.reference.removeprefix("-").isdecimal():
            if not -self.count <= (index := int(flags.reference)) < self.count:
                raise InputError(f"--reference is {index}, and the frames are 0 to {self.count - 1}.")
            self.index = index % self.count
            self.reference = self.model = self._source(self.index)[0]
        else:
            self.reference = _opened_frame(Path(flags.reference), flags)
            self.model = self._first_readable()  # the outputs take their format from it
        self.geometry = self._alignment(self.model).reference
        self.shape = (self.count, *self.geometry.grid)

    def __getitem__(self, index: int) -> np.ndarray:
        source, frame = self._source(index)
        return self._alignment(source).resample(source.mass(frame), source.has_concentrations)

    def warped(self, index: int, result: SeriesResult) -> np.ndarray:
        """All channels of a frame."""
        if self.model.header.channels == 1:
            return np.asarray(result.warped[index])[None]
        if (deformation := result.deformations[index]) is None:
            return np.zeros((self.model.header.channels, *self.geometry.grid))
        source, frame = self._source(index)
        return source.warped(frame, self._alignment(source), deformation)[0]

    def warnings(self) -> list[str]:
        warnings, outside = list(dict.fromkeys(self.model.notes + self.reference.notes)), []
        if self.stack and self.stack.planes_are_frames and self.stack.header.geometry.scaled:
            warnings.append(f"{self.stack.name} has no time axis; its planes were taken for frames.")
        for index in range(self.count):
            with suppress(InputError):  # that frame's report tells
                source, frame = self._source(index)
                if not (alignment := self._alignment(source)).is_identity:
                    outside.append(source.mass_outside(source.mass(frame), alignment))
        if outside:
            warnings.append(
                f"{len(outside)} frame(s) were resampled onto the reference's grid; "
                f"up to {max(outside):.2%} of their mass fell outside."
            )
        return warnings

    def _source(self, index: int) -> tuple[Source, int]:
        return (self.stack, index) if self.stack else (_opened_frame(self.paths[index], self._flags), 0)

    def _alignment(self, source: Source) -> Alignment:
        if source.header.channels != self.model.header.channels:
            raise InputError(f"{source.name} has another number of channels than {self.model.name}.")
        return source.aligned_to(self.reference.geometry, self.reference.name)

    def _first_readable(self) -> Source:
        for index in range(self.count - 1):
            with suppress(InputError):
                return self._source(index)[0]
        return self._source(self.count - 1)[0]


def _paths(given: list[Path]) -> list[Path]:
    if len(given) == 1:
        return files_of_series(given[0])
    if missing := [path for path in given if not path.exists()]:
        raise InputError(f"Cannot read {missing[0]}: No such file or directory.")
    is_from_pattern = given == sorted(given, key=str)  # a shell puts frame10 before frame2
    return sorted(given, key=lambda path: natural_order(str(path))) if is_from_pattern else given


def _opened_stack(path: Path, flags: Namespace) -> Source:
    source = open_source(path, flags)
    header, is_medical = source.header, format_of(source.image.suffix).medical
    has_only_channels = header.channels > 1 and not header.colour and "t" not in header.axes
    if has_only_channels and flags.axes is None and (is_medical or not header.geometry.has_z):
        image = open_image(path, header.axes.replace("c", "t"))
        note = "It has no time axis; its channels were taken for frames."
        source = Source(replace(image, header=replace(image.header, notes=(note,))), flags)
    source = replace(source, planes_are_frames=source.header.frames == 1)
    if source.frames == 1:
        raise InputError(
            f"{path} holds one frame. Give a series or several files, or name its time axis with --axes."
        )
    return source.checked()


def _opened_frame(path: Path, flags: Namespace) -> Source:
    stack_axes = flags.axes is not None and "t" in flags.axes
    source = open_source(path, Namespace(**vars(flags) | {"axes": None}) if stack_axes else flags)
    if source.frames > 1:
        raise InputError(f"{path} holds {source.frames} frames, where one is needed. Give it alone.")
    return source.checked()


def run(flags: Namespace) -> int:
    options, frames, folder = options_of(flags), _Frames(flags), flags.output
    if flags.fields:
        import nibabel  # noqa: F401 (to miss it now, and not after the last frame)
    logging.getLogger("distributed.client").disabled = True  # it logs a traceback for each lost connection
    outputs = _image_outputs(frames)
    names = [name for output in outputs for name in output.names]
    earlier = None if flags.overwrite else report.read_report(folder / report.NAME)
    resumes = (folder / MANIFEST).exists() and (earlier or {}).get("command", "series") == "series"
    inputs = [*frames.paths, frames.reference.image.path]
    check_free(folder, [*names, report.NAME], flags.overwrite or resumes, inputs)
    if any(path.resolve().parent == (folder / FRAMES).resolve() for path in inputs):
        raise InputError(
            f"{folder / FRAMES} holds the input, and is needed for results. Choose another output."
        )
    reference = frames.reference.mass(0) if frames.index is None else frames.index
    steps = iterate_series(
        frames,
        reference,
        frames.geometry.spacing,
        options=options,
        output=folder,
        overwrite=flags.overwrite,
        cluster=flags.cluster,
        chain_length=flags.chain_length,
    )
    result, resumed = _followed(steps, flags)
    warnings = frames.warnings() + (_write_fields(frames, result, flags) if flags.fields else [])
    text = _report(frames, result, flags, names, warnings)
    if json.loads(text) != earlier or not all((folder / name).exists() for name in names):
        remove_staging(folder)
        with staged(folder, flags.overwrite or resumes, last=report.NAME) as staging:
            _write_images(staging, outputs, frames, result)
            (staging / report.NAME).write_text(text, encoding="utf-8")
    warn(warnings)
    return _concluded(result, resumed, flags)


def _image_outputs(frames: _Frames) -> list[ImageOutput]:
    """The warped stack, the Jacobians and the sum."""
    model, geometry = frames.model, frames.geometry
    single = model.header.on(geometry).single_frame()
    if model.planes_are_frames and not geometry.has_z:  # the stack keeps the shape that it came in
        stack = model.header.on(replace(geometry, shape=(frames.count, *geometry.shape[1:]), has_z=True))
    else:
        stack = replace(single, axes="t" + single.axes, frames=frames.count)
    headers = {"warped": stack, "jacobian": stack.single_channel(), "sum": single}
    return [real_valued(stem, exact_suffix(model.image.suffix), header) for stem, header in headers.items()]


def _followed(steps: Iterator[SeriesStep], flags: Namespace) -> tuple[SeriesResult, int]:
    """The result, and how many frames an earlier run had finished."""
    step = next(steps)  # before the bar, so that an error such as a wrong address stands alone
    if flags.overwrite:
        (flags.output / report.NAME).unlink(missing_ok=True)  # it speaks of frames that are gone
    resumed = int(step.resumed)
    with progress_bar(flags.quiet, total=step.total, initial=1, unit="frame") as bar:
        for step in steps:
            resumed += step.resumed
            bar.update()
    return step.result, resumed


def _write_fields(frames: _Frames, result: SeriesResult, flags: Namespace) -> list[str]:
    geometry, warnings = frames.reference.field_geometry, []
    for index, deformation in enumerate(result.deformations):
        path = frame_path(flags.output, index, ".nii.gz")
        if deformation is not None and not path.exists():
            with replacing(path) as temporary:
                notes = report.export_field(temporary, deformation, geometry, flags.field_accuracy)[1]
            warnings += [f"Frame {index}: {note}" for note in notes]
    return warnings


def _write_images(folder: Path, outputs: list[ImageOutput], frames: _Frames, result: SeriesResult) -> None:
    def jacobian_of(index: int) -> np.ndarray:
        deformation = result.deformations[index]
        return (np.zeros(frames.geometry.grid) if deformation is None else deformation.jacobian)[None]

    warped, jacobian, total = outputs
    as_planes = warped.header.frames != frames.count
    warped.write(folder, lambda index: frames.warped(index, result), as_planes)
    jacobian.write(folder, jacobian_of, as_planes)
    summed = np.zeros((total.header.channels, *frames.geometry.grid))
    for frame in result.frames:
        if frame.converged:
            summed += frames.warped(frame.index, result)
    total.write(folder, lambda _: summed)


def _report(
    frames: _Frames, result: SeriesResult, flags: Namespace, names: list[str], warnings: list[str]
) -> str:
    paths = frames.paths * frames.count if frames.stack else frames.paths
    content = {
        "converged": result.converged,
        "options": asdict(options_of(flags)),
        "reference": frames.reference.described(),
        "reference_frame": frames.index,
        "warnings": warnings,
        "files": names,
        "grid": frames.geometry.to_json(),
        "frames": [
            asdict(frame) | {"converged": frame.converged, "path": str(path.absolute())}
            for frame, path in zip(result.frames, paths, strict=True)
        ],
    }
    return report.as_json("series", content)


def _concluded(result: SeriesResult, resumed: int, flags: Namespace) -> int:
    count, failures = len(result.frames), [frame for frame in result.frames if not frame.converged]
    if doubtful := [frame for frame in result.frames if frame.warnings]:
        example = f"Frame {doubtful[0].index}: {doubtful[0].warnings[0]}"
        warn([f"{len(doubtful)} frame(s) have warnings in {report.NAME}. {example}"])
    warn(f"Frame {frame.index}: {frame.message}" for frame in failures[:_LISTED_FAILURES])
    summary = f"{count - len(failures)} of {count} frames converged"
    summary += f" ({resumed} finished earlier)" if resumed else ""
    if failures:
        message = f"{summary}, and the sum holds only those. The results are in {flags.output}."
        return complain(message, Exit.NOT_CONVERGED)
    if not flags.quiet:
        print(f"{summary}. The results are in {flags.output}.")
    return Exit.DONE

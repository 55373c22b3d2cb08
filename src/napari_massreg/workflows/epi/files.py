"""Correct EPI files, and write the results."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ...core.run_folder import written
from ...deformation import SUFFIX
from ...errors import InputError
from .. import report
from ..export import export_field
from ..inputs import InputImage, PathLike, ReadOptions, files_of, open_input
from ..outputs import ImageOutput, exact_suffix, real_valued
from ..page import PAGE, epi_page, write_page
from ..staging import owned, owned_for_new_run, staged, staged_run
from .encoding import PhaseEncoding, opposite, read_encoding
from .field import FieldMap, ScanCorrection
from .pair import EpiCorrection, EpiPair
from .saved_field import HERTZ, open_field
from .sidecars import stem_of

_ROLES = ("up", "down")
_UNITS = HERTZ + ".json"


@dataclass(frozen=True)
class SeriesToCorrect:
    """Files, with what the user says of their phase encoding in place of their sidecars."""

    paths: Sequence[PathLike] = ()
    direction: str | None = None
    readout_time: float | None = None

    def opened(self, how: ReadOptions) -> list[tuple[InputImage, PhaseEncoding, ImageOutput]]:
        found = []
        for path in map(Path, self.paths):
            scan = _open(path, how)
            encoding = read_encoding(path, self.direction, self.readout_time, "Pass --apply-direction.")
            output = real_valued(f"{stem_of(path)}_corrected", exact_suffix(scan.image.suffix), scan.header)
            found.append((scan, encoding, output))
        if len({output.name for *_, output in found}) < len(found):
            raise InputError(
                "Two of the series have one name, and so would their outputs. Apply them in turn."
            )
        return found


def _open(path: Path, how: ReadOptions) -> InputImage:
    scan = open_input(path, how)
    scan.check_channels(scan.geometry.grid)
    return scan


def correct_epi_files(
    paths: Sequence[PathLike],
    output: Path,
    series: SeriesToCorrect,
    how: ReadOptions,
    *,
    directions: Sequence[str] = (),
    readout_times: Sequence[float] = (),
    frames: Sequence[int] = (),
    overwrite: bool = False,
    page: bool = True,
    progress: Callable[[float], object] | None = None,
) -> EpiCorrection:
    """Write what ``massreg epi`` writes. One direction is the first file's; one time or frame serves both."""
    scans = [_open(Path(path), how) for path in paths]
    if len(directions) == 1:
        directions = [directions[0], opposite(directions[0])]
    remedy = "Pass both scans' directions, as in --direction j- j."
    stated = zip(paths, _for_both(directions), _for_both(readout_times), strict=True)
    pair = EpiPair(
        scans, [read_encoding(Path(path), way, time, remedy) for path, way, time in stated], _for_both(frames)
    )
    opened = series.opened(how)

    header = pair.up.header.on(pair.grid).single_frame().single_channel()
    has_hertz = any(encoding.readout_time for encoding in pair.encodings)
    stems = ["corrected", "shift", *[HERTZ] * has_hertz]
    images = {stem: real_valued(stem, exact_suffix(pair.up.image.suffix), header) for stem in stems}
    outputs = [*images.values(), *(output for *_, output in opened)]
    names = [name for image in outputs for name in image.names] + [_UNITS] * has_hertz
    names += [name for role in _ROLES for name in (role + SUFFIX, f"{role}.{report.FIELD}")]
    inputs = files_of(*scans, *(scan for scan, *_ in opened))
    with owned_for_new_run(output, names, overwrite, inputs):
        for image in outputs:
            image.check_free(output, overwrite, inputs)
        for scan, encoding, _ in opened:  # refuse a series that does not fit before the work is done
            FieldMap(np.zeros(pair.grid.grid), None, pair.grid, pair.up.name).for_scan(scan, encoding)

        correction = pair.correct(progress)
        result, field, warnings = correction.result, correction.field, list(correction.warnings)
        values = {"corrected": result.corrected, "shift": field.shift, HERTZ: field.hertz}
        with staged_run(output, overwrite, written(output)) as staging:
            for stem, image in images.items():
                warnings += image.write(staging, np.asarray(values[stem])[None, None].__getitem__)
            if has_hertz:
                (staging / _UNITS).write_text('{"Units": "Hz"}\n', encoding="utf-8")
            entries = {}
            for role, scan, encoding, used in zip(
                _ROLES, (pair.up, pair.down), pair.encodings, correction.frames, strict=True
            ):
                deformation = result.deformation(role)
                deformation.save(staging / (role + SUFFIX))
                exported, notes = export_field(staging / f"{role}.{report.FIELD}", deformation, pair.grid)
                warnings += notes
                entries[role] = scan.described() | asdict(encoding) | report.statistics(deformation)
                entries[role] |= {"frames_used": used, "field": exported}
            for scan, encoding, image in opened:
                applied = field.for_scan(scan, encoding)
                warnings += _write(applied, image, staging)
                result = replace(result, doubts=result.doubts + applied.doubts)
            warnings = list(dict.fromkeys(warnings))
            figures = (
                "mismatch_before",
                "mismatch_after",
                "converged",
                "brightness",
                "translation",
                "rotation",
            )
            content = {name: getattr(result, name) for name in figures} | report.doubt_entries(result.doubts)
            content |= entries | {
                "readout_time": field.readout_time,
                "shift": images["shift"].names[0],
                "series": [scan.described() | asdict(encoding) for scan, encoding, _ in opened],
                "warnings": warnings,
                "files": [name for name in names if (staging / name).exists()],
                "grid": pair.grid.to_json(),
            }
            report.write_report(staging, "epi", content)
        if page:
            warnings += write_page(
                output / PAGE, lambda: epi_page(content, result, correction.scans, pair.grid)
            )
    return replace(correction, result=result, warnings=tuple(warnings))


def _for_both(values: Sequence[Any]) -> list[Any]:
    if len(values) > 2:
        raise InputError(f"There are {len(values)} values for two scans: {' '.join(map(str, values))}.")
    return [values[0], values[-1]] if values else [None, None]


def _write(correction: ScanCorrection, image: ImageOutput, folder: Path) -> list[str]:
    return [*correction.warnings, *image.write(folder, correction.corrected)]


def apply_field_files(
    field: Path,
    output: Path,
    series: SeriesToCorrect,
    how: ReadOptions,
    *,
    overwrite: bool = False,
    unit: str | None = None,
) -> list[str]:
    """Correct series with an earlier run's folder, or with any image of a field.

    Returns warnings, of which some may be a `Doubt`.
    """
    opened, saved = series.opened(how), open_field(field, how, unit)
    inputs, warnings = [*saved.files, *files_of(*(scan for scan, *_ in opened))], list(saved.warnings)
    for scan, encoding, image in opened:
        if encoding.readout_time is None and not saved.is_in_voxels:
            raise InputError(
                f"A field in Hz needs the readout time of {scan.name}. Pass --apply-readout-time."
            )
        image.check_free(output, overwrite, inputs)
    names = [name for *_, image in opened for name in image.names]
    with _staged_series(output, saved.files[0], names, overwrite, inputs) as staging:
        for scan, encoding, image in opened:
            applied = saved.field.for_scan(scan, encoding)
            warnings += [*_write(applied, image, staging), *applied.doubts]
    return warnings


@contextmanager
def _staged_series(
    folder: Path, field: Path, names: list[str], overwrite: bool, inputs: list[Path]
) -> Iterator[Path]:
    """Like `staged`. If the field is the folder's own, the report lists the series, which then go with it."""
    if not any(map(field.samefile, filter(Path.exists, written(folder)))):
        with staged(folder, overwrite) as staging:
            yield staging
        return
    with owned(folder, inputs), staged_run(folder, True, ()) as staging:
        yield staging
        content = report.read_report(folder / report.NAME) or {}
        files = list(dict.fromkeys([*content["files"], *names]))
        report.write_report(staging, "epi", content | {"files": files})

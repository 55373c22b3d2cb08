"""A saved deformation, with the grid that it lies on and the run that made it, as far as they are known."""

from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np

from ..core.run_folder import JOURNAL, reported
from ..deformation import SUFFIX, Deformation, resized
from ..errors import InputError
from ..io.alignment import Alignment, align, regridded
from ..io.fields import read_placed_deformation
from ..io.formats import format_of, suffix_of
from ..io.geometry import Geometry, affine_from
from ..options import Options
from ..series import SeriesResult, open_series
from ..series.result import store_of, stored_image
from ..series.state import MANIFEST, Manifest
from ..series.store import FRAMES, frame_path
from . import report
from .aligned import AlignedImage
from .finer import FinerGrid, copy_matrix, spans_same_box
from .inputs import InputImage, ReadOptions, flat_if_thin, open_input
from .movie import kind_of, movie_store

_OF_THE_FILE = ("scene", "interleaved_channels", "interleaved_planes", "plane")


@dataclass(frozen=True, eq=False)
class RegisteredTemplate:
    """What a report tells of the template."""

    path: Path
    shape: tuple[int, ...]
    matrix: np.ndarray  # from the reference's indices to the template's
    geometry: Geometry | None  # as its header has it; early reports do not tell
    how: ReadOptions
    offset: float | None
    contrast: str
    in_itk: tuple[Geometry, Geometry] | None  # the reference's grid and its own, as ITK reads the files

    def is_at(self, path: Path) -> bool:
        """Whether this is the file, if need be by its name, after its folder was moved."""
        if self.path.exists() and path.exists():
            return self.path.samefile(path)
        return self.path.name == path.name

    def is_sized_apart_from(self, grid: Geometry) -> bool:
        """Whether the run overruled its pixel size, which then cannot be compared with that of ``grid``."""
        if self.geometry is None or not (self.how.ignore_geometry and self.geometry.scaled):
            return False
        return not np.allclose(self.geometry.in_unit(grid.unit).spacing, grid.spacing, rtol=0.01)

    def for_copy(
        self, matrix: np.ndarray, shape: tuple[int, ...], finer: tuple[int, ...]
    ) -> "RegisteredTemplate":
        """Beside a ``finer`` copy of a reference of ``shape``, to whose indices ``matrix`` leads.

        A template that lay on the reference's grid lies on the copy's, and its points count in those pixels.
        """
        if self.shape == shape and np.array_equal(self.matrix, np.eye(len(matrix))):
            geometry = self.geometry and regridded(self.geometry, np.linalg.inv(matrix), finer)
            return replace(self, shape=finer, geometry=geometry, in_itk=None)
        return replace(self, matrix=self.matrix @ np.linalg.inv(matrix), in_itk=None)


@dataclass(frozen=True, eq=False)
class SavedDeformation:
    path: Path
    deformation: Deformation
    grid: Geometry
    template: RegisteredTemplate | None = None
    is_field: bool = False  # nothing is known of it but where ITK puts it
    warnings: tuple[str, ...] = ()
    grid_in_itk: Geometry | None = None  # that of a reference image that the user named
    is_grid_named: bool = False  # by a reference image, so that no finer copy changes it

    @property
    def files(self) -> list[Path]:
        """All that it is read from."""
        if suffix_of(self.path) is None:
            return [self.path]
        return [*open_input(self.path).files, self.path.with_name(report.DEFORMATION)]

    def open_image(self, path: Path, how: ReadOptions) -> InputImage:
        """The template itself is read as its run read it, wherever ``how`` is silent."""
        if self.template is not None and self.template.is_at(path):
            then = self.template.how
            nan = then.nan if how.nan is None else how.nan
            how = replace(how, axes=how.axes or then.axes, nan=nan, values=how.values or then.values)
            silent = [name for name in _OF_THE_FILE if getattr(how, name) is None]
            how = replace(how, **{name: getattr(then, name) for name in silent})
        return open_input(path, how)

    def mass_options(self, path: Path, offset: float | None, contrast: str | None) -> Options:
        """The offset and the contrast of an image. By default the template keeps those of its run."""
        if (template := self.template) is not None and template.is_at(path):
            offset = template.offset if offset is None and contrast in (None, template.contrast) else offset
            contrast = contrast or template.contrast
        return Options(offset=offset, contrast=contrast or "bright")

    def for_image(self, source: InputImage) -> tuple[AlignedImage, Deformation]:
        """`aligned` and the deformation; for a finer copy of the template, both at that copy's size."""
        aligned, template = self.aligned(source), self.template
        finer = FinerGrid.for_copy(aligned, (template.matrix, template.shape) if template else None)
        if finer is None or self.is_grid_named or (template and template.is_sized_apart_from(self.grid)):
            return aligned, self.deformation
        aligned = finer.beside(aligned)
        if aligned.alignment.is_identity and not (self.grid.scaled and source.geometry.scaled):
            aligned = AlignedImage.onto(source, source.geometry, source.name)  # it keeps its own header
        return aligned, resized(self.deformation, finer.shape, aligned.alignment.reference.spacing)

    def aligned(self, source: InputImage) -> AlignedImage:
        """An image of the template's frame, beside the deformation's grid."""
        grid, own = self.grid, source.geometry
        is_overridden = source.how.spacing or source.how.ignore_geometry
        if not is_overridden and (matrix := self._through_template(source)) is not None:
            return AlignedImage(source, Alignment(grid, own, matrix))
        to_template, shape = (np.eye(len(grid.grid) + 1), grid.grid)
        if self.template is not None:
            to_template, shape = self.template.matrix, self.template.shape
        is_by_shape = source.how.ignore_geometry or not (grid.scaled and own.scaled)
        if is_by_shape and own.grid != grid.grid and (to_copy := copy_matrix(shape, own.grid)) is not None:
            return AlignedImage(source, Alignment(grid, own, to_copy @ to_template))
        if not grid.scaled and own.grid != grid.grid:
            raise InputError(
                f"{source.name} has shape {own.grid}, and the deformation has {grid.grid}. "
                "To resample it, name the reference image with --reference."
            )
        if self.is_field and not format_of(source.image.suffix).medical:
            # The field's pixel size is ITK's reading of a file like this, which may not be the true one.
            if own.grid == grid.grid:
                return AlignedImage(source, align(own, own, (source.name,) * 2))
            names = str(self.path), source.name
            return AlignedImage(source, align(grid, source.grid_in_itk, names))
        return AlignedImage.onto(source, grid, str(self.path))

    def point_grids(self, in_itk: bool) -> tuple[Geometry, Geometry]:
        """The grids in which the reference's and the template's points are given."""
        if in_itk and self.template is not None and self.template.in_itk is not None:
            return self.template.in_itk
        grid = self.grid_in_itk if in_itk and self.grid_in_itk is not None else self.grid
        return grid, self._template_grid(grid)

    def _template_grid(self, grid: Geometry) -> Geometry:
        if (template := self.template) is None:
            return grid
        if template.how.ignore_geometry and template.geometry is not None and template.geometry.placed:
            return template.geometry.in_unit(grid.unit)
        return regridded(grid, np.linalg.inv(template.matrix), template.shape)

    def _through_template(self, source: InputImage) -> np.ndarray | None:
        """The matrix to the image's indices, where the headers alone would not put it with the template."""
        template, own = self.template, source.geometry
        if template is None:
            return None
        stored, is_alike = template.geometry, own.grid == template.shape
        if is_alike and (template.is_at(source.image.path) or not own.scaled):
            return template.matrix
        if stored is None or not (template.how.spacing or template.how.ignore_geometry):
            return None
        if not (own.scaled and stored.scaled):
            return template.matrix if is_alike else None
        return align(stored, own, (str(template.path), source.name)).matrix @ template.matrix


def reference_entry(source: InputImage) -> dict[str, Any]:
    return source.described() | {"grid_in_itk": source.grid_in_itk.to_json()}


def template_entry(aligned: AlignedImage, options: Options) -> dict[str, Any]:
    """What a report must tell of a template, for `RegisteredTemplate` to carry it again."""
    source = aligned.source
    entry = reference_entry(source) | {
        "grid": source.stored_geometry.to_json(),
        "reading": asdict(source.how),
    }
    return entry | ({"offset": options.offset} if aligned.is_tinted(options) else {})


def resampling_entry(aligned: AlignedImage, options: Options, outside: float) -> dict[str, Any] | None:
    if aligned.alignment.is_identity:
        return None
    values = "concentrations" if aligned.source.has_concentrations(options.contrast) else "amounts"
    return {"values": values, "mass_outside": outside, "matrix": aligned.alignment.matrix.tolist()}


def holds_series(path: Path) -> bool:
    """Whether it is a series' folder. Earlier releases left its frames beside a pair that replaced it."""
    return (path / MANIFEST).is_file() and (report.read_report(path / report.NAME) or {}).get(
        "command"
    ) not in ("register", "epi")


def deformation_in(path: Path) -> Path:
    if holds_series(path):
        raise InputError(f"{path} holds a series. Name one frame, such as {frame_path(path, 1, SUFFIX)}.")
    return path / report.DEFORMATION if (path / report.DEFORMATION).is_file() else path


def open_deformation(path: Path, reference: Path | None = None) -> SavedDeformation:
    """``path`` is a ``.massreg`` file, an ITK field or a run's folder; ``reference`` gives it a grid."""
    path = deformation_in(path)
    folder = path.absolute().parents[1] if path.absolute().parent.name == FRAMES else None
    number, is_named = path.name.partition(".")[0], path.name.endswith(SUFFIX) or path.exists()
    if folder and number.isdecimal() and is_named and (folder / JOURNAL).is_file():
        return SavedSeries(folder).frame(int(number), reference)
    exact, grid, template, warnings = _from_report(path)
    # A field of ours is rounded, and lies where ITK puts the files, so its exact twin is preferred.
    deformation, in_itk = read_placed_deformation(exact or path)
    return _placed(path, deformation, in_itk, None if exact is None else grid, template, warnings, reference)


class SavedSeries:
    """A series' folder, whose report is read once for all its frames."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.result = folder, open_series(folder)
        content = report.read_report(folder / report.NAME)
        self.content = content if content is not None and content.get("command") == "series" else None
        if (store := movie_store(self.result)) is not None and self.content is not None:
            store.read_warped = _WrittenFrames(folder, self.content, store.manifest)

    def frame(self, index: int, reference: Path | None = None) -> SavedDeformation:
        """A frame's map. A movie keeps no file of it, though it goes by the name that one would have."""
        path = frame_path(self.folder, index, SUFFIX)
        if index >= len(self.result.deformations) or (deformation := self.result.deformations[index]) is None:
            raise InputError(f"The series in {self.folder} has no result for frame {index}.")
        if self.content is None:
            return _placed(path, deformation, None, None, None, (), reference)
        try:
            grid, template, warnings = _of_run(path, self.content["frames"][index], self.content)
        except report.DAMAGE as error:
            raise _damaged(self.folder / report.NAME) from error
        return _placed(path, deformation, None, grid, template, warnings, reference)

    def warp_of(self, index: int) -> tuple[dict[str, Any], np.ndarray]:
        """The keywords with which `amounts` warps a frame as the run did, and the pixels that it covers."""
        store = movie_store(self.result)
        corrected = None if store is None else partial(store.corrected, index)
        return {"kind": kind_of(self.result), "corrected": corrected}, stored_image(
            self.result, "covered", index
        )


class _WrittenFrames:
    """The corrected frames of a movie, from the image that the command wrote."""

    def __init__(self, folder: Path, content: dict[str, Any], manifest: Manifest) -> None:
        self._folder, self._content, self._manifest = folder, content, manifest

    @cached_property
    def _image(self) -> InputImage:
        name = next(
            (path.name for path in reported(self._folder) if path.name.startswith("warped")), "warped"
        )
        reading = self._content["template"]["reading"]
        image = open_input(self._folder / name, ReadOptions(channel=reading["channel"]))
        return flat_if_thin(replace(image, planes_are_frames=image.frames != self._manifest.shape[0]))

    def __call__(self, index: int) -> np.ndarray:
        values = self._image.read(index)
        values = values if len(values) == self._manifest.channels else self._image.registered(values)
        return values.astype(np.float32).reshape(self._manifest.channels, *self._manifest.shape[1:])


def _placed(
    path: Path,
    deformation: Deformation,
    in_itk: Geometry | None,
    grid: Geometry | None,
    template: RegisteredTemplate | None,
    warnings: tuple[str, ...],
    reference: Path | None,
) -> SavedDeformation:
    """On the ``grid`` that its report tells, or else where ITK puts it, unless a ``reference`` is named."""
    if grid is None or grid.grid != deformation.shape:
        grid, template = in_itk, None
    named_in_itk = None
    if reference is not None:
        named = open_input(reference)
        given, named_in_itk = named.geometry, named.grid_in_itk
        if given.grid != deformation.shape:
            matrix = _to_copy(deformation, grid, named)
            grid = grid and regridded(grid, np.linalg.inv(matrix), given.grid)
            template = template and template.for_copy(matrix, deformation.shape, given.grid)
            spacing = given.spacing if given.scaled else None
            deformation = resized(deformation, given.grid, spacing)
        is_overridden = template is not None and template.how.spacing
        grid = grid if is_overridden else given
    elif grid is None:
        ndim = len(deformation.shape)
        grid = Geometry((1,) * (3 - ndim) + deformation.shape, affine_from((1, 1, 1)), ndim == 3)
        grid = replace(grid.with_spacing(deformation.spacing), scaled=False)
    assert grid is not None
    return SavedDeformation(
        path, deformation, grid, template, grid is in_itk, warnings, named_in_itk, reference is not None
    )


def _to_copy(deformation: Deformation, grid: Geometry | None, named: InputImage) -> np.ndarray:
    """From a deformation's indices to those of a reference that shows its field at another size."""
    shape, given, matrix = deformation.shape, named.geometry, None
    if grid is not None and grid.scaled and given.scaled and len(given.grid) == len(shape):
        matrix = align(grid, given, ("the deformation", named.name)).matrix
        is_upright = np.allclose(matrix[:-1, :-1], np.diag(np.abs(np.diag(matrix)[:-1])), atol=1e-4)
        matrix = matrix if is_upright and spans_same_box(matrix, shape, given.grid) else None
    else:
        matrix = copy_matrix(shape, given.grid)
    if matrix is None:
        raise InputError(
            f"{named.name} has shape {given.grid}, and the deformation has {shape}. Name the reference, or a "
            "finer copy of it that shows the same field."
        )
    return matrix


def open_saved_series(folder: Path) -> tuple[SeriesResult, Manifest, Geometry | None]:
    """The frames in a series' folder, how they were registered, and their grid if a report tells it."""
    series = SavedSeries(folder)
    result, manifest, content = series.result, store_of(series.result).manifest, series.content or {}
    with suppress(*report.DAMAGE):
        if (grid := report.grid_from(content["grid"])).grid == manifest.shape[1:]:
            return result, manifest, grid
    return result, manifest, None


def _from_report(
    path: Path,
) -> tuple[Path | None, Geometry | None, RegisteredTemplate | None, tuple[str, ...]]:
    """From a report beside it: the run's exact file of this map, its grid, its template and warnings."""
    folder, stem = path.absolute().parent, path.name.partition(".")[0]
    of_series = folder.name == FRAMES and stem.isdecimal()
    report_path = (folder.parent if of_series else folder) / report.NAME
    content = report.read_report(report_path)
    unknown = None, None, None, ()
    if content is None or content.get("command") not in (["series"] if of_series else ["register", "epi"]):
        return unknown
    if not path.exists() or not path.name.endswith((SUFFIX, ".nii.gz")):
        return unknown
    try:
        if of_series:
            exact, run = path.with_name(stem + SUFFIX), content["frames"][int(stem)]
        elif path.name.endswith((SUFFIX, report.FIELD)) and path.name in content["files"]:
            exact, run = (
                path.with_name(report.DEFORMATION if path.name == report.FIELD else stem + SUFFIX),
                content,
            )
        else:
            return unknown
        grid, template, warnings = _of_run(path, run, content)
    except report.DAMAGE as error:
        raise _damaged(report_path) from error
    return exact if exact.is_file() else None, grid, template, warnings


def _of_run(
    path: Path, run: dict[str, Any], content: dict[str, Any]
) -> tuple[Geometry, RegisteredTemplate | None, tuple[str, ...]]:
    """``run`` is the part of a report's ``content`` that tells of the map at ``path``."""
    grid = report.grid_from(content["grid"])
    warnings = [f"{path} comes from a run that did not converge."] * (not run["converged"])
    warnings += [f"{path} comes from a run with a doubt: {doubt}" for doubt in run.get("doubts", ())]
    return grid, _template_of(run, content, len(grid.grid)), tuple(warnings)


def _damaged(path: Path) -> InputError:
    return InputError(f"{path} is damaged. Move it away, and pass --reference.")


def _template_of(run: dict[str, Any], content: dict[str, Any], ndim: int) -> RegisteredTemplate | None:
    if (entry := run.get("template") or content.get("template")) is None:
        return None
    matrix = np.array(run["resampled"]["matrix"], float) if run["resampled"] else np.eye(ndim + 1)
    shape = tuple(map(int, entry["shape"]))
    if matrix.shape != (ndim + 1, ndim + 1) or len(shape) != ndim or not report.is_placement(matrix):
        raise ValueError("the template does not fit the grid")
    offset = entry["offset"] if "offset" in entry else run["offset"]
    values = Options(offset=offset, contrast=content["options"].get("contrast", "bright"))
    geometry = report.grid_from(entry["grid"]) if "grid" in entry else None
    in_itk = None
    if "grid_in_itk" in entry:
        fixed, moving = (report.grid_from(each["grid_in_itk"]) for each in (content["reference"], entry))
        in_itk = fixed, moving
    how = ReadOptions(**entry.get("reading", {}))
    if any(each.grid != shape for each in (geometry, *(in_itk or ())[1:]) if each is not None):
        raise ValueError("the template's grids differ")
    path = Path(run.get("path", entry["path"]))
    return RegisteredTemplate(path, shape, matrix, geometry, how, values.offset, values.contrast, in_itk)

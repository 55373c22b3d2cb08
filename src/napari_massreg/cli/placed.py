"""A deformation with the grid that it lies on, as far as that can be known."""

from dataclasses import dataclass, replace
from pathlib import Path

from ..deformation import SUFFIX, Deformation
from ..errors import InputError
from ..io.fields import read_placed_deformation
from ..io.formats import open_image
from ..io.geometry import Geometry, affine_from
from ..series.store import MANIFEST, frame_path
from . import report

HELP = f"A {SUFFIX} file, an ITK displacement field, or the output folder of massreg register."


@dataclass(frozen=True)
class Placed:
    path: Path
    deformation: Deformation
    grid: Geometry
    origin: report.Origin | None
    is_field: bool

    @property
    def warnings(self) -> list[str]:
        unconverged = self.origin is not None and not self.origin.converged
        return [f"{self.path} comes from a run that did not converge."] * unconverged


def deformation_in(path: Path) -> Path:
    if (path / MANIFEST).is_file():
        raise InputError(f"{path} holds a series. Name one frame, such as {frame_path(path, 1, SUFFIX)}.")
    return path / report.DEFORMATION if (path / report.DEFORMATION).is_file() else path


def open_placed(path: Path, reference: Path | None) -> Placed:
    path = deformation_in(path)
    deformation, grid = read_placed_deformation(path)
    origin, is_field = report.origin_of(path), grid is not None
    if origin is not None and origin.grid.grid != deformation.shape:
        origin = None
    if reference is not None:
        grid = open_image(reference).header.geometry
        if grid.grid != deformation.shape:
            raise InputError(
                f"{reference} has shape {grid.grid}, and the deformation has {deformation.shape}."
            )
    elif origin is not None:
        grid = origin.grid
    elif grid is None:
        ndim = len(deformation.shape)
        grid = Geometry((1,) * (3 - ndim) + deformation.shape, affine_from((1, 1, 1)), ndim == 3)
        grid = replace(grid.with_spacing(deformation.spacing), scaled=False)
    return Placed(path, deformation, grid, origin, is_field and reference is None and origin is None)

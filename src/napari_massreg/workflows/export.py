"""Write a deformation as an ITK field that does to the input files, in ITK, what was done to them here."""

from dataclasses import asdict, dataclass, replace
from functools import partial
from importlib.util import find_spec
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from ..core.atomic import replacing
from ..deformation import SUFFIX, Deformation
from ..errors import InputError
from ..io import fields
from ..io.failures import EXTRA
from ..io.formats import format_of
from ..io.geometry import Geometry
from ..io.itk_images import without_shear
from ..large import limits
from .aligned import AlignedImage
from .inputs import InputImage
from .tiles import announce, is_large

_LARGE_FILE = 100_000_000
_UNKNOWN_TO_ITK = ("npy", "OME-Zarr", "ND2", "LIF", "CZI", "HDF5")


@dataclass(frozen=True, eq=False)
class ItkPlacement:
    """Where ITK puts a pair of files, which need not be where the registration took them to be."""

    reference: Geometry
    to_template: np.ndarray | None = None  # (3, d + 1): the deformation's indices to the template's (x, y, z)
    warnings: tuple[str, ...] = ()


def placement_in_itk(reference: InputImage, template: AlignedImage) -> ItkPlacement:
    """A file that ITK does not read is taken to lie where the registration put it."""
    alignment, name = template.alignment, template.source.name
    fixed, moving = _as_itk_reads(reference), _as_itk_reads(template.source)
    if fixed is None:
        is_borrowed = alignment.is_identity and not reference.geometry.scaled
        fixed = moving if is_borrowed and moving else without_shear(alignment.reference.in_unit("mm"))
    warnings = []
    if any(source.stored_geometry.is_sheared for source in (reference, template.source)):
        warnings.append("ITK cannot hold a sheared grid; the ITK field fits the images without their shear.")
    if moving is None:
        return ItkPlacement(fixed, None, tuple(warnings))
    if moving.has_z != fixed.has_z:
        warnings.append(
            f"ITK reads one of {reference.name} and {name} in 2D and the other in 3D, so no field can join "
            "them. The ITK field fits a template that lies on the reference's grid."
        )
        return ItkPlacement(fixed, None, tuple(warnings))
    return ItkPlacement(fixed, moving.affine[:3, [*moving.axes, 3]] @ alignment.matrix, tuple(warnings))


def _as_itk_reads(source: InputImage) -> Geometry | None:
    if format_of(source.image.suffix).name in _UNKNOWN_TO_ITK:
        return None
    return source.grid_in_itk


def check_accuracy(accuracy: Any) -> None:
    if accuracy is not None and not (isinstance(accuracy, Real) and 0 < float(accuracy) < np.inf):
        raise InputError(f"The field's accuracy is {accuracy!r}; it must be a number of pixels above 0.")


def export_field(
    path: Path, deformation: Deformation, place: ItkPlacement | Geometry, accuracy: float | None = None
) -> tuple[dict[str, Any] | None, list[str]]:
    """Write the field or leave the old file, and return its entry in the report and any warnings.

    A `Geometry` is the grid of both images. With an ``accuracy``, in pixels, the field may grow large.
    """
    if find_spec("nibabel") is None:
        return None, [f"The ITK displacement field was left out: it needs the package nibabel. {EXTRA}"]
    if isinstance(place, Geometry):
        place = ItkPlacement(replace(without_shear(place.in_unit("mm")), unit="mm"))
    is_streamed = is_large(deformation.shape) if accuracy is None else limits.is_lazy(deformation.shape)
    with replacing(path) as temporary:
        if is_streamed:
            told = partial(announce, "Writing the ITK field")
            export = fields.write_large_field(
                temporary, deformation, place.reference, place.to_template, told
            )
        else:
            export = fields.write_field(temporary, deformation, place.reference, accuracy, place.to_template)
    warnings, size = list(place.warnings), path.stat().st_size
    if is_streamed and (export.refinement < 1 or export.largest_error > (accuracy or 1)):
        samples = (
            "each pixel"
            if export.refinement == 1
            else f"every {1 / export.refinement:.0f} pixels along an axis"
        )
        warnings.append(
            f"The ITK field of an image this large has one vector for {samples}, and may be off by up to "
            f"{export.largest_error:.2g} px between them. The {SUFFIX} file is exact."
        )
    elif accuracy is not None and export.largest_error > accuracy:
        warnings.append(
            f"The ITK field may be off by up to {export.largest_error:.2g} px, since a field of more than "
            f"{fields.MOST_SAMPLES:,} vectors is not written. The {SUFFIX} file is exact."
        )
    elif accuracy is None and export.largest_error > 1:
        warnings.append(
            f"The ITK field is exact at pixel centres, and may be off by up to {export.largest_error:.3g} px "
            "between or beyond them. --field-accuracy gives a finer one."
        )
    if export.refinement > 1 and size > _LARGE_FILE:
        warnings.append(
            f"The ITK field takes {size / 1e6:.0f} MB. A larger --field-accuracy makes it smaller."
        )
    if (blur := _rounding_error(place, deformation.shape)) > (accuracy or fields.ACCURACY):
        export = replace(export, largest_error=export.largest_error + blur)
        warnings.append(
            f"ITK puts the images so far from each other that single precision moves "
            f"the ITK field by up to {blur:.2g} px. The {SUFFIX} file is exact."
        )
    return asdict(export), warnings


def _rounding_error(place: ItkPlacement, shape: tuple[int, ...]) -> float:
    """Of the vectors that lead from one file's place to the other's, in the template's pixels."""
    to_reference = place.reference.affine[:3, [*place.reference.axes, 3]]
    to_template = to_reference if place.to_template is None else place.to_template
    longest = (np.abs(to_template - to_reference) @ [*shape, 1]).max()
    return float(np.finfo(np.float32).eps * longest / np.linalg.norm(to_template[:, :-1], axis=0).min())

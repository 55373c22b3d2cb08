"""The geometry that ITK sees in a file, which a displacement field must share."""

import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from .geometry import Geometry, affine_from
from .image import Image
from .raw import SPACE

_READERS = {".mha": "MetaImageIO", ".mhd": "MetaImageIO", ".nrrd": "NrrdImageIO", ".nhdr": "NrrdImageIO"}
_standard_error = threading.RLock()


def geometry_in_itk(image: Image) -> Geometry:
    """The grid as ITK reads it.

    It takes a picture's dpi for its pixel size, knows no OME or shear, converts no unit of NRRD or
    MetaImage, and may prefer a NIfTI file's qform.
    """
    own = replace(image.header.geometry, qform=None)
    own = replace(own if own.space == SPACE else own.in_unit("mm"), unit="mm")
    try:
        reader = None if image.suffix == ".dcm" else _informed_reader(image.path)
    except (ImportError, RuntimeError):
        reader = None
    if reader is None or reader.GetSize()[:2] != own.shape[:0:-1]:
        return without_shear(own)
    has_z = own.shape[0] > 1 or (own.has_z and reader.GetDimension() > 2)
    return without_shear(replace(own, affine=_affine(reader), has_z=has_z, scaled=True, placed=True))


def _informed_reader(path: Path) -> Any:
    import SimpleITK as sitk

    reader = sitk.ImageFileReader()
    reader.SetImageIO(_READERS.get(path.suffix.lower(), ""))
    reader.SetFileName(str(path))
    with quiet():
        reader.ReadImageInformation()
    return reader


def _affine(reader: Any) -> np.ndarray:
    direction = np.reshape(reader.GetDirection(), (reader.GetDimension(), -1))
    return affine_from(reader.GetSpacing()[:3], reader.GetOrigin()[:3], direction[:3, :3])


def without_shear(geometry: Geometry) -> Geometry:
    if not geometry.is_sheared:
        return geometry
    affine = geometry.affine.copy()
    axes, lengths = np.linalg.qr(affine[:3, 2::-1])  # keeps the plane, and stacks it along its normal
    affine[:3, 2::-1] = axes * np.diag(lengths)
    return replace(geometry, affine=affine)


@contextmanager
def quiet() -> Iterator[None]:
    """Discard what ITK prints. One thread at a time, or the second would restore the first one's sink."""
    with _standard_error:
        try:
            terminal = os.dup(2)
        except OSError:  # a windowed program has no standard error
            yield
            return
        if sys.stderr is not None:
            sys.stderr.flush()
        try:
            with open(os.devnull, "wb") as sink:
                os.dup2(sink.fileno(), 2)
            yield
        finally:
            os.dup2(terminal, 2)
            os.close(terminal)

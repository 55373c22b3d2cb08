"""The facts of a deformation, or of an image as it is read."""

import math
from pathlib import Path
from typing import Any
from zipfile import is_zipfile

import numpy as np

from ..core.checks import MOST_PIXELS
from ..deformation import SUFFIX
from ..errors import InputError
from ..io.fields import is_field
from ..io.image import Header, Image
from . import report
from .inputs import MOST_VALUES, InputImage, ReadOptions, open_input
from .outputs import ImageOutput
from .saved import SavedDeformation, deformation_in, open_deformation
from .staging import check_free, staged

_LISTED_FOLDS = 10


def inspect_file(
    path: Path, output: Path | None, overwrite: bool, how: ReadOptions | None = None
) -> tuple[dict[str, Any], tuple[str, ...]]:
    """The facts and any warnings. ``output`` is a folder for images of a deformation's Jacobian and folds."""
    path = deformation_in(path)
    image = None if path.suffix == SUFFIX or is_zipfile(path) else open_input(path, how).image
    if image is None or is_field(image):
        saved = open_deformation(path)
        if output is not None:
            _write_images(saved, output, overwrite)
        return _deformation_facts(saved), saved.warnings
    if output is not None:
        raise InputError(f"{path} is an image, and has no Jacobian or folds to write. Name a deformation.")
    return _image_facts(image), image.notes


def _deformation_facts(saved: SavedDeformation) -> dict[str, Any]:
    deformation = saved.deformation
    folded = np.flatnonzero(deformation.folded)
    worst = folded[np.argsort(deformation.jacobian.flat[folded], kind="stable")[:_LISTED_FOLDS]]
    return {
        "kind": "deformation",
        "shape": list(deformation.shape),
        "spacing": list(deformation.spacing),
        **report.statistics(deformation),
        "worst_folds": np.transpose(np.unravel_index(worst, deformation.shape)).tolist(),
    }


def _image_facts(image: Image) -> dict[str, Any]:
    source, low, high, total = InputImage(image), np.inf, -np.inf, 0.0
    facts = {"kind": "image", "axes": image.header.axes} | source.described()
    header = image.header
    further = {"channel_names": header.channel_names, "scenes": header.scenes}
    facts |= {name: list(names) for name, names in further.items() if names}
    facts |= {"seconds_per_frame": header.seconds_per_frame} if header.seconds_per_frame else {}
    pixels = math.prod(source.geometry.grid)
    if pixels > max(MOST_PIXELS.values()) or pixels * image.header.channels > MOST_VALUES:
        return facts  # too large to read in passing
    for frame in range(source.frames):
        values = image.read(frame).astype(np.float64)
        low, high = np.fmin(low, np.fmin.reduce(values, None)), np.fmax(high, np.fmax.reduce(values, None))
        total += np.nansum(values)
    return facts | {"values": {"min": float(low), "max": float(high), "total": float(total)}}


def _write_images(saved: SavedDeformation, output: Path, overwrite: bool) -> None:
    deformation, grid = saved.deformation, saved.grid
    images = {"jacobian.nii.gz": deformation.jacobian, "folds.nii.gz": deformation.folded}
    check_free(output, images, overwrite, saved.files)
    with staged(output, overwrite) as folder:
        for name, values in images.items():
            header = Header("yx", values.dtype, grid).on(grid)
            ImageOutput(name, header).write(folder, values[None, None].__getitem__)

"""``massreg inspect``."""

from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import Any
from zipfile import is_zipfile

import numpy as np

from ..deformation import SUFFIX
from ..errors import InputError
from ..io.fields import is_field
from ..io.formats import open_image
from ..io.image import Header, Image
from ..prepare.checks import MOST_PIXELS
from . import placed, report
from .console import Exit, warn
from .flags import add_output_flags
from .outputs import ImageOutput, check_free, staged
from .placed import Placed, deformation_in, open_placed
from .sources import Source

SUMMARY = "Show a deformation's folds, Jacobian and displacement, or how an image is read."

_LISTED_FOLDS = 10


def add_flags(parser: ArgumentParser) -> None:
    parser.add_argument("file", type=Path, help=placed.HELP + " Or an image.")
    parser.add_argument("--json", action="store_true", help="Print JSON.")
    add_output_flags(parser, "Folder for images of the Jacobian and of the folded cells.", required=False)


def run(flags: Namespace) -> int:
    path = deformation_in(flags.file)
    image = None if path.suffix == SUFFIX or is_zipfile(path) else open_image(path)
    if image is None or is_field(image):
        mapping = open_placed(path, None)
        content, warnings = _deformation_facts(mapping), mapping.warnings
        if flags.output is not None:
            _write_images(mapping, flags)
    elif flags.output is not None:
        raise InputError(f"{path} is an image, and has no Jacobian or folds to write. Name a deformation.")
    else:
        content, warnings = _image_facts(image), list(image.header.notes)
    warn(warnings)
    if flags.json:
        print(report.as_json("inspect", content), end="")
    elif not flags.quiet:
        for key, value in content.items():
            print(f"{key.replace('_', ' ') + ':':14}{_shown(value)}")
    return Exit.DONE


def _deformation_facts(mapping: Placed) -> dict[str, Any]:
    deformation = mapping.deformation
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
    source, low, high, total = Source(image, Namespace(spacing=None)), np.inf, -np.inf, 0.0
    facts = {"kind": "image", "axes": image.header.axes} | source.described()
    if np.prod(source.geometry.grid, dtype=float) > max(MOST_PIXELS.values()):
        return facts  # too large to read in passing
    for frame in range(source.frames):
        values = image.read(frame).astype(np.float64)
        low, high = np.fmin(low, np.fmin.reduce(values, None)), np.fmax(high, np.fmax.reduce(values, None))
        total += np.nansum(values)
    return facts | {"values": {"min": float(low), "max": float(high), "total": float(total)}}


def _write_images(mapping: Placed, flags: Namespace) -> None:
    deformation, grid = mapping.deformation, mapping.grid
    images = {"jacobian.nii.gz": deformation.jacobian, "folds.nii.gz": deformation.folded}
    check_free(flags.output, images, flags.overwrite, [mapping.path])
    with staged(flags.output, flags.overwrite) as folder:
        for name, values in images.items():
            header = Header("yx", values.dtype, grid).on(grid)
            ImageOutput(name, header).write(folder, values[None, None].__getitem__)


def _shown(value: Any) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{key} {_shown(item)}" for key, item in value.items())
    if isinstance(value, list):
        return "(" + ", ".join(map(_shown, value)) + ")" if value else "none"
    return f"{value + 0.0:.7g}" if isinstance(value, float) else "unknown" if value is None else str(value)

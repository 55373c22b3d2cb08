"""The facts of a deformation, or of an image as it is read."""

import math
from pathlib import Path
from typing import Any
from zipfile import is_zipfile

import numpy as np

from ..core.checks import MOST_PIXELS
from ..deformation import SUFFIX, has_folds, lazy_map
from ..errors import InputError
from ..io.boxes import view_of
from ..io.fields import is_field
from ..io.image import Header, Image
from . import report
from .inputs import MOST_VALUES, InputImage, ReadOptions, open_input
from .large_outputs import MULTISCALE, is_past_memory, write_lazily
from .outputs import ImageOutput
from .saved import SavedDeformation, deformation_in, open_deformation
from .staging import check_free, staged
from .tiles import is_large, parts_of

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
    worst = np.empty((0, 1 + len(deformation.shape)))  # each fold's Jacobian and indices
    for box, part in parts_of(deformation, "Looking for folds") if has_folds(deformation) else ():
        cells = np.argwhere(part.folded) + [cells.start for cells in box]
        worst = np.concatenate([worst, np.column_stack([part.jacobian[part.folded], cells])])
        worst = worst[np.argsort(worst[:, 0], kind="stable")[:_LISTED_FOLDS]]
    return {
        "kind": "deformation",
        "shape": list(deformation.shape),
        "spacing": list(deformation.spacing),
        **report.statistics(deformation),
        "worst_folds": worst[:, 1:].astype(int).tolist(),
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
    suffix = MULTISCALE if is_past_memory(Header("yx", np.dtype(float), grid)) else ".nii.gz"
    images = {"jacobian" + suffix: ("jacobian", np.float64), "folds" + suffix: ("folded", np.uint8)}
    check_free(output, images, overwrite, saved.files)
    with staged(output, overwrite) as folder:
        for name, (attribute, dtype) in images.items():
            image = ImageOutput(name, Header("yx", np.dtype(dtype), grid).on(grid))
            if is_large(deformation.shape):
                frame = view_of(lazy_map(deformation, attribute).astype(dtype)).with_channel_axis()
                write_lazily([image], folder, [frame].__getitem__, is_labels=attribute == "folded")
            else:
                image.write(folder, getattr(deformation, attribute)[None, None].__getitem__)

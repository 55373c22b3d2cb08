"""Numbers from a deformation: maps on the reference's grid, and a table of labelled regions.

Everything reads from the reference to the template: tissue with a volume ratio above 1, or a positive strain,
has *expanded* in the template, and otherwise it is *compressed*. Lengths are in the unit of the spacing.
"""

import csv
import math
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from ..core.atomic import replacing
from ..deformation import Deformation
from ..errors import InputError
from ..io.boxes import BoxArray
from ..io.image import Box
from ..io.spreadsheet import as_text
from .aligned import AlignedImage, channel_scales
from .lazy_images import is_too_large, lazy_amounts, still_map
from .tiles import parts_of
from .traces import Row

DEVIATION = "_sd"  # ends the name of the column with another's standard deviation

_HEADINGS = {
    "frame": ("Frame", "The time point, from 0."),
    "label": ("Label", "The label's number."),
    "name": ("Name", "The label's name."),
    "amount_before": (
        "Template's amount, unwarped",
        "The sum of the template under the label, as the template lies there without registration.",
    ),
    "amount_after": (
        "Template's amount, warped",
        "The template's amount in the tissue that the label marks, wherever that tissue went.",
    ),
    "volume": ("Volume in reference", "The label's volume in the reference."),
    "volume_ratio": ("Volume ratio", "The tissue's volume in the template over its volume in the reference."),
    "displacement": (
        "Displacement",
        "The mean distance from the tissue in the reference to it in the template.",
    ),
    "strain_largest": ("Largest strain", "The mean of the largest principal strain. Above 0 is a stretch."),
    "strain_smallest": (
        "Smallest strain",
        "The mean of the smallest principal strain. Below 0 is a squeeze.",
    ),
    "shear": ("Shear", "The mean of half the gap between the largest and the smallest strain."),
    "fraction_in_view": (
        "Share in view",
        "The share of the label that lands within the template. Below 1, the warped amount is incomplete.",
    ),
    "folded_pixels": ("Folded pixels", "The label's pixels in which the map folds."),
    "time": ("Time", "The frame's time, from the first."),
    "mean": ("Mean", "The mean of the corrected frame under the label, above its offset."),
    "dff": ("ΔF/F", "The mean over its median through time, less 1."),
    "remark": ("Remark", "Why not to trust this row."),
}


def displacement_length(deformation: Deformation) -> np.ndarray:
    """How far each reference pixel moves."""
    return np.sqrt(np.einsum("k,k...->...", np.square(deformation.spacing), deformation.displacement**2))


def principal_strains(deformation: Deformation) -> np.ndarray:
    """The eigenvalues of `Deformation.strain`, the largest first, of shape (d, *shape)."""
    return eigenvalues(deformation.strain)


def shear(deformation: Deformation) -> np.ndarray:
    """The greatest shear strain: half the gap between the largest and the smallest principal strain."""
    return _shear(principal_strains(deformation))


def eigenvalues(strain: np.ndarray) -> np.ndarray:
    """Those of symmetric matrices of shape (d, d, ...), the largest first."""
    if len(strain) == 3:
        return np.moveaxis(np.linalg.eigvalsh(np.moveaxis(strain, (0, 1), (-2, -1))), -1, 0)[::-1]
    # Mohr's circle, which is many times faster.
    centre = (strain[0, 0] + strain[1, 1]) / 2
    radius = np.hypot(strain[0, 0] - centre, strain[0, 1])
    return np.stack([centre + radius, centre - radius])


def _shear(principal: np.ndarray) -> np.ndarray:
    return (principal[0] - principal[-1]) / 2


def amounts(
    image: AlignedImage,
    frame: int,
    deformation: Deformation,
    offset: float | None,
    contrast: str,
    kind: str = "density",
    corrected: Callable[[np.ndarray], np.ndarray] | None = None,
) -> tuple[Any, Any]:
    """The mass in each channel of a frame, on the reference's grid, before and after a warp of this ``kind``.

    ``corrected`` is a movie's own warp, which serves for a frame that lies on the reference's grid. Otherwise
    the masses of a large image are lazy.
    """
    if corrected is None and is_too_large(image):
        return lazy_amounts(image, frame, deformation, kind, offset, contrast)
    before, solid = image.source.read(frame), image.source.header.channels - image.source.header.alpha
    scales = channel_scales(before[:solid], offset, contrast)
    if corrected is not None and image.alignment.is_identity:
        after = corrected(before)
    else:
        after = image.warped(frame, deformation, kind, offset, contrast)[0]
    if not image.alignment.is_identity:
        still = still_map(deformation.shape)
        before = image.warped(frame, still, kind, offset, contrast)[0]
    masses = [[scale.to_mass(values[c]) for c, scale in enumerate(scales)] for values in (before, after)]
    return np.nan_to_num(masses[0]), np.array(masses[1])


def label_rows(
    labels: Any,
    deformation: Deformation,
    before: Any = None,
    after: Any = None,
    *,
    frame: int | None = None,
    unit: str | None = None,
    channel_names: Sequence[str] | None = None,
    label_names: Mapping[int, str] | None = None,
    axis_names: Sequence[str] | None = None,
    remark: str = "",
    covered: np.ndarray | None = None,
) -> list[Row]:
    """One row for each label but 0 of ``labels``, which lie on the reference's grid.

    ``before`` and ``after`` are the template's mass, as (channels, *grid), before and after the warp; so the
    amount after is that of the tissue which the label marks, wherever it went. Without them, the rows have no
    amounts. ``unit`` is that of the deformation's spacing, and a ``remark`` says why not to trust
    these rows. With a ``frame`` they gain the mean over the ``covered`` pixels, by default those in view;
    `with_traces` completes the rows of all frames. docs/deformation.md lists the columns.
    For a large deformation, each array may be a `BoxArray`.
    """
    shape, ndim = deformation.shape, len(deformation.shape)
    labels = _checked_labels(labels, shape)
    images = {
        when: _checked_channels(each, shape)
        for when, each in (("before", before), ("after", after))
        if each is not None
    }
    with_means = frame is not None and after is not None
    parts = [
        _sums(marks, part, box, shape, images, covered, with_means)
        for box, part in parts_of(deformation, "Measuring the labels")
        if (marks := _whole_numbers(labels[box])).any()
    ]
    if not parts:
        raise InputError("The labels are all 0, which is the background. Mark a region to measure.")
    numbers, owner = np.unique(np.concatenate([part["label"] for part in parts]), return_inverse=True)

    def total(name: str) -> np.ndarray:
        values = np.concatenate([part[name] for part in parts], axis=-1)
        return _totals(owner, len(numbers), values)

    def by_channel(stem: str, values: np.ndarray) -> dict[str, np.ndarray]:
        return {
            stem + name: each
            for name, each in zip(_suffixes(len(values), channel_names), values, strict=True)
        }

    columns: dict[str, Any] = {} if frame is None else {"frame": [frame] * len(numbers)}
    columns["label"] = [int(number) for number in numbers]
    if label_names:
        columns["name"] = [str(label_names.get(number, "")) for number in columns["label"]]
    for when in images:
        columns |= by_channel(f"amount_{when}", total(when))

    length, counts = f" ({unit})" if unit else "", total("pixels")
    columns["volume" + (f" ({unit}^{ndim})" if unit else "")] = counts * math.prod(deformation.spacing)
    moves = zip(axis_names or "zyx"[-ndim:], total("moves"), strict=True)
    sums = {"volume_ratio": total("volume_ratio"), f"displacement{length}": total("distance")}
    sums |= {f"displacement_{name}{length}": each for name, each in moves}
    sums |= {name: total(name) for name in ("strain_largest", "strain_smallest", "shear", "fraction_in_view")}
    columns |= {name: values / counts for name, values in sums.items()}
    columns["folded_pixels"] = total("folded").astype(int)
    if with_means:
        columns |= by_channel(
            "mean", total("seen_after") / np.where((seen := total("seen")) > 0, seen, np.nan)
        )
    columns["remark"] = [remark] * len(numbers)
    cells = (values.tolist() if isinstance(values, np.ndarray) else values for values in columns.values())
    return [dict(zip(columns, row, strict=True)) for row in zip(*cells, strict=True)]


def _sums(
    labels: np.ndarray,
    deformation: Deformation,
    box: Box,
    shape: tuple[int, ...],
    images: Mapping[str, Any],
    covered: Any,
    with_means: bool,
) -> dict[str, np.ndarray]:
    """The sums over each label in a ``box`` of a grid of ``shape``. The labels and the map are the box's."""
    pixels: tuple[Any, ...] = np.nonzero(labels)
    numbers, owner = np.unique(labels[pixels], return_inverse=True)
    shift, size = deformation.displacement[:, *pixels], np.array(shape)[:, None]
    moves = shift * np.array(deformation.spacing)[:, None]
    principal = eigenvalues(deformation.strain[:, :, *pixels])
    landed = shift + pixels + np.array([[cells.start] for cells in box])
    values = {when: channels[:, *box][:, *pixels] for when, channels in images.items()} | {
        "pixels": np.ones(len(owner)),
        "volume_ratio": deformation.jacobian[pixels],
        "distance": np.linalg.norm(moves, axis=0),
        "moves": moves,
        "strain_largest": principal[0],
        "strain_smallest": principal[-1],
        "shear": _shear(principal),
        "fraction_in_view": (abs(landed - (size - 1) / 2) <= size / 2).all(axis=0),
        "folded": deformation.folded[pixels],
    }
    if with_means:
        values["seen"] = values["fraction_in_view"] if covered is None else covered[box][pixels]
        values["seen_after"] = values["seen"] * values["after"]
    return {"label": numbers} | {name: _totals(owner, len(numbers), each) for name, each in values.items()}


def _totals(owner: np.ndarray, count: int, values: np.ndarray) -> np.ndarray:
    """The sums (..., count) of values of shape (..., n), each of which has an ``owner`` below ``count``."""
    rows = [np.bincount(owner, row, count) for row in values.reshape(-1, len(owner))]
    return np.reshape(rows, (*values.shape[:-1], count))


def _checked_labels(labels: Any, shape: tuple[int, ...]) -> Any:
    labels = labels if isinstance(labels, BoxArray) else np.asarray(labels)
    if labels.shape != shape:
        raise InputError(
            f"The labels have shape {labels.shape}, but the deformation has {shape}. "
            "Give labels that were drawn on the reference."
        )
    return labels


def _whole_numbers(labels: np.ndarray) -> np.ndarray:
    is_whole = labels.dtype.kind == "f" and np.isfinite(labels).all() and (labels == labels.round()).all()
    if labels.dtype.kind not in "biu" and not is_whole:
        raise InputError("The labels are not all whole numbers. Give a segmentation, not an image.")
    return labels


def _checked_channels(channels: Any, shape: tuple[int, ...]) -> Any:
    channels = channels if isinstance(channels, BoxArray) else np.asarray(channels)
    if channels.shape[-len(shape) :] != shape:
        raise InputError(f"The image has shape {channels.shape}, but the deformation has {shape}.")
    return channels if isinstance(channels, BoxArray) else channels.reshape(-1, *shape)


def _suffixes(count: int, names: Sequence[str] | None) -> list[str]:
    """What tells the channels' columns apart."""
    if not names:
        return [""] if count == 1 else [f" (channel {index})" for index in range(count)]
    repeats = len(set(names)) < len(names)
    return [f" ({name}, channel {index})" if repeats else f" ({name})" for index, name in enumerate(names)]


def heading(column: str, ndim: int) -> tuple[str, str]:
    """A column's heading for people, and a sentence on what it holds. Rows and files keep the column's name.

    ``ndim`` is the deformation's: in 2D, a volume is an area. A unit or a channel stays, in its brackets.
    """
    name, bracket, rest = column.partition(" (")
    if name.endswith(DEVIATION):
        figure = heading(name.removesuffix(DEVIATION), ndim)[0]
        return "±" + bracket + rest, f"The standard deviation of “{figure}”."
    axis = name.removeprefix("displacement_")
    along = (f"Displacement along {axis}", f"The mean displacement along {axis}.")
    title, meaning = _HEADINGS.get(name, (name, "") if axis == name else along)
    if ndim == 2:
        title, meaning = (
            text.replace("Volume", "Area").replace("volume", "area") for text in (title, meaning)
        )
    if name == "volume":
        rest = rest.replace("^2", "²").replace("^3", "³")
    return title + bracket + rest, meaning


def write_csv(path: str | os.PathLike[str], rows: Iterable[Row]) -> None:
    """Save rows so that a spreadsheet runs no name as a formula. A failure keeps the old file."""
    rows = list(rows)
    header = list(dict.fromkeys(name for row in rows for name in row))
    # Without the byte order mark, Excel misreads µm.
    with replacing(path) as temporary, temporary.open("w", encoding="utf-8-sig", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(map(as_text, header))
        for row in rows:
            cells = (row.get(name, "") for name in header)
            writer.writerow(as_text(cell) if isinstance(cell, str) else cell for cell in cells)

"""The landmarks of a pair or of a series, from files: paired, and in each image's indices."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage

from ..assess.doubt import Doubt
from ..errors import InputError
from ..io.points.pairing import matches_by_name, matches_by_row
from .inputs import InputImage
from .points import COORDINATES, NOT_GIVEN, InputPoints, PointFormat, count_outside, in_indices

_RADIUS = 5  # pixels, of the patch around a landmark
_ALIKE = 0.8  # the correlation of patches that show the same
_CLEARLY_BETTER = 3  # the factor by which another reading must lower 1 − correlation
_ROUNDING = 0.01
_LISTED = 5


@dataclass(frozen=True)
class Landmarks:
    """``points`` has (n, d) indices for each image, the reference first; NaN where a frame lacks one."""

    points: Any
    notes: list[str] = field(default_factory=list)
    alternatives: dict[str, Sequence[np.ndarray]] = field(default_factory=dict)  # by the flag that gives them

    def doubts(self, images: Sequence[np.ndarray], matrix: np.ndarray) -> tuple[Doubt, ...]:
        """A doubt if the images agree far better around the landmarks of another reading of the files.

        Both ``images`` lie on the reference's grid, from which ``matrix`` leads to the template's indices.
        """

        def likeness(points: Sequence[np.ndarray]) -> float:
            on_grid = points[0], in_indices(np.linalg.inv(matrix), points[1])
            first, second = map(_patches, images, on_grid)
            return float(np.median(np.nan_to_num((first * second).sum(axis=1))))

        if not self.alternatives:
            return ()
        others = {flag: likeness(points) for flag, points in self.alternatives.items()}
        own, flag = likeness(self.points), max(others, key=others.__getitem__)
        if others[flag] < _ALIKE or 1 - own < _CLEARLY_BETTER * (1 - others[flag]) + _ROUNDING:
            return ()
        finding = (
            f"The images contradict the landmarks as they were read: around them they correlate by "
            f"{own:.2f}, and with another reading of the files by {others[flag]:.2f}."
        )
        return (Doubt.from_parts("landmarks misread", finding, f"Run it with {flag}."),)


def _patches(image: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The pixels around (n, d) points as n rows, each with mean 0 and length 1, or else 0."""
    offsets = np.indices([2 * _RADIUS + 1] * image.ndim).reshape(image.ndim, 1, -1) - _RADIUS
    values = np.empty((len(points), offsets.shape[-1]))
    for row, point in zip(values, np.nan_to_num(points), strict=True):  # the image may be lazy
        low = np.clip(np.floor(point) - _RADIUS, 0, np.subtract(image.shape, 1)).astype(int)
        around = image[tuple(map(slice, low, low + 2 * _RADIUS + 2))]
        row[:] = ndimage.map_coordinates(
            around, (point - low)[:, None] + offsets[:, 0], float, order=1, mode="nearest"
        )
    values -= values.mean(axis=1, keepdims=True)
    return values / np.maximum(np.linalg.norm(values, axis=1, keepdims=True), np.finfo(float).tiny)


def landmark_files(landmarks: Any) -> list[Path]:
    is_pair = isinstance(landmarks, tuple | list)
    return [Path(each) for each in landmarks if isinstance(each, str | Path)] if is_pair else []


def open_landmarks(landmarks: Any, images: Sequence[InputImage], format: PointFormat) -> Landmarks:
    """``landmarks`` has a file or an array for each image. Without any file, it is left as it is."""
    if isinstance(landmarks, str | Path) or (landmark_files(landmarks) and len(landmarks) != len(images)):
        others = "the template's" if len(images) == 2 else f"those of each of the {len(images) - 1} frames"
        raise InputError(f"The landmarks must be {len(images)} files: the reference's points, then {others}.")
    if not landmark_files(landmarks):
        if format != NOT_GIVEN:
            raise InputError(
                "--coordinates, --columns and --decimal describe files of --landmarks. Name those."
            )
        return Landmarks(landmarks)
    given = [
        format.opened(Path(each), len(image.geometry.grid), of_reference=number == 0)
        if isinstance(each, str | Path)
        else np.asarray(each, float)
        for number, (each, image) in enumerate(zip(landmarks, images, strict=True))
    ]
    files = [each for each in given if isinstance(each, InputPoints)]
    notes = [f"{each.path}: {note}" for each in files for note in each.file.notes]
    matches = _matches(given, images, notes)
    points = _indices(given, images, matches)
    for number, (each, image) in enumerate(zip(given, images, strict=True)):
        # The solver's own message would speak of arrays. A single frame may lose a landmark from view.
        outside = count_outside(points[number], image.geometry.grid) if isinstance(each, InputPoints) else 0
        if outside and isinstance(each, InputPoints) and (number == 0 or len(images) == 2):
            raise InputError(
                f"{outside} landmark(s) of {each.path} lie outside the image {image.name}, reading "
                f"{each.description}. Check --coordinates and --columns."
            )
    grid = images[0].geometry
    if any(each.file.table.header_row is None or each.coordinates != "pixels" for each in files) or (
        files[0].is_assumed and grid.scaled and set(grid.spacing) != {1}
    ):
        readings = " and ".join(dict.fromkeys(each.description for each in files))
        notes.append(f"The landmarks were read from {readings}; --coordinates and --columns change that.")
    notes += files[0].hints(grid)
    is_pair_of_files = len(files) == len(given) == 2
    return Landmarks(
        points, notes, dict(_alternatives(files, images, matches, format)) if is_pair_of_files else {}
    )


def _matches(given: Sequence[Any], images: Sequence[InputImage], notes: list[str]) -> np.ndarray:
    """The number of each landmark's point for each image, or -1, as (images, landmarks)."""
    files = [each.file for each in given if isinstance(each, InputPoints)]
    counts = [len(each.file.points if isinstance(each, InputPoints) else each) for each in given]
    found = (matches_by_name(files) or matches_by_row(files)) if len(files) == len(given) else None
    if found is None:
        for count, image in zip(counts, images, strict=True):
            if count != counts[0]:
                raise InputError(
                    f"The landmarks are unpaired: the reference has {counts[0]}, and {image.name} has "
                    f"{count}. Give the same points for every image, in the same rows or with the same names."
                )
        return np.tile(np.arange(counts[0]), (len(given), 1))
    matches, names = found
    is_paired = (matches[0] >= 0) & (matches[1:] >= 0).any(axis=0)
    if not is_paired.any():
        raise InputError("No landmark has coordinates both in the reference's file and in another.")
    if lone := [names[number] for number in np.flatnonzero(~is_paired & (matches >= 0).any(axis=0))]:
        listed = ", ".join(lone[:_LISTED]) + ", …" * (len(lone) > _LISTED)
        notes.append(f"{len(lone)} landmark(s) have no partner, and were left out: {listed}.")
    return matches[:, is_paired]


def _indices(
    given: Sequence[Any], images: Sequence[InputImage], matches: np.ndarray
) -> tuple[np.ndarray, ...]:
    found = []
    for each, image, numbers in zip(given, images, matches, strict=True):
        if isinstance(each, InputPoints):
            each = each.indices_on(image.grid_in_itk if each.is_in_itk else image.geometry)
        found.append(np.where(numbers[:, None] < 0, np.nan, each[numbers]))
    return tuple(found)


def _alternatives(
    files: Sequence[InputPoints], images: Sequence[InputImage], matches: np.ndarray, format: PointFormat
) -> Iterator[tuple[str, Sequence[np.ndarray]]]:
    """The readings that nothing stated rules out, and that put all points within their images."""
    table = files[0].file.table
    orders = {"": files}
    if table.header_row is None and table.coordinates is None and format.columns is None:
        flag = "--columns " + ",".join(str(column + 1) for column in table.columns[::-1])
        orders[flag] = [
            replace(each, file=replace(each.file, points=each.file.points[:, ::-1])) for each in files
        ]
    for flag, ordered in orders.items():
        for coordinates in COORDINATES if all(each.is_assumed for each in files) else [None]:
            changed = [replace(each, coordinates=coordinates or each.coordinates) for each in ordered]
            words = flag + f" --coordinates {coordinates}" * (coordinates not in (None, "pixels"))
            try:
                points = _indices(changed, images, matches)
            except InputError:
                continue
            grids = [image.geometry.grid for image in images]
            if words and not any(map(count_outside, points, grids)):
                yield words.strip(), points

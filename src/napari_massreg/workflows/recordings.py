"""A recording that the microscope has split over several files, each of which holds many frames."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from ..io import dicom
from ..io.formats import open_dicom_files, open_image
from ..io.image import Image
from ..io.stacks import concatenated
from ..io.tiff.scanimage import ContinuesRecording
from .frame_names import are_parts, are_times
from .inputs import ReadOptions, arranged, open_input

_COMPARED_FILES, _COMPARED_PAGES, _BLOCKS = 4, 12, 16
_ALIKE = 0.4  # 1 is expected of a movie, and 0 of volumes


class Recording(NamedTuple):
    image: Image
    holders: list[Path]  # the file in which each frame begins
    notes: tuple[str, ...] = ()


def open_recording(paths: Sequence[Path], how: ReadOptions) -> Recording | None:
    """The recording whose parts these files are, or None if each is a frame, or part of one."""
    is_told = "t" in (how.axes or "")
    if not (is_told or are_parts(paths)) or (how.axes and not is_told):
        return None
    plain = replace(how, axes=None, interleaved_channels=None, interleaved_planes=None, plane=None)
    try:
        first = open_input(paths[0], plain).image
    except InputError:
        return None  # that frame's report tells
    header, advice = first.header, ""
    if is_told:
        axes = how.axes if len(how.axes or "") == len(first.axes) else None
        # For any other files, --axes tyx says that each is one frame, whatever their names.
        if axes is None or not (header.frames > 1 or (header.is_z_guessed and are_parts(paths))):
            return None
    elif header.frames > 1 or "scanimage" in header.details:
        axes = None
    elif (
        header.is_z_guessed
        and "tiff" in header.details
        and "t" not in header.axes
        and _are_pages_frames(paths, how, first)
    ):
        axes, advice = header.axes.replace("z", "t"), f" --axes {header.axes} takes each file for a volume."
    else:
        return None
    parts = [part for path in paths if (part := _part(path, plain, axes)) is not None]
    pages = concatenated(parts)
    holders = [part.path for part in parts for _ in range(part.header.frames)]
    image = arranged(pages, how)
    cycle = 1 if image.header.frames == pages.header.frames else how.interleaving[0] * how.interleaving[1]
    note = f"The {len(paths)} files were read as one recording of {image.header.frames} frames.{advice}"
    return Recording(image, holders[::cycle][: image.header.frames], (note,))


def _part(path: Path, how: ReadOptions, axes: str | None) -> Image | None:
    try:
        image = open_input(path, how).image
    except InputError as error:
        if isinstance(error.__cause__, ContinuesRecording):
            return None
        raise
    if axes is None or image.axes == axes.replace("t", ""):  # the last file may hold one page
        return image
    return open_image(path, axes, scene=how.scene)


def _are_pages_frames(paths: Sequence[Path], how: ReadOptions, first: Image) -> bool:
    """Whether stacks without named axes continue each other, or else are a volume for each time.

    A volume's page resembles the same page of the next volume far more than the other pages. In a movie it
    does not. docs/files.md has the figures.
    """
    if (len(how.spacing or ()) == 3 or how.plane is not None) and how.interleaving[1] == 1:
        return False
    if how.interleaving != (1, 1):
        return not are_times(paths)
    try:
        images = [first, *(open_image(path, scene=how.scene) for path in paths[1:_COMPARED_FILES])]
        last = open_image(paths[-1], scene=how.scene)
        if are_times(paths) or any(image.geometry.shape[1:] != first.geometry.shape[1:] for image in images):
            return False
        if last.geometry.shape[0] < first.geometry.shape[0] and not first.geometry.scaled:
            return True  # the rest of the recording
        images = [image for image in images if image.shape == first.shape]
        return len(images) > 1 and page_ratio(images) > _ALIKE
    except InputError:
        return False


def page_ratio(stacks: Sequence[Image]) -> float:
    """How much a page differs from the same page of the next stack, over how much from the other pages."""
    spectra = list(map(_coarse_spectra, stacks))
    distances = np.sum([((one[:, None] - other) ** 2).mean(-1) for one, other in pairwise(spectra)], axis=0)
    is_same_page = np.eye(len(distances), dtype=bool)
    same, others = distances[is_same_page].mean(), distances[~is_same_page].mean()
    return float(same / others) if others else 0.0


def _coarse_spectra(image: Image) -> np.ndarray:
    """The amplitudes of some pages' low frequencies, which neither noise nor a shift changes much."""
    depth, *shape = image.geometry.shape
    pages = []
    for plane in np.unique(np.linspace(0, depth - 1, _COMPARED_PAGES).round().astype(int)).tolist():
        page = np.nan_to_num(image.mass(image.read(plane=plane)), posinf=0, neginf=0)
        for axis, size in enumerate(shape):
            page = np.add.reduceat(page, np.arange(0, size, -(-size // _BLOCKS)), axis)
        pages.append(abs(np.fft.rfft2(page)).ravel())
    return np.array(pages) / (np.mean(pages) or 1)  # bleaching from file to file is no difference


def open_dicom_frames(paths: Sequence[Path]) -> Recording | None:
    """The frames that files of one DICOM series make, in the order that their headers state."""
    try:
        if not all(path.is_file() and dicom.is_dicom(path) for path in paths):
            return None
        image = open_dicom_files(paths)
    except (InputError, OSError):
        return None  # they are frames of their own, such as from several series
    holders = [files[0] for files in image.header.details["frame_files"]]
    return Recording(image, holders) if image.header.frames > 1 else None


def is_one_set(paths: Sequence[Path], how: ReadOptions) -> bool:
    """Whether each of the files opens all of them, as those of Micro-Manager and of OME-TIFF do."""
    try:
        first = open_image(paths[0], scene=how.scene)
        if not {path.resolve() for path in paths} <= {path.resolve() for path in first.files}:
            return False
        return paths[0].resolve() in {path.resolve() for path in open_image(paths[-1]).files}
    except InputError:
        return False

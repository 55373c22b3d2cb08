"""The uncertainty of a saved run, from the images that its report names."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..assess.motion_errors import MotionErrors
from ..errors import InputError
from ..options import Options
from ..series.result import stored_image
from ..uncertainty import motion_errors
from . import report
from .error_bars import NO_ERROR_BARS, has_error_bars
from .given import given_in
from .inputs import InputImage, open_input
from .large_pair import pair_type
from .masks import open_mask
from .pair import ImagePair
from .saved import SavedDeformation, SavedSeries


def pair_errors(saved: SavedDeformation) -> MotionErrors:
    path = saved.path.with_name(report.NAME)
    content = report.read_report(path)
    if content is None or content.get("command") != "register" or saved.template is None:
        raise InputError(f"Error bars need the folder of a run, and {saved.path} lies in none.")
    options, given = _options(content, path), content.get("given", {})
    if True in (masks := [given.get(name) for name in ("mask", "template_mask")]):
        raise InputError("The run's mask was an array, which was not saved. Read result.uncertainty instead.")
    how = saved.template.how
    own = replace(given_in(content, path).how, spacing=how.spacing)
    images = open_input(content["reference"]["path"], own), open_input(saved.template.path, how)
    if pair_type(*images, options) is not ImagePair:
        raise InputError(NO_ERROR_BARS)
    frames = given.get("reference_frame", 0), given.get("template_frame", 0)
    opened = [open_mask(mask, how) for mask in masks]
    pair = ImagePair(*images, options, *frames, opened[0], opened[1], given.get("landmarks"))
    guides = pair.guides()
    keywords = pair.keywords | {"keeps_mass": content.get("keeps_mass"), "channel_axis": guides and 0}
    return _errors(guides or pair.images, saved, options, keywords)


def frame_errors(
    series: SavedSeries, index: int, saved: SavedDeformation, image: InputImage, frame: int
) -> MotionErrors:
    """Those of the series' frame ``index``, which is that ``frame`` of the ``image``."""
    fit, reference = series.result.frames[index], series.result.reference
    options = _options(series.content or {}, series.folder / report.NAME)
    options = replace(options, match=fit.match) if fit.match else options
    if reference is None:
        raise InputError(f"The series in {series.folder} has not kept its reference. Register it again.")
    if reference.ndim > len(saved.deformation.shape):  # each channel guided the map
        template, axis = saved.aligned(image).guides(frame, options), 0
    else:
        template, axis = saved.aligned(image).resampled(frame, options)[0], None
    seen = np.isfinite(template).reshape(-1, *saved.deformation.shape).all(axis=0)
    masks = {"mask": stored_image(series.result, "covered", index), "template_mask": seen}
    keywords = masks | {"keeps_mass": fit.keeps_mass, "channel_axis": axis}
    return _errors((reference, template), saved, options, keywords)


def _options(content: Mapping[str, Any], path: Path) -> Options:
    options = given_in(content, path).options
    if not has_error_bars(options):
        raise InputError(NO_ERROR_BARS)
    return replace(options, match=content["options"].get("match", "brightness"))


def _errors(
    images: tuple[np.ndarray, np.ndarray], saved: SavedDeformation, options: Options, keywords: dict[str, Any]
) -> MotionErrors:
    if images[0].shape[-len(saved.deformation.shape) :] != saved.deformation.shape:
        raise InputError("Error bars are for the size that was registered. Leave out --reference.")
    errors = motion_errors(*images, saved.deformation, options, **keywords)
    assert errors is not None
    return errors

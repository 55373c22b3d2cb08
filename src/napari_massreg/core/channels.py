"""Images with several channels, all of which share one map."""

from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
from scipy import ndimage

from ..errors import InputError
from .checks import MASK_NAMES, check_values, checked_mask, real_array
from .filling import filled
from .noise import noise_level
from .offset import MassScale, mass_scale
from .pair import Masks, Masses, Pair, prepared_pair

ONE_DENSITY = (
    "An exact match takes one density, so it cannot use several channels. "
    "Use the preset 'track' or 'motion', or pick one channel."
)


@dataclass(frozen=True)
class Channels:
    """A pair of images, channel by channel. Images without a channel axis have one channel."""

    pairs: list[Pair]
    masses: dict[int, Masses]  # of the channels that guide the map, by their numbers
    axis: int | None
    warnings: tuple[str, ...]


def split(image: np.ndarray, axis: int | None) -> np.ndarray:
    """A view of an image as (channels, *grid)."""
    return image[None] if axis is None else np.moveaxis(image, axis, 0)


def joined(images: list[np.ndarray], axis: int | None) -> np.ndarray:
    """One image for each channel, laid out as the user's images were."""
    return images[0] if axis is None else np.stack(images, axis)


def shared_mask(mask: Any, shape: tuple[int, ...], axis: int | None) -> Any:
    """A mask may have the channel axis too. A pixel then counts if it does in every channel."""
    if mask is None or axis is None or np.shape(mask) != shape:
        return mask
    values = real_array(mask, "mask")
    return ((values != 0) & (values == values)).all(axis)


def prepared_channels(
    images: tuple[np.ndarray, np.ndarray],
    axis: int | None,
    offset: float | None,
    contrast: str,
    masks: tuple[Any, Any],
    landmarks: Any,
    closed: bool,
) -> Channels:
    """`prepared_pair` for each channel. One that is blank in either image is only carried along."""
    if axis is None:
        pair, only = prepared_pair(*images, offset, contrast, masks, landmarks, closed)
        return Channels([pair], {0: only}, None, pair.warnings)
    stacks, inside = [np.moveaxis(image, axis, 0) for image in images], []
    for (name, mask_name), stack, given in zip(MASK_NAMES.items(), stacks, masks, strict=True):
        mask = checked_mask(shared_mask(given, images[0].shape, axis), stack.shape[1:], mask_name)
        check_values(stack, None if mask is None else np.broadcast_to(mask, stack.shape), name)
        inside.append(mask)
    both, pairs, masses, errors = (inside[0], inside[1]), [], {}, []
    for number, channel in enumerate(zip(*stacks, strict=True)):
        reference, template = map(np.ascontiguousarray, channel)
        try:
            pair, masses[number] = prepared_pair(
                reference, template, offset, contrast, both, landmarks, closed
            )
        except InputError as error:
            pair = _blank_pair((reference, template), offset, contrast, both)
            errors.append(error)
        pairs.append(pair)
    if not masses:
        raise errors[0]
    masses = {number: each for number, each in masses.items() if not _is_flat(each)} or masses
    first, second = (_common([each.masks[k] for each in masses.values()]) for k in range(2))
    warnings = [
        f"Channel {number}: {warning}"
        for number, pair in enumerate(pairs)
        for warning in (pair.warnings if number in masses else ["It is blank, so it does not guide the map."])
    ]
    masses = {number: replace(each, masks=(first, second)) for number, each in masses.items()}
    return Channels(pairs, masses, axis, tuple(warnings))


def _blank_pair(
    images: tuple[np.ndarray, np.ndarray], offset: float | None, contrast: str, masks: Masks
) -> Pair:
    whole = list(map(filled, images, masks))
    try:
        scale = mass_scale(whole, offset, contrast)
    except InputError:  # black has no optical density
        scale = MassScale()
    reference, template = (
        np.where(True if mask is None else mask, scale.to_mass(image), 0.0)
        for image, mask in zip(whole, masks, strict=True)
    )
    return Pair(reference, template, scale, masks, None, ())


def _is_flat(masses: Masses) -> bool:
    return min(np.ptp(masses.reference), np.ptp(masses.template)) < 1e-12  # their mean is 1


def _common(masks: list[np.ndarray | None]) -> np.ndarray | None:
    """The pixels that count in all channels. These differ only where a scanner has padded one."""
    given = [mask for mask in masks if mask is not None]
    return reduce(np.logical_and, given) if given else None


def clearest(channels: list[Masses]) -> Masses:
    """The channel whose template has the most contrast for its noise."""

    def clarity(masses: Masses) -> float:
        contrast = ndimage.gaussian_filter(masses.template, 2).std()
        return float(contrast / (noise_level(masses.template, masses.masks[1]) + 1e-12))

    return max(channels, key=clarity) if len(channels) > 1 else channels[0]

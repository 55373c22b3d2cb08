"""From the user's two images to amounts of mass, with the pixels that count."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import InputError
from .checks import MASK_NAMES, check_values, checked_landmarks, checked_mask
from .defects import pair_without_defects
from .filling import filled
from .offset import AIR, MassScale, mass_scale, padding

Masks = tuple[np.ndarray | None, np.ndarray | None]  # the reference's and the template's; None is all pixels
Landmarks = tuple[np.ndarray, np.ndarray]

_UNEQUAL_TOTALS = 0.1


@dataclass(frozen=True)
class Pair:
    """What results are made from: each image's mass in its own units, without defects, 0 outside its mask."""

    reference: np.ndarray
    template: np.ndarray
    scale: MassScale
    masks: Masks
    landmarks: Landmarks | None
    warnings: tuple[str, ...]
    template_with_defects: np.ndarray | None = None  # what is delivered, if there are any


@dataclass(frozen=True)
class Masses:
    """What solvers start from: free of defects, continued beyond the masks, and each with a mean of 1."""

    reference: np.ndarray
    template: np.ndarray
    masks: Masks = (None, None)
    densities: tuple[np.ndarray, np.ndarray] | None = None  # to match instead of those made from the masses

    @property
    def are_apart(self) -> bool:
        first, second = self.masks
        return first is not None and second is not None and not (first & second).any()

    @property
    def masked_shares(self) -> list[float]:
        """The share of the image that each mask keeps, the smaller one first."""
        return sorted(1.0 if mask is None else float(mask.mean()) for mask in self.masks)


def prepared_pair(
    reference: np.ndarray,
    template: np.ndarray,
    offset: float | None = None,
    contrast: str = "bright",
    masks: tuple[Any, Any] = (None, None),
    landmarks: Any = None,
    closed: bool = True,
) -> tuple[Pair, Masses]:
    """``closed`` says that all mass is taken to stay in view, so that the totals should agree."""
    images, inside, warnings = {"reference": reference, "template": template}, {}, []
    points = checked_landmarks(landmarks, reference.shape)
    for (name, image), given in zip(images.items(), masks, strict=True):
        mask = checked_mask(given, image.shape, MASK_NAMES[name])
        check_values(image, mask, name)
        padded = padding(image if mask is None else np.where(mask, image, np.nan))
        if padded is not None and contrast == "bright" and (offset is None or offset > image[padded].max()):
            warnings.append(
                f"The {name} is padded with {image[padded].min():.6g}, far below air. "
                "The padding was taken as unseen."
            )
            mask, offset = ~padded if mask is None else mask & ~padded, AIR if offset is None else offset
        images[name], inside[name] = filled(image, mask), mask
    mended = dict(zip(images, pair_without_defects(list(images.values())), strict=True))
    counts = {name: np.count_nonzero(image != images[name]) for name, image in mended.items()}
    warnings += [
        f"The {name} has {count} lone pixel(s) that look like a camera's defects. They were filled in for "
        "solving and comparing" + ("; the warped image keeps them." if name == "template" else ".")
        for name, count in counts.items()
        if count
    ]
    scale = mass_scale(list(mended.values()), offset, contrast)
    if offset is None and contrast == "bright" and min(image.min() for image in mended.values()) < 0:
        warnings.append(
            f"The images have negative values; mass is counted from the lowest one, {scale.offset:.6g}."
            if scale.offset
            else "The images have negative values, which were taken for noise; mass is counted from 0."
        )
    amounts, means = zip(*(_with_mean_one(image, scale, name) for name, image in mended.items()), strict=True)
    both: Masks = inside["reference"], inside["template"]
    if closed and all(mask is None for mask in both) and min(means) < (1 - _UNEQUAL_TOTALS) * max(means):
        warnings.append(
            f"The template's total is {means[1] / means[0]:.3g} times the reference's, "
            "so the images may not show the same mass. They were scaled to equal totals for solving."
        )

    def mass(image: np.ndarray, mask: np.ndarray | None) -> np.ndarray:
        return scale.to_mass(image) if mask is None else np.where(mask, scale.to_mass(image), 0.0)

    reference, template = map(mass, mended.values(), both)
    whole = mass(images["template"], both[1]) if counts["template"] else None
    pair = Pair(reference, template, scale, both, points, tuple(warnings), whole)
    return pair, Masses(amounts[0], amounts[1], both)


def _with_mean_one(image: np.ndarray, scale: MassScale, name: str) -> tuple[np.ndarray, float]:
    mass = scale.to_mass(image)
    peak = float(abs(mass).max())
    mass /= peak or 1.0  # first, so that no sum overflows
    if (mean := float(mass.mean())) <= 0:
        cause = f"every pixel is {scale.offset:g}" if not peak else f"it has no mass beyond {scale.offset:g}"
        remedy = "Choose an image with content" + (", or another offset." if peak else ".")
        raise InputError(f"The {name} is empty: {cause}. {remedy}")
    return mass / mean, mean * peak

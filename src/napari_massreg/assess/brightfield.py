"""Recognise a brightfield pair whose empty background was registered as mass."""

import math

import numpy as np

from ..core.offset import bright_ground
from .comparison import Comparison

_SAMPLE = 10_000  # pixels; enough for a background's level
_VISIBLE = 0.03  # a change of white that shows
_LEAST_SHADED = 0.02  # of the background


def is_brightfield_taken_as_mass(comparison: Comparison, only_if_shaded: bool) -> bool:
    """Whether both images show a dark specimen on an even, bright background, which counted as mass.

    A fit that lets mass change follows such a specimen all the same. It then needs a doubt
    ``only_if_shaded``, that is, if the warp visibly shades the background.
    """
    pair = comparison.pair
    if pair.scale.contrast == "dark" or pair.scale.offset:  # an offset says that dark means no mass
        return False
    step = math.ceil((pair.reference.size / _SAMPLE) ** (1 / pair.reference.ndim))
    sample = tuple(slice(None, None, step if n >= 8 * step else 1) for n in pair.reference.shape)
    whites = []
    for image, mask in zip((pair.reference, pair.template), pair.masks, strict=True):
        white = bright_ground(image[sample])
        # What a mask hides is 0 here, and must not pass for the dark specimen.
        if white is None or (mask is not None and not bright_ground(np.where(mask, image, np.nan)[sample])):
            return False
        whites.append(white)
    if not only_if_shaded:
        return True
    # The warp multiplies by the volume ratio. A background that is mass changes alike in the reference.
    volume = comparison.deformation.jacobian[sample]
    reference, warped = pair.reference[sample] / whites[0], comparison.carried[sample] / whites[1]
    background = comparison.covered[sample] & (abs(reference - 1) < _VISIBLE)
    background &= abs(warped - volume) < _VISIBLE * volume
    explained = np.minimum(abs(volume - 1), abs(volume * whites[1] / whites[0] - 1)) < 2 * _VISIBLE
    return bool(np.count_nonzero(background & ~explained) > _LEAST_SHADED * np.count_nonzero(background))

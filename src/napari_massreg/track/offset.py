"""A camera's offset that nobody gave: the part of the brightness that compression does not raise."""

import numpy as np

from .estimate import Guess
from .level import Level
from .warp import Carrier

_BETTER = 0.95  # of the squared residual without an offset; a smaller gain is not worth a fit
_DARKEST = 0.5  # percentile
_ABOVE_DARKEST = 1.15  # a higher level is no offset, and only says that V is wrong


def hidden_offset(level: Level, free: Guess, weight: np.ndarray) -> float:
    """The b of R = s·(V·(T − b) + b), or 0, under a map that was fitted with free mass.

    Errors in that map's V pass for an offset too, so a fit must bear it out.
    """
    carrier = Carrier(level, free)
    carried = carrier(free.coefficients)
    volume = carrier.volume.to_pixels(carried.volume)
    terms = np.array([volume * carried.template, 1 - volume, level.reference]).reshape(3, -1)
    gram = (terms * weight.ravel()) @ terms.T
    gain, raised = np.linalg.lstsq(gram[:2, :2], gram[:2, 2], rcond=None)[0]
    darkest = float(np.percentile(level.template, _DARKEST))
    if gain <= 0 or not 0 < raised < _ABOVE_DARKEST * gain * darkest:
        return 0.0
    without = gram[2, 2] - gram[0, 2] ** 2 / gram[0, 0]
    left = gram[2, 2] - gain * gram[0, 2] - raised * gram[1, 2]
    return min(float(raised / gain), darkest) if left < _BETTER * without else 0.0

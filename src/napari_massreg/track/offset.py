"""Estimate a camera's offset that nobody gave: the part of the brightness that compression does not raise."""

import numpy as np

from .data_terms.image import ImageTerm
from .data_terms.term import total
from .estimate import Estimate
from .warp import Warp, Warper

_BETTER = 0.95  # of the squared residual without an offset; a smaller gain is not worth a fit
_DARKEST = 0.5  # percentile
_ABOVE_DARKEST = 1.15  # a higher level is no offset, and only says that V is wrong


def hidden_offset(term: ImageTerm, estimate: Estimate) -> float:
    """The b of R = s·(V·(T(φ) − b) + b) by least squares, or 0, for a term and a map with free mass.

    Errors in that map's V pass for an offset too, so a fit with kept mass must bear it out.
    """

    def products(warp: Warp) -> np.ndarray:
        jacobian = warp.from_nodes(warp.jacobian)
        columns = [jacobian * term.warped(warp).image, 1 - jacobian, term.reference(warp.window)]
        flat = np.reshape(columns, (3, -1))
        return (flat * term.weights[warp.window].ravel()) @ flat.T

    gram = total(map(products, Warper(term.level, estimate, list(term.weights))(estimate.coefficients).warps))
    gain, raised = np.linalg.lstsq(gram[:2, :2], gram[:2, 2], rcond=None)[0]
    darkest = float(np.percentile(term.level.template[term.channel], _DARKEST))
    if gain <= 0 or not 0 < raised < _ABOVE_DARKEST * gain * darkest:
        return 0.0
    without = gram[2, 2] - gram[0, 2] ** 2 / gram[0, 0]
    left = gram[2, 2] - gain * gram[0, 2] - raised * gram[1, 2]
    return min(float(raised / gain), darkest) if left < _BETTER * without else 0.0

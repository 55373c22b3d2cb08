"""Where mass appeared or vanished, apart from motion."""

import numpy as np
from scipy import ndimage

from .comparison import Comparison


def mass_change(comparison: Comparison) -> np.ndarray:
    seen = comparison.covered
    reference, carried = (
        ndimage.gaussian_filter(seen * image, 4.0)
        for image in (comparison.pair.reference, comparison.carried)
    )
    return np.divide(reference, carried, out=np.ones_like(carried), where=seen & (carried > 0))

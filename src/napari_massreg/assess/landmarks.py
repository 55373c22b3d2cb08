"""How far a map leaves the pairs of landmarks apart, and which of them it contradicts."""

from collections.abc import Iterator

import numpy as np

from ..core.pair import Landmarks
from ..deformation import Deformation
from .doubt import Doubt

_ALWAYS_NEAR = 4.0  # pixels, as a careless click
_UNUSUAL = 5.0  # times the median
_ALWAYS_FAR = 0.05  # of the longest side
_MOST_NAMED = 3


def landmark_errors(deformation: Deformation, landmarks: Landmarks) -> np.ndarray:
    """‖φ(p) − q‖ for each pair, in the units of the spacing."""
    return np.linalg.norm(
        (deformation.to_template(landmarks[0]) - landmarks[1]) * deformation.spacing, axis=1
    )


def contradicted(deformation: Deformation, errors: np.ndarray) -> np.ndarray:
    """True for each of the `landmark_errors` that no careless click explains."""
    unusual = min(
        _UNUSUAL * np.median(errors), _ALWAYS_FAR * max(np.multiply(deformation.shape, deformation.spacing))
    )
    return errors > max(unusual, _ALWAYS_NEAR * _pixel(deformation))


def landmark_doubts(deformation: Deformation, landmarks: Landmarks | None) -> Iterator[Doubt]:
    """At most one doubt. It counts the pairs from 1, and gives their places in the reference's pixels."""
    if landmarks is None:
        return
    errors = landmark_errors(deformation, landmarks)
    if not len(wrong := np.flatnonzero(contradicted(deformation, errors))):
        return
    named = [
        f"pair {k + 1} at ({', '.join(f'{each:.0f}' for each in landmarks[0][k])}) by "
        f"{errors[k] / _pixel(deformation):.0f} px"
        for k in sorted(wrong[np.argsort(-errors[wrong])[:_MOST_NAMED]])
    ]
    more = f", and {len(wrong) - len(named)} more" if len(wrong) > len(named) else ""
    voters = "The images" if len(wrong) == len(errors) else "The images and the other landmarks"
    finding = (
        f"{voters} contradict {len(wrong)} of {len(errors)} landmark pairs. The map misses "
        f"{', '.join(named)}{more}."
    )
    advice = "Check that each pair marks the same place in both images, and move or remove it if not."
    yield Doubt.from_parts("landmarks", finding, advice)


def _pixel(deformation: Deformation) -> float:
    return float(np.exp(np.log(deformation.spacing).mean()))

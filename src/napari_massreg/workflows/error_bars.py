"""The uncertainty of a motion as a map, and as a ± on each label's displacement and strain."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..assess.motion_errors import MotionErrors
from ..deformation import Deformation
from ..options import Options
from .measure import DEVIATION, Row, eigenvalues

NO_ERROR_BARS = (
    "Error bars need a pair or a series that was registered with the preset 'track' or 'motion', and that "
    "fits in memory. An exact match follows the noise, so it has none."
)


def has_error_bars(options: Options) -> bool:
    return options.alpha != 0 and options.solve != "together"


def uncertain_length(errors: MotionErrors, spacing: Sequence[float]) -> np.ndarray:
    """The rms length of each pixel's error, in the unit of the spacing."""
    return np.sqrt(np.einsum("k,k...->...", np.square(spacing), np.square(errors.deviation())))


def with_error_bars(
    rows: list[Row], labels: np.ndarray, deformation: Deformation, errors: MotionErrors
) -> list[Row]:
    """The rows of `label_rows`, with a standard deviation after each figure of the motion.

    It is the rms of what likely error fields change the figure by, so it allows for the errors of
    neighbouring pixels being alike.
    """
    pixels: tuple[Any, ...] = np.nonzero(labels)
    _, owner, counts = np.unique(labels[pixels], return_inverse=True, return_counts=True)
    spacing = np.array(deformation.spacing)

    def at_labels(u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The displacement (d, n) and its gradient (d, d, n), in the unit of the spacing."""
        slopes = [[np.gradient(each, step, axis=k)[pixels] for k, step in enumerate(spacing)] for each in u]
        return spacing[:, None] * u[:, *pixels], spacing[:, None, None] * np.array(slopes)

    def means(moves: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        identity = np.eye(len(spacing))[..., None]
        gradient = identity + slopes
        principal = eigenvalues((np.einsum("ki...,kj...->ij...", gradient, gradient) - identity) / 2)
        ratio = np.linalg.det(np.moveaxis(gradient, -1, 0))
        strains = principal[0], principal[-1], (principal[0] - principal[-1]) / 2
        figures = ratio, np.linalg.norm(moves, axis=0), *moves, *strains
        return np.array([np.bincount(owner, each) for each in figures]) / counts

    own = at_labels(deformation.displacement)
    found = means(*own)
    changes = [means(*map(np.add, own, at_labels(field))) - found for field in errors.fields()]
    deviations = np.sqrt(np.mean(np.square(changes), axis=0)).T.tolist()
    return [_beside(row, each) for row, each in zip(rows, deviations, strict=True)]


def _beside(row: Row, deviations: list[float]) -> Row:
    """``deviations`` come in the order of the row's figures of the motion."""
    found: Row = {}
    left = iter(deviations)
    for column, value in row.items():
        found[column] = value
        if column.startswith(("volume_ratio", "displacement", "strain_", "shear")):
            name, bracket, unit = column.partition(" (")
            found[name + DEVIATION + bracket + unit] = next(left)
    return found

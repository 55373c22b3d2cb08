"""Images of labels: whole numbers that name regions."""

import re

import numpy as np

from .image import Image

_ROUNDING = 0.1  # the most by which a header's scale factor is taken to have moved a label
_LABEL_INTENTS = (1002, 1003)  # of NIfTI
_LABEL_NAME = re.compile(
    r"label|mask|seg(?![a-z])|segment|atlas|parc|(?<![a-z])rois?(?![a-z])", re.IGNORECASE
)
_UNIFORM = 0.6  # of the pixels that are not 0, the share that equal their neighbour
_MOST_SAMPLES = 2**22


def whole_labels(values: np.ndarray) -> np.ndarray:
    """Labels as whole numbers, if a scale factor has moved each a little, as to 0.9999; else unchanged."""
    if values.dtype.kind != "f" or not 0 < np.abs(values - (rounded := values.round())).max() <= _ROUNDING:
        return values
    return rounded + 0.0 if len(np.unique(values)) == len(np.unique(rounded)) else values


def holds_labels(image: Image, values: np.ndarray) -> bool:
    """Whether an image, of which ``values`` are a frame, is a segmentation or a mask.

    Its values are whole, and either its header says so, or they form uniform regions. Since a drawn test
    image does too, they must then also count up from 1, or the file's name must speak of labels.
    """
    if image.header.channels > 1:
        return False
    rows = values.reshape(-1, values.shape[-1])
    rows = whole_labels(rows[:: rows.size // _MOST_SAMPLES + 1])
    if not (np.isfinite(rows).all() and rows.min() >= 0 and (rows.dtype == bool or (rows % 1 == 0).all())):
        return False
    if image.header.details.get("intent") in _LABEL_INTENTS:
        return True
    is_marked = rows[:, 1:] != 0
    if not is_marked.any() or (rows[:, 1:] == rows[:, :-1])[is_marked].mean() < _UNIFORM:
        return False
    if _LABEL_NAME.search(image.path.name) or image.path.parent.name == "labels":
        return True
    # A smooth or dim image has uniform regions too, but there each value borders on the next.
    steps = np.diff(rows.astype(np.int64))
    is_counted = int(rows.max()) <= 2 * np.count_nonzero(np.unique(rows))
    return bool(is_counted) and bool(
        rows.max() <= 2 or np.count_nonzero(abs(steps) == 1) < 0.9 * np.count_nonzero(steps)
    )

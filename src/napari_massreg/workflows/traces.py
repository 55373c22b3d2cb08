"""Each label's brightness through a series: its mean in each frame, and ΔF/F."""

import math
from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import numpy as np

Row = dict[str, str | int | float]


class LabelMeans:
    """The mean of each label but 0, in any number of frames. ``labels`` lie on the reference's grid."""

    def __init__(self, labels: np.ndarray) -> None:
        self._pixels: tuple[Any, ...] = np.nonzero(labels)
        self.numbers, self._owner = np.unique(labels[self._pixels], return_inverse=True)

    def __call__(self, frame: np.ndarray, covered: np.ndarray | None = None) -> np.ndarray:
        """(channels, labels), over the ``covered`` pixels of a frame (channels, *grid); NaN without any."""
        seen = np.ones(len(self._owner)) if covered is None else covered[self._pixels].astype(float)
        counts = np.bincount(self._owner, seen, len(self.numbers))
        totals = [np.bincount(self._owner, seen * each[self._pixels], len(self.numbers)) for each in frame]
        return np.array(totals) / np.where(counts > 0, counts, np.nan)


def relative_change(means: np.ndarray) -> np.ndarray:
    """ΔF/F = F/F₀ − 1 along the first axis, where F₀ is the median. It is NaN unless F₀ is above 0."""
    known = np.ma.masked_invalid(means)
    baseline = np.ma.filled(np.ma.median(known, axis=0), np.nan)
    return means / np.where(baseline > 0, baseline, np.nan) - 1


def with_traces(rows: Iterable[Row], seconds_per_frame: float | None = None) -> list[Row]:
    """The rows of all frames, with the time if it is known, and a ΔF/F for each of their means.

    What is not known is an empty cell. A row's remark stays last.
    """
    rows, by_label = [dict(row) for row in rows], defaultdict(list)
    for row in rows:
        if "frame" in row:
            by_label[row["label"]].append(row)
            if seconds_per_frame:
                row["time (s)"] = round(int(row["frame"]) * seconds_per_frame, 9)
    for own in by_label.values():
        for name in [name for name in own[0] if name.partition(" (")[0] == "mean"]:
            changes = relative_change(np.array([row.get(name, math.nan) for row in own], float))
            for row, change in zip(own, changes.tolist(), strict=True):
                for column, value in ((name, row.get(name, math.nan)), ("dff" + name[4:], change)):
                    row[column] = value if value == value else ""
    for row in rows:
        row["remark"] = row.pop("remark", "")
    return rows

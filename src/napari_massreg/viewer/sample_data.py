"""The samples, as layers for File > Open Sample."""

from typing import Any

import numpy as np

from .. import samples

Layers = list[tuple[np.ndarray, dict[str, Any], str]]


def grey_matter() -> Layers:
    return _layers("grey matter", *samples.grey_matter(), units=("mm", "mm"))


def paper_example() -> Layers:
    reference, template, _ = samples.paper_example()
    return _layers("Example 1", reference, template, scale=[1 / size for size in reference.shape])


def folding_pair() -> Layers:
    return _layers("spots", *samples.folding_pair())


def calcium_movie() -> Layers:
    movie, cells = samples.calcium_movie()
    look = {"axis_labels": ("t", "y", "x"), "contrast_limits": (0, float(np.percentile(movie, 99.5)))}
    return [
        (movie, {"name": "calcium movie", **look}, "image"),
        (cells, {"name": "cells", "visible": False}, "labels"),
    ]


def _layers(name: str, reference: np.ndarray, template: np.ndarray, **placement: Any) -> Layers:
    limits = (0.0, float(max(reference.max(), template.max())))
    images = {"reference": reference, "template": template}
    return [
        (image, {"name": f"{name} {role}", "contrast_limits": limits, **placement}, "image")
        for role, image in images.items()
    ]

"""Small movies with known motion."""

import importlib.util
from functools import cache
from pathlib import Path

import numpy as np

from napari_massreg.samples.simulation import motion_error, simulate, tissue

_spec = importlib.util.spec_from_file_location(
    "movie_cases", Path(__file__).parents[2] / "benchmarks/movie_cases.py"
)
cases = importlib.util.module_from_spec(_spec)
_spec.loader.exec_module(cases)


@cache
def small(frames=12, size=56, photons=30.0, seed=0):
    return simulate(tissue(128), frames, size, photons, jitter=1.5, elastic=0.4, scan=0.3, cells=4, seed=seed)


def errors(result, true):
    """Each frame's mean error in pixels."""
    return motion_error(np.array([each.displacement for each in result.deformations]), true).mean(axis=(1, 2))


def kinds(result):
    return {doubt.kind for frame in result.frames for doubt in frame.doubts}

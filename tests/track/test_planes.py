"""Planes under B-splines."""

import numpy as np
import pytest

from napari_massreg.core.lattice import Lattice
from napari_massreg.core.window import Window
from napari_massreg.track.data_terms.planes import Planes


@pytest.mark.parametrize("shape", [(30, 36), (16, 20, 18)])
def test_a_ramp_is_explained_under_any_weight_if_the_planes_are_tilted(shape):
    rng = np.random.default_rng(0)
    lattice, weight = Lattice.spaced(shape, [5] * len(shape)), rng.uniform(0.2, 1, shape)
    window = Window.whole(shape)
    ramp = np.tensordot(rng.normal(size=len(shape)), np.indices(shape), 1)
    level, tilted = (
        abs(planes.blended(window, planes.fitted(planes.moments(window, ramp, weight))) - ramp).max()
        for planes in (Planes(lattice, shape, {window: weight}, each) for each in (False, True))
    )
    assert tilted < 0.1 * level

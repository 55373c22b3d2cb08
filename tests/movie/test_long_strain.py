"""With the preset "track", each chain starts from a cheap pass through the series."""

import numpy as np
import pytest

from movie.scenes import cases
from napari_massreg import register_series


@pytest.mark.slow
def test_a_bar_that_is_stretched_by_80_percent_is_followed_in_every_chain():
    frames, true, gauge = cases.stretched_bar(0, shape=(48, 144))
    result = register_series(frames, preset="track")
    found = np.array([each.displacement for each in result.deformations])
    assert [frame.index for frame in result.frames if frame.started_from is None] == [0, 1, 9, 17]
    assert np.linalg.norm(found - true, axis=1)[:, gauge].mean(axis=1).max() < 0.1

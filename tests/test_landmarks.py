"""The images and the other landmarks outvote a wrong one."""

import numpy as np
import pytest

from napari_massreg import register
from napari_massreg.track.consensus import consensus
from pairs import texture

IMAGE, SHIFT = 100 * texture((72, 80)), np.array([3, -2])
PAIR = IMAGE, np.roll(IMAGE, SHIFT, (0, 1))
POINTS = np.array([(15, 20), (20, 60), (36, 40), (55, 15), (58, 62)], float)


@pytest.mark.parametrize("seed", range(10))
def test_the_consensus_of_a_turned_and_bent_specimen_leaves_out_the_misplaced_pairs(seed):
    rng, ndim, count = np.random.default_rng(seed), 2 + seed % 2, (10, 15, 60)[seed % 3]
    points, turn = rng.uniform(0, 200, (count, ndim)), np.linalg.qr(rng.normal(size=(ndim, ndim)))[0]
    turn[0] *= np.linalg.det(turn)
    targets = (points + 3 * np.sin(points[:, ::-1] / 60)) @ turn + rng.normal(0, 0.5, points.shape)
    is_right, directions = np.arange(count) % 5 > 0, rng.normal(size=points.shape)
    assert consensus(points, targets, 50).mean() >= 0.8
    targets += 40 * ~is_right[:, None] * directions / np.linalg.norm(directions, axis=1, keepdims=True)
    found = consensus(points, targets, 50)
    assert not found[~is_right].any()
    assert found[is_right].mean() >= 0.75


def test_a_wrong_pair_is_outvoted_and_named():
    targets = POINTS + SHIFT
    targets[2] += (0, 24)
    result = register(*PAIR, 0.5, preset="track", landmarks=(POINTS, targets))
    assert abs(result.deformation.displacement[:, 10:-10, 10:-10].T - SHIFT).max() < 0.2
    assert result.landmark_errors == pytest.approx([0, 0, 12, 0, 0], abs=0.1)
    (doubt,) = result.doubts
    assert doubt.kind == "landmarks"
    assert "pair 3 at (36, 40) by 24 px" in doubt


@pytest.mark.slow
@pytest.mark.parametrize("count", [1, 5])
def test_a_pair_that_is_far_off_does_not_draw_the_coarse_levels_into_a_wrong_minimum(count):
    image, points = 100 * texture((200, 200)), 2.5 * np.roll(POINTS, -2, axis=0)[:count]
    targets = points + SHIFT
    targets[0] += (0, 53)
    result = register(image, np.roll(image, SHIFT, (0, 1)), preset="track", landmarks=(points, targets))
    assert abs(result.deformation.displacement[:, 10:-10, 10:-10].T - SHIFT).max() < 0.2


@pytest.mark.slow
def test_right_pairs_raise_no_doubt_and_no_pairs_have_no_errors():
    assert register(*PAIR, preset="track", landmarks=(POINTS, POINTS + SHIFT + 1)).doubts == ()
    assert register(*PAIR, preset="track").landmark_errors is None

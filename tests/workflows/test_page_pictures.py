"""The pictures of a page stay true to scale, and small, whatever the image."""

import base64
import io

import numpy as np
import pytest
from PIL import Image

from napari_massreg import Deformation
from napari_massreg.io.geometry import Geometry
from napari_massreg.workflows.colours import JACOBIAN
from napari_massreg.workflows.page.canvas import new_figure
from napari_massreg.workflows.page.legend import colour_bar, scale_bar
from napari_massreg.workflows.page.pictures import Painter
from napari_massreg.workflows.page.slices import MOST_PIXELS, slices_of


def pixels(url):
    return np.asarray(Image.open(io.BytesIO(base64.b64decode(url.partition(",")[2]))), float)


def test_the_scale_bar_is_as_long_as_it_says():
    figure = new_figure(4, 1, "black")
    axes = figure.add_axes((0, 0, 1, 1), xlim=(0, 1000))
    axes.set_axis_off()
    assert scale_bar(axes, "µm", 0.3) == 50
    figure.canvas.draw()
    is_white = np.asarray(figure.canvas.buffer_rgba())[..., 0] > 128
    assert is_white.sum(axis=1).max() / is_white.shape[1] == pytest.approx(50 / 300, rel=0.03)


def test_a_colour_bar_in_octaves_shows_ratios():
    axes = new_figure(4, 1, "black").add_axes((0.1, 0.5, 0.8, 0.2))
    colour_bar(axes, JACOBIAN, (-2, 2))
    assert [text.get_text() for text in axes.texts] == ["0.25 compression", "1", "expansion 4", "fold"]


def test_one_fold_in_a_large_noisy_image_is_in_sight_in_a_small_picture():
    shape = (1400, 700)
    u = np.zeros((2, *shape))
    u[1, 350, 200] = 1.5
    (plane,) = slices = slices_of(Geometry.from_spacing(shape, (1, 2)))
    noise = np.random.default_rng(0).random(shape)
    assert max(plane.mean(noise).shape) <= MOST_PIXELS
    url = Painter(slices).volume_ratio(noise, Deformation.from_displacement(u))
    assert len(url) < 300_000
    picture = pixels(url)[:560]  # without the legend
    magenta = np.argwhere(picture[..., [0, 2]].min(axis=-1) - picture[..., 1] > 100)
    np.testing.assert_allclose(magenta.mean(axis=0) / 560, [350 / 1400, 200 / 700], atol=0.01)


def test_the_slices_of_a_volume_meet_in_its_fold_and_the_grid_follows_the_map():
    shape = (8, 10, 12)
    u = np.ones((3, *shape)) * np.reshape([0.1, 0.2, 0.3], (3, 1, 1, 1))
    geometry = Geometry.from_spacing(shape, (1, 1, 1))
    for plane, move in zip(slices_of(geometry), ([0.3, 0.2], [0.3, 0.1], [0.2, 0.1]), strict=True):
        points = np.concatenate(plane.grid_lines(Deformation.from_displacement(u)))
        np.testing.assert_allclose(points % 1, np.broadcast_to(move, points.shape))
    u[2, 1, 2, 3] = 3
    folded = Deformation.from_displacement(u)
    assert all(plane.any(folded.folded).any() for plane in slices_of(geometry, folded))


def test_a_scan_is_shown_head_up_and_its_rings_lie_on_its_folds():
    shape = (20, 20, 20)
    u = np.zeros((3, *shape))
    u[2, 17, 5, 5] = 1.5
    folded = Deformation.from_displacement(u)
    slices = slices_of(Geometry.from_spacing(shape, (1, 1, 1), "mm", (0, 0, 0)), folded)
    picture = pixels(Painter(slices).volume_ratio(np.zeros(shape), folded))[:-60, 290:570]  # the middle slice
    rows = np.nonzero(picture[..., [0, 2]].min(axis=-1) - picture[..., 1] > 100)[0]
    assert 40 < rows.min() < rows.max() < 100


def test_another_exposure_does_not_tint_an_overlay():
    image = np.add.outer(np.arange(20.0), np.arange(30.0))
    painter = Painter(slices_of(Geometry.from_spacing(image.shape, (1, 1))))
    picture = pixels(painter.overlay(image, 5 * image**2, ("one", "other")))
    assert np.ptp(picture[:-70], axis=-1).max() < 10

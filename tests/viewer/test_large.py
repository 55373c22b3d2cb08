"""Pyramids and large images in the window."""

import gc
import tempfile

import numpy as np
import pytest
import tifffile

from cli.test_large import SHAPE, SHIFT, bent, texture
from napari_massreg import Deformation
from napari_massreg.io import lazy
from napari_massreg.io.tiff import reader
from napari_massreg.large import limits
from napari_massreg.viewer.views import maps, places
from napari_massreg.viewer.views.pyramids import map_pyramid
from napari_massreg.viewer.widgets import PLUGIN
from viewer.driving import (
    PATIENCE,
    add_pair,
    blob,
    centroid,
    click,
    converged,
    outputs,
    result_in,
    world_corners,
)


def write_pyramid(path, channels):
    with tifffile.TiffWriter(path) as file:
        sizes = {"axes": "CYX", "PhysicalSizeX": 0.5, "PhysicalSizeY": 0.5}
        file.write(channels, subifds=1, tile=(16, 16), metadata=sizes)
        file.write(channels[:, ::2, ::2], subfiletype=1, tile=(16, 16))
    return path


@pytest.mark.slow
def test_a_pyramid_opens_as_multiscale_layers_whose_levels_can_be_registered(viewer, widget, run, tmp_path):
    for name, shift in (("r", 0), ("t", 4)):
        channels = np.stack([blob((64, 80), shift), blob((64, 80), shift, 0.2)])
        layers = viewer.open(write_pyramid(tmp_path / f"{name}.ome.tif", channels), plugin=PLUGIN)
    assert [layer.level_shapes.tolist() for layer in layers] == [[[64, 80], [32, 40]]] * 2
    np.testing.assert_array_equal(layers[1].data[1], channels[1, ::2, ::2])
    assert tuple(layers[1].scale) == (0.5, 0.5)
    widget.inputs.level.value = 1
    assert converged(run())
    assert outputs(viewer)["warped 1"].data.shape == (32, 40)


def test_a_large_image_without_a_pyramid_is_multiscale_too(viewer, widget, tmp_path, monkeypatch):
    def counted(page, index):
        sizes.append((values := read_part(page, index)).size)
        return values

    sizes, read_part, image = [], reader.read_part, blob((128, 160))
    monkeypatch.setattr(reader, "read_part", counted)
    monkeypatch.setattr(lazy, "_LARGEST_PLANE", 100**2)
    monkeypatch.setattr(lazy, "_COARSEST", (40**2, 0))
    tifffile.imwrite(tmp_path / "plain.tif", image, tile=(16, 16))
    (layer,) = viewer.open(tmp_path / "plain.tif", plugin=PLUGIN)
    assert sizes == [32 * 40]
    np.testing.assert_array_equal(layer.data[2], image[::4, ::4])
    np.testing.assert_array_equal(layer.data[0][5:9, 100:], image[5:9, 100:])
    assert len(widget.inputs.level.choices) == 0  # levels that skip pixels would lose mass


@pytest.fixture
def tiled(monkeypatch, tmp_path):
    """All above 96² or 24³ goes tile by tile. Returns the folder for temporary files."""
    monkeypatch.setattr(limits, "LIMITS", limits.small())
    (folder := tmp_path / "temporary").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    return folder


def apply(inspection, settle, layer):
    settle(inspection)
    inspection.actions.target.value = layer
    click(inspection.actions.apply_button)
    settle(inspection)
    return inspection._viewer.layers[inspection.status.value.split("“")[1].split("”")[0]]


@pytest.mark.slow
def test_a_large_pair_from_its_refusal_to_its_saved_folder(
    viewer, widget, run, settle, inspect, tiled, tmp_path, qtbot
):
    fixed, moving = (viewer.add_image(texture(shift=shift), scale=(2, 2)) for shift in (0, SHIFT))
    assert "too large for an exact match" in run()
    assert list(widget.advice.buttons) == ["Track the motion", "Match exactly, binned by 2"]
    click(widget.advice.buttons["Track the motion"])
    settle(widget)
    assert converged(widget.status.value), widget.status.value
    deformation, made = result_in(viewer).deformation, outputs(viewer)
    warped, difference = (np.asarray(made[role].data[0]) for role in ("warped", "difference"))
    assert made["warped"].multiscale
    np.testing.assert_allclose(warped, deformation.warp(moving.data), atol=1e-9)
    np.testing.assert_array_equal(world_corners(made["difference"], SHAPE), world_corners(fixed, SHAPE))

    inspection = inspect()
    np.testing.assert_allclose(outputs(viewer)["map"].data[0], np.log2(deformation.jacobian), atol=1e-6)
    for view in (*maps.MAPS, "overlay", "checkerboard"):
        inspection.views.view.value = view
        settle(inspection)
        assert inspection.status.value == ""
        assert outputs(viewer)["map" if view in maps.MAPS else "moving"].multiscale or view == "uncertainty"
    np.testing.assert_allclose(outputs(viewer)["moving"].data[0][5:-5, 5:-5], texture()[5:-5, 5:-5], atol=2)

    labels = viewer.add_labels(np.pad(np.full((100, 120), 3, np.uint8), 25), scale=(2, 2))
    back = apply(inspection, settle, labels)
    np.testing.assert_allclose(centroid(np.asarray(back.data[0])) - centroid(labels.data), SHIFT, atol=0.5)
    inspection.actions.target.value = labels
    click(inspection.actions.measure_button)
    settle(inspection)
    assert inspection.actions.table.rows[0]["amount_after"] == pytest.approx(warped[labels.data > 0].sum())

    widget.actions.save(tmp_path / "run")
    settle(widget)
    assert widget.actions.message.value.startswith("Saved in"), widget.actions.message.value
    np.testing.assert_array_equal(
        Deformation.load(tmp_path / "run/deformation.massreg").displacement, deformation.displacement
    )
    viewer.layers.clear()
    viewer.open(tmp_path / "run", plugin=PLUGIN)
    qtbot.waitUntil(lambda: "Opened from" in widget.status.value, timeout=30_000)
    settle(widget, inspection)
    for role, values in (("warped", warped), ("difference", difference)):
        layer = outputs(viewer)[role]
        np.testing.assert_allclose(
            layer.data[0] if layer.multiscale else layer.data, values, rtol=1e-6, atol=1e-6
        )
    inspection.views.view.value = "overlay"
    settle(inspection)
    assert outputs(viewer)["moving"].multiscale


@pytest.mark.slow
def test_a_large_run_can_be_cancelled_and_an_exact_one_is_binned_in_one_click(
    viewer, widget, run, settle, tiled, gate, qtbot
):
    add_pair(viewer, (100, 110))
    run()
    click(widget.advice.buttons["Match exactly, binned by 2"])
    qtbot.waitUntil(lambda: widget.status.value.startswith("Working block by block"), timeout=PATIENCE)
    click(widget.cancel_button)
    gate.let()
    settle(widget)
    gc.collect()
    assert (widget.status.value, outputs(viewer)) == ("Cancelled before there was a result.", {})
    assert not list(tiled.iterdir())
    assert converged(run())
    assert result_in(viewer).options.binning == 2
    assert outputs(viewer)["warped"].data[0].sum().compute() == pytest.approx(
        blob((100, 110), 2).sum(), rel=1e-12
    )


@pytest.mark.parametrize(
    "scale", [0.5, pytest.param(1, marks=pytest.mark.slow)], ids=["in its place", "plain"]
)
def test_a_finer_copy_keeps_its_size(viewer, inspect, settle, tmp_path, scale):
    Deformation.from_displacement(np.ones((2, 32, 40)) * [[[2]], [[-3]]]).save(tmp_path / "d.massreg")
    (coarse,) = viewer.open(tmp_path / "d.massreg", plugin=PLUGIN)
    fine = viewer.add_image(blob((64, 80), width=0.06), scale=(scale,) * 2, translate=((scale - 1) / 2,) * 2)
    moved = apply(inspect(), settle, fine)
    np.testing.assert_allclose(centroid(moved.data) - centroid(fine.data), (-4, 6), atol=1e-6)
    np.testing.assert_allclose(world_corners(moved, (64, 80)), world_corners(coarse, (32, 40)))


def test_the_levels_of_a_map_are_its_means_and_its_places_are_those_of_the_whole(tiled):
    deformation = bent((160, 192), 20, affine=[[1.1, 0.05, -3], [-0.05, 1, 2], [0, 0, 1]])
    jacobian = deformation.jacobian
    full, half, _ = map_pyramid(deformation, lambda part: part.jacobian)
    np.testing.assert_allclose(full, jacobian, atol=1e-6)
    np.testing.assert_allclose(half, jacobian.reshape(80, 2, 96, 2).mean(axis=(1, 3)), atol=0.01)
    found, _ = places.find_places_by_tiles(deformation)
    assert sum(place.folded_cells for place in found) == deformation.folded.sum() > 0
    assert max(found, key=lambda place: place.jacobian).cell == np.unravel_index(
        jacobian.argmax(), jacobian.shape
    )

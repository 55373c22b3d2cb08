"""Apply a result to other layers, save it and open it again."""

import numpy as np
import pytest
from napari.layers import Labels
from qtpy.QtCore import Qt

from napari_massreg import Deformation
from napari_massreg.viewer.views.sides import Side
from napari_massreg.viewer.widgets import PLUGIN
from viewer.driving import (
    add_pair,
    blob,
    boxes,
    centroid,
    click,
    in_window,
    outputs,
    result_in,
    world_corners,
)

PLACED = {"scale": (2, 0.5), "translate": (10, -20), "rotate": 30}


@pytest.fixture
def apply(viewer, run, inspect, settle):
    add_pair(viewer, **PLACED)
    run()
    inspection = inspect()

    def apply_to(layer, way=None):
        settle(inspection)
        inspection.actions.target.value = layer
        if isinstance(layer, Labels):
            inspection.actions.drawn_on.value = Side.TEMPLATE
        if way is not None:
            inspection.actions.way.value = way
        click(inspection.actions.apply_button)
        settle(inspection)
        assert inspection.status.value.startswith("The result is"), inspection.status.value
        return viewer.layers[inspection.status.value.split("“")[1].split("”")[0]]

    return apply_to


@pytest.mark.slow
@in_window
def test_a_density_keeps_its_total_and_an_intensity_its_values(viewer, apply):
    other = viewer.add_image(np.full((2, 32, 40), 7, np.uint8), **PLACED)
    density, intensity = apply(other, "density"), apply(other, "intensity")
    np.testing.assert_allclose(density.data, [7 * result_in(viewer).deformation.jacobian] * 2)
    assert density.data.sum() == pytest.approx(other.data.sum(), rel=1e-12)
    np.testing.assert_array_equal(intensity.data, other.data)
    np.testing.assert_allclose(world_corners(density, (32, 40)), world_corners(other, (32, 40)))
    assert apply(other, "density") is density


def test_labels_drawn_on_the_reference_go_to_the_template_and_the_menu_stays(viewer, run, inspect, settle):
    add_pair(viewer)
    run()
    inspection, drawn = inspect(), (blob() > 50).astype(np.uint8)
    labels, actions = viewer.add_labels(drawn, name="cell"), inspection.actions
    settle(inspection)
    click(actions.apply_button)
    settle(inspection)
    carried = viewer.layers["cell on the template"].data
    np.testing.assert_allclose(centroid(carried), centroid(blob(shift=2)), atol=0.4)
    for target in (viewer.layers["moving"], labels):
        actions.target.value = target
    assert actions.drawn_on.value is Side.REFERENCE
    click(actions.measure_button)
    settle(inspection)
    actions.table.close()
    assert actions.table.rows[0]["volume"] == drawn.sum()
    assert "Area in reference" in [actions.table.view.model().headerData(i, Qt.Horizontal) for i in range(5)]


def test_labels_get_no_new_value(viewer, apply):
    labels = np.select([blob(shift=2) > 70, blob(shift=2) > 20], [200, 3]).astype(np.uint8)
    warped = apply(viewer.add_labels(labels, **PLACED))
    assert isinstance(warped, Labels)
    assert warped.data.dtype == np.uint8
    assert set(np.unique(warped.data)) == {0, 3, 200}
    np.testing.assert_allclose(centroid(warped.data == 200), centroid(blob()), atol=0.4)


@pytest.mark.slow
def test_points_land_where_the_image_lands(viewer, apply):
    fixed, spot = viewer.layers["fixed"], np.zeros((32, 40))
    spot[19, 22] = 1
    landed = centroid(apply(viewer.add_image(spot, **PLACED), "density").data)
    assert np.linalg.norm(landed - (19, 22)) > 2
    points = viewer.add_points(
        [fixed.data_to_world((19, 22))], features={"id": ["a"]}, size=3, face_color="red"
    )
    carried = apply(points)
    np.testing.assert_allclose(fixed.world_to_data(carried.data_to_world(carried.data[0])), landed, atol=0.25)
    assert (list(carried.features["id"]), list(carried.size)) == (["a"], [3])
    back = apply(viewer.add_points(carried.data), "template")
    np.testing.assert_allclose(back.data, points.data, atol=1e-5)


def test_shapes_bend_with_the_image(viewer, apply):
    box = np.array([(8, 8), (8, 30), (24, 30), (24, 8)], float)
    shapes = viewer.add_shapes([box, box, box[::2]], shape_type=["rectangle", "ellipse", "line"], **PLACED)
    carried, deformation = apply(shapes), result_in(viewer).deformation
    assert carried.shape_type == ["polygon", "polygon", "path"]
    rectangle, ellipse, line = (deformation.to_template(vertices) for vertices in carried.data)
    assert len(rectangle) > 60
    np.testing.assert_allclose(np.abs((rectangle - (16, 19)) / (8, 11)).max(axis=1), 1, atol=1e-4)
    np.testing.assert_allclose(np.linalg.norm((ellipse - (16, 19)) / (8, 11), axis=1), 1, atol=1e-2)
    np.testing.assert_allclose(line[[0, -1]], box[::2], atol=1e-4)


@pytest.mark.slow
@in_window
def test_a_saved_deformation_opens_where_it_was_and_warps_alike(
    viewer, widget, run, inspect, settle, tmp_path
):
    _, moving = add_pair(viewer, **PLACED)
    run()
    warped, path = outputs(viewer)["warped"], tmp_path / "run.massreg"
    assert outputs(viewer)["grid"].save(str(path)) == [str(path)]
    np.testing.assert_array_equal(
        Deformation.load(path).displacement, result_in(viewer).deformation.displacement
    )
    for layer in outputs(viewer).values():
        viewer.layers.remove(layer)
    (opened,) = viewer.open(path, plugin=PLUGIN)
    np.testing.assert_allclose(world_corners(opened, (32, 40)), world_corners(warped, (32, 40)))
    inspection = inspect()
    inspection.actions.target.value = moving
    click(inspection.actions.apply_button)
    settle(inspection)
    np.testing.assert_allclose(
        viewer.layers["moving on the reference, as density"].data, warped.data, atol=1e-9
    )
    inspection.save(tmp_path / "missing" / "run.massreg")
    settle(inspection)
    assert "Cannot write" in inspection.status.value


def test_a_layer_that_lost_its_scale_is_taken_pixel_on_pixel(viewer, apply, inspect, settle):
    plain = viewer.add_image(blob(shift=2), colormap="magenta", blending="additive", gamma=0.5)
    applied = apply(plain)
    np.testing.assert_allclose(applied.data, outputs(viewer)["warped"].data, atol=1e-9)
    assert (applied.colormap.name, applied.blending, applied.gamma) == ("magenta", "additive", 0.5)
    assert boxes(viewer)[0][-1] == applied.name
    plain.translate, inspection = (500, 500), inspect()
    inspection.actions.target.value = plain
    inspection.actions.pixel_on_pixel.value = False
    click(inspection.actions.apply_button)
    settle(inspection)
    assert "tick “pixel on pixel”" in inspection.status.value


def test_the_writer_leaves_ordinary_layers_to_others(viewer, tmp_path):
    image = viewer.add_image(blob().astype(np.uint8))
    (written,) = image.save(str(tmp_path / "plain"))
    assert not written.endswith(".massreg")
    with pytest.raises(OSError, match="no deformation"):
        image.save(str(tmp_path / "plain.massreg"))

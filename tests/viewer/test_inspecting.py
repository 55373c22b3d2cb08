"""The widget "Inspect deformation"."""

import numpy as np
import pytest
from napari.layers import Vectors
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QOpenGLWidget
from scipy import ndimage

from napari_massreg import Deformation
from napari_massreg.viewer.widgets import PLUGIN
from napari_massreg.viewer.widgets.legend import MEANING
from viewer.driving import NEAR, add_pair, blob, centroid, click, in_window, outputs, result_in

MAGENTA = (1, 0, 1, 1)


@pytest.fixture
def registered(viewer, run, inspect):
    add_pair(viewer, scale=(2, 0.5), translate=(10, -20), units=("um", "um"))
    run()
    return inspect()


def folding_field():
    u = np.zeros((2, 32, 40))
    u[1, 8:12, 10] = u[0, 20, 28:31] = 3
    return u


@in_window
def test_next_visits_every_folded_region(viewer, widget, run, inspect):
    for layer in viewer.open_sample(PLUGIN, "folding_pair"):
        layer.scale, layer.translate = (2, 3), (5, -7)
    viewer.reset_view()
    widget.controls["prevent_folds"].value = False
    status = run()
    deformation, grid = result_in(viewer).deformation, outputs(viewer)["grid"]
    regions, count = ndimage.label(deformation.folded)
    assert count >= 3
    assert f"{deformation.folded.sum()} folded cells" in status
    assert (grid.edge_color == MAGENTA).all(axis=1).sum() == deformation.folded.sum()
    inspection, overview = inspect(), viewer.scene.camera.zoom
    assert f"Folds: {deformation.folded.sum()} cells in {count} regions" in inspection.figures.value
    assert sum(place.folded_cells for place in inspection.places.places) == deformation.folded.sum()
    cells = np.argwhere(deformation.folded)
    landings = deformation.to_template(cells) * (2, 3) + (5, -7)
    visited = []
    for _ in range(count):
        click(inspection.places.next_button)
        distances = np.linalg.norm(landings - viewer.scene.camera.center[-2:], axis=1)
        assert distances.min() < 1e-6
        visited.append(regions[*cells[distances.argmin()]])
    assert sorted(visited) == list(range(1, count + 1))
    assert viewer.scene.camera.zoom > overview
    last = viewer.scene.camera.center
    click(inspection.places.next_button)
    assert inspection.places.rows.currentItem().text().startswith("Compressed")
    click(inspection.places.previous_button)
    assert viewer.scene.camera.center == last


def test_a_click_shows_the_most_compressed_cell_with_the_grid_at_full_resolution(
    viewer, registered, settle, qtbot
):
    deformation, grid, rows = result_in(viewer).deformation, outputs(viewer)["grid"], registered.places.rows
    registered.views.step.value = 8
    settle(registered)
    assert len(grid.data) == 5 + 6
    qtbot.mouseClick(
        rows.viewport(), Qt.MouseButton.LeftButton, pos=rows.visualItemRect(rows.item(0)).center()
    )
    cell = np.array(np.unravel_index(deformation.jacobian.argmin(), deformation.shape))
    np.testing.assert_allclose(
        viewer.scene.camera.center[-2:], grid.data_to_world(deformation.to_template(cell))
    )
    vertices = np.concatenate(grid.data)
    for corner in deformation.to_template(
        cell + np.array([(-0.5, -0.5), (0.5, 0.5), (1.5, -1.5), (-2.5, 2.5)]).clip(-0.5 - cell, 31.5 - cell)
    ):
        assert np.linalg.norm(vertices - corner, axis=1).min() < 1e-4
    click(registered.places.whole_button)
    assert len(grid.data) == 5 + 6
    assert "template frame" in grid.name


@in_window
def test_the_figures_say_whether_it_worked(viewer, registered):
    result, total = result_in(viewer), viewer.layers["moving"].data.sum()
    jacobian = result.deformation.jacobian
    largest = np.hypot(2 * result.deformation.displacement[0], 0.5 * result.deformation.displacement[1]).max()
    assert registered.figures.value.splitlines() == [
        f"Converged: residual {result.residual:.2g}, energy {result.energy:.4g}",
        f"Total: {total:.9g} before, {total:.9g} after",
        f"Jacobian: {jacobian.min():.3g} to {jacobian.max():.3g}",
        "Folds: none",
        f"Largest displacement: {largest:.3g} µm",
    ]


@in_window
def test_growth_shrinkage_and_folds_have_the_colours_that_the_legend_gives(viewer, inspect, settle):
    u = np.zeros((2, 30, 60))
    u[1] = np.cumsum(np.repeat([1.0, -0.5, -2.0], 20))  # doubled, halved, mirrored
    field = viewer.add_image(u)
    inspection = inspect()
    click(inspection.field_button)
    settle(inspection)
    viewer.layers.remove(field)
    jacobian = outputs(viewer)["jacobian"]
    np.testing.assert_allclose(jacobian.data[15, [10, 30, 50]], [1, -1, np.nan], atol=1e-9)
    assert inspection.legend.limits == tuple(jacobian.contrast_limits) == pytest.approx((-1, 1))

    def on_screen(column):
        viewer.scene.camera.center = 15, column
        picture = inspection.native.window().findChild(QOpenGLWidget).grabFramebuffer()
        return picture.pixelColor(picture.rect().center()).getRgb()[:3]

    grown, shrunk, folded = map(on_screen, (10, 30, 50))
    assert grown[0] > grown[1] > grown[2]
    assert shrunk[0] < shrunk[1] < shrunk[2]
    assert folded == (255, 0, 255)
    assert "Orange, above 1: this tissue is larger in the template" in MEANING
    assert "not a fold" in MEANING


def test_arrows_and_strain_energy(viewer, registered, settle):
    for role in ("arrows", "strain"):
        registered.views.switches[role].value = True
    settle(registered)
    result, arrows, strain = result_in(viewer), outputs(viewer)["arrows"], outputs(viewer)["strain"]
    assert isinstance(arrows, Vectors)
    np.testing.assert_allclose(arrows.data.sum(axis=1), result.deformation.to_template(arrows.data[:, 0]))
    assert strain.data.sum() * 2 * 0.5 == pytest.approx(result.energy, rel=0.1)
    assert tuple(arrows.scale) == tuple(strain.scale) == (2, 0.5)
    registered.views.switches["strain"].value = False
    viewer.layers.remove(arrows)
    settle(registered)
    assert set(outputs(viewer)) == {"warped", "difference", "grid", "jacobian"}
    assert not registered.views.switches["arrows"].value


def test_the_slider_morphs_from_the_template_to_the_reference(viewer, registered, settle):
    template, centres = viewer.layers["moving"].data, []
    for percent in (0, 50, 100):
        registered.views.slider.value = percent
        settle(registered)
        morph = outputs(viewer)["morph"].data
        assert morph.sum() == pytest.approx(template.sum(), rel=1e-12)
        centres.append(centroid(morph) - centroid(blob()))
    np.testing.assert_allclose(centres, [(2, 2), (1, 1), (0, 0)], atol=NEAR)


def test_overlay_and_checkerboard_show_before_and_after(viewer, registered, settle):
    for role in ("overlay", "checkerboard"):
        registered.views.switches[role].value = True
    tints, seams = [], []
    for button in (registered.views.before_button, registered.views.after_button):
        click(button)
        settle(registered)
        overlay, board = outputs(viewer)["overlay"].data.astype(int), outputs(viewer)["checkerboard"].data
        tints.append(np.abs(overlay[..., 0] - overlay[..., 1]).mean())
        seams.append(np.abs(board / board.max() - blob() / blob().max()).mean())
    assert tints[1] < tints[0] / 4
    assert seams[1] < seams[0] / 3


@pytest.mark.slow
@in_window
def test_a_second_run_refreshes_the_views_or_flags_them(viewer, widget, run, registered, settle):
    jacobian = outputs(viewer)["jacobian"]
    widget.controls["lam"].value = 10
    run()
    settle(registered)
    np.testing.assert_allclose(2**jacobian.data, result_in(viewer).deformation.jacobian)
    assert jacobian.name == "log₂ Jacobian (reference frame)"
    viewer.window.remove_dock_widget(registered.native)
    widget.controls["lam"].value = 0
    run()
    settle(registered)
    assert jacobian.name.endswith("(earlier run)")


def test_deleting_every_layer_empties_the_widget(viewer, registered, settle):
    viewer.layers.clear()
    settle(registered)
    assert registered.figures.value.startswith("Register two images")
    assert not registered.save_button.enabled
    assert not viewer.layers


@pytest.mark.parametrize("itk", [False, True])
def test_another_tools_field_in_a_layer(viewer, inspect, settle, itk):
    u, spacing = folding_field(), np.array([2.0, 0.5])
    if itk:
        viewer.add_image(np.moveaxis(u, 0, -1)[..., ::-1] * spacing[::-1], scale=(*spacing, 1))
    else:
        viewer.add_image(u, scale=(1, *spacing))
    inspection = inspect()
    click(inspection.field_button)
    settle(inspection)
    deformation = outputs(viewer)["jacobian"].metadata["deformation"]
    np.testing.assert_allclose(deformation.displacement, u)
    assert deformation.spacing == (2, 0.5)
    assert (
        f"Folds: {Deformation.from_displacement(u).folded.sum()} cells in 2 regions"
        in inspection.figures.value
    )


def test_an_itk_field_from_a_file_lies_on_the_chosen_reference(viewer, inspect, settle, tmp_path):
    sitk = pytest.importorskip("SimpleITK")
    u = folding_field()
    field = sitk.GetImageFromArray(np.moveaxis(u, 0, -1)[..., ::-1] * (0.5, 2.0), isVector=True)
    field.SetSpacing((0.5, 2.0))
    sitk.WriteImage(field, tmp_path / "field.mha")
    fixed, moving = add_pair(viewer, translate=(50, 60))
    inspection = inspect()
    inspection.open(tmp_path / "field.mha")
    settle(inspection)
    jacobian = outputs(viewer)["jacobian"]
    np.testing.assert_allclose(jacobian.metadata["deformation"].displacement, u, atol=1e-9)
    assert (inspection.reference.value, inspection.template.value) == (fixed, moving)
    assert (tuple(jacobian.translate), tuple(jacobian.scale)) == ((50, 60), (1, 1))
    assert f"Total: {moving.data.sum():.9g} before" in inspection.figures.value
    assert inspection.views.slider.enabled


def test_a_damaged_file_gets_a_message(viewer, inspect, settle, tmp_path):
    (tmp_path / "cut.massreg").write_bytes(b"PK\x03\x04")
    inspection = inspect()
    inspection.open(tmp_path / "cut.massreg")
    settle(inspection)
    assert "damaged" in inspection.status.value
    assert not viewer.layers


def test_choosing_a_kept_result_brings_its_layers_forward(viewer, widget, run, inspect, settle):
    add_pair(viewer)
    run()
    inspection, first = inspect(), outputs(viewer)
    widget.keep.value, widget.controls["lam"].value = True, 10
    run()
    settle(inspection)
    assert inspection.deformation.current_choice == "warped moving [1]"
    inspection.deformation.native.setCurrentText("warped moving")
    settle(inspection)
    assert viewer.layers[-2:] == [first["jacobian"], first["grid"]]
    assert f"energy {first['warped'].metadata['result'].energy:.4g}" in inspection.figures.value

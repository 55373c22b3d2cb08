"""The widget "Inspect deformation"."""

import numpy as np
import pytest
from napari.layers import Vectors
from qtpy.QtCore import Qt
from qtpy.QtWidgets import QOpenGLWidget
from scipy import ndimage

from napari_massreg import Deformation
from napari_massreg.viewer.views.sides import Layout
from napari_massreg.viewer.widgets import PLUGIN
from viewer.driving import (
    NEAR,
    PATIENCE,
    add_pair,
    blob,
    boxes,
    centroid,
    click,
    in_window,
    outputs,
    result_in,
    visible,
)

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


@pytest.mark.slow
@in_window
def test_next_visits_every_folded_region(viewer, widget, run, inspect, settle):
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
    inspection.sides.buttons[Layout.TEMPLATE].click()
    cells = np.argwhere(deformation.folded)
    landings = deformation.to_template(cells) * (2, 3) + (5, -7)
    visited = []
    for _ in range(count):
        click(inspection.places.next_button)
        settle(inspection)
        distances = np.linalg.norm(landings - viewer.scene.camera.center[-2:], axis=1)
        assert distances.min() < 1e-6
        assert (np.diff(inspection.places.sketch.landings) < 0).any()
        visited.append(regions[*cells[distances.argmin()]])
    assert sorted(visited) == list(range(1, count + 1))
    assert viewer.scene.camera.zoom > overview
    last = viewer.scene.camera.center
    click(inspection.places.next_button)
    settle(inspection)
    assert inspection.places.rows.currentItem().text().startswith("Compression")
    click(inspection.places.previous_button)
    settle(inspection)
    assert viewer.scene.camera.center == last


@pytest.mark.slow
@in_window
def test_next_goes_to_the_slice_of_each_fold_the_largest_first(viewer, inspect, settle, tmp_path):
    u = np.zeros((3, 20, 24, 24))
    u[2, 3, 6, 6] = u[2, 15, 10:16, 12] = 3
    Deformation.from_displacement(u).save(tmp_path / "folds.massreg")
    viewer.add_image(np.zeros(u.shape[1:]))
    viewer.open(tmp_path / "folds.massreg", plugin=PLUGIN)
    inspection, slices = inspect(), []
    for _ in range(2):
        click(inspection.places.next_button)
        settle(inspection)
        slices.append(viewer.dims.point[0])
    assert slices == [15, 3]


def test_a_click_shows_the_most_compressed_cell_with_the_grid_at_full_resolution(
    viewer, registered, settle, qtbot
):
    deformation, grid, rows = result_in(viewer).deformation, outputs(viewer)["grid"], registered.places.rows
    registered.views.step.value = 8
    registered.sides.buttons[Layout.TEMPLATE].click()
    settle(registered)
    assert len(grid.data) == 5 + 6
    qtbot.mouseClick(
        rows.viewport(), Qt.MouseButton.LeftButton, pos=rows.visualItemRect(rows.item(0)).center()
    )
    settle(registered)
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
    settle(registered)
    assert len(grid.data) == 5 + 6
    assert grid.name == "grid on the template"


@pytest.mark.slow
@in_window
def test_the_figures_say_whether_it_worked(viewer, registered):
    result, total = result_in(viewer), viewer.layers["moving"].data.sum()
    jacobian = result.deformation.jacobian
    largest = np.hypot(2 * result.deformation.displacement[0], 0.5 * result.deformation.displacement[1]).max()
    assert registered.figures.value.splitlines() == [
        f"Mismatch {result.mismatch_before:.0%} → {100 * result.mismatch_after:.1f}%. "
        f"Converged, energy {result.energy:.4g}",
        f"Mass: {total:.9g} before, {total:.9g} after",
        f"Volume ratio: {jacobian.min():.3g} to {jacobian.max():.3g}",
        "Folds: none",
        f"Largest displacement: {largest:.3g} µm",
    ]


@pytest.mark.slow
@in_window
def test_expansion_compression_and_folds_have_the_colours_that_the_legend_gives(viewer, inspect, settle):
    u = np.zeros((2, 30, 60))
    u[1] = np.cumsum(np.repeat([1.0, -0.5, -2.0], 20))  # doubled, halved, mirrored
    field = viewer.add_image(u)
    inspection = inspect()
    click(inspection.field_button)
    settle(inspection)
    viewer.layers.remove(field)
    jacobian = outputs(viewer)["map"]
    np.testing.assert_allclose(jacobian.data[15, [10, 30, 50]], [1, -1, np.nan], atol=1e-9)
    assert inspection.legend.bar.labels == ("0.5 compression", "1", "expansion 2")

    def on_screen(column):
        viewer.scene.camera.center = 15, column
        picture = inspection.native.window().findChild(QOpenGLWidget).grabFramebuffer()
        return picture.pixelColor(picture.rect().center()).getRgb()[:3]

    grown, shrunk, folded = map(on_screen, (10, 30, 50))
    assert grown[0] > grown[1] > grown[2]
    assert shrunk[0] < shrunk[1] < shrunk[2]
    assert folded == (255, 0, 255)
    jacobian.contrast_limits = (-2, 2)
    assert inspection.legend.bar.labels == ("0.25 compression", "1", "expansion 4")


@pytest.mark.slow
@in_window
def test_a_volume_in_3d_display_shows_compression_as_well_as_expansion(
    viewer, inspect, settle, tmp_path, qtbot
):
    u = np.zeros((3, 24, 24, 24))
    u[0, 6:18] = np.linspace(0, 4, 12)[:, None, None] * np.repeat([1, 0, -1], 8)
    u[0, 18:] = u[0, 17]
    Deformation.from_displacement(u).save(tmp_path / "slabs.massreg")
    viewer.add_image(np.zeros((24, 24, 24)), contrast_limits=(0, 1))
    viewer.open(tmp_path / "slabs.massreg", plugin=PLUGIN)
    inspection = inspect()
    viewer.dims.ndisplay = 3

    def on_screen(column):
        viewer.scene.camera.center = 12, 12, column
        picture = inspection.native.window().findChild(QOpenGLWidget).grabFramebuffer()
        return picture.pixelColor(picture.rect().center()).getRgb()[:3]

    expanded, unchanged, compressed = map(on_screen, (3, 12, 20))
    viewer.dims.ndisplay = 2
    assert expanded[0] > expanded[2] + 40
    assert compressed[2] > compressed[0] + 40
    assert max(unchanged) < 20


def show(inspection, view, settle):
    inspection.views.view.value = view
    settle(inspection)


def test_each_side_shows_only_what_belongs_to_it(viewer, widget, run, inspect):
    add_pair(viewer)
    run()
    widget.sides.buttons[Layout.REFERENCE].click()
    assert visible(viewer) == ["fixed", "warped moving", "difference"]
    assert widget.legend.title.value.startswith("Difference")
    viewer.layers["fixed"].visible = False
    widget.sides.buttons[Layout.TEMPLATE].click()
    assert visible(viewer) == ["moving", "grid on the template"]
    assert not widget.legend.native.isVisible()
    inspection, grid = inspect(), viewer.canvas.grid
    inspection.sides.buttons[Layout.BOTH].click()
    assert widget.sides.buttons[Layout.BOTH].isChecked()
    assert boxes(viewer) == [["warped moving", "log₂ Jacobian"], ["moving", "grid on the template"]]
    grid.enabled = False  # napari's own button
    assert visible(viewer) == ["warped moving", "log₂ Jacobian"]
    assert grid.stride == 1
    for layer in outputs(viewer).values():
        viewer.layers.remove(layer)
    assert visible(viewer) == ["moving"]


def test_every_map_has_its_values_and_a_colour_scale(viewer, registered, settle):
    result = result_in(viewer)
    strains = np.linalg.eigvalsh(np.moveaxis(result.deformation.strain, (0, 1), (2, 3)))
    expected = {
        "displacement": np.hypot(*(result.deformation.displacement * np.reshape((2, 0.5), (2, 1, 1)))),
        "largest strain": strains[..., 1],
        "smallest strain": strains[..., 0],
        "shear": np.ptp(strains, axis=-1) / 2,
        "mass change": result.mass_change,
    }
    titles = set()
    for view, values in expected.items():
        show(registered, view, settle)
        layer = outputs(viewer)["map"]
        np.testing.assert_allclose(layer.data, values, atol=1e-9)
        assert boxes(viewer) == [["fixed", "warped moving"], ["moving", "grid on the template"], [layer.name]]
        assert float(registered.legend.bar.labels[2].split()[-1]) == pytest.approx(
            layer.contrast_limits[1], rel=0.05
        )
        titles.add(registered.legend.title.value)
    assert len(titles) == len(expected)
    assert "Length of the displacement, in µm" in titles
    show(registered, "difference", settle)
    assert boxes(viewer)[2] == ["difference"]


def test_arrows_and_strain_energy(viewer, registered, settle):
    registered.views.lines["arrows"].value = True
    show(registered, "strain energy", settle)
    result, arrows, strain = result_in(viewer), outputs(viewer)["arrows"], outputs(viewer)["map"]
    assert isinstance(arrows, Vectors)
    np.testing.assert_allclose(arrows.data.sum(axis=1), result.deformation.to_template(arrows.data[:, 0]))
    assert strain.data.sum() * 2 * 0.5 == pytest.approx(result.energy, rel=0.1)
    assert tuple(arrows.scale) == tuple(strain.scale) == (2, 0.5)
    viewer.layers.remove(arrows)
    viewer.layers.remove(strain)
    settle(registered)
    assert set(outputs(viewer)) == {"warped", "difference", "grid"}
    assert (registered.views.view.value, registered.views.lines["arrows"].value) == ("none", False)


def test_the_slider_morphs_from_the_template_to_the_reference(viewer, registered, settle):
    template, centres = viewer.layers["moving"].data, []
    show(registered, "morph", settle)
    for percent in (0, 50, 100):
        registered.views.slider.value = percent
        settle(registered)
        morph = outputs(viewer)["moving"].data
        assert morph.sum() == pytest.approx(template.sum(), rel=1e-12)
        centres.append(centroid(morph) - centroid(blob()))
    np.testing.assert_allclose(centres, [(2, 2), (1, 1), (0, 0)], atol=NEAR)


@pytest.mark.slow
@pytest.mark.parametrize("view", ["overlay", "checkerboard"])
def test_overlay_and_checkerboard_show_before_and_after(viewer, registered, settle, view):
    show(registered, view, settle)
    gaps = []
    for button in (registered.views.before_button, registered.views.after_button):
        click(button)
        settle(registered)
        gaps.append(np.abs(outputs(viewer)["moving"].data - blob()).mean())
    assert gaps[1] < gaps[0] / 3
    assert viewer.layers[visible(viewer)[-1]] is outputs(viewer)["moving"]


@pytest.mark.slow
def test_the_flicker_alternates_between_the_reference_and_the_result(viewer, registered, settle, qtbot):
    show(registered, "flicker", settle)
    below, above = (viewer.layers[name] for name in visible(viewer)[-2:])
    np.testing.assert_allclose(below.data, blob())
    np.testing.assert_allclose(above.data, result_in(viewer).warped)
    for opacity in (0, 1, 0):
        qtbot.waitUntil(lambda opacity=opacity: above.opacity == opacity, timeout=PATIENCE)
    show(registered, "morph", settle)
    assert above.opacity == 1


@pytest.mark.slow
@in_window
def test_a_second_run_refreshes_the_views_or_flags_them(viewer, widget, run, registered, settle):
    jacobian = outputs(viewer)["map"]
    widget.controls["lam"].value = 10
    run()
    settle(registered)
    np.testing.assert_allclose(2**jacobian.data, result_in(viewer).deformation.jacobian)
    assert jacobian.name == "log₂ Jacobian"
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
    deformation = outputs(viewer)["map"].metadata["deformation"]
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
    jacobian = outputs(viewer)["map"]
    np.testing.assert_allclose(jacobian.metadata["deformation"].displacement, u, atol=1e-9)
    assert (inspection.links.reference.value, inspection.links.template.value) == (fixed, moving)
    assert (tuple(jacobian.translate), tuple(jacobian.scale)) == ((50, 60), (1, 1))
    assert f"Mass: {moving.data.sum():.9g} before" in inspection.figures.value
    assert "overlay" in inspection.views.view.choices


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
    second_map = viewer.layers[visible(viewer)[-1]]
    inspection.deformation.native.setCurrentText("warped moving")
    settle(inspection)
    assert [box[-1] for box in boxes(viewer)] == [first[role].name for role in ("warped", "grid", "map")]
    assert not second_map.visible
    assert f"energy {first['warped'].metadata['result'].energy:.4g}" in inspection.figures.value

"""Whole jobs in a real window: files are dropped, buttons are clicked, and names are typed into dialogs."""

import csv
from pathlib import Path

import numpy as np
import pytest
from napari.settings import get_settings
from qtpy.QtCore import QMimeData, QPointF, Qt, QTimer, QUrl
from qtpy.QtGui import QDropEvent
from qtpy.QtWidgets import QApplication, QFileDialog, QLineEdit
from scipy import ndimage

from napari_massreg.viewer.views.sides import Layout
from napari_massreg.viewer.widgets import PLUGIN
from viewer.driving import PATIENCE, blob, boxes, converged, in_window, outputs, result_in
from viewer.test_files import OBLIQUE, sitk, write, write_movie

pytestmark = [pytest.mark.slow, in_window]


@pytest.fixture
def drop(monkeypatch):
    """napari asks once which reader is to take a kind of file that two can read, and remembers the answer."""
    for pattern in ("*.nii.gz", "*.ome.tif"):
        monkeypatch.setitem(get_settings().plugins.extension2reader, pattern, PLUGIN)

    def drop_on(viewer, *paths):
        mime = QMimeData()
        mime.setUrls([QUrl.fromLocalFile(str(path)) for path in paths])
        keys = Qt.MouseButton.LeftButton, Qt.KeyboardModifier.NoModifier
        viewer.window.activate()
        QApplication.processEvents()
        viewer.window._qt_viewer.dropEvent(QDropEvent(QPointF(), Qt.DropAction.CopyAction, mime, *keys))

    return drop_on


@pytest.fixture
def press(qtbot, viewer):
    def press_and_wait(button):
        native = getattr(button, "native", button)
        assert native.isVisible()
        assert native.isEnabled()
        qtbot.mouseClick(native, Qt.MouseButton.LeftButton)
        panels = viewer.window.dock_widgets.values
        qtbot.waitUntil(lambda: not any(getattr(one, "busy", False) for one in panels()), timeout=PATIENCE)

    return press_and_wait


@pytest.fixture
def save_as(press):
    def type_name(button, path):
        def answer():
            dialog = QApplication.activeModalWidget()
            assert isinstance(dialog, QFileDialog)
            dialog.findChild(QLineEdit, "fileNameEdit").setText(str(path))
            dialog.accept()

        QApplication.setAttribute(Qt.ApplicationAttribute.AA_DontUseNativeDialogs)
        QTimer.singleShot(0, answer)
        press(button)

    return type_name


def panel(viewer, index=-1):
    return list(viewer.window.dock_widgets.values())[index]


def test_two_dropped_volumes_become_a_field_that_itk_applies(viewer, widget, drop, press, save_as, tmp_path):
    shape, paths = (20, 24, 28), [tmp_path / "fixed.nii.gz", tmp_path / "moving.nii.gz"]
    fixed = write(paths[0], blob(shape), direction=OBLIQUE)
    # The template is stored back to front along x.
    corner = fixed.TransformIndexToPhysicalPoint((27, 0, 0))
    write(paths[1], blob(shape, (1, -1.5, 2))[..., ::-1], origin=corner, direction=OBLIQUE * (-1, 1, 1))
    drop(viewer, *paths)
    press(widget.register_button)
    assert converged(widget.status.value)
    press(widget.inspect_button)
    save_as(panel(viewer).save_button, tmp_path / "field.nii.gz")

    transform = sitk.DisplacementFieldTransform(
        sitk.ReadImage(tmp_path / "field.nii.gz", sitk.sitkVectorFloat64)
    )
    by_itk = sitk.GetArrayFromImage(sitk.Resample(sitk.ReadImage(paths[1]), fixed, transform))
    ours = result_in(viewer).deformation.warp(blob(shape, (1, -1.5, 2)), "intensity")
    assert np.abs(by_itk - ours).max() < 0.5
    assert np.abs(by_itk - blob(shape)).max() < np.abs(blob(shape, (1, -1.5, 2)) - blob(shape)).max() / 5


def test_a_drifting_bleaching_movie_becomes_a_table(viewer, widget, drop, press, save_as, tmp_path):
    rng, drift, fading = np.random.default_rng(0), np.array([1.5, -2.0]), 0.9 ** np.arange(5)
    specimen = ndimage.gaussian_filter(rng.random((2, 112, 112)) ** 40, (0, 2.5, 2.5)) * 20_000 + 50
    frames = [ndimage.shift(specimen, (0, *time * drift))[:, 16:96, 16:96] for time in range(5)]
    movie = rng.poisson(np.stack(frames) * fading[:, None, None, None]).astype(np.uint16)
    write_movie(tmp_path / "cells.ome.tif", movie)
    drop(viewer, tmp_path / "cells.ome.tif")
    widget.controls["preset"].native.setCurrentText("track motion")
    press(widget.register_button)
    assert "Converged: 5 of 5" in widget.status.value
    assert boxes(viewer) == [
        ["warped cells nuclei", "warped cells =actin"],
        ["cells nuclei", "cells =actin", "grid on the template"],
        ["difference"],
    ]
    press(widget.inspect_button)
    inspection = panel(viewer)
    viewer.layers.selection.active = outputs(viewer)["warped"]
    press(viewer.window._qt_viewer.layerButtons.newLabelsButton)
    labels = viewer.layers.selection.active
    labels.brush_size = 20
    for label, centre in enumerate([(25, 30), (50, 50)], 1):
        labels.paint((viewer.dims.current_step[0], *centre), label)
    press(inspection.actions.measure_button)
    save_as(inspection.actions.table.save_button, tmp_path / "table")

    with (tmp_path / "table.csv").open(encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
    assert [(int(row["frame"]), int(row["label"])) for row in rows] == [
        (t, n) for t in range(5) for n in (1, 2)
    ]

    def column(name):
        return np.array([float(row[name]) for row in rows]).reshape(5, 2)

    np.testing.assert_allclose(
        column("displacement_x (µm)").T, [0.25 * drift[1] * np.arange(5)] * 2, atol=0.03
    )
    np.testing.assert_allclose(column("volume_ratio"), 1, atol=0.02)
    for channel in ("nuclei", "=actin"):
        amounts = column(f"amount_after ({channel})")
        np.testing.assert_allclose((amounts / amounts[0]).T, [fading] * 2, rtol=0.03)


def test_a_fold_is_found_saved_and_found_again_in_a_new_window(
    viewer, widget, open_window, drop, press, save_as, settle, qtbot, tmp_path
):
    viewer.open_sample(PLUGIN, "folding_pair")
    press(widget.more.header)
    widget.controls["prevent_folds"].native.click()
    press(widget.register_button)
    press(widget.inspect_button)
    inspection = panel(viewer)
    press(inspection.places.next_button)
    first, centre = inspection.places.rows.currentItem().text(), viewer.scene.camera.center
    assert first.startswith("Fold of")
    assert inspection.sides.buttons[Layout.BOTH].isChecked()
    assert inspection.places.sketch.isVisible()
    save_as(inspection.save_button, tmp_path / "folded")

    other = open_window()
    try:
        drop(other, tmp_path / "folded.massreg")
        qtbot.waitUntil(lambda: bool(other.window.dock_widgets), timeout=PATIENCE)
        settle(reopened := panel(other))
        qtbot.mouseClick(reopened.places.next_button.native, Qt.MouseButton.LeftButton)
        settle(reopened)
        assert reopened.places.rows.currentItem().text() == first
        assert reopened.figures.value.splitlines()[0] == inspection.figures.value.splitlines()[0]
        np.testing.assert_allclose(other.scene.camera.center, centre)
        folds = (outputs(other)["grid"].edge_color == (1, 0, 1, 1)).all(axis=1).sum()
        assert folds == result_in(viewer).deformation.folded.sum()
    finally:
        other.close()


def test_all_files_of_a_saved_series_dropped_together_open_it_once(viewer, open_widget, drop, qtbot):
    drop(viewer, *sorted((Path(__file__).parent / "saved").glob("cells_*.massreg")))
    qtbot.waitUntil(lambda: bool(viewer.window.dock_widgets), timeout=PATIENCE)
    (layer,) = (layer for layer in viewer.layers if layer.source.path)
    assert list(layer.metadata["deformation"]) == [0, 1, 2]
    qtbot.mouseClick(
        plot := panel(viewer).frame_plot, Qt.MouseButton.LeftButton, pos=plot.column(2).center().toPoint()
    )
    qtbot.waitUntil(lambda: panel(viewer).figures.value.startswith("Frame 2."), timeout=PATIENCE)
    assert viewer.dims.point[0] == 25
    qtbot.waitUntil(
        lambda: "map" in outputs(viewer) and outputs(viewer)["map"].translate[0] == 25, timeout=PATIENCE
    )

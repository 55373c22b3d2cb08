"""Volumes and series."""

from pathlib import Path

import dask.array as da
import numpy as np
import pytest
from qtpy.QtCore import Qt

from napari_massreg import Deformation, register, register_series
from napari_massreg.series import frame
from napari_massreg.viewer.layers.roles import Role
from napari_massreg.viewer.widgets import PLUGIN
from viewer.driving import (
    NEAR,
    PATIENCE,
    Gate,
    add_pair,
    blob,
    centroid,
    click,
    converged,
    in_window,
    outputs,
    result_in,
)

VOLUME = (10, 14, 18)


@pytest.fixture
def widget(widget):
    """With "match exactly" picked, so that a series does not get the movie's goal."""
    for goal in ("track", "exact"):
        widget.controls["preset"].value = goal
    return widget


def drifting(count=5):
    return np.stack([blob(shift=time / 2) for time in range(count)])


@pytest.mark.slow
@in_window
def test_a_volume_keeps_its_axis_order_and_the_grid_follows_the_slice(viewer, widget, run, qtbot):
    fixed, moving = add_pair(viewer, VOLUME, (0.5, 1, -1), scale=(3, 1000, 500), units=("um", "nm", "nm"))
    widget.inputs.axis_menu(-3).value = Role.SPACE
    assert converged(run())
    deformation, grid = result_in(viewer).deformation, outputs(viewer)["grid"]
    assert deformation.spacing == pytest.approx((3000, 1000, 500))
    expected = register(fixed.data, moving.data, (3000, 1000, 500))
    np.testing.assert_allclose(outputs(viewer)["warped"].data, expected.warped, atol=1e-6)
    viewer.window.remove_dock_widget(widget.native)
    viewer.dims.set_current_step(0, 7)
    qtbot.waitUntil(lambda: grid.data[0][0, 0] == 7)
    walls = np.c_[np.full(19, 7), np.full(19, 6.5), np.arange(19) - 0.5]
    np.testing.assert_allclose(grid.data[7][:, 1:], deformation.to_template(walls)[:, 1:], atol=1e-4)
    assert viewer.dims.current_step[0] == 7
    viewer.dims.order = (1, 0, 2)
    qtbot.waitUntil(lambda: all(np.ptp(path[:, 1]) == 0 for path in grid.data))


def test_a_volume_with_channels_between_its_axes(viewer, widget, run):
    labels = {"axis_labels": ("z", "c", "y", "x")}
    viewer.add_image(np.stack([blob(VOLUME)] * 2, axis=1), **labels)
    moving = viewer.add_image(np.stack([blob(VOLUME, 0.5), blob(VOLUME, -1)], axis=1), **labels)
    assert converged(run())
    expected = result_in(viewer).deformation.warp(moving.data[:, 1])
    np.testing.assert_allclose(outputs(viewer)["warped"].data[:, 1], expected)
    assert outputs(viewer)["difference"].data.shape == moving.data.shape


def test_a_flat_template_is_no_volume(viewer, widget, run):
    viewer.add_image(blob(VOLUME))
    viewer.add_image(blob(VOLUME[1:]), name="flat")
    widget.inputs.axis_menu(-3).value = Role.SPACE
    assert "“flat” is not a volume" in run()


def test_next_goes_to_the_slice_of_a_fold_in_a_volume(viewer, inspect, settle, tmp_path):
    u = np.zeros((3, *VOLUME))
    u[2, 8, 4, 6] = 3
    Deformation.from_displacement(u, (2, 1, 1)).save(tmp_path / "fold.massreg")
    inspection = inspect()
    inspection.open(tmp_path / "fold.massreg")
    settle(inspection)
    click(inspection.places.next_button)
    settle(inspection)
    assert viewer.dims.point[0] == 16
    grid = outputs(viewer)["grid"]
    folds = (grid.edge_color == (1, 0, 1, 1)).all(axis=1).sum()
    assert folds == grid.metadata["deformation"].folded[8].sum() > 0


@pytest.mark.slow
def test_a_series_gives_stacks_and_the_motion_corrected_sum(
    viewer, widget, run, inspect, settle, qapp, tmp_path
):
    series = drifting()
    viewer.add_image(da.from_array(series, chunks=(1, -1, -1)), name="cells", scale=(10, 1, 1))
    widget.inputs.axis_menu(-3).value = Role.TIME
    widget.inputs.reference_time.value = 2
    assert "Converged: 5 of 5 frames" in run()
    made = outputs(viewer)
    assert made["warped"].data.shape == made["difference"].data.shape == series.shape
    assert tuple(made["warped"].scale) == (10, 1, 1)
    np.testing.assert_allclose(
        [centroid(f) for f in made["warped"].data], [centroid(series[2])] * 5, atol=NEAR
    )
    np.testing.assert_allclose(made["warped"].data.sum(axis=(1, 2)), series.sum(axis=(1, 2)), rtol=1e-12)
    np.testing.assert_allclose(made["sum"].data, made["warped"].data.sum(axis=0))
    click(widget.copy_button)
    exec(qapp.clipboard().text(), scope := {"viewer": viewer})
    np.testing.assert_allclose(scope["result"].warped, made["warped"].data, atol=1e-6)

    inspection, deformations = inspect(), made["warped"].metadata["deformation"]
    viewer.dims.set_current_step(0, 4)
    settle(inspection)
    assert inspection.figures.value.startswith("Frame 4. Mismatch")
    jacobian = outputs(viewer)["map"]
    np.testing.assert_allclose(2 ** jacobian.data[0], deformations[4].jacobian)
    assert jacobian.translate[0] == viewer.dims.point[0] == 40

    points = viewer.add_points([(time, *centroid(series[time])) for time in range(5)], scale=(10, 1, 1))
    settle(inspection)
    click(inspection.actions.apply_button)
    settle(inspection)
    carried = viewer.layers[f"{points.name} on the reference"].data
    np.testing.assert_allclose(carried, [(time, *centroid(series[2])) for time in range(5)], atol=NEAR)

    inspection.save(tmp_path / "cells.massreg")
    settle(inspection)
    saved = Deformation.load(tmp_path / "cells_0003.massreg")
    np.testing.assert_array_equal(saved.displacement, deformations[3].displacement)
    inspection.save(tmp_path / "cells.massreg")
    settle(inspection)
    assert "exists already" in inspection.status.value

    viewer.layers.clear()
    (opened,) = viewer.open(tmp_path / "cells_0003.massreg", plugin=PLUGIN)
    settle(inspection)
    assert list(opened.metadata["deformation"]) == [0, 1, 2, 3, 4]
    np.testing.assert_array_equal(
        opened.metadata["deformation"][1].displacement, deformations[1].displacement
    )
    viewer.add_image(series, name="again", scale=(10, 1, 1))
    settle(inspection)
    click(inspection.actions.apply_button)
    settle(inspection)
    np.testing.assert_allclose(
        viewer.layers["again on the reference, as density"].data, made["warped"].data, atol=1e-9
    )


def test_a_series_that_the_first_release_saved_comes_back_whole(viewer):
    (opened,) = viewer.open(Path(__file__).parent / "saved" / "cells_0002.massreg", plugin=PLUGIN)
    deformations = opened.metadata["deformation"]
    assert [deformations[time].displacement[1, 8, 10].round() for time in deformations] == [0, 1, 2]
    assert viewer.dims.nsteps == opened.data.shape == (3, 16, 20)
    assert (tuple(opened.scale), tuple(opened.translate)) == ((10, 2, 0.5), (5, 1, -3))


@pytest.mark.slow
def test_a_series_goes_to_a_folder_and_resumes(viewer, widget, run, settle, qtbot, monkeypatch, tmp_path):
    series, gate = drifting(4), Gate(frame.iterate)
    viewer.add_image(np.stack([series, 2 * series], axis=1), axis_labels=("t", "c", "y", "x"))
    widget.inputs.folder.value = tmp_path / "out"
    with monkeypatch.context() as patch:
        patch.setattr(frame, "iterate", gate)
        click(widget.register_button)
        qtbot.waitUntil(lambda: gate.steps == 1, timeout=PATIENCE)
        click(widget.cancel_button)
        gate.let()
        settle(widget)
    assert "Converged: 4 of 4 frames" in run()
    assert "1 frame had been finished earlier" in widget.notes.value
    warped = outputs(viewer)["warped"].data
    assert isinstance(warped, da.Array)
    from_folder = register_series(1.5 * series, output=tmp_path / "out")
    np.testing.assert_allclose(1.5 * warped[:, 0], from_folder.warped, atol=1e-9)

    widget.controls["lam"].value = 1
    assert "holds a run with another λ" in run()
    widget.inputs.overwrite.value = True
    assert converged(run())
    assert not widget.inputs.overwrite.value
    (opened,) = viewer.open(tmp_path / "out", plugin=PLUGIN)
    assert len(opened.metadata["deformation"]) == 4


def test_a_click_on_the_plot_goes_to_the_frame_and_a_failed_one_says_why(viewer, widget, run, qtbot):
    series = drifting(4)
    series[2] = 0
    viewer.add_image(series, axis_labels=("t", "y", "x"), scale=(10, 1, 1), translate=(5, 0, 0))
    run()
    plot = widget.frame_plot
    for time in (3, 0):
        qtbot.mouseClick(plot, Qt.MouseButton.LeftButton, pos=plot.column(time).center().toPoint())
        assert viewer.dims.point[0] == 5 + 10 * time
    assert plot.described(3).startswith(
        f"Frame 3. Mismatch {register(series[0], series[3]).mismatch_before:.0%} → "
    )
    assert plot.described(2).startswith("Frame 2. Failed")
    colours = [plot.grab().toImage().pixelColor(plot.column(t).center().toPoint()).name() for t in (0, 2)]
    assert colours[0] != colours[1] == "#e5484d"


def test_a_series_of_channels_on_a_single_image_survives_a_bad_frame(viewer, widget, run):
    series = np.stack([drifting(), 2 * drifting()], axis=1)
    series[3] = np.nan
    viewer.add_image(blob())
    viewer.add_image(series, axis_labels=("t", "c", "y", "x"), contrast_limits=(0, 200))
    assert "Not converged: 4 of 5 frames" in run()
    assert "Frame 3: Failed" in widget.notes.value
    total = outputs(viewer)["sum"]
    assert total.name.endswith("(not converged)")
    np.testing.assert_allclose(total.data.sum(axis=(1, 2)), np.nansum(series, axis=(0, 2, 3)), rtol=1e-12)


def test_a_series_reports_each_frame_and_can_be_cancelled(viewer, widget, qtbot, settle, monkeypatch):
    gate = Gate(frame.iterate)
    monkeypatch.setattr(frame, "iterate", gate)
    viewer.add_image(drifting(), axis_labels=("t", "y", "x"))
    click(widget.register_button)
    try:
        qtbot.waitUntil(
            lambda: gate.steps == 1 and widget.status.value.startswith("1 of 5"), timeout=PATIENCE
        )
        assert widget.progress.value == 20
        click(widget.cancel_button)
    finally:
        gate.let()
    settle(widget)
    assert gate.steps <= 2
    assert "Unfinished: 1 of 5 frames" in widget.status.value
    assert outputs(viewer)["warped"].name.endswith("(unfinished)")
    np.testing.assert_array_equal(outputs(viewer)["warped"].data[3], drifting()[3])  # and not black


@pytest.mark.slow
@in_window
def test_the_drosophila_series_runs_from_the_widget(viewer, widget, qtbot, shared_data):
    with np.load(shared_data / "pairs" / "drosophila_histone_series_2dt.npz") as pair:
        series = pair["series"]
    viewer.add_image(series)
    widget.inputs.axis_menu(-3).value = Role.TIME
    click(widget.register_button)
    qtbot.waitUntil(lambda: not widget.busy, timeout=10 * PATIENCE)
    assert "21 of 21 frames converged" in widget.status.value
    assert " no folds" in widget.status.value
    assert outputs(viewer)["sum"].data.sum() == pytest.approx(series.sum(dtype=float), rel=1e-12)


@pytest.mark.slow
def test_a_volumes_deformation_is_applied_to_points_and_flat_shapes(viewer, run, inspect, settle):
    add_pair(viewer, VOLUME, (0.5, 1, -1), axis_labels=("z", "y", "x"))
    run()
    inspection, deformation = inspect(), result_in(viewer).deformation

    def apply(layer):
        settle(inspection)
        click(inspection.actions.apply_button)
        settle(inspection)
        name = f"{layer.name} on the reference"
        return next((one for one in viewer.layers if one.name == name), inspection.status.value)

    square = np.array([(5, 4, 4), (5, 4, 12), (5, 10, 12), (5, 10, 4)])
    np.testing.assert_allclose(
        apply(viewer.add_points(square)).data, deformation.to_reference(square), atol=1e-6
    )
    (outline,) = apply(viewer.add_shapes([square])).data
    assert np.ptp(outline[:, 0]) == 0
    np.testing.assert_allclose(outline[0, 1:], deformation.to_reference(square)[0, 1:], atol=1e-4)
    assert len(apply(viewer.add_shapes(ndim=3)).data) == len(apply(viewer.add_points(ndim=3)).data) == 0
    assert "too few" in apply(viewer.add_points([(3, 3)]))

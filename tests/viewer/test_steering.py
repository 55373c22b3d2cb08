"""Landmarks, and the table of labels."""

import csv

import numpy as np
import pytest
from qtpy.QtCore import Qt

from napari_massreg import register
from napari_massreg.viewer.views.sides import Side
from pairs import texture
from viewer.driving import PATIENCE, add_pair, blob, boxes, click, converged, outputs, result_in, visible


@pytest.mark.slow
def test_landmarks_are_clicked_in_turn_and_live_follows_a_drag(viewer, widget, run, qtbot):
    fixed, moving = add_pair(viewer, scale=(2, 2))
    widget.controls["preset"].value = "track"
    click(widget.inputs.landmarks.add_button)
    first, second = widget.inputs.landmarks.layers
    assert boxes(viewer) == [[fixed.name, first.name], [moving.name, second.name]]
    assert (viewer.layers.selection.active, first.mode) == (first, "add")
    first.add((15, 20))
    assert "Landmarks come in pairs" in run()
    assert (viewer.layers.selection.active, second.mode) == (second, "add")
    second.add((17, 22))
    assert list(second.text.values) == ["1"]
    assert converged(run())
    expected = register(fixed.data, moving.data, 2, preset="track", landmarks=([(15, 20)], [(17, 22)]))
    np.testing.assert_allclose(
        result_in(viewer).deformation.displacement, expected.deformation.displacement, atol=1e-6
    )

    widget.live.value, before = True, result_in(viewer)
    with second.events.data.blocker():  # as napari does until the button is released
        second.data[0] += (0, 3)
        second.refresh()
    qtbot.waitUntil(lambda: not widget.busy and result_in(viewer) is not before, timeout=PATIENCE)
    np.testing.assert_array_equal(outputs(viewer)["warped"].metadata["keywords"]["landmarks"][1], [(17, 25)])
    assert (
        result_in(viewer).deformation.displacement[1, 15, 20]
        > before.deformation.displacement[1, 15, 20] + 0.01
    )
    assert second.name in visible(viewer)


@pytest.mark.slow
def test_the_table_of_pairs_names_a_wrong_one_and_shows_switches_and_deletes(viewer, widget, run, qtbot):
    image = 100 * texture((64, 72))
    viewer.add_image(image, name="fixed", scale=(2, 2))
    viewer.add_image(np.roll(image, (3, -2), (0, 1)), name="moving", scale=(2, 2))
    widget.controls["preset"].value = "track"
    widget.more.set_open(True)
    form, table = widget.inputs.landmarks, widget.inputs.landmarks.table
    click(form.add_button)
    first, second = form.layers
    for k, point in enumerate([(15, 20), (20, 50), (32, 36), (45, 15), (48, 55)]):
        first.add(point)
        second.add(np.add(point, (3, -2 + 20 * (k == 2))))

    def column(number):
        return [table.rows.topLevelItem(k).text(number) for k in range(table.rows.topLevelItemCount())]

    run()
    assert "pair 3 at (32, 36) by 20 px" in result_in(viewer).doubts[0]
    assert ["contradicted" in text for text in column(1)] == [False, False, True, False, False]
    assert float(column(1)[2].split()[0]) == pytest.approx(40, abs=1)

    table.rows.setCurrentItem(table.rows.topLevelItem(2))
    click(table.show_button)
    qtbot.waitUntil(lambda: viewer.scene.camera.center[-2:] == pytest.approx((67, 90)))
    assert set(first.selected_data) == set(second.selected_data) == {2}

    table.rows.topLevelItem(2).setCheckState(0, Qt.CheckState.Unchecked)
    assert column(0) == ["1", "2", "off", "3", "4"]
    assert list(second.text.values[second.shown]) == ["1", "2", "3", "4"]
    assert converged(run())
    assert (result_in(viewer).doubts, len(result_in(viewer).landmark_errors), column(1)[2]) == ((), 4, "")

    click(table.delete_button)
    assert (len(first.data), len(second.data), column(0)) == (4, 4, ["1", "2", "3", "4"])
    assert all(column(1))


def test_landmarks_are_clicked_on_the_inputs_even_after_a_run(viewer, widget, run):
    add_pair(viewer)
    widget.controls["preset"].value = "track"
    run()
    click(widget.inputs.landmarks.add_button)
    assert boxes(viewer) == [["fixed", "reference landmarks"], ["moving", "template landmarks"]]
    for layer, point in zip(widget.inputs.landmarks.layers, [(15, 20), (17, 22)], strict=True):
        layer.add(point)
    run()
    assert list(map(set, boxes(viewer))) == [
        {"fixed", "warped moving", "reference landmarks"},
        {"moving", "template landmarks", "grid on the template"},
        {"difference"},
    ]


def test_landmarks_need_two_layers_and_a_goal_that_can_use_them(viewer, widget, run):
    add_pair(viewer)
    form = widget.inputs.landmarks
    form.reference.value = viewer.add_points([(15, 20)])
    assert "two Points layers" in run()
    form.template.value = viewer.add_points([(17, 22)])
    assert "cannot use landmarks" in run()


@pytest.mark.slow
@pytest.mark.parametrize("side", [Side.REFERENCE, Side.TEMPLATE])
def test_the_table_follows_each_labels_tissue_and_keeps_names_as_text(
    viewer, run, inspect, settle, tmp_path, side
):
    _, moving = add_pair(viewer, scale=(2, 0.5), units=("um", "um"))
    run()
    result, inspection = result_in(viewer), inspect()
    drawn = 7 * (blob(shift=2 * (side is Side.TEMPLATE)) > 50).astype(np.uint8)
    viewer.add_labels(drawn, scale=(2, 0.5), units=("um", "um"), features={"index": [7], "name": ["=1+1"]})
    settle(inspection)
    inspection.actions.drawn_on.value = side
    click(inspection.actions.measure_button)
    settle(inspection)
    inspection.actions.table.save(tmp_path / "labels.csv")
    inspection.actions.table.close()
    with (tmp_path / "labels.csv").open(encoding="utf-8-sig") as file:
        (row,) = csv.DictReader(file)
    inside = (result.deformation.warp(drawn, "labels") if side is Side.TEMPLATE else drawn) == 7
    assert (row["label"], row["name"]) == ("7", "'=1+1")
    assert float(row["amount_before"]) == pytest.approx(moving.data[inside].sum())
    assert float(row["amount_after"]) == pytest.approx(result.warped[inside].sum())
    assert float(row["volume_ratio"]) == pytest.approx(result.deformation.jacobian[inside].mean())
    assert float(row["displacement_y (µm)"]) == pytest.approx(4, abs=0.5)


@pytest.mark.slow
@pytest.mark.parametrize("is_series", [False, True])
def test_the_uncertainty_is_a_map_and_an_error_bar_in_the_table(
    viewer, widget, run, inspect, settle, is_series
):
    specimen = 400 * texture((48, 56))
    frames = np.random.default_rng(0).poisson([specimen, np.roll(specimen, 2, axis=0)])
    if is_series:
        viewer.add_image(frames, scale=(1, 2, 2), axis_labels=("t", "y", "x"))
    else:
        for frame in frames:
            viewer.add_image(frame, scale=(2, 2))
    widget.controls["preset"].value = "track"
    run()
    if is_series:
        viewer.dims.set_point(0, 1)
    inspection = inspect()
    inspection.views.view.value = "uncertainty"
    settle(inspection)
    expected = 2 * np.linalg.norm(register(*frames, 2, preset="track").uncertainty, axis=0)
    shown = outputs(viewer)["map"]
    assert shown.name.startswith("uncertainty")
    assert np.median(np.squeeze(shown.data) / expected) == pytest.approx(1, abs=0.25 if is_series else 1e-6)

    viewer.add_labels(np.pad(np.ones((10, 10), np.uint8), ((19, 19), (23, 23))), scale=(2, 2))
    settle(inspection)
    inspection.actions.error_bars.value = True
    click(inspection.actions.measure_button)
    settle(inspection)
    row = inspection.actions.table.rows[-1]
    inspection.actions.table.close()
    assert 0 < row["displacement_y_sd"] < expected[19:29, 23:33].max()


def test_empty_labels_get_a_message(viewer, run, inspect, settle):
    add_pair(viewer)
    run()
    inspection = inspect()
    viewer.add_labels(np.zeros((32, 40), int), name="blank")
    settle(inspection)
    click(inspection.actions.measure_button)
    settle(inspection)
    assert "“blank” has no label" in inspection.status.value

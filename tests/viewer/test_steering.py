"""Landmarks, and the table of labels."""

import csv

import numpy as np
import pytest

from napari_massreg import register
from napari_massreg.viewer.views.sides import Side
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


def test_empty_labels_get_a_message(viewer, run, inspect, settle):
    add_pair(viewer)
    run()
    inspection = inspect()
    viewer.add_labels(np.zeros((32, 40), int), name="blank")
    settle(inspection)
    click(inspection.actions.measure_button)
    settle(inspection)
    assert "“blank” has no label" in inspection.status.value

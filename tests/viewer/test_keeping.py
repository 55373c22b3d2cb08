"""No result is lost: edited layers stay, Cancel goes back, and the list shows any run again."""

import gc
import random
import tracemalloc

import numpy as np
import pytest
from napari.layers import Image

from napari_massreg import register
from napari_massreg.viewer import history
from napari_massreg.viewer.views.outputs import tagged
from napari_massreg.viewer.views.sides import Layout
from napari_massreg.viewer.widgets import PLUGIN
from napari_massreg.workflows import pair
from viewer.driving import PATIENCE, add_pair, blob, boxes, click, converged, in_window, outputs, result_in


def rows(widget):
    table = widget.runs.table
    return [[table.item(row, column).text() for column in range(5)] for row in range(table.rowCount())]


@pytest.fixture
def run_with(widget, run):
    def run_with_lambda(lam):
        widget.controls["lam"].value = lam
        assert converged(run())
        return result_in(widget._viewer)

    return run_with_lambda


def rename(layer):
    layer.name = "mine"


def paint(layer):
    layer.data[3, 4] = -1


def move(layer):
    layer.translate = (5, 5)


@pytest.mark.parametrize("change", [rename, paint, move])
def test_a_renamed_or_edited_output_is_never_overwritten(viewer, widget, run_with, settle, change):
    fixed, moving = add_pair(viewer)
    first, layer = run_with(0), outputs(viewer)["warped"]
    change(layer)
    before = layer.data.copy(), tuple(layer.translate)
    second = run_with(5)
    assert layer.name == ("mine" if change is rename else "warped moving (edited)")
    np.testing.assert_equal((layer.data, tuple(layer.translate)), before)
    assert layer.metadata["result"] is first
    np.testing.assert_array_equal(viewer.layers["warped moving"].data, second.warped)
    widget.runs.table.selectRow(0)
    settle(widget)
    np.testing.assert_array_equal(
        viewer.layers["warped moving"].data, register(fixed.data, moving.data).warped
    )
    assert len(viewer.layers) == 6


def test_a_renamed_map_stays_when_another_is_shown(viewer, run, inspect, settle):
    add_pair(viewer)
    run()
    inspection = inspect()
    layer = outputs(viewer)["map"]
    layer.name, before = "kept", layer.data.copy()
    inspection.views.view.value = "shear"
    settle(inspection)
    np.testing.assert_array_equal(viewer.layers["kept"].data, before)
    assert boxes(viewer)[2] == ["shear"]


def test_the_list_names_runs_by_what_differs_and_shows_any_of_them(viewer, widget, run_with, settle, qtbot):
    add_pair(viewer)
    results = [run_with(0), run_with(5)]
    assert rows(widget) == [
        [
            name,
            f"{100 * one.mismatch_after:.1f}%",
            f"{one.energy:.4g}",
            f"{one.deformation.jacobian.min():.2g}",
            "0",
        ]
        for name, one in zip(["1. λ = 0", "2. λ = 5"], results, strict=True)
    ]
    line = outputs(viewer)["grid"].data[8].copy()
    widget.runs.table.selectRow(0)
    settle(widget)
    assert result_in(viewer) is results[0]
    assert widget.controls["lam"].value == 0
    assert not np.array_equal(outputs(viewer)["grid"].data[8], line)
    widget.runs.flicker.click()
    for result in (results[1], results[0]):
        qtbot.waitUntil(lambda result=result: result_in(viewer) is result, timeout=PATIENCE)
    widget.runs.flicker.click()
    settle(widget)
    assert len(viewer.layers) == 5


def test_cancel_and_a_failure_leave_the_last_finished_result(
    viewer, widget, run_with, run, request, monkeypatch
):
    add_pair(viewer)
    first = run_with(0)
    gate, qtbot, settle = map(request.getfixturevalue, ("gate", "qtbot", "settle"))
    widget.controls["lam"].value = 5
    click(widget.register_button)
    qtbot.waitUntil(lambda: "unfinished" in outputs(viewer)["grid"].name, timeout=PATIENCE)
    click(widget.cancel_button)
    gate.let()
    settle(widget)
    assert widget.status.value.startswith("Cancelled. This is the earlier result: Mismatch")
    assert rows(widget)[1][0] == "2. ⚠ λ = 5 (unfinished)"

    def failing(*args, **keywords):
        yield next(gate(*args, **keywords))
        raise MemoryError

    for _ in range(2):
        assert result_in(viewer) is first
        np.testing.assert_array_equal(viewer.layers["warped moving"].data, first.warped)
        monkeypatch.setattr(pair, "iterate", failing)
        assert run().startswith("Out of memory")
    assert widget.controls["lam"].value == 5


@pytest.mark.slow
def test_the_list_keeps_within_its_memory(viewer, widget, run_with, monkeypatch):
    add_pair(viewer, (160, 160))
    run_with(0)
    monkeypatch.setattr(history, "MOST_BYTES", limit := 4 * widget.history.runs[0].summary.bytes_held)
    tracemalloc.start()
    for lam in range(1, 9):
        run_with(lam)
    gc.collect()
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert [row[0] for row in rows(widget)] == ["7. λ = 6", "8. λ = 7", "9. λ = 8"]
    assert "let go of number 6" in widget.notes.value
    assert held < limit


@in_window
def test_a_pair_is_registered_again_in_3d_display(viewer, widget, run_with):
    add_pair(viewer)
    viewer.dims.ndisplay = 3
    run_with(0)
    result = run_with(5)
    walls = np.c_[np.full(41, 15.5), np.arange(41) - 0.5]
    np.testing.assert_allclose(
        outputs(viewer)["grid"].data[8], result.deformation.to_template(walls), atol=1e-4
    )
    assert boxes(viewer) == [["fixed", "warped moving"], ["moving", "grid on the template"], ["difference"]]


@pytest.mark.slow
@in_window
def test_colour_images_are_registered_in_3d_display(viewer, widget, run_with):
    viewer.dims.ndisplay = 3
    for name, shift in (("fixed", 0), ("moving", 2)):
        viewer.add_image(np.uint8(np.stack([blob(shift=shift)] * 3, -1)), name=name, rgb=True)
    for lam in (0, 5):
        run_with(lam)
    assert boxes(viewer) == [["fixed", "warped moving"], ["moving", "grid on the template"], ["difference"]]


def test_another_template_takes_the_earlier_ones_box(viewer, widget, run):
    _, moving = add_pair(viewer)
    other = viewer.add_image(blob(shift=-2), name="other")
    for template in (moving, other, moving):
        widget.template.value = template
        run()
        assert boxes(viewer)[1] == [template.name, "grid on the template"]
        assert boxes(viewer)[0][-1] == f"warped {template.name}"


def test_masks_and_the_users_own_layers_leave_the_three_boxes_apart(viewer, widget, run, settle):
    add_pair(viewer)
    widget.controls["preset"].value = "track"
    widget.inputs.region.value = viewer.add_labels((blob(width=0.4) > 50).astype(int), name="mask")
    run()
    assert boxes(viewer) == [["warped moving", "mask"], ["moving", "grid on the template"], ["difference"]]
    assert widget.form.hidden_settings.value == "Set there: Mask “mask”."
    viewer.layers["warped moving"].visible = False
    settle(widget)
    assert boxes(viewer)[0] == ["fixed", "mask"]
    viewer.layers["warped moving"].visible = True
    viewer.add_image(blob(), name="new")
    settle(widget)
    assert boxes(viewer) == [["fixed", "warped moving", "difference", "mask", "new"]]


@pytest.mark.slow
def test_hiding_and_showing_layers_keeps_them_in_their_boxes_and_their_order(viewer, widget, run, settle):
    add_pair(viewer)
    run()
    for name in "ab":
        viewer.add_points(name=name)
    settle(widget)
    before, rng = boxes(viewer), random.Random(0)
    layers = [layer for layer in viewer.layers if layer.visible]
    for _ in range(4):
        for visible in (False, True):
            for layer in rng.sample(layers, 4 if not visible else len(layers)):
                layer.visible = visible
                settle(widget)
        assert boxes(viewer) == before


@pytest.mark.slow
def test_folds_are_doubted_and_one_click_prevents_them(viewer, widget, run, settle):
    viewer.open_sample(PLUGIN, "folding_pair")
    widget.controls["prevent_folds"].value = False
    assert widget.form.hidden_settings.value == "Set there: Prevent folds off."
    assert "doubtful" in run()
    click(widget.advice.buttons["Prevent folds"])
    settle(widget)
    assert not result_in(viewer).deformation.folded.any()
    assert widget.form.hidden_settings.value == ""


def test_noise_stays_faint_in_the_difference(viewer, widget, run):
    rng = np.random.default_rng(0)
    for shift in (0, 2):
        viewer.add_image(rng.poisson(blob((48, 48), shift, 0.3) / 10 + 3))
    widget.controls["preset"].value = "track"
    run()
    layer = outputs(viewer)["difference"]
    opacity = layer.colormap.map(np.interp(layer.data.ravel(), layer.contrast_limits, (0, 1)))[:, 3]
    assert opacity.mean() < 0.1


class User:
    """Takes random actions, and remembers what must not get lost."""

    def __init__(self, viewer, widget, inspect, settle, qtbot, seed):
        self.viewer, self.widget, self.qtbot, self.random = viewer, widget, qtbot, random.Random(seed)
        self._inspect, self._settle, self.panels = inspect, settle, [widget]
        self.kept, self.finished = {}, []

    def settle(self):
        self._settle(*self.panels)
        for text in (panel.status.value for panel in self.panels):
            assert "Failed with" not in text

    def start(self):
        self.widget.controls["lam"].value = self.random.choice([0, 1, 5])
        click(self.widget.register_button)

    def run(self):
        self.start()
        self.settle()
        assert converged(self.widget.status.value), self.widget.status.value
        self.finished.append(result_in(self.viewer))

    def cancel(self):
        self.start()
        self.qtbot.wait(self.random.choice([0, 20, 60]))
        if self.widget.cancel_button.enabled:
            click(self.widget.cancel_button)

    def an_output(self):
        layers = [layer for layer, _ in tagged(self.viewer) if layer not in self.kept]
        return self.random.choice(layers) if layers else None

    def rename(self):
        if (layer := self.an_output()) is not None:
            layer.name = f"kept {len(self.kept)}"
            self.kept[layer] = layer.name, np.array(layer.data) if isinstance(layer, Image) else None

    def delete(self):
        if (layer := self.an_output()) is not None:
            self.viewer.layers.remove(layer)

    def switch_display(self):
        self.viewer.dims.ndisplay = 5 - self.viewer.dims.ndisplay

    def roll(self):
        self.viewer.dims.roll()

    def switch_sides(self):
        self.random.choice(list(self.widget.sides.buttons.values())).click()

    def inspect(self):
        if len(self.panels) == 1:
            self.panels.append(self._inspect())
        self.panels[1].views.view.value = self.random.choice(["jacobian", "shear", "none"])

    def pick(self):
        if count := self.widget.runs.table.rowCount():
            self.widget.runs.table.selectRow(self.random.randrange(count))

    def act(self, count):
        actions = [self.run] * 3 + [self.rename] * 2 + [self.cancel, self.delete, self.switch_display]
        actions += [self.roll, self.switch_sides, self.inspect, self.pick]
        for action in [self.run, *self.random.choices(actions, k=count)]:
            print(action.__name__)  # shown if the test fails
            action()
            self.settle()
            for layer, (name, data) in self.kept.items():
                assert name in self.viewer.layers
                assert data is None or np.array_equal(layer.data, data, equal_nan=True)

    def find_all_results(self):
        runs = self.widget.history.runs
        held = [run.summary.registration.frames[0].result for run in runs]
        self.widget.sides.buttons[Layout.ALL].click()
        for result in self.finished:
            self.widget.runs.table.clearSelection()
            self.widget.runs.table.selectRow(held.index(result))
            self.settle()
            assert result_in(self.viewer) is result
            np.testing.assert_array_equal(outputs(self.viewer)["warped"].data, result.warped)


@pytest.mark.parametrize(
    ("seed", "shape", "count"),
    [
        (0, (20, 24), 12),
        pytest.param(1, (8, 10, 12), 30, marks=pytest.mark.slow),
        pytest.param(2, (20, 24), 20, marks=pytest.mark.slow, id="2-in a window"),
        pytest.param(3, (8, 10, 12), 20, marks=pytest.mark.slow, id="3-in a window"),
    ],
)
def test_random_actions_raise_nothing_and_lose_no_result(request, open_window, qtbot, seed, shape, count):
    if seed >= 2:
        request.getfixturevalue("window")
    viewer, widget, inspect, settle = map(request.getfixturevalue, ("viewer", "widget", "inspect", "settle"))
    add_pair(viewer, shape, 1.0)
    user = User(viewer, widget, inspect, settle, qtbot, seed)
    user.act(count)
    user.find_all_results()

"""A run from the click to the last layer, and all that can come between."""

import gc
import sys
import threading
import weakref
from types import SimpleNamespace

import numpy as np
import pytest
from napari.layers import Image, Shapes
from qtpy.QtCore import QEvent, Qt
from qtpy.QtWidgets import QLabel
from scipy import ndimage

from napari_massreg import Options, register
from napari_massreg.options import SPECS
from napari_massreg.result import Status
from napari_massreg.viewer.tasks import throttle
from napari_massreg.viewer.views.canvas import canvas_widget
from napari_massreg.viewer.widgets import PLUGIN, REGISTER
from napari_massreg.workflows import pair
from viewer.driving import PATIENCE, add_pair, blob, boxes, click, converged, in_window, outputs, result_in


def start(widget, gate, qtbot):
    """Run up to the first iterate's layers."""
    click(widget.register_button)
    qtbot.waitUntil(lambda: "grid" in outputs(widget._viewer), timeout=PATIENCE)
    assert gate.steps == 1


@in_window
def test_a_run_to_the_end_adds_three_layers_and_says_how_it_went(viewer, widget, run):
    fixed, moving = add_pair(viewer)
    assert (widget.reference.value, widget.template.value) == (fixed, moving)
    status = run()
    expected, made = register(fixed.data, moving.data), outputs(viewer)
    assert {role: type(layer) for role, layer in made.items()} == {
        "warped": Image,
        "difference": Image,
        "grid": Shapes,
    }
    assert boxes(viewer) == [["fixed", "warped moving"], ["moving", "grid on the template"], ["difference"]]
    captions = [label.text() for label in canvas_widget(viewer).findChildren(QLabel) if label.isVisible()]
    assert captions == ["warped moving", "grid on the template", "difference"]
    room = np.divide(viewer.canvas.viewbox_size(viewer.layers), viewer.scene.camera.zoom)
    assert 1 <= min(room / fixed.data.shape) < 1.1  # none is cropped, and none is needlessly small
    np.testing.assert_allclose(made["warped"].data, expected.warped, atol=1e-6)
    np.testing.assert_allclose(made["difference"].data, expected.difference, atol=1e-6)
    low, high = made["difference"].contrast_limits
    assert low == -high < 0
    line = made["grid"].data[8]
    walls = np.c_[np.full(41, 15.5), np.arange(41) - 0.5]
    np.testing.assert_allclose(line, expected.deformation.to_template(walls), atol=1e-4)
    assert status.startswith(
        f"Mismatch {expected.mismatch_before:.0%} → {100 * expected.mismatch_after:.1f}%. Converged: no folds"
    )
    assert "residual" not in status
    assert f"residual {expected.residual:.2g} in the worst pixel" in widget.outcome.figures.value
    assert widget.progress.value == 100
    assert [record.level for record in widget.plot.records] == [record.level for record in expected.history]
    assert widget.register_button.enabled
    assert not widget.cancel_button.enabled


@pytest.mark.slow
@in_window
def test_the_window_stays_alive_and_shows_each_iterate(viewer, widget, gate, qtbot, settle):
    add_pair(viewer)
    settle(widget)
    usual = sys.getswitchinterval()
    start(widget, gate, qtbot)
    assert gate.thread is not threading.main_thread()
    assert sys.getswitchinterval() < usual
    assert not widget.register_button.enabled
    assert all(word in widget.status.value for word in ("Level", "iteration 1"))
    assert all(word in widget.outcome.figures.value for word in ("Residual", "energy"))
    warped, grid = outputs(viewer)["warped"], outputs(viewer)["grid"]
    first_image, first_line = warped.data.copy(), grid.data[8].copy()
    assert warped.name == "warped moving (unfinished)"
    gate.let(1)
    qtbot.waitUntil(lambda: not np.array_equal(grid.data[8], first_line), timeout=PATIENCE)
    assert not np.array_equal(warped.data, first_image)
    assert 0 < widget.progress.value < 100
    gate.let()
    settle(widget)
    assert warped.name == "warped moving"
    assert sys.getswitchinterval() == pytest.approx(usual, abs=2e-6)


def test_previews_wait_in_proportion_to_their_cost(monkeypatch):
    now = [0.0]
    monkeypatch.setattr(throttle, "perf_counter", lambda: now[0])
    pace, previewing = throttle.Throttle(SimpleNamespace(wait_for_delivery=lambda: None)), 0.0

    def preview():
        now[0] += 1
        yield

    while now[0] < 200:
        now[0] += 0.1
        if pace.is_due(0.5):
            previewing += len(list(pace.timed(preview())))
    assert 0.05 < previewing / now[0] < 0.12
    now[0] += 100
    assert pace.is_due(0.5)
    assert not pace.is_due(0.999)


@in_window
def test_cancel_stops_within_one_iteration_and_keeps_the_iterate(viewer, widget, gate, qtbot, settle):
    add_pair(viewer)
    start(widget, gate, qtbot)
    click(widget.cancel_button)
    gate.let()
    settle(widget)
    assert gate.steps == 2
    assert result_in(viewer).status is Status.UNFINISHED
    assert len(result_in(viewer).history) == 2
    assert ". Unfinished: " in widget.status.value
    assert all(layer.name.endswith("(unfinished)") for layer in outputs(viewer).values())
    assert widget.register_button.enabled


def test_the_widget_says_that_it_compiles_and_a_waiting_run_can_be_cancelled(
    viewer, open_widget, monkeypatch, settle
):
    done = threading.Event()
    monkeypatch.setattr(
        "napari_massreg.viewer.widgets.registration.compile_kernels", lambda ndim, goal, stop: done.wait()
    )
    add_pair(viewer)
    widget = open_widget(REGISTER)
    try:
        assert "Compiling" in widget.compiling.value
        click(widget.register_button)
        click(widget.cancel_button)
        assert widget.status.value.startswith("Cancelled")
        assert widget.register_button.enabled
    finally:
        done.set()
    settle(widget)
    assert widget.compiling.value == ""
    assert len(viewer.layers) == 2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("error", "words"),
    [
        (RuntimeError("Factor is exactly singular"), "exactly singular"),
        pytest.param(MemoryError(), "Out of memory", marks=pytest.mark.slow),
    ],
)
@in_window
def test_a_failure_in_the_worker_is_shown_and_the_next_run_works(viewer, run, monkeypatch, error, words):
    def failing(*args, iterate=pair.iterate, **keywords):
        yield next(iterate(*args, **keywords))
        raise error

    add_pair(viewer)
    with monkeypatch.context() as patch:
        patch.setattr(pair, "iterate", failing)
        assert words in run()
    assert converged(run())


@pytest.mark.slow
def test_closing_the_window_stops_the_solver(open_window, gate, qtbot, qapp):
    viewer = open_window()
    add_pair(viewer)
    start(viewer.window.add_plugin_dock_widget(PLUGIN, REGISTER)[1], gate, qtbot)
    viewer.close()
    gate.let()
    gate.thread.join()
    qtbot.wait(100)
    qapp.sendPostedEvents(None, QEvent.Type.DeferredDelete)
    assert gate.steps == 2
    assert not viewer.layers


@pytest.mark.slow
@in_window
def test_closing_the_widget_stops_the_solver_but_another_tab_does_not(viewer, widget, gate, qtbot, inspect):
    add_pair(viewer)
    start(widget, gate, qtbot)
    inspect()
    gate.let(2)
    qtbot.waitUntil(lambda: len(widget.plot.records) == 3, timeout=PATIENCE)
    viewer.window.remove_dock_widget(widget.native)
    gate.let()
    gate.thread.join()
    assert gate.steps == 4
    assert widget.register_button.enabled


@pytest.mark.slow
@in_window
def test_deleting_and_renaming_layers_during_a_run_harms_nothing(viewer, widget, gate, qtbot, settle):
    fixed, moving = add_pair(viewer, translate=(5, 7))
    start(widget, gate, qtbot)
    viewer.layers.remove(fixed)
    moving.name = "other"
    viewer.layers.remove(outputs(viewer)["grid"])
    outputs(viewer)["warped"].name = "mine (unfinished)"
    gate.let()
    settle(widget)
    assert converged(widget.status.value)
    assert {layer.name for layer in viewer.layers} == {"other", "mine", "difference", "grid on the template"}
    assert tuple(viewer.layers["mine"].translate) == (5, 7)


def test_a_second_run_updates_its_layers_unless_they_are_kept(viewer, widget, run):
    add_pair(viewer)
    run()
    first, before = outputs(viewer), result_in(viewer)
    first["warped"].opacity = 0.5
    widget.controls["smoothing"].value = "2"
    run()
    assert outputs(viewer) == first
    assert first["warped"].opacity == 0.5
    assert (before.options.smoothing, result_in(viewer).options.smoothing) == (1, 2)
    widget.keep.value = True
    widget.controls["smoothing"].value = "3"
    run()
    assert len(viewer.layers) == 8
    assert first["warped"].metadata["result"].options.smoothing == 2


def test_neither_a_duplicate_nor_an_output_used_as_input_is_overwritten(viewer, widget, run):
    from napari.layers._layer_actions import _duplicate_layer

    add_pair(viewer)
    run()
    warped = outputs(viewer)["warped"]
    viewer.layers.selection.active = warped
    _duplicate_layer(viewer.layers)
    duplicate, before = viewer.layers["warped moving copy"], warped.data.copy()
    viewer.layers.remove(warped)
    widget.controls["smoothing"].value = "3"
    run()
    np.testing.assert_array_equal(duplicate.data, before)
    widget.template.value = second = outputs(viewer)["warped"]
    before = second.data.copy()
    run()
    np.testing.assert_array_equal(second.data, before)
    assert outputs(viewer)["warped"].name.startswith("warped warped moving")


def test_an_unconverged_result_does_not_look_converged(viewer, widget, run):
    add_pair(viewer)
    widget.controls["max_iterations"].value, widget.controls["tolerance"].value = "1", "1e-10"
    assert ". Not converged: " in run()
    assert "Raise Max iterations" in widget.notes.value
    assert all(layer.name.endswith("(not converged)") for layer in outputs(viewer).values())


def test_a_result_does_not_depend_on_the_runs_before_it(viewer, widget, run):
    fixed, moving = add_pair(viewer)
    run()
    widget.controls["lam"].value = 5
    run()
    expected = register(fixed.data, moving.data, lam=5)
    np.testing.assert_array_equal(
        result_in(viewer).deformation.displacement, expected.deformation.displacement
    )


@pytest.mark.slow
def test_live_registers_again_and_ends_on_the_last_value(viewer, widget, gate, qtbot):
    add_pair(viewer)
    widget.live.value = True
    widget.controls["lam"].value = 1
    qtbot.waitUntil(lambda: "grid" in outputs(viewer), timeout=PATIENCE)
    widget.controls["lam"].value = 5
    gate.let()
    qtbot.waitUntil(lambda: not widget.busy and result_in(viewer).options.lam == 5, timeout=PATIENCE)
    assert result_in(viewer).converged
    assert len(viewer.layers) == 5


def test_every_option_has_a_control_with_a_tooltip_and_reaches_the_solver(viewer, widget, run):
    assert set(widget.controls) == set(SPECS)
    assert all(control.tooltip for control in widget.controls.values())
    assert widget.form.options.options() == Options()
    assert not widget.controls["smoothing"].visible
    goal = widget.controls["preset"]
    assert [goal.native.itemText(i) for i in range(3)] == [
        "match exactly",
        "track motion",
        "track motion, all mass in view",
    ]
    add_pair(viewer)
    goal.value, widget.controls["boundary"].value = "motion", "sliding"
    run()
    options = result_in(viewer).options
    assert (options.preset, options.boundary) == ("motion", "sliding")
    assert f"α = {options.alpha:.3g}" in widget.outcome.figures.value


def test_an_option_follows_the_goal_unless_it_is_set(viewer, widget):
    goal, boundary = widget.controls["preset"], widget.controls["boundary"]
    goal.value = "track"
    assert widget.form.options.options() == Options(preset="track")
    assert boundary.current_choice == "as the goal: open"
    boundary.value, widget.controls["offset"].value = "fixed", "-1000"
    assert widget.form.options.options() == Options(preset="track", boundary="fixed", offset=-1000)


@pytest.mark.slow
def test_a_doubt_stands_out_and_its_remedy_is_one_click(viewer, widget, run, settle):
    ground = ndimage.gaussian_filter(np.random.default_rng(0).random((64, 84)), 2.5)
    ground = (ground - ground.min()) ** 2
    viewer.add_image(ground[:, :72])
    viewer.add_image(ground[:, 7:79], name="drifted")
    assert "Converged, but doubtful" in run()
    assert all(doubt.finding in widget.advice.text for doubt in result_in(viewer).doubts)
    assert "preset" not in widget.advice.text
    assert outputs(viewer)["warped"].name == "warped drifted (doubtful)"
    click(widget.advice.buttons["Track motion instead"])
    settle(widget)
    assert widget.controls["preset"].current_choice == "track motion"
    assert result_in(viewer).deformation.displacement[1, 32, 36] == pytest.approx(-7, abs=0.2)
    assert (widget.advice.text, outputs(viewer)["warped"].name) == ("", "warped drifted")


def test_polish_is_offered_after_an_exact_run_and_holds_for_one_run(viewer, widget, run, settle):
    noise = np.random.default_rng(0).uniform(0.9, 1.1, (32, 40))
    viewer.add_image(blob() * noise)
    viewer.add_image(blob(shift=2))
    run()
    plain = result_in(viewer)
    assert "smoothed away" in widget.advice.text
    (polish,) = widget.advice.buttons.values()
    click(polish)
    settle(widget)
    assert result_in(viewer).options.polish
    assert result_in(viewer).mismatch_after < plain.mismatch_after / 2
    assert not widget.advice.buttons
    assert not widget.form.options.options().polish


def test_warnings_and_mass_moved_out_of_view_are_shown(viewer, widget, run):
    viewer.add_image(blob(shift=-5) + 10)
    viewer.add_image(2 * blob(shift=5) + 20)
    widget.controls["prealign"].value = "translation"
    run()
    result = result_in(viewer)
    assert result.warnings
    assert all(warning in widget.notes.value for warning in result.warnings)
    assert result.mass_outside > 0
    assert widget.notes.value.count(f"{100 * result.mass_outside:.3g}% of the template's mass") == 1


INFINITE = np.where(blob() > 90, np.inf, blob())


@pytest.mark.parametrize(
    ("images", "settings", "words"),
    [
        ([], {}, "no image layer"),
        ([blob()], {}, "same layer"),
        ([blob(), INFINITE], {}, "“image 1” contains infinity"),
        ([np.zeros((32, 40)), blob()], {}, "reference is empty"),
        ([blob((2, 3)), blob((2, 3))], {}, "too small"),
        ([blob(), blob()], {"mu": 0}, "option μ is 0"),
        ([blob(), blob()], {"lam": -1}, "option λ is -1"),
        ([blob(), blob()], {"tolerance": "tiny"}, "Tolerance is “tiny”"),
    ],
)
def test_bad_input_gets_its_cause_and_changes_no_layer(viewer, widget, run, images, settings, words):
    for index, image in enumerate(images):
        viewer.add_image(image, name=f"image {index}")
    for name, value in settings.items():
        widget.controls[name].value = value
    assert words in run()
    assert len(viewer.layers) == len(images)
    assert widget.register_button.enabled


def test_the_choice_of_layers_survives_renaming_and_new_layers(viewer, widget):
    fixed, moving = add_pair(viewer)
    widget.reference.value, widget.template.value = moving, fixed
    moving.name = "renamed"
    viewer.add_image(blob())
    viewer.layers.move(0, 3)
    assert (widget.reference.value, widget.template.value) == (moving, fixed)
    assert widget.reference.current_choice == "renamed"


def test_a_layer_name_stays_plain_text(viewer, widget, run, qapp):
    fixed, moving = add_pair(viewer)
    fixed.name = name = "<b>a</b> {template} '\"]; raise SystemExit #\\"
    widget.template.value = fixed
    assert name in run()
    assert widget.status.native.textFormat() == widget.notes.native.textFormat() == Qt.TextFormat.PlainText
    widget.template.value = moving
    run()
    click(widget.copy_button)
    exec(qapp.clipboard().text(), scope := {"viewer": viewer})
    assert scope["reference"] is fixed.data


@in_window
def test_a_closed_widget_may_be_collected_by_any_thread(viewer, open_widget, settle, qtbot, qapp):
    closed = open_widget(REGISTER)
    settle(closed)
    viewer.window.remove_dock_widget(closed.native)
    qapp.sendPostedEvents(None, QEvent.Type.DeferredDelete)
    alive = weakref.ref(closed)
    del closed
    collector = threading.Thread(target=gc.collect)
    collector.start()
    collector.join()
    qtbot.wait(50)
    assert alive() is None

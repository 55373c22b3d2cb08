"""A run is saved as the command's folder, comes back from it, and is repeated in Python and in a terminal."""

import json
import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from napari_massreg import Deformation, io
from napari_massreg.cli import main
from napari_massreg.viewer.layers.roles import Role
from napari_massreg.viewer.views.sides import Layout
from napari_massreg.viewer.widgets import PLUGIN
from napari_massreg.workflows import page
from viewer.driving import (
    PATIENCE,
    add_pair,
    blob,
    boxes,
    click,
    converged,
    in_window,
    outputs,
    result_in,
    world_corners,
)


@pytest.fixture
def save(widget, settle, tmp_path, monkeypatch, request):
    if "window" not in request.fixturenames:  # a page takes a second to draw
        monkeypatch.setattr("napari_massreg.workflows.register.write_page", lambda *args, **keywords: [])

    def save_run():
        widget.actions.save(tmp_path / "my run")
        settle(widget)
        assert widget.actions.message.value.startswith("Saved in"), widget.actions.message.value
        return tmp_path / "my run"

    return save_run


@pytest.fixture
def copied_command(settle, qapp, tmp_path, monkeypatch):
    def run_it(widget):
        qapp.clipboard().clear()
        click(widget.actions.command_button)
        settle(widget)
        monkeypatch.chdir(tmp_path)
        program, *words = shlex.split(qapp.clipboard().text())
        assert (program, main([*words, "--quiet", "--no-page", "--overwrite"])) == ("massreg", 0)
        return tmp_path / "registered"

    return run_it


def displacement_in(folder):
    return Deformation.load(folder / "deformation.massreg").displacement


@pytest.mark.slow
@in_window
def test_the_window_its_python_and_its_command_agree_after_reopening(
    viewer, widget, run, save, open_window, copied_command, settle, qtbot, qapp
):
    add_pair(viewer, scale=(2, 0.5), units=("um", "um"))
    for lam in (0, 2, 5):
        widget.controls["lam"].value = lam
        run()
    made, result, folder = outputs(viewer), result_in(viewer), save()
    assert (folder / page.PAGE).is_file()
    other = open_window()
    try:
        other.open(folder, plugin=PLUGIN)
        qtbot.waitUntil(lambda: bool(other.window.dock_widgets), timeout=PATIENCE)
        (reopened,) = other.window.dock_widgets.values()
        settle(reopened)
        assert reopened.controls["lam"].value == 5
        assert boxes(other) == boxes(viewer)
        assert len(other.layers) == 5
        for role in ("warped", "difference"):
            np.testing.assert_array_equal(outputs(other)[role].data, made[role].data)
        np.testing.assert_array_equal(outputs(other)["grid"].data[8], made["grid"].data[8])
        click(reopened.copy_button)
        exec(qapp.clipboard().text(), scope := {"viewer": other})
        np.testing.assert_array_equal(scope["result"].warped, result.warped)
        again = copied_command(reopened)
    finally:
        other.close()
    np.testing.assert_array_equal(displacement_in(again), result.deformation.displacement)
    np.testing.assert_array_equal(io.open_image(again / "warped.ome.tif"), np.float32(result.warped))


def guided(viewer, widget, folder):
    add_pair(viewer, scale=(2, 2), translate=(5, -7), rotate=20)[1].colormap = "green"
    widget.controls["preset"].value = "track"
    widget.inputs.region.value = viewer.add_labels(np.uint8(blob(width=0.4) > 50), **placed(viewer))
    click(widget.inputs.landmarks.add_button)
    for layer, point in zip(widget.inputs.landmarks.layers, [(15.25, 20), (17.25, 22)], strict=True):
        layer.add(point)


def placed(viewer):
    return {name: getattr(viewer.layers["fixed"], name) for name in ("scale", "translate", "rotate")}


def other_grid(viewer, widget, folder):
    viewer.add_image(blob(), scale=(1, 1), units=("um", "um"))
    viewer.add_image(blob((64, 80), 4), scale=(0.5, 0.5), translate=(0.3, -0.25), units=("um", "um"))


def turned_template(viewer, widget, folder):
    viewer.add_image(blob())
    viewer.add_image(blob(shift=2), rotate=3)


def colours(viewer, widget, folder):
    for shift in (0, 2):
        viewer.add_image(np.uint8(np.stack([blob(shift=shift), blob(shift=shift / 2), blob()], -1)), rgb=True)


def two_channels_of_one_layer(viewer, widget, folder):
    viewer.add_image(np.stack([blob(), blob(shift=2)]), axis_labels=("c", "y", "x"))
    widget.inputs.reference_channel.value, widget.inputs.template_channel.value = 0, 1


def one_slice(viewer, widget, folder):
    add_pair(viewer, (6, 32, 40), (0, 2, 2), scale=(3, 1, 1))
    widget.inputs.axis_menu(-3).value = Role.SLICE


def files_with_channels(viewer, widget, folder):
    geometry = io.Geometry.from_spacing((32, 40), (0.5, 0.5), "µm")
    for name, shift in (("a 'fixed' $one", 0), ("-moving", 2)):
        values = np.uint16(np.stack([blob(shift=-shift), blob(shift=shift)]))
        viewer.open(io.save_image(folder / f"{name}.ome.tif", values, geometry, "cyx"), plugin=PLUGIN)
    widget.reference.value, widget.template.value = viewer.layers[1], viewer.layers[3]


CASES = [
    guided,
    other_grid,
    turned_template,
    colours,
    two_channels_of_one_layer,
    one_slice,
    files_with_channels,
]


@pytest.mark.parametrize(
    "prepare", [CASES[0], *(pytest.param(case, marks=pytest.mark.slow) for case in CASES[1:])]
)
def test_a_moved_folder_brings_back_the_run(
    viewer, widget, run, save, copied_command, settle, tmp_path, prepare
):
    prepare(viewer, widget, tmp_path)
    assert converged(run()), widget.status.value
    result, warped = result_in(viewer), outputs(viewer)["warped"]
    names, corners = (
        [widget.reference.value.name, widget.template.value.name],
        world_corners(warped, (32, 40)),
    )
    options, folder = widget.form.options.options(), save()
    np.testing.assert_array_equal(displacement_in(folder), result.deformation.displacement)
    np.testing.assert_allclose(
        displacement_in(copied_command(widget)), result.deformation.displacement, atol=1e-6
    )

    viewer.layers.clear()
    widget.controls["preset"].value, widget.controls["floor"].value = "motion", "0.5"
    viewer.open(shutil.move(folder, tmp_path / "sent"), plugin=PLUGIN)
    settle(widget)
    assert "Opened from “sent”" in widget.status.value
    assert "differ from the saved" not in widget.notes.value
    assert widget.form.options.options() == options
    assert widget.template.value.name in (names[1], f"{names[1]} [1]")
    again = outputs(viewer)["warped"]
    assert again.colormap.name == warped.colormap.name
    np.testing.assert_allclose(again.data, np.squeeze(warped.data), atol=1e-9)
    np.testing.assert_allclose(world_corners(again, (32, 40)), corners, atol=1e-9)
    assert converged(run())  # with the masks and landmarks that came back
    np.testing.assert_allclose(
        result_in(viewer).deformation.displacement, result.deformation.displacement, atol=1e-6
    )


@pytest.mark.slow
def test_files_need_no_saving_for_their_command_and_the_commands_folder_opens(
    viewer, widget, run, copied_command, settle, tmp_path
):
    files_with_channels(viewer, widget, tmp_path)
    widget.controls["lam"].value = 1e-3
    run()
    result, folder = result_in(viewer), copied_command(widget)
    np.testing.assert_array_equal(displacement_in(folder), result.deformation.displacement)
    viewer.layers.clear()
    viewer.open(folder, plugin=PLUGIN)
    settle(widget)
    assert widget.template.value.name == "-moving channel 1"
    np.testing.assert_allclose(outputs(viewer)["warped"].data, result.warped, atol=1e-9)
    viewer.layers.clear()
    (tmp_path / "-moving.ome.tif").unlink()
    with pytest.warns(UserWarning, match="-moving.ome.tif of the run .* is gone"):
        (opened,) = viewer.open(folder, plugin=PLUGIN)
    np.testing.assert_array_equal(
        opened.metadata["deformation"].displacement, result.deformation.displacement
    )


def test_saving_refuses_a_folder_in_use_and_layers_that_have_changed(viewer, widget, run, settle, tmp_path):
    fixed, _ = add_pair(viewer)
    run()
    click(widget.actions.command_button)
    settle(widget)
    assert "Click Save run… first" in widget.actions.message.value
    (tmp_path / "notes.txt").write_text("mine")
    fixed.data[3, 4] += 1
    for folder, words in ((tmp_path, "is in use"), (tmp_path / "new", "was changed after this run")):
        widget.actions.save(folder)
        settle(widget)
        assert words in widget.actions.message.value
        assert [path.name for path in tmp_path.iterdir()] == ["notes.txt"]


def test_the_first_version_of_a_saved_run_opens(viewer, widget, settle):
    viewer.open(Path(__file__).parent / "saved" / "run-1", plugin=PLUGIN)
    settle(widget)
    assert converged(widget.status.value)
    assert (widget.controls["lam"].value, widget.template.value.name) == (5, "moving")
    assert tuple(outputs(viewer)["warped"].translate) == (5, -7)
    assert widget.notes.value == ""


@pytest.mark.slow
def test_a_damaged_folder_says_so(viewer, widget, tmp_path):
    folder = Path(shutil.copytree(Path(__file__).parent / "saved" / "run-1", tmp_path / "run"))
    (folder / "napari.json").write_text(json.dumps({"version": 1, "looks": 3}))
    with pytest.warns(UserWarning, match="is damaged"):
        assert len(viewer.open(folder, plugin=PLUGIN)) == 1


@pytest.mark.slow
def test_an_epi_run_is_saved_and_comes_back(viewer, widget, run, save, copied_command, settle):
    for shift in (2, -2):
        viewer.add_image(blob(shift=(shift, 0)))
    widget.controls["preset"].value, widget.epi.direction.value = "epi", "j"
    run()
    corrected, folder = viewer.layers["corrected, from both scans"].data, save()
    for each in (folder, copied_command(widget)):
        np.testing.assert_allclose(io.open_image(each / "corrected.ome.tif"), corrected, atol=1e-4)
    viewer.layers.clear()
    widget.controls["preset"].value, widget.epi.direction.value = "exact", None
    viewer.open(folder, plugin=PLUGIN)
    settle(widget)
    np.testing.assert_array_equal(viewer.layers["corrected, from both scans"].data, corrected)


@pytest.mark.slow
def test_a_saved_diffusion_pair_keeps_its_b_values(viewer, widget, run, save, tmp_path):
    geometry = io.Geometry.from_spacing((4, 32, 40), (2, 2, 2), "mm")
    for name, shift in (("AP", 2), ("PA", -2)):
        frames = np.stack([[blob(shift=(shift, sideways))] * 4 for sideways in (5, 0)])
        (tmp_path / f"{name}.bval").write_text("1000 0")
        viewer.open(io.save_image(tmp_path / f"{name}.nii", frames, geometry, "tzyx"), plugin=PLUGIN)
    widget.template.value = viewer.layers["PA"]
    widget.controls["preset"].value, widget.epi.direction.value = "epi", "j"
    run()
    corrected = viewer.layers["corrected, from both scans"].data
    np.testing.assert_allclose(io.open_image(save() / "corrected.nii"), corrected, atol=1e-4)
    assert json.loads((tmp_path / "my run" / "report.json").read_text())["up"]["frames_used"] == [1]


@pytest.mark.slow
def test_a_folder_whose_channel_was_given_by_name_opens(viewer, widget, settle, tmp_path):
    paths = [str(tmp_path / name) for name in ("r.png", "t.png")]
    for path, shift in zip(paths, (0, 2), strict=True):
        Image.fromarray(np.uint8(np.stack([blob(), blob(shift=shift), blob()], -1))).save(path)
    assert main(["register", *paths, "-o", str(tmp_path / "o"), "--channel", "green", "-q", "--no-page"]) == 0
    viewer.open(tmp_path / "o", plugin=PLUGIN)
    settle(widget)
    assert widget.inputs.template_channel.current_choice == "green"
    assert "Opened from" in widget.status.value
    assert "differ from the saved" not in widget.notes.value


@pytest.mark.slow
@in_window
def test_a_figure_has_the_view_its_legend_and_a_true_scale_bar(viewer, widget, run, settle, tmp_path):
    for shift in (0, 2):
        viewer.add_image(blob(shift=shift) + 50, scale=(2, 2), units=("um", "um"), contrast_limits=(0, 100))
    run()
    widget.actions.figure.export(tmp_path / "view.svg")
    assert all(
        words in (tmp_path / "view.svg").read_text("utf-8")
        for words in ("Difference: warped", " µm<", "grid on the template")
    )
    widget.sides.buttons[Layout.REFERENCE].click()
    settle(widget)
    viewer.scene.camera.zoom = viewer.canvas.size[1] / 240  # the image is 80 µm wide, and the bar 50
    widget.actions.figure.export(tmp_path / "view.png")
    grey = np.asarray(Image.open(tmp_path / "view.png").convert("L"))
    width = np.count_nonzero(grey[len(grey) // 3 :][: len(grey) // 4].max(axis=0) > 60)
    bar = (grey[len(grey) * 3 // 4 :, grey.shape[1] * 2 // 3 :] > 250).sum(axis=1).max()
    assert bar / width == pytest.approx(50 / 80, rel=0.04)

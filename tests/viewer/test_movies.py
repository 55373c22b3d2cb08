"""A movie in the window: its goal, its lazy layers, what it is judged by, its traces and its folder."""

import dask.array as da
import numpy as np
import pytest

from napari_massreg import io, register, register_series
from napari_massreg.samples.simulation import simulate, tissue
from napari_massreg.series import SeriesResult, frame
from napari_massreg.viewer.layers.roles import Role
from napari_massreg.viewer.widgets import PLUGIN
from viewer.driving import add_pair, blob, boxes, click, in_window, outputs, result_in


@pytest.fixture(scope="module")
def movie():
    return simulate(tissue(96), frames=12, size=64, photons=20.0, cells=4)


def goals(widget):
    return list(widget.controls["preset"].choices)


def test_a_series_is_offered_the_movies_goal_first_unless_one_was_picked(viewer, widget):
    add_pair(viewer)
    assert "movie" not in goals(widget)
    viewer.layers.clear()
    viewer.add_image(np.ones((5, 20, 20)))
    assert goals(widget)[0] == widget.controls["preset"].value == "movie"
    assert widget.inputs.to_mean.value
    assert not widget.controls["lam"].visible
    viewer.layers.clear()
    assert widget.controls["preset"].value == "exact"
    widget.controls["preset"].value = "track"
    viewer.add_image(np.ones((5, 20, 20)))
    assert (goals(widget)[0], widget.controls["preset"].value) == ("movie", "track")


@pytest.mark.slow
@in_window
def test_one_click_stabilises_a_movie_and_shows_how_well(viewer, widget, run, inspect, settle, qapp, movie):
    widget.controls["lam"].value = 3  # left over from a pair, and hidden
    viewer.add_image(
        movie.frames, name="movie", axis_labels=("t", "y", "x"), scale=(0.5, 1, 1), units=("s", "um", "um")
    )
    status, expected, made = run(), register_series(movie.frames, preset="movie"), outputs(viewer)
    assert status.startswith("Agreement between frames {:.2f} → {:.2f}. Converged".format(*expected.score))
    assert boxes(viewer) == [["warped movie"], ["movie", "grid on the template"], ["difference"]]
    assert isinstance(made["warped"].data, da.Array)
    np.testing.assert_array_equal(made["warped"].data, expected.warped)
    np.testing.assert_array_equal(widget.frame_plot.registration.shifts, expected.shifts)
    click(widget.copy_button)
    exec(qapp.clipboard().text(), scope := {"viewer": viewer})
    np.testing.assert_array_equal(scope["result"].warped, expected.warped)

    widget.means.native.click()
    settle(widget)
    assert boxes(viewer) == [["mean after", "not seen by every frame"], ["movie", "mean before"]]
    np.testing.assert_allclose(made["mean before"].data, movie.frames.mean(axis=0))
    np.testing.assert_allclose(made["mean after"].data, expected.mean)
    np.testing.assert_array_equal(made["valid"].data, ~expected.valid)

    viewer.add_labels(movie.cells, units=("um", "um"))
    inspection = inspect()
    click(inspection.actions.measure_button)
    settle(inspection)
    table, label = inspection.actions.table, int(movie.cells[12:52, 12:52].max())
    rows = [row for row in table.rows if row["label"] == label]
    means = np.array(
        [
            warped[(movie.cells == label) & seen].mean()
            for warped, seen in zip(expected.warped, expected.covered, strict=True)
        ]
    )
    means -= expected.frames[0].offset
    assert [row["time (s)"] for row in rows] == list(0.5 * np.arange(12))
    np.testing.assert_allclose([row["mean"] for row in rows], means, rtol=1e-3)
    table.view.selectRow(table.rows.index(rows[0]))
    np.testing.assert_allclose(table.plot.traces[label], means / np.median(means) - 1, atol=2e-3)
    assert list(table.plot.traces) == [label]


@pytest.mark.slow
@pytest.mark.parametrize("goal", ["movie", "track"])
def test_a_series_with_channels_is_saved_without_solving_again_and_comes_back(
    viewer, widget, run, settle, movie, tmp_path, monkeypatch, goal
):
    frames = np.stack([movie.frames, movie.frames // 2], axis=1)[: 12 if goal == "movie" else 3]
    geometry = io.Geometry.from_spacing((64, 64), (0.5, 0.5), "µm")
    viewer.open(io.save_image(tmp_path / "cells.ome.tif", frames, geometry, "tcyx"), plugin=PLUGIN)
    widget.controls["preset"].value = goal
    assert widget.inputs.template_channel.value == ("all" if goal == "movie" else None)
    assert "frames converged" in run()
    before = [np.asarray(outputs(viewer)[role].data) for role in ("warped", "warped 1", "difference")]
    monkeypatch.setattr(frame, "iterate", None)
    monkeypatch.setattr("napari_massreg.series.movie.run.solve_block", None)
    widget.actions.save(tmp_path / "run")
    settle(widget)
    assert widget.actions.message.value.startswith("Saved in")
    np.testing.assert_allclose(
        io.open_image(tmp_path / "run" / "warped.ome.tif"), np.stack(before[:2], 1), rtol=1e-6
    )
    viewer.layers.clear()
    viewer.open(tmp_path / "run", plugin=PLUGIN)
    settle(widget)
    assert "Opened from “run”" in widget.status.value
    assert widget.controls["preset"].value == goal
    for role, array in zip(("warped", "warped 1", "difference"), before, strict=True):
        np.testing.assert_array_equal(outputs(viewer)[role].data, array)


@pytest.mark.parametrize("goal", ["exact", pytest.param("movie", marks=pytest.mark.slow)])
def test_a_frame_of_pure_noise_costs_no_other(viewer, widget, run, movie, goal):
    frames = movie.frames.copy() if goal == "movie" else np.stack([blob(shift=time / 2) for time in range(5)])
    frames[3] = np.random.default_rng(0).uniform(0, 100, frames[3].shape)
    viewer.add_image(frames)
    widget.controls["preset"].value = goal
    assert f"of {len(frames)} frames converged" in run()
    fits = {time: each.fit.flag for time, each in widget.frame_plot.registration.frames.items()}
    assert [time for time in range(len(frames)) if fits.get(time, "failed")] == [3]


@pytest.mark.slow
def test_no_frames_report_is_built_for_each_other_frame(viewer, widget, run, monkeypatch):
    built = []
    monkeypatch.setattr(SeriesResult, "frames", property(lambda self: built.append(1) or self._frames))
    viewer.add_image(np.stack([blob((12, 12), time / 20) for time in range(12)]))
    widget.controls["preset"].value = "track"
    assert "12 of 12" in run()
    assert len(built) <= 3


def test_labels_count_in_whichever_frame_they_were_drawn(viewer, widget, run, inspect, settle):
    viewer.add_image(np.stack([blob(shift=time / 2) for time in range(3)]))
    widget.inputs.axis_menu(-3).value = Role.TIME
    widget.controls["preset"].value = "exact"
    run()
    drawn = np.zeros((3, 32, 40), int)
    drawn[0, 10:14, 10:14], drawn[2, 12:17, 12:17], drawn[1, :2, :2] = 1, 2, 1
    viewer.add_labels(drawn)
    inspection = inspect()
    click(inspection.actions.measure_button)
    settle(inspection)
    inspection.actions.table.close()
    table = [(row["frame"], row["label"], row["volume"]) for row in inspection.actions.table.rows]
    assert table == [(time, label, area) for time in range(3) for label, area in ((1, 16), (2, 25))]
    assert "label 1 from frame 0" in inspection.status.value


def test_all_channels_of_two_files_guide_one_map(viewer, widget, run, qapp, tmp_path):
    geometry = io.Geometry.from_spacing((32, 40), (1, 1), "µm")
    images = [
        np.stack([blob(shift=shift), 100 - blob(shift=shift)]) for shift in (0, 2)
    ]  # their mean is flat
    for name, image in zip(("fixed", "moving"), images, strict=True):
        viewer.open(io.save_image(tmp_path / f"{name}.ome.tif", image, geometry, "cyx"), plugin=PLUGIN)
    widget.inputs.template_channel.native.setCurrentText("all, each by itself")
    assert "one density" in run()
    widget.controls["preset"].value = "track"
    assert "Converged" in run()
    expected = register(*images, preset="track", channel_axis=0)
    np.testing.assert_array_equal(
        result_in(viewer).deformation.displacement, expected.deformation.displacement
    )
    np.testing.assert_allclose(outputs(viewer)["warped 1"].data, expected.warped[1], atol=1e-9)
    click(widget.copy_button)
    exec(qapp.clipboard().text(), scope := {"viewer": viewer})
    np.testing.assert_array_equal(scope["result"].warped, expected.warped)

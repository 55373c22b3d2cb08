"""The goal "correct EPI distortion"."""

import json

import numpy as np

from napari_massreg.epi import correct_epi
from napari_massreg.viewer.widgets import PLUGIN
from viewer.driving import NEAR, blob, boxes, centroid, click, converged
from viewer.test_files import write

UP, DOWN = blob(shift=(2, 0)), blob(shift=(-2, 0))


def test_sidecars_give_the_field_in_either_order_and_a_series_is_corrected(
    viewer, widget, run, inspect, settle, tmp_path
):
    for name, scan, direction in (("AP", DOWN, "j-"), ("PA", UP, "j")):
        write(tmp_path / f"{name}.nii", scan, spacing=(1, 1))
        (tmp_path / f"{name}.json").write_text(
            json.dumps({"PhaseEncodingDirection": direction, "TotalReadoutTime": 0.05})
        )
        (layer,) = viewer.open(tmp_path / f"{name}.nii", plugin=PLUGIN)
    widget.controls["preset"].native.setCurrentText("correct EPI distortion")
    assert converged(run())
    expected = correct_epi(UP, DOWN, axis=0)
    assert boxes(viewer) == [["corrected, from both scans"], ["PA", "grid on the template"]]
    np.testing.assert_allclose(
        viewer.layers["corrected, from both scans"].data, expected.corrected, atol=1e-6
    )
    np.testing.assert_allclose(viewer.layers["field (Hz)"].data, expected.shift / 0.05, atol=1e-4)

    viewer.add_image(np.stack([DOWN, 2 * DOWN]), name="bold", translate=(0, *layer.translate))
    inspection = inspect()
    inspection.deformation.native.setCurrentText("corrected AP")
    settle(inspection)
    click(inspection.actions.apply_button)
    settle(inspection)
    series = viewer.layers["bold on the reference, as density"].data
    np.testing.assert_allclose(series[1].sum(axis=0), 2 * DOWN.sum(axis=0))
    np.testing.assert_allclose(centroid(series[1]), centroid(blob()), atol=NEAR)


def test_layers_without_files_need_their_direction(viewer, widget, run):
    for scan in (UP, DOWN):
        viewer.add_image(scan)
    widget.controls["preset"].value = "epi"
    assert "Choose it under Encoding" in run()
    widget.epi.direction.value = "j"
    assert converged(run())
    assert abs(viewer.layers["shift (voxels)"].data[15, 20] - 2) < NEAR
    assert "field (Hz)" not in viewer.layers

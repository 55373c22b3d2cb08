"""Files into layers, and layers into files."""

import dask.array as da
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from files.made import along_normal, dicom_slices
from files.microscopes import lif, numbered
from napari_massreg import io
from napari_massreg.cli import main
from napari_massreg.viewer.layers.roles import Role
from napari_massreg.viewer.reader import get_reader
from napari_massreg.viewer.widgets import PLUGIN
from napari_massreg.viewer.widgets.docks import docked
from napari_massreg.viewer.widgets.scenes import SceneList
from viewer.driving import blob, click, converged, outputs, result_in, visible

sitk = pytest.importorskip("SimpleITK")
tifffile = pytest.importorskip("tifffile")

VOLUME = (10, 14, 18)
FLIPPED = np.diag([-1.0, -1, 1])
SAGITTAL = np.array([[0.0, 0, 1], [1, 0, 0], [0, -1, 0]])
OBLIQUE = Rotation.from_euler("xyz", (12, -20, 30), degrees=True).as_matrix()


def write(path, array, spacing=(0.5, 0.8, 2), origin=(10, -20, 30), direction=None):
    image = sitk.GetImageFromArray(array)
    image.SetSpacing(spacing[: array.ndim])
    image.SetOrigin(origin[: array.ndim])
    if direction is not None:
        image.SetDirection(np.ravel(direction))
    sitk.WriteImage(image, path)
    return image


def write_movie(path, movie):
    metadata = {"axes": "TCYX", "PhysicalSizeX": 0.25, "PhysicalSizeY": 0.5, "TimeIncrement": 30}
    tifffile.imwrite(path, movie, metadata=metadata | {"Channel": {"Name": ["nuclei", "=actin"]}})


@pytest.mark.parametrize("suffix", [".nii.gz", ".mha", ".nrrd"])
def test_a_volume_opens_lazily_where_itk_puts_it(viewer, widget, tmp_path, suffix):
    turned = FLIPPED @ Rotation.from_euler("z", 20, degrees=True).as_matrix()
    image = write(path := tmp_path / f"head{suffix}", blob(VOLUME), direction=turned)
    (layer,) = viewer.open(path, plugin=PLUGIN)
    assert isinstance(layer.data, da.Array)
    np.testing.assert_array_equal(layer.data, blob(VOLUME))
    np.testing.assert_allclose(layer.scale, (2, 0.8, 0.5), rtol=1e-6)
    np.testing.assert_allclose(
        layer.data_to_world((3, 5, 7))[::-1], image.TransformIndexToPhysicalPoint((7, 5, 3)), atol=1e-4
    )
    assert (layer.name, layer.axis_labels, str(layer.units[0])) == ("head", ("z", "y", "x"), "millimeter")
    assert widget.inputs.axis_menu(-3).current_choice == "a volume of 10 slices"


@pytest.mark.parametrize("direction", [SAGITTAL, OBLIQUE])
def test_any_direction_is_shown_slice_by_slice_and_saved_as_it_came(viewer, tmp_path, direction):
    image = write(tmp_path / "a.nii", blob(VOLUME, 1), direction=direction)
    (layer,) = viewer.open(tmp_path / "a.nii", plugin=PLUGIN)
    steps = np.array([layer.data_to_world(index) for index in np.eye(3)]) - layer.data_to_world((0, 0, 0))
    np.testing.assert_allclose(np.abs(steps), np.diag((2, 0.8, 0.5)), atol=1e-6)
    layer.save(str(tmp_path / "b.mha"))
    saved = sitk.ReadImage(tmp_path / "b.mha")
    np.testing.assert_array_equal(sitk.GetArrayFromImage(saved), blob(VOLUME, 1))
    for name in ("GetSpacing", "GetOrigin", "GetDirection"):
        np.testing.assert_allclose(getattr(saved, name)(), getattr(image, name)(), atol=1e-5)


def test_a_movie_opens_as_its_channels_and_is_saved_whole(viewer, widget, tmp_path):
    movie = np.random.default_rng(0).integers(0, 999, (5, 2, 12, 16), np.uint16)
    write_movie(tmp_path / "cells.ome.tif", movie)
    first, second = viewer.open(tmp_path / "cells.ome.tif", plugin=PLUGIN)
    assert (first.name, second.name, second.blending) == ("cells nuclei", "cells =actin", "additive")
    np.testing.assert_array_equal(second.data, movie[:, 1])
    assert (tuple(first.scale), tuple(map(str, first.units))) == (
        (30, 0.5, 0.25),
        ("second", "micrometer", "micrometer"),
    )
    assert (widget.reference.value, widget.template.value, widget.inputs.roles[0]) == (
        first,
        first,
        Role.TIME,
    )
    widget.reference.value = second
    assert widget.template.value is second
    viewer.layers.save(str(tmp_path / "again.ome.tif"))
    saved = io.open_image(tmp_path / "again.ome.tif")
    np.testing.assert_array_equal(saved, movie)
    assert (saved.geometry.spacing, saved.geometry.unit, saved.header.seconds_per_frame) == (
        (0.5, 0.25),
        "µm",
        30,
    )


def test_a_dicom_folder_opens_as_a_volume(viewer, tmp_path):
    for z, plane in enumerate(blob(VOLUME).astype(np.int16)):
        image, writer = sitk.GetImageFromArray(plane[None]), sitk.ImageFileWriter()
        image.SetSpacing((0.5, 0.8, 2))
        tags = {
            "0008|0060": "MR",
            "0020|000e": "1.2.3",
            "0020|000d": "1.2",
            "0020|0013": str(z),
            "0020|0032": f"0\\0\\{2 * z}",
            "0020|0037": "1\\0\\0\\0\\1\\0",
        }
        for key, value in tags.items():
            image.SetMetaData(key, value)
        writer.KeepOriginalImageUIDOn()
        writer.SetFileName(str(tmp_path / f"{9 - z}.dcm"))
        writer.Execute(image)
    (layer,) = viewer.open(tmp_path, plugin=PLUGIN)
    np.testing.assert_array_equal(layer.data, blob(VOLUME).astype(np.int16))
    np.testing.assert_allclose(layer.scale, (2, 0.8, 0.5))


def test_pictures_without_metadata_are_left_to_napari(tmp_path):
    tifffile.imwrite(tmp_path / "plain.tif", blob())
    tifffile.imwrite(
        tmp_path / "fiji.tif", np.float32(blob()), imagej=True, resolution=(4, 4), metadata={"unit": "um"}
    )
    sitk.WriteImage(sitk.GetImageFromArray(np.uint8(blob())), tmp_path / "plain.png")
    assert [get_reader(str(tmp_path / name)) for name in ("plain.tif", "plain.png", ".", "absent.nii")] == [
        None
    ] * 4
    ((_, keywords, _),) = get_reader(path := str(tmp_path / "fiji.tif"))(path)
    assert keywords["scale"] == [0.25, 0.25]


def test_a_damaged_file_says_so(viewer, tmp_path):
    write(path := tmp_path / "cut.nii.gz", np.random.default_rng(0).random(VOLUME))
    path.write_bytes(path.read_bytes()[:5000])
    with pytest.raises(ValueError, match="truncated"):
        viewer.open(path, plugin=PLUGIN)
    assert not viewer.layers


def test_a_name_with_the_suffix_of_a_field_saves_a_field_and_it_opens_as_one(
    viewer, run, inspect, settle, tmp_path
):
    for name, shift in (("fixed", 0), ("moving", 2)):
        write(tmp_path / f"{name}.mha", blob(shift=shift))
        viewer.open(tmp_path / f"{name}.mha", plugin=PLUGIN)
    run()
    inspection, deformation = inspect(), result_in(viewer).deformation
    for name in ("field.nii.gz", "field.mha"):
        inspection.save(tmp_path / name)
        settle(inspection)
    assert "cannot be saved as .mha" in inspection.status.value
    outputs(viewer)["grid"].save(str(tmp_path / "grid.nii"))
    outputs(viewer)["map"].save(str(tmp_path / "jacobian.nrrd"))
    assert sorted(path.name for path in tmp_path.iterdir()) == [
        "field.nii.gz",
        "fixed.mha",
        "grid.nii",
        "jacobian.nrrd",
        "moving.mha",
    ]
    assert sitk.ReadImage(tmp_path / "jacobian.nrrd").GetOrigin() == (10, -20)
    (opened,) = viewer.open(tmp_path / "grid.nii", plugin=PLUGIN)
    np.testing.assert_allclose(
        opened.metadata["deformation"].displacement, deformation.displacement, atol=0.01
    )


def test_the_commands_result_opens_on_its_reference_and_is_no_input(
    viewer, widget, inspect, settle, tmp_path
):
    paths = [str(tmp_path / name) for name in ("fixed.nii", "moving.nii")]
    for path, shift in zip(paths, (0, 2), strict=True):
        write(path, blob(shift=shift), direction=FLIPPED[:2, :2])
    assert main(["register", *paths, "-o", str(tmp_path / "out"), "--quiet"]) == 0
    (opened,) = viewer.open(tmp_path / "out" / "deformation.massreg", plugin=PLUGIN)
    assert widget.reference.value is None
    fixed, moving = viewer.open(paths, plugin=PLUGIN)
    assert (widget.reference.value, widget.template.value) == (fixed, moving)
    np.testing.assert_allclose(opened.data_to_world((3, 4)), fixed.data_to_world((3, 4)))
    inspection = inspect()
    click(inspection.actions.apply_button)
    settle(inspection)
    assert visible(viewer)[-1] == "moving on the reference, as density"
    np.testing.assert_allclose(
        viewer.layers[visible(viewer)[-1]].data, io.open_image(tmp_path / "out" / "warped.nii"), atol=1e-9
    )


def fine_with_a_negative_pixel():
    fine = blob((64, 80), 4)
    fine[0, 0] = -0.01
    return fine


def colours(shift):
    return np.stack([blob(shift=shift), blob(shift=shift / 2), blob(shift=shift) / 2], axis=-1).astype(
        np.uint8
    )


def noisy(shift, seed):
    return blob(shift=shift) + np.random.default_rng(seed).normal(0, 1, (32, 40))


# Each has the reference, the template, the template's pixel size, and the suffix.
AWKWARD_PAIRS = {
    "a finer grid": (blob(), fine_with_a_negative_pixel(), 0.5, ".ome.tif"),
    "concentrations on a finer grid": (blob(), fine_with_a_negative_pixel(), 0.5, ".nii.gz"),
    "negative noise": (noisy(0, 0), noisy(2, 1), 1, ".mha"),
    "CT values on a coarser grid": (
        np.int16(10 * blob() - 1000),
        np.int16(10 * blob((16, 20), 1) - 1000),
        2,
        ".nrrd",
    ),
    "RGB": (colours(0), colours(2), 1, ".ome.tif"),
}


@pytest.mark.parametrize("kind", AWKWARD_PAIRS)
def test_the_viewer_the_command_and_python_give_the_same_arrays(viewer, run, tmp_path, kind):
    *arrays, step, suffix = AWKWARD_PAIRS[kind]
    paths = [str(tmp_path / f"{name}{suffix}") for name in ("fixed", "moving")]
    for path, array, size in zip(paths, arrays, (1.0, float(step)), strict=True):
        if suffix == ".ome.tif":
            tifffile.imwrite(path, array, metadata={"PhysicalSizeX": size, "PhysicalSizeY": size})
        else:
            write(path, array, (size, size), (size / 2, size / 2))
    assert main(["register", *paths, "-o", str(tmp_path / "command"), "--quiet"]) == 0
    in_python = io.register_files(*paths, tmp_path / "python")
    by_command = io.read_deformation(tmp_path / "command" / "deformation.massreg")
    warped = [
        np.asarray(io.open_image(tmp_path / name / f"warped{suffix}")) for name in ("command", "python")
    ]
    np.testing.assert_array_equal(*warped)
    np.testing.assert_array_equal(by_command.displacement, in_python.deformation.displacement)

    def check():
        assert converged(run())
        np.testing.assert_allclose(
            result_in(viewer).deformation.displacement, by_command.displacement, atol=1e-9
        )
        np.testing.assert_allclose(outputs(viewer)["warped"].data, warped[0], rtol=1e-6, atol=1e-9)

    viewer.open(paths, plugin=PLUGIN)
    check()
    if kind in ("a finer grid", "negative noise", "RGB"):  # an array holds amounts, as a TIFF does
        viewer.layers.clear()
        for array, size in zip(arrays, (1, step), strict=True):
            viewer.add_image(array, scale=(size, size), translate=(size / 2, size / 2), rgb=array.ndim == 3)
        check()
    if kind == "a finer grid":
        assert outputs(viewer)["warped"].data.sum() == pytest.approx(arrays[1].sum(), rel=1e-9)


def test_a_layer_that_is_saved_over_its_own_file_keeps_its_values(viewer, tmp_path):
    nibabel = pytest.importorskip("nibabel")
    stored = nibabel.Nifti1Image(np.arange(480, dtype=np.int16).reshape(4, 5, 6, 4), np.eye(4))
    stored.header.set_slope_inter(100, 7)
    stored.to_filename(path := tmp_path / "a.nii")
    true = nibabel.load(path).get_fdata().T
    (layer,) = viewer.open(path, plugin=PLUGIN)
    for _ in range(2):
        layer.save(str(path))
        np.testing.assert_array_equal(layer.data, true)
        np.testing.assert_array_equal(io.open_image(path), true)


def test_a_dropped_file_of_several_scenes_offers_the_others(window, viewer, qtbot, tmp_path):
    scenes = {
        name: (numbered(3).astype(np.uint8) + k, "tyx", {"x": 1e-6, "y": 2e-6}) for k, name in enumerate("ab")
    }
    (first,) = viewer.open(lif(tmp_path / "cells.lif", scenes), plugin=PLUGIN)
    assert (first.name, first.axis_labels) == ("cells (a)", ("t", "y", "x"))
    np.testing.assert_allclose(first.scale[1:], (2, 1))
    qtbot.waitUntil(lambda: docked(viewer, SceneList) is not None)
    panel = docked(viewer, SceneList)
    panel.rows.setCurrentRow(1)
    click(panel.open_button)
    np.testing.assert_array_equal(viewer.layers["cells (b)"].data, scenes["b"][0])


def test_three_files_of_a_dicom_folder_open_as_those_three(tmp_path):
    slices = dicom_slices(tmp_path, numbered(6) + 100, along_normal(6))
    paths = [str(path.rename(f"{path}.dcm")) for path in slices][1:4]
    ((data, *_),) = get_reader(paths)(paths)
    np.testing.assert_array_equal(data, numbered(6)[1:4])


def test_labels_open_as_labels_and_are_saved_in_any_width(viewer, tmp_path):
    labels = np.zeros(VOLUME, np.int64)
    labels[2:8, 2:7, 1:17], labels[2:8, 8:12, 2:16] = 1, 3
    write(tmp_path / "a.nii.gz", labels * (1 - 1e-9))
    (layer,) = viewer.open(tmp_path / "a.nii.gz", plugin=PLUGIN)
    assert type(layer).__name__ == "Labels"
    np.testing.assert_array_equal(layer.data, labels)
    np.testing.assert_allclose(layer.scale, (2, 0.8, 0.5), rtol=1e-6)
    viewer.add_labels(labels).save(str(tmp_path / "b.ome.tif"), plugin=PLUGIN)
    np.testing.assert_array_equal(io.open_image(tmp_path / "b.ome.tif"), labels)

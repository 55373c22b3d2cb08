import gc
import json
import shutil
import tracemalloc
from pathlib import Path

import numpy as np
import PIL.Image
import pytest
import SimpleITK as sitk
import tifffile

from files.made import anywhere, assert_same_place, blob, drifting, moved_by_itk, oblique, saved
from napari_massreg import Deformation
from napari_massreg.io.formats import open_image
from napari_massreg.series import frame, register_series, run, workers


def report():
    return json.loads(Path("out/report.json").read_text())


def stamps():
    return {
        path: (path.stat().st_ino, path.read_bytes()) for path in Path("out").rglob("*") if path.is_file()
    }


def test_a_stack_gives_the_result_of_the_api(massreg):
    series = drifting(5).astype(np.uint16)
    tifffile.imwrite("s.tif", series, imagej=True, metadata={"axes": "TYX", "finterval": 2.5})
    assert "5/5" in massreg("series s.tif -o out --reference 2").err
    result = register_series(series, 2)
    np.testing.assert_allclose(tifffile.imread("out/warped.tif"), result.warped, rtol=1e-6)
    np.testing.assert_allclose(tifffile.imread("out/sum.tif"), result.sum, rtol=1e-6)
    np.testing.assert_allclose(
        tifffile.imread("out/jacobian.tif")[4], result.deformations[4].jacobian, rtol=1e-6
    )
    assert open_image("out/warped.tif").header.seconds_per_frame == 2.5
    assert [entry["converged"] for entry in report()["frames"]] == [True] * 5


@pytest.mark.parametrize("name", ["s.mha", "s.nii.gz"])
def test_a_volume_of_frames_keeps_its_shape_and_place(massreg, name):
    image = sitk.JoinSeries([oblique(values) for values in drifting(3)], 5, 2)
    assert "taken for frames" in massreg("series", saved(image, name), "-o", "out", "--fields").err
    assert_same_place(sitk.ReadImage("out/warped" + name[1:]), image)
    points, deformation = anywhere((20, 24), 100), Deformation.load("out/frames/0002.massreg")
    moved = moved_by_itk("out/frames/0002.nii.gz", image[:, :, 0], points)
    assert np.abs(moved - deformation.to_template(points)).max() < 0.02


def test_frames_that_a_tiff_calls_channels(massreg):
    tifffile.imwrite("s.tif", drifting(3).astype(np.float32), imagej=True)
    assert "channels were taken for frames" in massreg("series s.tif -o out").err
    assert tifffile.imread("out/sum.tif").sum() == pytest.approx(drifting(3).sum(), rel=1e-5)
    assert "frames/0001.massreg" in massreg("inspect out", code=2).err.replace("\\", "/")
    massreg("apply out/frames/0002.massreg out/sum.tif -o moved.tif")


def test_gated_volumes_and_a_reference_of_its_own(massreg):
    series = drifting(2, (8, 10, 12), reach=1)
    image = sitk.JoinSeries([oblique(values) for values in series])
    saved(image, "s.nii.gz")
    massreg("series", "s.nii.gz", "-o", "out", "--reference", saved(oblique(blob((8, 10, 12), -1)), "r.mha"))
    assert_same_place(sitk.ReadImage("out/warped.nii.gz"), image)
    assert_same_place(sitk.ReadImage("out/sum.nii.gz"), sitk.ReadImage("r.mha"))
    assert open_image("out/sum.nii.gz").read().sum() == pytest.approx(series.sum(), rel=1e-12)


def test_one_bad_file_loses_no_others_and_is_taken_up_once_repaired(massreg):
    series = (drifting(4)[..., None] * [1, 0.5, 0.25]).astype(np.uint8)
    Path("in").mkdir()
    paths = [Path(f"in/t{number}.png") for number in (1, 2, 10, 11)]
    for path, values in zip(paths, series, strict=True):
        PIL.Image.fromarray(values).save(path)
    whole = paths[2].read_bytes()
    paths[2].write_bytes(whole[:100])
    assert "Frame 2: Failed: Cannot read" in massreg("series in -o out", code=3).err
    assert [entry["status"] for entry in report()["frames"]] == ["converged"] * 2 + ["failed", "converged"]
    assert tifffile.imread("out/sum.tif").sum() == pytest.approx(series[[0, 1, 3]].sum(), rel=1e-6)
    paths[2].write_bytes(whole)
    assert "3 finished earlier" in massreg("series", *sorted(map(str, paths)), "-o", "out").out
    totals = tifffile.imread("out/warped.tif").sum(axis=(1, 2), dtype=float)
    np.testing.assert_allclose(totals, series.sum(axis=(1, 2)), rtol=1e-6)


def test_an_interrupted_run_resumes_and_a_finished_one_is_left_alone(massreg, monkeypatch):
    np.save("s.npy", drifting(5))
    iterate, calls = frame.iterate, []

    def interrupted_once(*images, **settings):
        calls.append(None)
        if len(calls) == 3:
            raise KeyboardInterrupt
        return iterate(*images, **settings)

    monkeypatch.setattr(frame, "iterate", interrupted_once)
    massreg("series s.npy -o out", code=130)
    assert not Path("out/report.json").exists()
    assert "3 finished earlier" in massreg("series s.npy -o out").out
    before = stamps()
    massreg("series s.npy -o out")
    assert "another lam" in massreg("series s.npy -o out --lam 1", code=2).err
    assert (len(calls), stamps()) == (5, before)
    massreg("series s.npy -o out --lam 1 --overwrite")
    assert (len(calls), report()["options"]["lam"]) == (9, 1)


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("one.npy", "holds one frame"),
        ("s.npy --reference 7", "0 to 2"),
        ("s.npy --reference volume.npy", "both 3D"),
        ("s.npy --cluster pigeon://127.0.0.1", "Cannot reach"),
        ("s.npy -o .", "warped.npy exists"),
        ("one.npy gone.npy", "No such file"),
    ],
)
def test_bad_input(massreg, words, cause):
    np.save("s.npy", drifting(3))
    np.save("one.npy", blob((20, 24)))
    Path("warped.npy").write_text("mine")
    np.save("volume.npy", blob((9, 9, 9)))
    assert cause in massreg("series -o out " + words, code=2).err
    assert not Path("out").exists()


def save_channels(series, size=0.5, interval=1.0):
    metadata = {"axes": "TCYX", "unit": "um", "finterval": interval}
    tifffile.imwrite("s.tif", series, imagej=True, resolution=(1 / size,) * 2, metadata=metadata)


def test_a_resumed_run_writes_again_what_is_out_of_date(massreg):
    series = np.stack([drifting(3, (12, 14))] * 2, axis=1).astype(np.float32)
    save_channels(series)
    words = "series s.tif -o out --channel 0"
    massreg(words + " --fields --field-accuracy 1")
    coarse = sitk.ReadImage("out/frames/0002.nii.gz").GetSize()
    series[:, 1] *= 2
    save_channels(series)
    assert "3 finished earlier" in massreg(words).out
    np.testing.assert_allclose(tifffile.imread("out/sum.tif").sum(axis=(1, 2)), series.sum((0, 2, 3)), 1e-5)
    assert sitk.ReadImage("out/frames/0002.nii.gz").GetSize() == coarse
    save_channels(series, interval=4.0)
    massreg(words + " --fields --field-accuracy 0.05")
    assert open_image("out/warped.tif").header.seconds_per_frame == 4
    assert sitk.ReadImage("out/frames/0002.nii.gz").GetSize() > coarse
    assert "another chain_length" in massreg(words + " --chain-length 1", code=2).err


def test_the_outputs_of_a_resumed_run_follow_the_input_to_another_place(massreg):
    image = sitk.JoinSeries([oblique(values) for values in drifting(2, (12, 14))])
    massreg("series", saved(image, "s.mha"), "-o", "out", "--fields", "--field-accuracy", "1")
    image.SetOrigin((7, 8, 0))
    massreg("series", saved(image, "s.mha"), "-o", "out")
    for name in ("warped.mha", "sum.mha", "frames/0001.nii.gz"):
        assert sitk.ReadImage(f"out/{name}").GetOrigin()[:2] == (7, 8)


def test_a_folder_of_format_version_1_resumes_and_its_frames_apply(massreg):
    shutil.copytree(Path(__file__).parent / "saved" / "series-command-1", "out")
    earlier = {name: np.load(f"out/{name}.npy") for name in ("warped", "jacobian", "sum")}
    np.save("last.npy", np.load("out/s.npy")[2])
    massreg("apply out/frames/0002.massreg last.npy -o moved.npy")
    np.testing.assert_allclose(np.load("moved.npy"), earlier["warped"][2], rtol=1e-12)
    assert "3 finished earlier" in massreg("series out/s.npy -o out --spacing 2 1 --preset motion").out
    for name, values in earlier.items():
        np.testing.assert_allclose(np.load(f"out/{name}.npy"), values, rtol=1e-12)


def test_a_frame_applies_as_its_run_read_it(massreg):
    for index, values in enumerate(drifting(2, (12, 14))):
        saved(oblique(values), f"f{index}.mha")
    massreg("series f0.mha f1.mha -o out --spacing 3 5")
    massreg("apply out/frames/0001.massreg f1.mha -o moved.npy")
    np.testing.assert_allclose(np.load("moved.npy"), open_image("out/warped.mha").read(1)[0], rtol=1e-12)


def test_a_file_for_each_frame_and_channel(massreg):
    series = drifting(3, (12, 14))[:, None] * np.array([1, 3])[:, None, None]
    Path("in").mkdir()
    for t, c in np.ndindex(3, 2):
        tifffile.imwrite(f"in/cell_c{c}_t{t:03d}.tif", series[t, c].astype(np.float32))
    assert "3 frames of 2 channel(s)" in massreg("series in -o out").err
    warped = open_image("out/warped.tif")
    totals = [warped.read(t).sum(axis=(1, 2)) for t in range(warped.header.frames)]
    np.testing.assert_allclose(totals, series.sum(axis=(2, 3)), rtol=1e-5)
    Path("in/cell_c1_t002.tif").unlink()
    assert "Frame 2: Failed: A channel" in massreg("series in -o other", code=3).err


def test_a_file_for_each_frame_and_plane(massreg):
    series = np.stack([blob((5, 8, 9))] * 2).astype(np.float32)
    for t, z in np.ndindex(2, 5):
        tifffile.imwrite(f"t{t}_z{z}.tif", series[t, z])
    assert "distance between its planes" in massreg("series . -o out").err
    np.testing.assert_allclose(np.asarray(open_image("out/warped.tif")), series, rtol=1e-3)


@pytest.mark.parametrize(
    "suffix",
    [".mha", pytest.param(".nii.gz", marks=pytest.mark.slow), pytest.param(".tif", marks=pytest.mark.slow)],
)
@pytest.mark.usefixtures("no_interning")
def test_reading_and_writing_a_stack_hold_one_frame_at_a_time(massreg, monkeypatch, suffix):
    """With a solver that costs no memory, so that the files' share shows."""
    image = blob((128, 128)).astype(np.float32)
    monkeypatch.setattr(workers, "register_frame", lambda *given: frame.unmoved(*given[:3]))
    monkeypatch.setattr(run, "iterate", lambda *_, **__: None)

    def peak(count):
        saved(sitk.GetImageFromArray(np.stack([image] * count)), f"{count}{suffix}")
        gc.collect()
        tracemalloc.start()
        massreg(f"series {count}{suffix} -o out{count} -q")
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    peak(2)
    assert peak(15) - peak(3) < 6 * image.nbytes  # 12 frames more, if one copy of each is held

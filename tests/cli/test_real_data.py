import json
import subprocess
import sys
import time
from pathlib import Path

import nibabel
import numpy as np
import pytest
import SimpleITK as sitk
import tifffile

from files.made import anywhere, moved_by_itk, wavy
from napari_massreg import Deformation
from napari_massreg.io.formats import format_of, open_image

OME = "170918_tn_neutrophil_migration_wave.ome.tif"
NAMES = [
    "0_1_N_G.png",
    OME,
    "BrainProtonDensitySliceBorder20DirectionPlus30.mhd",
    "CT_2D_head_fixed.mha",
    "CT_2D_head_moving.mha",
    "CT_small.dcm",
    "VisibleWomanHeadSlice.png",
    "example4d.nii.gz",
    "r16slice.jpg",
    "r64slice.jpg",
]


@pytest.mark.parametrize("name", NAMES)
def test_a_real_file_has_the_values_and_geometry_that_itk_reads(shared_data, name):
    image, theirs = open_image(shared_data / "files" / name), sitk.ReadImage(shared_data / "files" / name)
    ours = np.stack([np.moveaxis(image.read(frame), 0, -1) for frame in range(image.header.frames)])
    np.testing.assert_array_equal(ours.squeeze(), sitk.GetArrayFromImage(theirs).squeeze())
    geometry, ndim = image.header.geometry.in_unit("mm"), theirs.GetDimension()
    for index in np.eye(4)[:, 1:] * 50:
        place = theirs.TransformContinuousIndexToPhysicalPoint([*index[::-1], 0][:ndim])[:3]
        np.testing.assert_allclose((geometry.affine @ [*index, 1])[: len(place)], place, atol=1e-3)


@pytest.mark.parametrize("name", [name for name in NAMES if not name.endswith(".mhd")])
def test_half_a_real_file_gets_one_line(massreg, shared_data, name):
    whole = shared_data / "files" / name
    Path(name).write_bytes(whole.read_bytes()[: whole.stat().st_size // 2])
    assert "truncated" in massreg("register", whole, name, "-o", "out", code=2).err


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_a_real_file_registers_to_a_deformed_copy(massreg, shared_data, name):
    path = shared_data / "files" / name
    image = open_image(path)
    wavy(image.header.geometry.grid, amplitude=2).save("known.massreg")
    massreg("apply", "known.massreg", path, "-o", copy := "copy" + image.suffix)
    massreg("register", copy, path, "-o", "out")
    report = json.loads(Path("out/report.json").read_text())
    assert (report["converged"], report["folded_cells"], report["resampled"]) == (True, 0, None)
    exact = "warped" + (format_of(image.suffix).exact_suffix or image.suffix)
    target, before, after = (open_image(each).read().astype(float) for each in (copy, path, f"out/{exact}"))
    assert after.sum() == pytest.approx(before.sum(), rel=1e-7)
    assert np.abs(after - target).mean() < 0.6 * np.abs(before - target).mean()
    np.testing.assert_allclose(
        open_image(f"out/{exact}").header.geometry.affine, image.header.geometry.affine, atol=1e-4
    )
    if name != "example4d.nii.gz":  # ITK would take four coordinates
        deformation, theirs = Deformation.load("out/deformation.massreg"), sitk.ReadImage(copy)
        points = anywhere(deformation.shape)
        padded = np.pad(points, [(0, 0), (theirs.GetDimension() - 2, 0)])
        moved = moved_by_itk("out/displacement.nii.gz", theirs, padded, sitk.ReadImage(path))[:, -2:]
        misses = np.linalg.norm(moved - deformation.to_template(points), axis=1)
        assert misses.max() < report["field"]["largest_error"] + 1e-3
        within_centres = ((points > 0) & (points < np.subtract(deformation.shape, 1))).all(axis=1)
        assert misses[within_centres].max() < (0.02 if np.prod(deformation.shape) < 250_000 else 0.2)
    else:
        assert nibabel.load(f"out/{exact}").shape == nibabel.load(path).shape


def command(*words):
    return [sys.executable, "-m", "napari_massreg.cli", "series", "s.tif", "--quiet", *words]


@pytest.mark.slow
def test_the_drosophila_series_plain_and_on_a_cluster_that_is_killed_and_resumed(massreg, shared_data):
    from distributed import LocalCluster

    series = np.load(shared_data / "pairs" / "drosophila_histone_series_2dt.npz")["series"]
    tifffile.imwrite("s.tif", series)
    massreg("series s.tif -o plain")
    assert tifffile.imread("plain/sum.tif").sum(dtype=float) == pytest.approx(series.sum(), rel=1e-7)

    no_dashboard = {"dashboard_address": "127.0.0.1:0", "dashboard": False}
    with LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs=no_dashboard,
    ) as cluster:
        words = command("-o", "out", "--cluster", cluster.scheduler_address)
        with subprocess.Popen(words) as run:
            while run.poll() is None and len(list(Path("out/frames").glob("0*.json"))) < 7:
                time.sleep(0.05)
            run.kill()
        finished = {path: path.stat().st_ino for path in Path("out/frames").glob("0*.json")}
        assert 7 <= len(finished) < 21
        subprocess.run(words, check=True)
    assert {path: path.stat().st_ino for path in finished} == finished

    for name in (f"frames/{index:04d}.massreg" for index in range(21)):
        ours, plain = (Deformation.load(f"{folder}/{name}").displacement for folder in ("out", "plain"))
        np.testing.assert_allclose(ours, plain, atol=1e-3)

"""The command on images that go tile by tile. Small limits make small images take that way."""

import gc
import json
from pathlib import Path

import nibabel
import numpy as np
import pytest
import SimpleITK as sitk
import tifffile
import zarr
from scipy import ndimage

from files.made import anywhere, moved_by_itk, oblique, saved
from napari_massreg import Deformation, io
from napari_massreg.deformation import from_spline, has_folds
from napari_massreg.io import fields
from napari_massreg.io.formats import pyramid_of
from napari_massreg.large import limits
from napari_massreg.workflows import large_outputs, unfinished

SHAPE, SHIFT = (150, 170), (1.5, -2.0)


@pytest.fixture
def tiled(monkeypatch):
    """Call it to have all above 96² or 24³ go tile by tile."""
    return lambda: monkeypatch.setattr(limits, "LIMITS", limits.small())


def texture(shape=SHAPE, shift=0.0, seed=0):
    values = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), 2.5, mode="wrap")
    return ndimage.shift(100 + 20 * values / values.std(), shift, mode="grid-wrap")


def write_tiff(name, values, size=0.5, **settings):
    sizes = {"PhysicalSizeX": size, "PhysicalSizeY": size}
    tifffile.imwrite(name, values, tile=(32, 32), compression="zlib", metadata=sizes, **settings)


def write_pair():
    write_tiff("r.ome.tif", texture())
    write_tiff("t.ome.tif", texture(shift=SHIFT))


def report(folder="o"):
    return json.loads(Path(folder, "report.json").read_bytes())


def read(path):
    return np.asarray(io.open_image(path))


def bent(shape, amplitude=3.0, **keywords):
    coefficients = np.random.default_rng(1).normal(size=(len(shape), *[9] * len(shape)))
    return from_spline(amplitude * coefficients, shape, **keywords)


def assert_shift(folder, shift):
    u = Deformation.load(f"{folder}/deformation.massreg").displacement
    np.testing.assert_allclose(np.median(u.reshape(len(u), -1), axis=1), shift, atol=0.05)


@pytest.mark.slow
def test_a_large_pair_comes_back_in_its_own_format(massreg, tiled):
    tiled()
    write_pair()
    refusal = massreg("register r.ome.tif t.ome.tif -o o", code=2).err
    assert "--binning 2" in refusal
    assert "--preset track" in refusal
    assert not Path("o").exists()

    massreg("register r.ome.tif t.ome.tif -o o --preset track", page=True)
    gc.collect()
    content, deformation = report(), Deformation.load("o/deformation.massreg")
    assert {path.name for path in Path("o").iterdir()} == {*content["files"], "report.json", "report.html"}
    assert content["warnings"] == []
    assert_shift("o", SHIFT)
    assert io.open_image("o/warped.ome.tif").geometry.spacing == (0.5, 0.5)
    np.testing.assert_allclose(read("o/warped.ome.tif"), deformation.warp(read("t.ome.tif")), 1e-6, 1e-6)
    np.testing.assert_allclose(read("o/jacobian.ome.tif"), deformation.jacobian, 1e-6)
    assert content["jacobian"]["min"] == pytest.approx(deformation.jacobian.min())
    assert content["displacement"]["mean"] == pytest.approx(
        np.linalg.norm(deformation.displacement, axis=0).mean()
    )
    assert "reduced by a factor" in Path("o/report.html").read_text("utf-8")


@pytest.mark.slow
def test_a_large_scan_keeps_its_geometry_and_its_total_in_an_exact_match_with_binning(massreg, tiled):
    tiled()
    radius = [np.square((np.indices((26, 36, 40)).T - (13 + move, 18, 20)).T).sum(axis=0) for move in (0, 1)]
    for name, each in zip("rt", radius, strict=True):
        saved(image := oblique(np.exp(-each / 60)), f"{name}.nii.gz")
    massreg("register r.nii.gz t.nii.gz -o o --binning 3")
    np.testing.assert_allclose(
        nibabel.load("o/warped.nii.gz").affine, nibabel.load("r.nii.gz").affine, atol=1e-5
    )
    assert read("o/warped.nii.gz").sum() == pytest.approx(read("t.nii.gz").sum(), rel=1e-12)
    points, deformation = anywhere((26, 36, 40), 300), Deformation.load("o/deformation.massreg")
    moved = moved_by_itk("o/displacement.nii.gz", image, points)
    assert (
        np.linalg.norm(moved - deformation.to_template(points), axis=1).max()
        < 1.2 * report()["field"]["largest_error"]
    )


@pytest.mark.slow
@pytest.mark.parametrize("flags", ["", "--channel all"])
def test_a_colour_slide_on_another_grid_past_memory_gives_multiscale_zarr(massreg, tiled, monkeypatch, flags):
    def slide(shift):
        return np.stack([texture(shift=shift, seed=seed) for seed in range(3)], axis=-1).astype(np.uint8)

    tiled()
    monkeypatch.setattr(large_outputs, "MOST_VALUES_IN_OWN_FORMAT", 1000)
    write_tiff("r.ome.tif", slide(0))
    write_tiff("t.ome.tif", slide(SHIFT).repeat(2, 0).repeat(2, 1)[:240], 0.25)
    tifffile.imwrite("mask.tif", np.indices(SHAPE, np.uint8)[1] > 20)
    massreg(f"register r.ome.tif t.ome.tif -o o --preset track --mask mask.tif {flags}", page=True)
    assert_shift("o", SHIFT)
    assert [warning for warning in report()["warnings"] if "resampled" not in warning] == []
    warped = io.open_image("o/warped.ome.zarr")
    assert (warped.header.colour, warped.geometry.spacing, warped.geometry.unit) == (True, (0.5, 0.5), "µm")
    full, half, *_ = map(np.asarray, pyramid_of(warped))
    np.testing.assert_allclose(half, full.reshape(3, 75, 2, 85, 2).mean(axis=(2, 4)))
    assert np.abs(np.moveaxis(full, 0, -1) - slide(0))[5:110, 25:-5].mean() < 1.5
    covered = read("o/covered.ome.zarr")
    assert covered[5:110, 25:-5].all()
    assert not covered[122:].any()
    assert not covered[:, :20].any()
    scales = zarr.open("o/jacobian.ome.zarr").attrs["multiscales"][0]["datasets"][1][
        "coordinateTransformations"
    ]
    assert (scales[0]["scale"], scales[1]["translation"]) == ([1, 1], [0.25, 0.25])


@pytest.mark.slow
def test_an_interrupted_run_resumes_and_bars_another(massreg, tiled):
    def counted(steps, most=None):
        for step in steps:
            counts[-1] += 1
            if most and step.progress > most:
                steps.close()
                raise KeyboardInterrupt
            yield step

    tiled()
    write_pair()
    counts, given = [0], {"preset": "track", "page": False}
    whole = io.register_files("r.ome.tif", "t.ome.tif", "whole", **given, progress=counted)
    counts.append(0)
    with pytest.raises(KeyboardInterrupt):
        io.register_files("r.ome.tif", "t.ome.tif", "o", **given, progress=lambda steps: counted(steps, 0.9))
    assert "unfinished run" in massreg("register r.ome.tif t.ome.tif -o o --preset motion", code=2).err
    counts.append(0)
    resumed = io.register_files("r.ome.tif", "t.ome.tif", "o", **given, progress=counted)
    assert counts[2] < counts[0]
    assert not Path("o", unfinished.FOLDER).exists()
    for name in ("warped", "difference", "covered", "mass_change"):
        np.testing.assert_array_equal(getattr(resumed, name).compute(), getattr(whole, name).compute())


@pytest.mark.slow
def test_a_cluster_gives_the_files_of_a_local_run(massreg, tiled):
    distributed = pytest.importorskip("distributed")
    tiled()
    write_tiff("r.ome.tif", np.stack([texture(), texture(seed=1)]), photometric="minisblack")
    write_tiff(
        "t.ome.tif", np.stack([texture(shift=SHIFT), texture(shift=SHIFT, seed=1)]), photometric="minisblack"
    )
    command = "register r.ome.tif t.ome.tif --preset track --axes cyx"
    massreg(f"{command} -o here")
    settings = {"processes": False, "protocol": "tcp://", "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(n_workers=1, threads_per_worker=1, **settings) as cluster:
        massreg(f"{command} -o there --cluster {cluster.scheduler_address}")
        assert cluster.scheduler.n_tasks > 10
    np.testing.assert_array_equal(read("there/warped.ome.tif"), read("here/warped.ome.tif"))


def test_a_disk_that_is_too_small_is_refused_with_the_figure(massreg):
    for name in "rt":
        zarr.create_array(f"{name}.zarr", shape=(900_000, 900_000), chunks=(1024, 1024), dtype="u2")
    assert " GB" in massreg("register r.zarr t.zarr -o o --preset track", code=2).err
    assert not Path("o").exists()


def padded_scan():
    values = 10 * texture() - 1000
    values[:, :135] = -2048  # more than a tile
    return values


@pytest.mark.parametrize(
    ("values", "size", "flags", "amplitude"),
    [
        (texture(), 0.5, "", 3),
        (texture(), 0.5, "--kind intensity --offset 5", 3),
        (texture().astype(np.uint8) // 16, 0.5, "--kind labels", 3),
        (texture((100, 90)), 0.8, "--template-mask mask.tif", 3),
        (padded_scan(), 0.5, "--offset -1000", 3),
        pytest.param(texture(), 0.5, "", 45, id="folded", marks=pytest.mark.slow),
    ],
)
def test_apply_by_tiles_gives_what_it_gives_whole(massreg, tiled, values, size, flags, amplitude):
    write_tiff("r.ome.tif", texture())
    write_tiff("t.ome.tif", values, size)
    tifffile.imwrite("mask.tif", np.indices(values.shape, np.uint8)[0] > 30)
    turn = [[1, 0.05, -3], [-0.05, 1, 2], [0, 0, 1]]
    (deformation := bent(SHAPE, amplitude, affine=turn)).save("d.massreg")
    assert has_folds(deformation) == (amplitude > 3)
    command = f"apply d.massreg t.ome.tif --reference r.ome.tif {flags} -o"
    said = massreg(f"{command} whole.nrrd").err
    tiled()
    assert massreg(f"{command} tiles.nrrd").err == said
    np.testing.assert_allclose(read("tiles.nrrd"), read("whole.nrrd"), rtol=0, atol=1e-8)


@pytest.mark.slow
def test_measure_and_inspect_by_tiles_give_what_they_give_whole(massreg, tiled):
    def results(name):
        massreg(f"measure d.massreg labels.npy --image t.npy -o {name}.csv")
        facts = json.loads(massreg(f"inspect d.massreg --json -o {name}").out)
        table = np.genfromtxt(f"{name}.csv", delimiter=",", skip_header=1, encoding="utf-8-sig")
        return table, read(f"{name}/jacobian.nii.gz"), facts["worst_folds"], facts["folded_cells"]

    shape = (33, 40, 36)
    np.save("t.npy", np.stack([texture(shape)] * 2))
    np.save("labels.npy", (texture(shape, seed=2) // 25).astype(np.uint8))
    bent(shape, 5).save("d.massreg")
    whole = results("whole")
    assert whole[-1] > 0
    tiled()
    for found, wanted in zip(results("tiles"), whole, strict=True):
        np.testing.assert_allclose(found, wanted, rtol=1e-9, atol=1e-9)


def test_a_field_with_too_many_vectors_is_written_on_a_coarser_grid(tmp_path, monkeypatch):
    monkeypatch.setattr(fields, "MOST_SAMPLES", 3000)
    saved(image := oblique(texture()), tmp_path / "r.nrrd")
    deformation, points = bent(SHAPE), anywhere(SHAPE, 500)
    export = fields.write_large_field(
        tmp_path / "f.nii.gz", deformation, io.open_image(tmp_path / "r.nrrd").geometry
    )
    assert (export.refinement, sitk.ReadImage(tmp_path / "f.nii.gz").GetSize()) == (1 / 3, (57, 50))
    misses = np.linalg.norm(
        moved_by_itk(tmp_path / "f.nii.gz", image, points) - deformation.to_template(points), axis=1
    )
    assert export.largest_error / 4 < misses.max() < 1.05 * export.largest_error < 0.6


@pytest.mark.parametrize(("suffix", "extra"), [(".ome.tif", 0), (".ome.tif", 1), (".npy", 0), (".npy", 1)])
def test_a_deformation_applies_to_a_finer_copy_at_its_size(massreg, suffix, extra):
    """With an ``extra`` pixel, binning has dropped the last row and column."""
    shape = (48 + extra, 64 + extra)
    spot = np.exp(-np.square(np.indices(shape) - [[[24]], [[26]]]).sum(axis=0) / 20)
    for name, values, size in (("full", spot, 0.5), ("half", spot[:48:2, :64:2], 1.0)):
        np.save(name, values) if suffix == ".npy" else write_tiff(name + suffix, values, size)
    massreg(f"register half{suffix} half{suffix} -o o")
    Deformation.from_displacement(np.ones((2, 24, 32)) * [[[2]], [[-3]]]).save("o/deformation.massreg")
    for flags in ("", f"--reference full{suffix}"):
        massreg(f"apply o full{suffix} -o moved{suffix} --overwrite {flags}")
        moved = io.open_image(f"moved{suffix}")
        assert (moved.shape, moved.geometry.spacing) == (
            shape,
            io.open_image(f"full{suffix}").geometry.spacing,
        )
        np.testing.assert_allclose(
            ndimage.center_of_mass(np.asarray(moved)), (20, 32), atol=0.1 * extra + 1e-3
        )
        assert np.asarray(moved).sum(dtype=float) == pytest.approx(spot.sum(), rel=1e-6)
    massreg(f"apply o full{suffix} -o small.npy --reference half{suffix}")
    assert read("small.npy").shape == (24, 32)
    np.save("other.npy", spot[:, :40])
    assert "finer copy" in massreg(f"apply o full{suffix} -o x.npy --reference other.npy", code=2).err


@pytest.mark.slow
def test_a_small_reference_under_a_large_template_gives_numpy_arrays(massreg, tiled):
    tiled()
    write_tiff("r.ome.tif", texture((60, 70)), 1.0)
    write_tiff("t.ome.tif", texture((60, 70), SHIFT).repeat(3, 0).repeat(3, 1) / 9, 1 / 3)
    result = io.register_files("r.ome.tif", "t.ome.tif", "o", preset="track", page=False)
    gc.collect()
    assert_shift("o", SHIFT)
    assert not list(Path("o").glob(".*"))
    for name in ("warped", "difference", "covered", "mass_change"):
        assert type(getattr(result, name)) is np.ndarray
    np.testing.assert_allclose(result.covered, read("o/covered.ome.tif"))

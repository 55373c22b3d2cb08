"""The parts of a large run that need no solve."""

import shutil
from types import SimpleNamespace

import numpy as np
import pytest

from napari_massreg import Deformation, InputError, Options, iterate
from napari_massreg.assess.comparison import Comparison
from napari_massreg.core.lattice import Lattice
from napari_massreg.core.offset import MassScale
from napari_massreg.core.pair import Pair
from napari_massreg.core.window import Window
from napari_massreg.deformation import folds_in, from_spline, has_folds, lazy_map, lazy_warp, storage
from napari_massreg.deformation import lazy as lazy_module
from napari_massreg.large import limits
from napari_massreg.large.levels import level_grids
from napari_massreg.large.multiscale import open_multiscale, write_multiscale
from napari_massreg.large.probes import probe_places
from napari_massreg.track.blocks.common import CommonSpline
from napari_massreg.track.blocks.layout import blocks_of
from napari_massreg.track.blocks.parts import BlockBorder
from speckles import Watched


def unread(shape):
    return Watched(np.broadcast_to(np.uint8(1), shape))


def common_spline(folder, coefficients, shape, boundary="open"):
    np.save(folder / "start.npy", coefficients)
    return CommonSpline(folder / "start.npy", shape, (1.0,) * len(shape), boundary, None)


@pytest.mark.parametrize("seed", range(12))
def test_blocks_share_out_each_knot_and_each_pixel(seed):
    rng = np.random.default_rng(seed)
    shape = tuple(rng.integers(4, (900, 200)[seed % 2], 2 + seed % 2).tolist())
    intervals = Lattice.spaced(shape, rng.uniform(2, 7, len(shape))).intervals
    shares, owners = np.zeros(np.add(intervals, 3)), np.zeros(shape, np.uint8)
    for block in blocks_of(shape, intervals, rng.integers(60, 200) ** 2 * (1 + 9 * (seed % 2)), 3):
        shares[block.knots.slices] += block.weights()
        owners[block.core_pixels.slices] += 1
    assert np.allclose(shares, 1)
    assert (owners == 1).all()


def test_a_cubic_passes_through_the_blocks_unchanged(tmp_path):
    shape, coarse, fine = (211, 173), Lattice((211, 173), (9, 7)), Lattice((211, 173), (35, 29))
    y, x = (np.indices(shape) + 0.5) / 100
    cubic = np.array([y**3 - x * y, 2 + x**2 * y])
    start = common_spline(tmp_path, np.array([coarse.fitted(each) for each in cubic]), shape)
    blocks = blocks_of(shape, fine.intervals, 90**2, 3)
    merged = CommonSpline(tmp_path / "merged.npy", shape, (1.0, 1.0), "open", None)
    list(merged.merge(fine.intervals, ((each, each.contribution(start.on(each.own))) for each in blocks)))
    assert len(blocks) > 4
    assert abs(merged.deformation().displacement - start.deformation().displacement).max() < 1e-4


@pytest.mark.parametrize("name", ["fixed", "sliding", "open"])
def test_a_block_border_reduces_by_the_adjoint(name):
    border, rng = BlockBorder(name, ((True, False), (False, True))), np.random.default_rng(0)
    step, gradient = border.unknowns((8, 9)) * rng.random((2, 8, 9)), rng.random((2, 8, 9))
    assert np.vdot(border.completed(step.copy()), gradient) == pytest.approx(
        np.vdot(step, border.reduced(gradient.copy()))
    )
    assert not border.unknowns((8, 9))[:, -1].any()


def test_a_fold_is_smoothed_away_and_the_rest_stays(tmp_path):
    coefficients = np.zeros((2, 23, 23))
    coefficients[1, 5, 6] = 30
    spline, whole = common_spline(tmp_path, coefficients, (120, 120), "fixed"), Window.whole((120, 120))
    folded = np.argwhere(spline.deformation().folded)
    assert sorted(folds_in(spline.deformation(), whole.slices).tolist()) == folded.tolist() != []
    spline.unfold(whole)
    assert not has_folds(spline.deformation())
    assert not np.load(spline.path)[:, 12:].any()


def test_lazy_warps_and_maps_equal_the_whole_ones(monkeypatch):
    monkeypatch.setattr(lazy_module, "_TILE_PIXELS", 32**2)
    rng = np.random.default_rng(0)
    deformation, image = from_spline(rng.normal(0, 2, (2, 7, 8)), (50, 70)), rng.random((2, 50, 70))
    assert np.allclose(lazy_warp(deformation, Watched(image)), deformation.warp(image), rtol=0, atol=1e-12)
    for name in ("displacement", "jacobian", "folded", "strain"):
        assert np.allclose(lazy_map(deformation, name), getattr(deformation, name))


def test_a_large_saved_spline_is_mapped_and_still_verified(tmp_path, monkeypatch):
    monkeypatch.setattr(storage, "_LARGEST_READ", 0)
    saved, path = from_spline(np.random.default_rng(0).random((2, 30, 40)), (90, 120)), tmp_path / "a.massreg"
    saved.save(path)
    loaded = Deformation.load(path)
    assert isinstance(loaded._field.components[0].base, np.memmap)
    assert np.array_equal(loaded.displacement, saved.displacement)
    assert np.array_equal(loaded.to_template([[3, 4]]), saved.to_template([[3, 4]]))
    content = bytearray(path.read_bytes())
    content[len(content) // 4] ^= 1
    (damaged := tmp_path / "b.massreg").write_bytes(content)
    with pytest.raises(InputError, match="damaged"):
        Deformation.load(damaged)


@pytest.mark.slow
def test_a_written_pyramid_is_valid_ome_zarr(tmp_path, small_blocks):
    import zarr
    from ome_zarr_models.v04.image import Image

    small_blocks()
    image, path = np.random.default_rng(0).random((2, 150, 131)), tmp_path / "a.ome.zarr"
    assert list(write_multiscale(path, Watched(image), (2.0, 0.5)))[-1] == 1
    levels = open_multiscale(path)
    assert [each.shape for each in levels] == [(2, 150, 131), (2, 75, 66), (2, 38, 33)]
    assert np.array_equal(levels[0].compute(), image)
    assert np.allclose(levels[1][..., :65], image[..., :130].reshape(2, 75, 2, 65, 2).mean(axis=(2, 4)))
    datasets = Image.from_zarr(zarr.open_group(path, mode="r")).attributes.multiscales[0].datasets
    assert datasets[2].coordinateTransformations[0].scale == [1, 8, 2]


@pytest.mark.parametrize("shape", [(100_000, 100_000), (4000, 4000, 4000), (8, 30_000, 30_000), (40, 10**7)])
def test_memory_is_set_by_the_limits_and_not_by_the_image(shape):
    limits.check_size(shape, options := Options(preset="track"))
    grids = level_grids(shape, (1.0,) * len(shape), options, 1)
    assert 0.9 < grids[-1].cell_count / limits.LIMITS.overview[len(shape)] <= 1
    intervals = Lattice.spaced(shape, (6,) * len(shape)).intervals
    blocks = blocks_of(
        grids[2].shape, tuple(max(n // 4, 2) for n in intervals), limits.LIMITS.block[len(shape)], 3
    )
    assert max(block.pixels.size for block in blocks) < 1.15 * limits.LIMITS.block[len(shape)]


def test_a_large_exact_match_is_refused_with_the_binning_that_fits():
    image = unread((9000, 10_000))
    with pytest.raises(limits.TooLargeForExact, match=r"binning=3.*'track'") as refusal:
        iterate(image, image)
    limits.check_size(image.shape, Options(binning=refusal.value.binning))
    assert image.sizes == []


def test_a_run_that_cannot_fit_says_so_unread(tmp_path, monkeypatch):
    image = unread((100_000, 100_000))
    monkeypatch.setattr(shutil, "disk_usage", lambda path: SimpleNamespace(free=5e9))
    with pytest.raises(InputError, match=r"needs up to \d\d\d GB on the disk of .*, and 5 GB is free"):
        iterate(image, image, preset="track", output=tmp_path / "out")
    monkeypatch.setattr(limits, "free_memory", lambda: 1e8)
    with pytest.raises(InputError, match=r"at least 0\.2\d+ GB of memory, and 0\.1 GB is free"):
        iterate(image, image, preset="track")
    with pytest.raises(InputError, match=r"at least 11\.2 GB of memory"):
        iterate(*[unread((4000, 4000))] * 2)
    assert (image.sizes, list(tmp_path.iterdir())) == ([], [])


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"output": 3}, "output is 3"),
        ({"cluster": 3}, "cluster is 3"),
        ({"mask": np.ones((4, 4))}, "mask has shape"),
        ({"preset": "exact", "binning": 4, "landmarks": ([[1, 1]], [[2, 2]])}, "cannot use landmarks"),
    ],
)
def test_bad_arguments_are_refused_unread(given, cause):
    with pytest.raises(InputError, match=cause):
        iterate(image := unread((5000, 5000)), image, **{"preset": "track"} | given)
    assert image.sizes == []


def test_files_of_the_user_are_not_written_over(tmp_path):
    (tmp_path / "warped.ome.zarr").mkdir()
    with pytest.raises(InputError, match="exists already"):
        iterate(image := unread((50, 50)), image, output=tmp_path)


def test_probes_land_on_a_small_specimen_and_first_where_it_fits_worst():
    rng, image = np.random.default_rng(0), np.ones((300, 300))
    image[40:52, 203:215] += rng.random((12, 12))
    image[251:263, 52:64] += rng.random((12, 12))
    other = image + rng.normal(0, 0.001, image.shape)
    other[251:263, 52:64] += 0.3 * rng.random((12, 12))
    pair = Pair(image, other, MassScale(), (None, None), None, ())
    places = 300 * np.array(probe_places(Comparison(pair, None, other, image > 0), 3))
    assert abs(places[0] - (257, 58)).max() < 6
    assert abs(places[1] - (46, 209)).max() < 6

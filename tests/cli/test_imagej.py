"""TIFF outputs as plain ImageJ reads them: 32 bits at most, and the calibration in its own description."""

import numpy as np
import pytest
import tifffile

from files.made import blob, drifting
from napari_massreg import io

SHAPE = (20, 24)


def as_imagej_reads(path):
    with tifffile.TiffFile(path) as file:
        page = file.pages.first
        assert page.bitspersample <= 32
        assert page.samplesperpixel == 1
        return file.imagej_metadata, [1 / value for value in page.resolution]


def save(name, values, axes=None):
    io.save_image(name, values, io.Geometry.from_spacing(SHAPE, (0.5, 0.25), "µm"), axes)


@pytest.mark.parametrize("suffix", [".tif", ".ome.tif"])
def test_double_precision_inputs_give_calibrated_outputs_with_the_same_total(massreg, suffix):
    save(f"r{suffix}", blob(SHAPE))
    save(f"t{suffix}", template := blob(SHAPE, 1))
    assert tifffile.imread(f"t{suffix}").dtype == np.float64
    massreg(f"register r{suffix} t{suffix} -o out")
    for name in ("warped", "jacobian"):
        description, sizes = as_imagej_reads(f"out/{name}{suffix}")
        assert (description["unit"], sizes) == ("um", [0.25, 0.5])
    warped = io.open_image(f"out/warped{suffix}")
    assert (warped.geometry.spacing, warped.geometry.unit) == ((0.5, 0.25), "µm")
    assert np.sum(warped, dtype=float) == pytest.approx(template.sum(), rel=3e-8)
    massreg(f"apply out t{suffix} -o exact.npy")
    assert np.load("exact.npy").sum() == pytest.approx(template.sum(), rel=1e-13)


def test_a_series_is_a_hyperstack(massreg):
    save("s.ome.tif", drifting(3), "tyx")
    massreg("series s.ome.tif -o out")
    assert as_imagej_reads("out/warped.ome.tif")[0]["frames"] == 3


def test_a_plain_volume_keeps_its_unit_and_tells_imagej_its_depth(tmp_path):
    geometry = io.Geometry.from_spacing((5, *SHAPE), (2, 2, 2), "mm")
    path = io.save_image(tmp_path / "v.tif", np.ones(geometry.grid, np.float32), geometry)
    description, sizes = as_imagej_reads(path)
    assert (description["unit"], description["spacing"], sizes) == ("cm", pytest.approx(0.2), [0.2, 0.2])
    found = io.open_image(path).geometry
    assert (found.spacing, found.unit) == (pytest.approx((2, 2, 2)), "mm")


@pytest.mark.parametrize(("factor", "offset"), [(1e-60, 0), (1e60, 0), (1, 1e12)])
def test_values_that_32_bits_would_lose_keep_64(massreg, factor, offset):
    save("r.tif", factor * blob(SHAPE) + offset)
    save("t.tif", template := factor * blob(SHAPE, 1) + offset)
    assert "need 64 bits" in massreg(f"register r.tif t.tif -o out --offset {offset}").err
    assert (tifffile.imread("out/warped.tif") - offset).sum() == pytest.approx(
        (template - offset).sum(), 1e-4, 0
    )


def test_colours_get_a_twin_of_channels(massreg):
    for name, shift in (("r.tif", 0), ("t.tif", 1)):
        grey = blob(SHAPE, shift) / blob(SHAPE).max()
        tifffile.imwrite(name, (grey[..., None] * [200, 100, 50]).astype(np.uint8))
    massreg("register r.tif t.tif -o out")
    as_imagej_reads("out/warped.channels.tif")
    channels = tifffile.imread("out/warped.channels.tif")
    np.testing.assert_array_equal(np.moveaxis(channels, 0, -1), tifffile.imread("out/warped.tif"))

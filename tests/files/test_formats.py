import json
import sys
from dataclasses import replace

import imagecodecs
import nibabel
import numpy as np
import PIL.Image
import pytest
import SimpleITK as sitk
import tifffile
import zarr

from files.made import assert_same_place, copied, everything, noise, oblique, saved
from napari_massreg import InputError
from napari_massreg.io.formats import files_of_series, open_image, write_image
from napari_massreg.io.geometry import affine_from
from napari_massreg.io.image import header_of

ITK_NAMES = ["a.nii", "a.nii.gz", "a.mha", "a.mhd", "a.nrrd", "a.nhdr"]


def assert_refused(path, cause, capfd):
    with pytest.raises(InputError, match=cause) as caught:
        everything(open_image(path))
    assert path.name in str(caught.value)
    assert "\n" not in str(caught.value)
    assert capfd.readouterr().err == ""


@pytest.mark.parametrize("name", ITK_NAMES)
@pytest.mark.parametrize("shape", [(5, 6), (4, 5, 6), (1, 5, 6)])
def test_medical_files_agree_with_itk_in_both_directions(tmp_path, name, shape):
    values = noise(*shape, dtype=np.int16) - 100
    original = oblique(values)
    image = open_image(saved(original, tmp_path / name, useCompression=True))
    np.testing.assert_array_equal(image.read()[0], values.squeeze())
    index = np.array([2.0, 3, 4])[-values.squeeze().ndim :]
    place = original.TransformContinuousIndexToPhysicalPoint([*index[::-1], 0][: len(shape)])
    np.testing.assert_allclose(image.header.geometry.to_world(index)[: len(shape)], place, atol=1e-4)
    copy = sitk.ReadImage(copied(image, tmp_path / f"copy of {name}"))
    assert_same_place(copy, original)
    np.testing.assert_array_equal(sitk.GetArrayFromImage(copy), values, strict=True)


@pytest.mark.parametrize("name", ITK_NAMES)
def test_4d_files(tmp_path, name):
    values = noise(12, 4, 5, 6)
    original = sitk.JoinSeries([oblique(frame) for frame in values], 0, 2.5)
    image = open_image(saved(original, tmp_path / name))
    np.testing.assert_array_equal(everything(image)[:, 0], values)
    copy = sitk.ReadImage(copied(image, tmp_path / f"b{name}"))
    assert_same_place(copy, original)
    np.testing.assert_array_equal(sitk.GetArrayFromImage(copy), values)


@pytest.mark.parametrize("suffix", [".nii", ".mha", ".nrrd", ".ome.tif", ".tif", ".ome.zarr", ".npy"])
@pytest.mark.parametrize("axes", ["yx", "zyx", "tyx", "cyx", "tczyx", "zyxc"])
def test_every_writer_keeps_every_plane_in_place(tmp_path, suffix, axes):
    sizes = {axis: size if axis in axes else 1 for axis, size in zip("tczyx", (3, 2, 5, 6, 7), strict=True)}
    affine = affine_from((0.5, 0.25, 2))
    header = header_of([sizes[axis] for axis in axes], axes, np.float32, affine, unit="mm", scaled=True)
    values = noise(*sizes.values())
    write_image(path := tmp_path / f"a{suffix}", header, lambda *position: values[position])
    image = open_image(path, axes if suffix == ".npy" else None)
    np.testing.assert_array_equal(everything(image).reshape(values.shape), values)
    assert (image.header.frames, image.header.channels) == (sizes["t"], sizes["c"])
    if suffix != ".npy":
        assert image.header.geometry.spacing == pytest.approx(header.geometry.spacing)


def test_nifti_scaling_byte_order_and_colours(tmp_path):
    header = nibabel.Nifti1Header(endianness=">")
    values = noise(4, 5, 6) / 7
    nibabel.Nifti1Image(values, np.eye(4), header, dtype=np.int16).to_filename(tmp_path / "scaled.nii")
    np.testing.assert_allclose(open_image(tmp_path / "scaled.nii").read()[0], values.T, atol=1e-3)
    colours = noise(4, 5, 6, 3, dtype=np.uint8)
    packed = colours.view([(name, "u1") for name in "RGB"])[..., 0]
    nibabel.Nifti1Image(packed, np.eye(4)).to_filename(tmp_path / "rgb.nii")
    np.testing.assert_array_equal(open_image(tmp_path / "rgb.nii").read(), colours.T)


@pytest.mark.parametrize("compression", [None, "lzw"])
def test_ome_tiff(tmp_path, compression):
    values = noise(3, 4, 2, 6, 7)
    sizes = {"PhysicalSizeX": 250, "PhysicalSizeXUnit": "nm", "PhysicalSizeY": 0.5, "PhysicalSizeZ": 2}
    metadata = {"axes": "TZCYX", "TimeIncrement": 40, "TimeIncrementUnit": "ms"} | sizes
    tifffile.imwrite(tmp_path / "a.ome.tif", values, metadata=metadata, compression=compression)
    original = open_image(tmp_path / "a.ome.tif")
    for image in (original, open_image(copied(original, tmp_path / "b.ome.tif"))):
        np.testing.assert_array_equal(everything(image), values.swapaxes(1, 2))
        assert image.header.geometry.in_unit("µm").spacing == pytest.approx((2, 0.5, 0.25))
        assert image.header.seconds_per_frame == pytest.approx(0.04)


def test_imagej_tiff(tmp_path):
    metadata = {"axes": "ZYX", "unit": "micron", "spacing": 3.0, "xorigin": 10}
    tifffile.imwrite(tmp_path / "a.tif", noise(5, 6, 7), imagej=True, resolution=(4, 2), metadata=metadata)
    original = open_image(tmp_path / "a.tif")
    for image in (original, open_image(copied(original, tmp_path / "b.tif"))):
        geometry = image.header.geometry
        assert (geometry.spacing, geometry.unit, geometry.origin[0]) == ((3, 0.5, 0.25), "µm", -2.5)
        assert image.header.details["tiff"] == "imagej"


@pytest.mark.parametrize(("dpi", "spacing"), [(72, None), (2540, (0.01, 0.01))])
def test_the_dpi_of_a_screen_is_no_pixel_size(tmp_path, dpi, spacing):
    tifffile.imwrite(tmp_path / "a.tif", noise(6, 7), resolution=(dpi, dpi), resolutionunit="inch")
    geometry = open_image(tmp_path / "a.tif").header.geometry
    assert (geometry.spacing if geometry.scaled else None) == pytest.approx(spacing)


def test_a_tiff_stack_that_was_saved_plane_by_plane(tmp_path):
    for plane in (values := noise(5, 6, 7)):
        tifffile.imwrite(tmp_path / "a.tif", plane, append=True)
    np.testing.assert_array_equal(open_image(tmp_path / "a.tif").read()[0], values)
    np.testing.assert_array_equal(everything(open_image(tmp_path / "a.tif", "tyx"))[:, 0], values)


@pytest.mark.slow
@pytest.mark.parametrize("version", ["0.4", "0.5"])
def test_ome_zarr_with_the_reference_library(tmp_path, version):
    formats, writer = (pytest.importorskip(f"ome_zarr.{name}") for name in ("format", "writer"))
    format, values = formats.format_from_version(version), noise(2, 6, 7)
    group = zarr.create_group(tmp_path / "a.zarr", zarr_format=format.zarr_format)
    group.create_array("s0", data=values)
    moves = [{"type": "scale", "scale": [1, 0.5, 0.25]}, {"type": "translation", "translation": [0, 8, 9]}]
    axes = [{"name": "c", "type": "channel"}] + [
        {"name": n, "type": "space", "unit": "micrometer"} for n in "yx"
    ]
    writer.write_multiscales_metadata(
        group, [{"path": "s0", "coordinateTransformations": moves}], format, axes
    )
    image = open_image(tmp_path / "a.zarr")
    np.testing.assert_array_equal(image.read(), values)
    copy = zarr.open_group(copied(image, tmp_path / "b.ome.zarr"))
    [multiscale] = copy.attrs.get("ome", copy.attrs)["multiscales"]
    assert (multiscale["axes"], multiscale["datasets"][0]["coordinateTransformations"]) == (axes, moves)
    models = pytest.importorskip("ome_zarr_models")
    assert models.open_ome_zarr(copy).ome_zarr_version == version


def test_ome_zarr_transformations_compose(tmp_path):
    header = header_of((6, 7), "yx", np.uint8, affine_from((2, 3), (1, 1)), scaled=True, placed=True)
    write_image(path := tmp_path / "a.ome.zarr", header, lambda *_: noise(6, 7))
    attributes = json.loads((path / ".zattrs").read_text())
    attributes["multiscales"][0]["coordinateTransformations"] = [{"type": "scale", "scale": [10, 100]}]
    (path / ".zattrs").write_text(json.dumps(attributes))
    geometry = open_image(path).header.geometry
    assert (geometry.spacing, geometry.origin.tolist()) == ((30, 200), [100, 10, 0])


@pytest.mark.parametrize("channels", [1, 2, 3, 4])
@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
def test_png_keeps_every_bit(tmp_path, channels, dtype):
    values = noise(6, 7, channels, dtype=dtype) * (257 if dtype == np.uint16 else 1) - 1
    (tmp_path / "a.png").write_bytes(imagecodecs.png_encode(values.squeeze()))
    image = open_image(tmp_path / "a.png")
    np.testing.assert_array_equal(image.read(), np.moveaxis(values, -1, 0), strict=True)
    copy = imagecodecs.png_decode(copied(image, tmp_path / "b.png").read_bytes())
    np.testing.assert_array_equal(copy, values.squeeze(), strict=True)


def test_a_palette_is_read_as_its_colours_and_registered_by_luminance(tmp_path):
    picture = PIL.Image.fromarray(np.eye(5, dtype=np.uint8))
    picture.putpalette([200, 0, 0, 0, 100, 0])
    picture.save(tmp_path / "a.png")
    image = open_image(tmp_path / "a.png")
    assert image.mass(image.read())[0, :2] == pytest.approx([71.54, 42.5])


@pytest.mark.parametrize(
    ("shape", "axes"), [((6, 7), "yx"), ((6, 7, 3), "yxc"), ((5, 6, 7), "zyx"), ((2, 5, 6, 7), "tzyx")]
)
def test_the_axes_of_a_bare_array(tmp_path, shape, axes):
    np.save(tmp_path / "a.npy", np.asfortranarray(noise(*shape, dtype=">f4")))
    image = open_image(tmp_path / "a.npy")
    assert image.header.axes == axes
    np.testing.assert_array_equal(np.load(copied(image, tmp_path / "b.npy")), noise(*shape))


@pytest.mark.parametrize("name", ["Ä ü.MHA", "B.NII.GZ", "c.TIF", "d.NRRD", "e.f.PNG"])
def test_names_in_capitals_and_other_scripts(tmp_path, name):
    path = saved(sitk.GetImageFromArray(noise(6, 7)), tmp_path / ("plain." + name.partition(".")[2]).lower())
    image = open_image(path.rename(tmp_path / name))
    np.testing.assert_array_equal(image.read()[0], noise(6, 7))


@pytest.mark.parametrize(
    "kept", [0.01, *(pytest.param(share, marks=pytest.mark.slow) for share in (0.3, 0.6)), 0.9]
)
@pytest.mark.parametrize("compressed", [False, True])
@pytest.mark.parametrize("suffix", [".nii", ".nii.gz", ".mha", ".nrrd", ".tif", ".png", ".jpg", ".dcm"])
def test_a_truncated_file_gets_one_line(tmp_path, capfd, suffix, compressed, kept):
    shape = (60, 70) if suffix in (".png", ".jpg", ".dcm") else (6, 30, 40)
    image = sitk.GetImageFromArray(noise(*shape, dtype=np.uint8))
    path = saved(image, tmp_path / f"a{suffix}", useCompression=compressed)
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    assert_refused(path, "truncated", capfd)


@pytest.mark.parametrize(
    "flavour", [{}, {"ome": True}, {"imagej": True}, {"ome": True, "compression": "zlib"}]
)
@pytest.mark.parametrize("kept", [0.3, 0.8])
def test_a_truncated_stack_is_not_read_as_a_shorter_one(tmp_path, capfd, flavour, kept):
    tifffile.imwrite(path := tmp_path / "a.tif", noise(6, 60, 70), **flavour)
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    assert_refused(path, "truncated", capfd)


@pytest.mark.parametrize("compressed", [False, True])
@pytest.mark.parametrize("name", ["a.mhd", "a.nhdr"])
def test_a_short_or_missing_data_file(tmp_path, capfd, name, compressed):
    path = saved(oblique(noise(6, 30, 40)), tmp_path / name, useCompression=compressed)
    [data] = set(tmp_path.iterdir()) - {path}
    assert_refused(data, "without a header", capfd)
    data.write_bytes(data.read_bytes()[:-900])
    assert_refused(path, "truncated", capfd)
    with pytest.raises(InputError, match="truncated"):
        open_image(path).read(plane=5)
    data.unlink()
    assert_refused(path, "data file", capfd)


@pytest.mark.parametrize("suffix", [".nii", ".mha", ".nrrd", ".tif", ".png", ".dcm", ".npy", ".zarr", ".xyz"])
def test_a_file_of_text_gets_one_line(tmp_path, capfd, suffix):
    (path := tmp_path / f"a{suffix}").write_text("This is no image.\n" * 50)
    assert_refused(path, "Cannot read", capfd)


@pytest.mark.parametrize(
    ("array", "cause"),
    [
        (np.ones((5, 5), complex), "real numbers"),
        (np.array([{}, {}]), "Python objects"),
        (np.ones(9), "no image"),
        (np.ones((2,) * 6), "more axes"),
    ],
)
def test_arrays_that_are_no_images(tmp_path, capfd, array, cause):
    np.save(tmp_path / "a.npy", array)
    assert_refused(tmp_path / "a.npy", cause, capfd)


@pytest.mark.parametrize(
    ("name", "package"), [("a.tif", "tifffile"), ("a.nii", "nibabel"), ("a.dcm", "pydicom")]
)
def test_a_missing_library_names_the_extra(tmp_path, capfd, monkeypatch, name, package):
    path = saved(sitk.GetImageFromArray(noise(6, 7)), tmp_path / name)
    monkeypatch.setitem(sys.modules, package, None)
    assert_refused(path, rf"{package}.*napari-massreg\[formats\]", capfd)


def test_a_folder_lists_its_frames_by_number(tmp_path):
    for name in ("t10.mhd", "t10.raw", "t2.mhd", "t1.mhd", "._t1.mhd", "notes.txt"):
        (tmp_path / name).write_text("-")
    assert [path.name for path in files_of_series(tmp_path)] == ["t1.mhd", "t2.mhd", "t10.mhd"]


def test_a_mask_is_written_as_bytes(tmp_path):
    header = replace(header_of((5, 5), "yx", np.uint8), dtype=np.dtype(bool))
    write_image(tmp_path / "a.nii", header, lambda *_: np.eye(5, dtype=bool))
    np.testing.assert_array_equal(nibabel.load(tmp_path / "a.nii").dataobj, np.eye(5))

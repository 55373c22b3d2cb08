"""Units, values, padding and position in TIFF, NIfTI, OME-Zarr and pictures."""

import json

import nibabel
import numpy as np
import PIL.Image
import pytest
import SimpleITK as sitk
import tifffile

from files.made import assert_same_place, copied, noise
from napari_massreg.io.formats import is_plain, open_image, save_image
from napari_massreg.io.geometry import Geometry
from napari_massreg.io.itk_images import geometry_in_itk


def imagej(folder, description, values=None, encoding="ascii", **tags):
    values = noise(6, 7) if values is None else values
    text = ("ImageJ=1.54f\n" + description.replace(" ", "\n")).encode(encoding)
    tags |= {"description": text, "metadata": None, "photometric": "minisblack"}
    tifffile.imwrite(folder / "a.tif", values, **{"resolution": (2, 2), "resolutionunit": "none"} | tags)
    return open_image(folder / "a.tif")


def test_each_axis_of_imagej_has_its_unit(tmp_path):
    description = "images=5 slices=5 unit=micron yunit=nm zunit=mm spacing=0.002"
    image = imagej(tmp_path, description, noise(5, 6, 7), resolution=(2, 1 / 250))
    assert (image.geometry.unit, image.geometry.spacing) == ("µm", pytest.approx((2, 0.25, 0.5)))


@pytest.mark.parametrize(
    ("unit", "seconds"), [("msec", 0.002), ("hr", 7200), ("hour", 7200), ("minutes", 120), (r"\u00B5s", 2e-6)]
)
def test_units_of_time(tmp_path, unit, seconds):
    image = imagej(tmp_path, f"images=5 frames=5 finterval=2 tunit={unit}", noise(5, 6, 7))
    assert (image.header.seconds_per_frame, image.notes) == (pytest.approx(seconds), ())


@pytest.mark.parametrize(
    ("spelling", "encoding", "unit"),
    [
        ("angstrom", "ascii", "Å"),
        (r"\u00C5", "ascii", "Å"),
        ("\u212b", "utf-8", "Å"),
        ("Ångström", "latin-1", "Å"),
        (r"\u00B5m", "ascii", "µm"),
        ("µm", "latin-1", "µm"),
        ("inches", "ascii", "in"),
    ],
)
def test_units_that_are_not_ascii_reach_every_output(tmp_path, spelling, encoding, unit):
    image = imagej(tmp_path, f"unit={spelling}", encoding=encoding)
    for name in ("b.tif", "b.ome.tif", "b.ome.zarr", "b.nrrd", "b.mha", "b.nii"):
        geometry = open_image(copied(image, tmp_path / name)).geometry
        assert geometry.unit == unit or name in ("b.nrrd", "b.mha", "b.nii")
        assert geometry.in_unit(unit).spacing == pytest.approx((0.5, 0.5))


@pytest.mark.parametrize(
    ("description", "expected"),
    [
        ("cf=0 c0=-32768.0 c1=1.0 vunit=HU", lambda x: x - 32768),
        ("cf=1 c0=-900 c1=0 c2=0.5 zeroclip=true", lambda x: np.maximum(x**2 / 2 - 900, 0)),
        ("cf=4 c0=3 c1=0.01", lambda x: 3 * np.exp(x / 100)),
    ],
)
def test_the_calibration_of_imagej_is_applied_once(tmp_path, description, expected):
    image = imagej(tmp_path, description)
    for each in (image, open_image(copied(image, tmp_path / "b.tif"))):
        np.testing.assert_allclose(each, expected(noise(6, 7, dtype=float)))


@pytest.mark.parametrize(
    ("description", "tags", "note"),
    [
        ("cf=7 c0=1 c1=2 c2=3 c3=4", {}, "calibration"),
        ("unit=furlong", {}, "'furlong'"),
        ("finterval=2 tunit=moons", {}, "'moons'"),
        ("", {"extratags": [(274, "H", 1, 3)]}, "Orientation"),
    ],
)
def test_what_a_tiff_loses_is_said(tmp_path, description, tags, note):
    [said] = imagej(tmp_path, description, **tags).notes
    assert note in said


def test_other_axes_keep_the_notes_that_still_hold(tmp_path):
    tags = {"resolution": (500, 500), "resolutionunit": "centimeter", "extratags": [(274, "H", 1, 3)]}
    tifffile.imwrite(tmp_path / "a.tif", noise(5, 6, 7), **tags)
    turned, depth, _ = open_image(tmp_path / "a.tif").notes
    assert "between planes" in depth
    assert open_image(tmp_path / "a.tif", "tyx").notes == (turned,)


def test_declared_padding(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", noise(6, 7, dtype=np.int16), extratags=[(42113, "s", 0, "-9999")])
    PIL.Image.fromarray(noise(6, 7, dtype=np.uint8)).save(
        tmp_path / "a.png", transparency=255, dpi=(300, 300)
    )
    assert open_image(tmp_path / "a.tif").header.padding == (-9999, -9999)
    header = open_image(tmp_path / "a.png").header
    assert (header.padding, header.ignored) == ((255, 255), ("dpi",))


def test_the_planes_and_channels_of_ome(tmp_path):
    planes = {"DeltaT": [0, 1, 30, 31, 60, 61], "DeltaTUnit": ["min"] * 6, "PositionX": [5] * 6}
    metadata = {"axes": "TCYX", "Plane": planes, "Channel": {"Name": ["DAPI", "α <tubulin>"]}}
    tifffile.imwrite(tmp_path / "a.ome.tif", noise(3, 2, 6, 7), metadata=metadata)
    image = open_image(tmp_path / "a.ome.tif")
    assert image.header.ignored == ("stage positions",)
    for each in (image, *(open_image(copied(image, tmp_path / name)) for name in ("b.tif", "b.ome.zarr"))):
        assert (each.header.seconds_per_frame, each.header.channel_names) == (1800, ("DAPI", "α <tubulin>"))


def test_the_labels_of_imagej_name_channels(tmp_path):
    metadata = {"axes": "ZCYX", "Labels": ["red", "grün"] * 3}
    tifffile.imwrite(tmp_path / "a.tif", noise(3, 2, 6, 7), imagej=True, metadata=metadata)
    copy = open_image(copied(open_image(tmp_path / "a.tif"), tmp_path / "b.tif"))
    assert copy.header.channel_names == ("red", "grün")


def test_ome_tiff_in_several_files_with_a_companion(tmp_path):
    start = '<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06"'
    values, data = noise(2, 6, 7), ""
    for z, plane in enumerate(values):
        pointer = f'{start} UUID="u{z}"><BinaryOnly MetadataFile="a.companion.ome" UUID="c"/></OME>'
        tifffile.imwrite(tmp_path / f"{z}.ome.tif", plane, description=pointer, metadata=None)
        data += f'<TiffData FirstZ="{z}" PlaneCount="1"><UUID FileName="{z}.ome.tif">u{z}</UUID></TiffData>'
    assert "a.companion.ome, which is missing" in open_image(tmp_path / "0.ome.tif").notes[0]
    sizes = 'SizeX="7" SizeY="6" SizeZ="2" SizeC="1" SizeT="1" PhysicalSizeX="3" PhysicalSizeZ="4"'
    pixels = f'<Pixels ID="p" DimensionOrder="XYZCT" Type="uint16" {sizes}><Channel ID="c"/>{data}</Pixels>'
    (tmp_path / "a.companion.ome").write_text(f'{start} UUID="c"><Image ID="i">{pixels}</Image></OME>')
    image = open_image(tmp_path / "1.ome.tif")
    np.testing.assert_array_equal(image, values)
    assert image.geometry.spacing == (4, 3, 3)
    assert {file.name for file in image.files} == {"0.ome.tif", "1.ome.tif", "a.companion.ome"}


@pytest.mark.parametrize(
    ("settings", "plain"),
    [
        ({}, True),
        ({"resolution": (72, 72), "resolutionunit": "inch"}, True),
        ({"resolution": (500, 500), "resolutionunit": "centimeter"}, False),
        ({"metadata": {"axes": "TYX"}}, False),
        ({"imagej": True}, False),
        ({"ome": True}, False),
    ],
)
def test_a_plain_tiff_is_told_from_one_with_metadata(tmp_path, settings, plain):
    tifffile.imwrite(tmp_path / "a.tif", noise(5, 6, 7), **settings)
    assert is_plain(tmp_path / "a.tif") == plain


@pytest.mark.parametrize("sform_code", [1, 2, 4])
@pytest.mark.parametrize("shear", [0, 0.3])
def test_an_output_keeps_both_the_qform_and_the_sform(tmp_path, sform_code, shear):
    sform = np.array([[2, shear, 0, -20], [0, 2, 0, -20], [0, 0, 2, -20], [0, 0, 0, 1]])
    qform = np.array([[0, -2, 0, -12], [2, 0, 0, -20], [0, 0, 2, -26], [0, 0, 0, 1]])
    original = nibabel.Nifti1Image(noise(5, 6, 7), None)
    original.set_sform(sform, sform_code)
    original.set_qform(qform, 1)
    original.to_filename(tmp_path / "a.nii")
    image = open_image(tmp_path / "a.nii")
    assert "qform" in image.notes[0]
    geometry = Geometry.from_json(json.loads(json.dumps(image.geometry.to_json())))
    path = save_image(tmp_path / "b.nii", np.asarray(image), geometry)
    assert_same_place(sitk.ReadImage(path), sitk.ReadImage(image.path))
    fields = nibabel.load(path).header
    assert (fields["sform_code"], fields["qform_code"]) == (sform_code, 1)
    np.testing.assert_allclose([fields.get_sform(), fields.get_qform()], [sform, qform], atol=1e-5)
    path = save_image(tmp_path / "c.nii", np.asarray(image), geometry_in_itk(image))
    assert_same_place(sitk.ReadImage(path), sitk.ReadImage(image.path))


@pytest.mark.parametrize(
    ("code", "unit", "seconds"), [(3 + 16, "µm", 0.004), (1 + 8, "m", 4), (2 + 32, "mm", None), (7, None, 4)]
)
def test_the_units_of_nifti(tmp_path, code, unit, seconds):
    original = nibabel.Nifti1Image(noise(5, 6, 7, 2), np.eye(4))
    original.header["xyzt_units"], original.header["pixdim"][4] = code, 4
    original.to_filename(tmp_path / "a.nii")
    image = open_image(tmp_path / "a.nii")
    assert (image.geometry.unit, image.header.seconds_per_frame) == (unit, seconds)
    assert bool(image.notes) == (seconds is None)


def test_a_nifti_pair_names_both_its_files(tmp_path):
    nibabel.Nifti1Pair(noise(5, 6, 7), np.eye(4)).to_filename(tmp_path / "a.img")
    assert {file.name for file in open_image(tmp_path / "a.hdr").files} == {"a.hdr", "a.img"}


def test_each_axis_of_ome_zarr_has_its_unit(tmp_path):
    path = save_image(tmp_path / "a.ome.zarr", noise(2, 5, 6, 7))
    attributes = json.loads((path / ".zattrs").read_text())
    [multiscale] = attributes["multiscales"]
    for axis, unit in zip(multiscale["axes"], ("day", "millimeter", "nanometer", "micrometer"), strict=True):
        axis["unit"] = unit
    (path / ".zattrs").write_text(json.dumps(attributes))
    image = open_image(path)
    assert (image.geometry.spacing, image.header.seconds_per_frame) == (pytest.approx((1e3, 1e-3, 1)), 86_400)


def test_a_format_that_cannot_hold_the_place_says_so(tmp_path):
    geometry = Geometry.from_spacing((6, 7), (2, 3), "mm", origin=(4, 5))
    with pytest.warns(UserWarning, match="a.tif cannot hold the image's origin;"):
        save_image(tmp_path / "a.tif", noise(6, 7), geometry)
    with pytest.warns(UserWarning, match="pixel size and origin"):
        save_image(tmp_path / "a.npy", noise(6, 7), geometry)

"""The fields of NRRD and MetaImage, in headers that the tests type."""

import bz2
import gzip
import zlib

import numpy as np
import pytest
import SimpleITK as sitk

from files.made import assert_same_place, copied, noise
from napari_massreg import InputError
from napari_massreg.io.formats import open_image
from napari_massreg.io.itk_images import geometry_in_itk

VALUES = noise(4, 5, 6, dtype="<i2")
DIRECTIONS = "space dimension: 3; space directions: (0.5,0,0) (0,0.25,0) (0,0,2)"


def nrrd(folder, fields, data=None, sizes="6 5 4"):
    start = f"NRRD0005; type: short; dimension: {len(sizes.split())}; sizes: {sizes}; endian: little"
    lines = f"{start}; {'' if 'encoding' in fields else 'encoding: raw; '}{fields}".split("; ")
    path = folder / ("a.nhdr" if "data file" in fields else "a.nrrd")
    pixels = b"" if "data file" in fields else b"\n" + (data or VALUES.tobytes())
    path.write_bytes(("\n".join(lines) + "\n").encode() + pixels)
    return path


def meta(folder, fields, data=None):
    last = "" if "ElementDataFile" in fields else "; ElementDataFile = LOCAL"
    lines = f"ObjectType = Image; NDims = 3; DimSize = 6 5 4; ElementType = MET_SHORT; {fields}{last}"
    path = folder / ("a.mha" if last else "a.mhd")
    path.write_bytes(lines.replace("; ", "\n").encode() + b"\n" + (data or VALUES.tobytes()) * bool(last))
    return path


@pytest.mark.parametrize(
    ("make", "fields"),
    [
        (nrrd, DIRECTIONS + '; space units: "microns" "microns" "microns"'),
        (nrrd, 'spacings: 0.5 250 0.002; units: "µm" "nm" "mm"'),
        (nrrd, DIRECTIONS.replace(",2)", ",2e4)") + '; space units: "um" "μm" "Å"'),
        (meta, "DistanceUnits = um; ElementSpacing = 0.5 0.25 2"),
        (meta, "DistanceUnits = um; ElementSize = 0.5 0.25 2"),
    ],
)
def test_units_are_read_and_written(tmp_path, make, fields):
    image = open_image(make(tmp_path, fields))
    for each in (
        image,
        *(open_image(copied(image, tmp_path / name)) for name in ("b.nrrd", "b.mha", "b.nii")),
    ):
        assert (each.geometry.unit, each.geometry.spacing) == ("µm", pytest.approx((2, 0.25, 0.5)))


def test_itk_converts_no_unit_and_finds_the_output_on_its_reference(tmp_path):
    image = open_image(nrrd(tmp_path, DIRECTIONS + '; space units: "um" "um" "um"; space origin: (1,2,3)'))
    assert geometry_in_itk(image).spacing == (2, 0.25, 0.5)
    for name in ("b.nrrd", "b.mha"):
        assert_same_place(sitk.ReadImage(copied(image, tmp_path / name)), sitk.ReadImage(image.path))


@pytest.mark.parametrize(
    ("make", "fields"),
    [
        (nrrd, "space: RAS; space directions: (0,1,0) (-2,0,0) (0,0,3); space origin: (4,5,6)"),
        (
            nrrd,
            "space: left-anterior-superior; space directions: (1,0,0) (0,2,0) (0,0,3); space origin: (4,5,6)",
        ),
        (nrrd, "spacings: 1 2 3; axis mins: 4 5 6; centers: cell node cell"),
        (meta, "ElementSpacing = 1 2 3; Position = 4 5 6; Orientation = 0 1 0 0 0 1 1 0 0"),
        (meta, "ElementSpacing = 1 2 3; Origin = 4 5 6; Rotation = 0 -1 0 1 0 0 0 0 1"),
    ],
)
def test_a_pixel_lies_where_itk_puts_it(tmp_path, make, fields):
    path = make(tmp_path, fields)
    place = sitk.ReadImage(path).TransformIndexToPhysicalPoint((3, 2, 1))
    np.testing.assert_allclose(open_image(path).geometry.to_world(np.array([1, 2, 3])), place)


@pytest.mark.parametrize(
    ("make", "fields", "data"),
    [
        (nrrd, "encoding: gzip; byte skip: 3", gzip.compress(b"abc" + VALUES.tobytes()) + b"\n"),
        (nrrd, "encoding: bzip2", bz2.compress(VALUES.tobytes())),
        (nrrd, "encoding: ASCII", " \n".join(map(str, VALUES.flat)).encode()),
        (nrrd, "encoding: hex", VALUES.tobytes().hex("\n", 7).encode()),
        (nrrd, "line skip: 2; byteskip: 1", b"one\ntwo\n." + VALUES.tobytes()),
        (nrrd, "byte skip: -1", b"anything" + VALUES.tobytes()),
        (nrrd, "endian: big", VALUES.byteswap().tobytes()),
        (meta, "CompressedData = True", zlib.compress(VALUES.tobytes())),
        (meta, "ElementByteOrderMSB = True", VALUES.byteswap().tobytes()),
        (meta, "HeaderSize = -1", b"anything" + VALUES.tobytes()),
        (meta, "BinaryData = False", " ".join(map(str, VALUES.flat)).encode()),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_encodings(tmp_path, make, fields, data):
    np.testing.assert_array_equal(np.asarray(open_image(make(tmp_path, fields, data))), VALUES, strict=True)


@pytest.mark.parametrize(
    ("make", "fields"),
    [
        (nrrd, "data file: z %02d.raw 4 1 -1"),
        (nrrd, "data file: LIST; z 04.raw; z 03.raw; z 02.raw; z 01.raw"),
        (meta, "ElementDataFile = z %02d.raw 4 1 -1"),
        (meta, "ElementDataFile = LIST 2D; z 04.raw; z 03.raw; z 02.raw; z 01.raw"),
    ],
)
def test_a_file_for_each_slice_is_read_when_it_is_needed(tmp_path, make, fields):
    files = [tmp_path / f"z {4 - z:02d}.raw" for z in range(4)]
    for file, plane in zip(files, VALUES, strict=True):
        file.write_bytes(plane.tobytes())
    image = open_image(make(tmp_path, fields))
    assert list(image.files[1:]) == files
    np.testing.assert_array_equal(image, VALUES)
    files[0].unlink()
    np.testing.assert_array_equal(image.read(plane=2)[0], VALUES[2])


@pytest.mark.parametrize(
    ("fields", "axes", "seconds"),
    [
        ('kinds: space space time; spacings: 1 1 40; units: "mm" "mm" "msec"', "tyx", 0.04),
        ("kinds: domain domain list; space dimension: 2; space directions: (1,0) (0,1) none", "cyx", None),
        (
            'kinds: domain domain list; labels: "" "" "time"; axis 2 index type:=numeric; '
            "axis 2 index values:=0 3 6 9",
            "tyx",
            3,
        ),
    ],
)
def test_axes_that_are_not_space(tmp_path, fields, axes, seconds):
    image = open_image(nrrd(tmp_path, fields))
    assert (image.axes, image.header.seconds_per_frame) == (axes, seconds and pytest.approx(seconds))
    np.testing.assert_array_equal(image, VALUES)


def test_time_as_a_fourth_direction(tmp_path):
    directions = "space: RAST; space directions: (1,0,0,0) (0,1,0,0) (0,0,1,0) (0,0,0,5)"
    image = open_image(nrrd(tmp_path, directions + '; space units: "cm" "cm" "cm" "min"', sizes="6 5 2 2"))
    assert (image.axes, image.geometry.unit, image.header.seconds_per_frame) == ("tzyx", "cm", 300)


def test_the_intensity_function_of_metaimage(tmp_path):
    fields = "ElementToIntensityFunctionSlope = 500; ElementToIntensityFunctionOffset = -1024"
    image = open_image(meta(tmp_path, fields))
    for each in (image, open_image(copied(image, tmp_path / "b.mha"))):
        np.testing.assert_array_equal(each, VALUES * 500.0 - 1024)


@pytest.mark.parametrize(
    ("make", "fields", "note"),
    [
        (nrrd, "old min: 0; old max: 1", "quantised"),
        (nrrd, 'spacings: 1 1 1; units: "cubit" "cubit" "cubit"', "'cubit' is no known length"),
        (meta, "AnatomicalOrientation = LPI", "AnatomicalOrientation"),
    ],
)
def test_what_is_ignored_is_said(tmp_path, make, fields, note):
    [said] = open_image(make(tmp_path, fields)).notes
    assert note in said


@pytest.mark.parametrize(("make", "fields"), [(nrrd, "content: bare"), (meta, "Comment = bare")])
def test_a_header_without_a_spacing_states_none(tmp_path, make, fields):
    assert not open_image(make(tmp_path, fields)).geometry.scaled


def test_compressed_pixels_cannot_outgrow_their_header(tmp_path):
    path = meta(tmp_path, "CompressedData = True", zlib.compress(bytes(30_000_000), 1))
    with pytest.raises(InputError, match="more pixels than its header"):
        open_image(path).read()

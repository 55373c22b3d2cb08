"""Points, landmarks, labels and masks as other tools write them."""

import json
from pathlib import Path

import nibabel
import numpy as np
import pytest
from PIL import Image
from scipy import ndimage

from files.made import blob
from napari_massreg import Deformation, InputError
from napari_massreg.io import Geometry, open_image, save_image
from napari_massreg.io.labels import holds_labels
from napari_massreg.workflows.inputs import open_input
from napari_massreg.workflows.landmarks import open_landmarks
from napari_massreg.workflows.masks import mask_on
from napari_massreg.workflows.points import PointFormat

SHAPE = (40, 44)
GRID = Geometry.from_spacing(SHAPE, (0.5, 0.5), "mm", (100, 200))


@pytest.fixture
def read(massreg):
    """The landmarks in two texts, as (x, y) of the reference and of the template; and the notes."""
    images = [open_input(save_image("r.mha", blob(SHAPE), GRID))] * 2

    def read(first, second, suffix=".csv", **format):
        paths = [Path("r" + suffix), Path("t" + suffix)]
        for path, text in zip(paths, (first, second), strict=True):
            path.write_text(text)
        found = open_landmarks(paths, images, PointFormat(**format))
        return [points[:, ::-1].round(6).tolist() for points in found.points], " ".join(found.notes)

    return read


def markups(system, *positions, label="F"):
    points = [{"label": f"{label}-{n}", "position": each or [0, 0, 0]} for n, each in enumerate(positions)]
    for point, position in zip(points, positions, strict=True):
        point["positionStatus"] = "defined" if position else "undefined"
    return json.dumps({"markups": [{"coordinateSystem": system, "controlPoints": points}]})


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("name,x,y\np1,1,1\np2,,\np3,3,3\np4,4,4\n", "name,x,y\np1,1,1\np2,2,2\np3,,\np4,4,4\n"),
        ("name,x,y\np1,1,1\np3,3,3\np4,4,4\n", "x;y;Label\n4;4;P4\n2;2;p2\n1;1;p1\n"),
        ("n,x,y\na0,,\na1,1,1\na2,2,2\na4,4,4\n", "n,x,y\nb0,9,9\nb1,1,1\nb2,NA,NA\nb4,4,4\n"),
        ("x,y\n1,1\n,\n3,3\n4,4\n", "x,y\n1,1\n2,2\n\n4,4\n\n\n"),
        ("x,y\n1,1\n,\n4,4\n5,5\n", "x,y\n1,1\n2,2\n4,4\n,\n"),
        ("nan nan\n1 1\n4 4\n", "0 0\n1 1\n4 4\n"),
        ("id,x,y\n1,1,1\n3,3,3\n4,4,4\n", "id,x,y\n1,1,1\n2,2,2\n4,4,4\n"),
    ],
)
def test_a_missing_landmark_shifts_no_other(read, first, second):
    points, notes = read(first, second)
    assert points == [[[1, 1], [4, 4]]] * 2
    assert "no partner" in notes


def test_layout_and_row_numbers_pair_nothing(read):
    expected = [[[1, 1], [2, 2], [4, 4]]] * 2
    assert read("x,y\n\n1,1\n2,2\n,\n4,4\nby me,\n", "x,y\n1,1\n2,2\n4,4\n")[0] == expected
    assert read("index,x,y\n0,1,1\n1,2,2\n2,4,4\n", " ,X,Y\n1,1,1\n2,2,2\n3,4,4\n")[0] == expected
    with pytest.raises(InputError, match="unpaired"):
        read("x,y\n1,1\n2,2\n", "x,y\n1,1\n")


def test_the_landmarks_of_bigwarp_slicer_and_ants(read):
    expected = [[[10, 12], [6, 8]], [[2, 4], [14, 16]]]
    rows = ["a,true,1,2,5,6", "b,false,3,3,3,3", "c,true,Infinity,Infinity,3,3", '"d","true","7","8","3","4"']
    assert read("\n".join(rows), "\n".join(rows))[0] == expected
    fixed = markups("LPS", [105, 206, 0], None, [103, 204, 0])
    moving = markups("RAS", [-101, -202, 0], [-101, -201, 0], [-107, -208, 0], label="F_1")
    assert read(fixed, moving, ".mrk.json")[0] == expected
    ants = "x,y,z,t\n105,206,0,0\n103,204,0,0\n", "x,y,z,t\n101,202,0,0\n107,208,0,0\n"
    points, notes = read(*ants, coordinates="physical")
    assert (points, "as physical LPS" in notes) == (expected, True)
    with pytest.raises(InputError, match=r"lie outside .* in pixels. Check --coordinates"):
        read(*ants)
    assert read("10 12\n6 8", "2 4\n14 16", columns=["1", "2"])[0] == expected


def test_the_images_contradict_a_wrong_reading_of_landmarks(massreg):
    texture = ndimage.gaussian_filter(np.random.default_rng(0).random((60, 60)), 1.5) ** 4
    np.save("r.npy", texture[10:50, 10:50])
    np.save("t.npy", texture[8:48, 13:53])
    np.savetxt("r.txt", points := np.array([[12, 10], [30, 15], [20, 28]]))
    np.savetxt("t.txt", np.add(points, (-3, 2)))
    command = "register r.npy t.npy -o out --overwrite --preset track --landmarks r.txt t.txt"
    said = massreg(command).err
    assert "read from columns 2, 1 as x, y in pixels" in said
    assert "Run it with --columns 1,2." in said
    assert "contradict" not in massreg(command + " --columns 1,2").err


def test_apply_reads_the_units_of_trackmate_and_keeps_slicers_file(massreg):
    save_image("r.mha", blob(SHAPE), GRID)
    Deformation.from_displacement(np.ones((2, *SHAPE)) * [[[2]], [[-3]]]).save("a.massreg")
    Path("spots.csv").write_text(
        "LABEL,POSITION_X,POSITION_Y\nLabel,X,Y\n,(micron),(micron)\nID0,12000,14000\n"
    )
    Path("imagej.csv").write_text(" ,Area,X,Y\n1,0,12,14\n")
    Path("f.mrk.json").write_text(markups("RAS", None, [-112, -214, 5]))

    def moved(name, flags=""):
        said = massreg(f"apply a.massreg {name} -o out --overwrite --reference r.mha {flags}").err
        return Path("out", name).read_text(), said

    assert moved("spots.csv")[0].endswith("ID0,13500,13000\n")
    assert "--coordinates calibrated" in moved("imagej.csv")[1]
    assert moved("imagej.csv", "--coordinates calibrated")[0].endswith("1,0,13.5,13\n")
    assert json.loads(moved("f.mrk.json")[0]) == json.loads(markups("RAS", None, [-113.5, -213, 5]))


def regions():
    labels = np.zeros(SHAPE, np.int64)
    labels[4:16, 5:20], labels[20:33, 7:22], labels[10:30, 27:40] = 1, 2, 3
    return labels


def test_labels_that_a_header_scales_are_whole_again(massreg):
    Deformation.from_displacement(np.ones((2, *SHAPE))).save("a.massreg")
    for name, values in (("plain.nii", regions().astype(np.int16)), ("scaled.nii", regions() / 1.0)):
        image = nibabel.Nifti1Image(values.T, None, dtype=np.int16)
        image.to_filename(name)
        massreg(f"measure a.massreg {name} -o {name}.csv")
        assert not massreg(f"apply a.massreg {name} -o {name}.npy --kind labels").err
    assert (np.asarray(open_image("scaled.nii")) != regions()).any()
    assert Path("scaled.nii.csv").read_text() == Path("plain.nii.csv").read_text()
    np.testing.assert_array_equal(np.load("scaled.nii.npy"), np.load("plain.nii.npy"))
    assert "--kind labels" in massreg("apply a.massreg scaled.nii -o density.nii").err
    assert "--kind labels" not in massreg("apply a.massreg scaled.nii -o meant.nii --kind density").err


@pytest.mark.parametrize(
    ("name", "values", "expected"),
    [
        ("a.npy", regions(), True),
        ("a.npy", regions() > 0, True),
        ("cells_mask.npy", 255 * (regions() > 0), True),
        ("phantom.npy", 50 * regions(), False),
        ("masked.npy", np.random.default_rng(0).poisson(0.3, SHAPE), False),
        ("dim.npy", (6 * blob(SHAPE) / blob(SHAPE).max()).round(), False),
        ("mask.npy", regions() / 3, False),
    ],
)
def test_labels_are_told_from_images(tmp_path, name, values, expected):
    assert holds_labels(open_image(save_image(tmp_path / name, values)), values) == expected


@pytest.mark.parametrize("top", [3, 70_000, -5])
def test_labels_of_64_bits_are_saved_as_ome_tiff(tmp_path, top):
    labels = np.where(regions() == 3, top, regions())
    np.testing.assert_array_equal(open_image(save_image(tmp_path / "a.ome.tif", labels)), labels)


@pytest.mark.parametrize("colour", [255, (255, 0, 0)])
def test_the_ringing_of_a_jpeg_is_no_mask(tmp_path, colour):
    inside = np.hypot(*(np.indices(SHAPE) - 19)) < 13
    Image.fromarray(np.multiply.outer(inside, colour).astype(np.uint8)).save(tmp_path / "mask.jpg")
    mask = open_input(tmp_path / "mask.jpg")
    np.testing.assert_array_equal(mask_on(mask, mask), inside)

import numpy as np
import pytest

from napari_massreg import InputError
from napari_massreg.io.points import read_points
from napari_massreg.io.spreadsheet import as_text

POINTS = [[1.5, 20], [-3, 1234.25]]


def read(tmp_path, text, encoding="utf-8", ndim=2, **settings):
    (tmp_path / "a.csv").write_bytes(text.encode(encoding))
    return read_points(tmp_path / "a.csv", ndim, **settings)


@pytest.mark.parametrize(
    "text",
    [
        "x,y\n1.5,20\n-3,1234.25\n",
        "Y,name,X\r\n20,a,1.5\r\n\r\n,,\r\n1234.25,b,-3",
        "x;y\r1,5;20\r\u22123;1.234,25\r",
        'sep=,\nLandmarks of May 3\n\n"x" , "y"\n"1,5", 2e1\n-3,"1 234,25"\nMeasured by Ana\n',
        "X (px)\tY (px)\n+1.5\t20.\n'-3\t1,234.25\n",
        "index,axis-0,axis-1,axis-2\n0,7,20,1.5\n1,7,1234.25,-3\n",
        "row,col\n20,1.5\nNA,NA\nrow,col\n1234.25,-3\n",
        "ID,POSITION_X,POSITION_Y\nSpot,X,Y\n,(pixel),(pixel)\n1,1.5,20\n2,-3,1234.25\n",
        "# from np.savetxt\n2.0e+01   1.5\n 1234.25 -3\n",
        "20;1,5\n1234,25;-3\n",
        ",20,,1.5\n,1234.25,,-3\n",
        "name,x,y\nMax,1.5,20\nb,-3,1234.25\nTotal,-1.5,1254.25\n",
        "#,x,y\n#1,1.5,20\n#2,-3,1234.25\n",
    ],
)
def test_the_same_points_however_they_are_saved(tmp_path, text):
    np.testing.assert_array_equal(read(tmp_path, text).points, POINTS)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252", "mac-roman"])
def test_all_but_the_coordinates_is_written_back_as_it_was(tmp_path, encoding):
    text = 'x;Größe;y\r\n1,5;"a;b";20\r\n\r\n-3;007;4\r\n'
    file = read(tmp_path, text, encoding)
    file.write(tmp_path / "b.csv", file.points + 0.25)
    expected = 'x;Größe;y\r\n1,75;"a;b";20,25\r\n\r\n-2,75;007;4,25\r\n'
    assert (tmp_path / "b.csv").read_bytes() == expected.encode(encoding)


def test_labels_do_not_become_formulas(tmp_path):
    file = read(tmp_path, "x,y,label\n1,2,=1+1\n-1,2,@home\n1,2,-5\n")
    file.write(tmp_path / "b.csv", file.points)
    assert (tmp_path / "b.csv").read_text() == "x,y,label\n1,2,'=1+1\n-1,2,'@home\n1,2,-5\n"


@pytest.mark.parametrize(
    "cell", ["-5%", "-inf", "+Inf", "-1.5e-3", "-3 mm/s", "-20 °C", "-$4.50", "--", "-", "a=b"]
)
def test_a_signed_quantity_is_no_formula(cell):
    assert as_text(cell) == cell


@pytest.mark.parametrize(
    "cell",
    ["=5", "-2+3", "-A1", "+cmd|' /C x'!A0", "-1+SUM(A1)", "@SUM(1)", "\t=1", " -inf(1)", "-5%+A1", "＝1"],
)
def test_whatever_could_compute_is_kept_as_text(cell):
    assert as_text(cell) == "'" + cell


@pytest.mark.parametrize(
    ("start", "coordinates"), [("index\n2\n", "pixels"), ("point\n2\n", "physical"), ("2\n", "pixels")]
)
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_the_point_files_of_elastix(tmp_path, start, coordinates, newline):
    file = read(tmp_path, (start + "1.5\t20\n\n-3   1234.25 \n").replace("\n", newline))
    assert file.points.tolist() == POINTS
    assert (file.table.coordinates, file.table.in_itk) == (coordinates, coordinates == "physical")
    file.write(tmp_path / "b.txt", file.points + 1)
    assert (tmp_path / "b.txt").read_bytes() == (start + "2.5 21\n-2 1235.25\n").replace(
        "\n", newline
    ).encode()


@pytest.mark.parametrize(
    ("text", "coordinates", "unit"),
    [
        ("x,y,z\n1,2,3\n", None, None),
        ("x [µm],y [µm],z [µm]\n1,2,3\n", "physical", "µm"),
        ("label,r,a,s\nF,1,2,3\n", "ras", None),
        ("# CoordinateSystem = LPS\n# columns = id,x,y,z,ow\nn,1,2,3,0\n", "physical", "mm"),
    ],
)
def test_what_a_file_says_of_its_coordinates(tmp_path, text, coordinates, unit):
    file = read(tmp_path, text, ndim=3)
    assert (file.points.tolist(), file.table.coordinates, file.table.unit) == ([[1, 2, 3]], coordinates, unit)


@pytest.mark.parametrize(
    ("text", "cause", "remedy"),
    [
        ("x;y\n1,234;5\n", "row 2, '1,234'.*--decimal", {"decimal": ","}),
        ("x;y\n1.234;5\n", "row 2, '1.234'.*--decimal", {"decimal": "."}),
        ("u,v\n1.234,5\n", "--columns", {"columns": ["U", "v"]}),
        ("9,1.234,5\n", "--columns", {"columns": ["2", "3"]}),
        ("x,y,x,y\n9,9,1.234,5\n", "several columns", {"columns": ["3", "4"]}),
    ],
)
def test_an_ambiguous_file_needs_a_flag(tmp_path, text, cause, remedy):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, text)
    assert read(tmp_path, text, **remedy).points.tolist() == [[1.234, 5]]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("x,y\n1,2\n3,abc\n", "row 3.*'abc'"),
        ("x,y\n1,2\n3\n", "row 3"),
        ("n/a,2\n3,4\n", "row 1.*'n/a'"),
        ("x,y\n1,2\n3,inf\n", "row 3"),
        ("x,y\n1,5,2,5\n", "row 2 has more cells"),
        ("x;y\n1,5;2.5\n", "decimal mark"),
        ("x (mm),y (px)\n1,2\n", "different units"),
        ("x,y\n", "no points"),
        ("x,y\n1,1e999\n", "too large"),
        ("index\n3\n1 2\n3 4\n", "announces 3 points, and holds 2"),
        ("point\n2\n1 2\n3\n", "2 numbers"),
        ("Point\t0\t; InputIndex = [ 1 2 ]\t; InputPoint = [ 1 2 ]\n", "transformix"),
        ("", "no columns"),
        ("PK\x03\x04", "workbook"),
    ],
)
def test_a_faulty_file_is_refused(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, text)

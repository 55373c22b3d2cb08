import io
import json
import zipfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given

from deformation.plain import half_grid, mapped_nodes, quick, smooth_maps, spline_maps, spline_nodes
from napari_massreg import InputError
from napari_massreg.deformation import Deformation, affine_of, from_nodes, node_displacement

FILES = Path(__file__).parent / "files"
SAMPLE = FILES / "version1_faces_2d.massreg"
SPLINE = FILES / "version2_spline_2d.massreg"


def ramp(*shape):
    """The values that the kept files hold."""
    return np.arange(np.prod(shape)).reshape(shape) / 128


def rewritten(folder, *, header=(), members=(), sample=SAMPLE):
    """The sample file with some of its header's entries or its members replaced."""
    with zipfile.ZipFile(sample) as archive:
        content = {name: archive.read(name) for name in archive.namelist()}
    content["header.json"] = json.dumps(json.loads(content["header.json"]) | dict(header))
    with zipfile.ZipFile(folder / "changed.massreg", "w") as archive:
        for name, data in (content | dict(members)).items():
            archive.writestr(name, data)
    return folder / "changed.massreg"


@quick
@given(smooth_maps(affine=True))
def test_a_saved_deformation_loads_bit_for_bit(tmp_path_factory, deformation):
    path = tmp_path_factory.mktemp("saved") / "größe 1.any"
    for original in (
        deformation,
        Deformation.from_displacement(deformation.displacement),
        from_nodes(node_displacement(deformation), deformation.spacing),
    ):
        original.save(path)
        loaded = Deformation.load(str(path))
        assert node_displacement(loaded).tobytes() == node_displacement(original).tobytes()
        assert (loaded.shape, loaded.spacing) == (original.shape, original.spacing)
        np.testing.assert_array_equal(affine_of(loaded), affine_of(original))
    assert list(path.parent.iterdir()) == [path]


def test_version_1_faces_with_sliding_walls_and_an_affine():
    loaded = Deformation.load(SAMPLE)
    affine = np.array([[1, 0.1, -0.3], [-0.1, 1, 0.2], [0, 0, 1]])
    expected = mapped_nodes([ramp(4, 4), -ramp(3, 5)], sliding=True, affine=affine)
    assert loaded.spacing == (0.5, 2.0)
    np.testing.assert_allclose(loaded.to_template(half_grid((3, 4))), expected, rtol=0, atol=1e-14)


def test_version_1_centres_and_nodes():
    centres, nodes = (
        Deformation.load(FILES / f"version1_{name}.massreg") for name in ("centres_3d", "nodes_2d")
    )
    np.testing.assert_array_equal(centres.displacement, ramp(3, 2, 3, 4))
    np.testing.assert_array_equal(node_displacement(nodes), ramp(2, 5, 7))


def test_version_2_splines(tmp_path):
    loaded = Deformation.load(SPLINE)
    assert loaded.spacing == (0.5, 2.0)
    np.testing.assert_allclose(
        node_displacement(loaded), spline_nodes(ramp(2, 4, 5) ** 2, (7, 9)), atol=1e-15
    )
    loaded.save(tmp_path / "again.massreg")
    with np.load(tmp_path / "again.massreg") as archive:
        np.testing.assert_array_equal([archive["u0"], archive["u1"]], ramp(2, 4, 5) ** 2)
        header = json.loads(archive["header.json"])
    assert [header[key] for key in ("version", "layout", "intervals", "closed")] == [
        2,
        "spline",
        [1, 2],
        False,
    ]


@quick
@given(spline_maps())
def test_a_saved_spline_loads_bit_for_bit(tmp_path_factory, original):
    original.save(path := tmp_path_factory.mktemp("saved") / "spline.massreg")
    loaded, beyond = Deformation.load(path), [[-3.0] * len(original.shape)]
    assert node_displacement(loaded).tobytes() == node_displacement(original).tobytes()
    np.testing.assert_array_equal(loaded.to_template(beyond), original.to_template(beyond))


@pytest.mark.parametrize(
    "header",
    [
        {"version": 1},
        {"intervals": [1]},
        {"intervals": [2, 1]},
        {"intervals": [10**9, 10**9]},
        {"shape": [10**9, 10**9]},
        {"closed": True},
        {"closed": "no"},
    ],
    ids=str,
)
def test_a_wrong_header_of_a_spline_is_refused(tmp_path, header):
    with pytest.raises(InputError, match="damaged"):
        Deformation.load(rewritten(tmp_path, header=header, sample=SPLINE))


def test_numpy_alone_reads_the_documented_layout(tmp_path):
    Deformation.from_displacement(ramp(2, 3, 4), (1, 3)).save(tmp_path / "d.massreg")
    with np.load(tmp_path / "d.massreg") as archive:
        np.testing.assert_array_equal([archive["u0"], archive["u1"]], ramp(2, 3, 4))
        assert json.loads(archive["header.json"]) == {
            "format": "napari-massreg deformation",
            "version": 1,
            "layout": "centres",
            "shape": [3, 4],
            "spacing": [1, 3],
            "sliding": False,
            "affine": None,
        }


def test_a_failed_save_leaves_the_old_file_whole(tmp_path, monkeypatch):
    def fill_the_disk(*args, **kwargs):
        raise OSError(28, "No space left on device")

    path = tmp_path / "d.massreg"
    path.write_bytes(b"old")
    monkeypatch.setattr(np.lib.format, "write_array", fill_the_disk)
    with pytest.raises(OSError, match="No space"):
        Deformation.load(SAMPLE).save(path)
    assert path.read_bytes() == b"old"
    assert list(tmp_path.iterdir()) == [path]


def test_a_newer_file_asks_for_an_upgrade(tmp_path):
    with pytest.raises(InputError, match=r"version 3.*Upgrade"):
        Deformation.load(rewritten(tmp_path, header={"version": 3}))


def test_a_truncated_file_is_refused(tmp_path):
    data, path = SAMPLE.read_bytes(), tmp_path / "short.massreg"
    for length in range(0, len(data), 7):
        path.write_bytes(data[:length])
        with pytest.raises(InputError, match=r"short\.massreg"):
            Deformation.load(path)


def test_no_damaged_byte_changes_the_map_unnoticed(tmp_path):
    data, path = SAMPLE.read_bytes(), tmp_path / "damaged.massreg"
    original, refused = node_displacement(Deformation.load(SAMPLE)), 0
    for place in range(len(data)):
        path.write_bytes(data[:place] + bytes([data[place] ^ 0x41]) + data[place + 1 :])
        try:
            np.testing.assert_array_equal(node_displacement(Deformation.load(path)), original)
        except InputError:
            refused += 1
    assert refused > len(data) / 2  # the rest are dates and other bytes that carry no meaning


@pytest.mark.parametrize(
    "header",
    [
        {"version": "1"},
        {"layout": "corners"},
        {"shape": [10**9, 10**9]},
        {"spacing": [1, -1]},
        {"sliding": "no"},
        {"affine": [[1, 0], [0, 1]]},
    ],
    ids=str,
)
def test_a_wrong_header_is_refused(tmp_path, header):
    with pytest.raises(InputError, match="damaged"):
        Deformation.load(rewritten(tmp_path, header=header))


@pytest.mark.parametrize("array", [np.full((4, 4), None), np.full((4, 4), np.nan), np.ones((4, 4), "f4")])
def test_pickled_and_other_wrong_arrays_are_refused(tmp_path, array):
    np.save(stream := io.BytesIO(), array)
    with pytest.raises(InputError, match="damaged"):
        Deformation.load(rewritten(tmp_path, members={"u0.npy": stream.getvalue()}))


def test_other_files_are_named_as_such(tmp_path):
    np.savez(tmp_path / "other.npz", u0=np.zeros(3))
    np.save(tmp_path / "other.npy", np.zeros(3))
    for name in ("other.npz", "other.npy"):
        with pytest.raises(InputError, match="not a saved deformation"):
            Deformation.load(tmp_path / name)
    for path in (tmp_path, tmp_path / "missing.massreg"):
        with pytest.raises(InputError, match="Check the path"):
            Deformation.load(path)

"""Offsets, contrast, masks, landmarks and what is unseen, through the command."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import PIL.Image
import pytest

from files.made import along_normal, blob, dicom_slices, drifting
from napari_massreg import Deformation, io, register, register_series
from napari_massreg import run as steps
from napari_massreg.assess.doubt import Doubt

SHAPE = (20, 24)
REFERENCE, TEMPLATE = blob(SHAPE), blob(SHAPE, 2)


def report():
    return json.loads(Path("out/report.json").read_text(encoding="utf-8"))


def pixels(path):
    return io.open_image(path).read().squeeze()


def displacement(path="out/deformation.massreg"):
    return Deformation.load(path).displacement


def save_pair(reference=REFERENCE, template=TEMPLATE):
    np.save("r.npy", reference)
    np.save("t.npy", template)


def stained(spot):
    """A brightfield picture on a tinted ground."""
    return (np.array([245, 240, 250]) * np.exp(-(spot[..., None] - 20) * [0.004, 0.008, 0.002])).round()


@pytest.fixture
def doubting(monkeypatch):
    """Every result gets the doubts of this list."""
    doubts, delivered = [], steps.delivered
    monkeypatch.setattr(steps, "delivered", lambda *args: replace(delivered(*args), doubts=tuple(doubts)))
    return doubts


def test_the_mismatch_leads_the_last_line_and_the_report(massreg):
    save_pair()
    line, result = massreg("register r.npy t.npy -o out").out, register(REFERENCE, TEMPLATE)
    assert line.startswith(f"Mismatch {result.mismatch_before:.0%} → {result.mismatch_after:.1%}; 0 folded")
    assert "residual" not in line
    assert list(report().items())[4:7] == [
        ("mismatch_before", result.mismatch_before),
        ("mismatch_after", result.mismatch_after),
        ("doubts", list(result.doubts)),
    ]


def test_doubts_are_printed_reported_and_passed_on_and_change_no_exit_code(massreg, doubting):
    save_pair()
    doubting.append(Doubt("Tissue leaves.", "border", {"preset": "track", "prevent_folds": False}, "Track"))
    said = massreg("register r.npy t.npy -o out -q")
    assert "doubt: Tissue leaves. (Run it with --preset track --no-prevent-folds.)" in said.err
    assert (report()["converged"], report()["doubts"]) == (True, ["Tissue leaves."])
    assert report()["remedies"][0]["options"]["preset"] == "track"
    assert "Tissue leaves." in massreg("apply out t.npy -o w.npy").err
    np.save("s.npy", drifting(3))
    for _ in ("a run", "its resumption"):
        said = massreg("series s.npy -o series")
        assert "doubt: Frame 1 and 1 more: Tissue leaves. (Run it with --preset track" in said.err
        assert said.out.startswith("Mismatch ")


def test_tracking_writes_what_python_gives(massreg):
    reference, template = blob((32, 36)) + 100, 0.8 * blob((32, 36), 3) + 100
    mask, points = np.ones((32, 36), bool), ([[16.0, 17.0]], [[16.0, 20.0]])
    mask[:4] = False
    save_pair(reference, template)
    PIL.Image.fromarray(mask).save("mask.png")
    np.save("other.npy", mask[::-1])
    Path("r.csv").write_text("x,y\n17,16\n")
    Path("t.csv").write_text("x,y\n20,16\n")
    flags = "--preset track --offset 100 --mask mask.png --template-mask other.npy --landmarks r.csv t.csv"
    massreg("register r.npy t.npy -o out " + flags)
    given = {"mask": mask, "template_mask": mask[::-1], "landmarks": points}
    result = register(reference, template, preset="track", offset=100, **given)
    assert 0.5 < result.covered.mean() < 0.8
    for name in ("warped", "covered", "mass_change"):
        np.testing.assert_array_equal(np.load(f"out/{name}.npy"), getattr(result, name))
    massreg("apply out t.npy -o again.npy --template-mask other.npy")
    np.testing.assert_allclose(np.load("again.npy"), result.warped, rtol=1e-12)


def test_tracking_takes_pictures_of_two_sizes(massreg):
    save_pair(blob((32, 36)), blob((40, 44))[1:, 2:])
    assert "taken as equal" in massreg("register r.npy t.npy -o out --preset track").err
    np.testing.assert_allclose(displacement()[:, 15:17, 17:19].mean(axis=(1, 2)), (3, 2), atol=0.3)


def test_a_mask_and_landmarks_on_the_own_grid_of_a_finer_template(massreg):
    fine, mask = np.kron(TEMPLATE, np.ones((2, 2))), np.ones((40, 48), np.uint8)
    fine[:4], mask[:4] = 1e6, 0
    io.save_image("r.mha", REFERENCE, io.Geometry.from_spacing(SHAPE, (2, 2), "mm", (0.5, 0.5)))
    io.save_image("t.mha", fine, io.Geometry.from_spacing(fine.shape, (1, 1), "mm", (0, 0)))
    given = {"template_mask": mask, "landmarks": ([[10, 11]], [[20.5, 26.5]])}
    result = io.register_files("r.mha", "t.mha", "out", preset="track", **given)
    given = {"template_mask": mask[::2, ::2], "landmarks": ([[10, 11]], [[10, 13]])}
    plain = register(REFERENCE, TEMPLATE, 2, preset="track", **given)
    np.testing.assert_allclose(result.deformation.displacement, plain.deformation.displacement, atol=1e-4)
    assert pixels("out/warped.mha").max() < 2 * TEMPLATE.max()


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--mask empty.npy", "marks no pixel"),
        ("--template-mask small.npy", "small.npy has shape (9, 9)"),
        ("--landmarks one.csv one.csv", "alpha"),
        ("--preset track --landmarks one.csv two.csv", "unpaired"),
        ("--preset track --landmarks one.csv far.csv", "outside the image"),
        ("--preset track --polish", "polish"),
        ("--linear-solver amg", "amg"),
        ("--sources free", "sources"),
    ],
)
def test_bad_input(massreg, flags, cause):
    save_pair()
    np.save("empty.npy", np.zeros(SHAPE))
    np.save("small.npy", np.ones((9, 9)))
    for name, rows in (("one", "5,5"), ("two", "5,5\n6,6"), ("far", "500,5")):
        Path(f"{name}.csv").write_text(f"x,y\n{rows}\n")
    assert cause in massreg("register r.npy t.npy -o out " + flags, code=2).err
    assert not Path("out").exists()


def test_nan_is_unseen_and_moves_nothing(massreg):
    series = np.stack([blob(SHAPE, -6)] * 3)
    series[0, 0], series[1, :, :3], series[2, -2:] = np.nan, np.nan, np.nan
    np.save("s.npy", series)
    assert "3 frame(s) have pixels of NaN" in massreg("series s.npy -o out").err
    assert max(np.abs(displacement(f"out/frames/000{n}.massreg")).max() for n in (1, 2)) < 0.02
    assert np.isfinite(np.load("out/sum.npy")).all()


def test_declared_padding_is_a_mask(massreg):
    inside = np.ones(SHAPE, bool)
    inside[:3, :5] = False
    images = [np.where(inside, image, 3000).astype(np.int16) for image in (REFERENCE + 100, TEMPLATE + 100)]
    for name, image in zip("rt", images, strict=True):
        (path,) = dicom_slices(Path(name), image[None], along_normal(1))
        dataset = pytest.importorskip("pydicom").dcmread(path)
        dataset.add_new("PixelPaddingValue", "SS", 3000)
        dataset.save_as(path)
    assert "15 pixel(s) of NaN or padding" in massreg("register r t -o out --preset motion").err
    masks = {"mask": inside, "template_mask": inside}
    result = register(*(image - 100 for image in images), (0.5, 0.75), preset="motion", **masks)
    np.testing.assert_allclose(displacement(), result.deformation.displacement, atol=1e-4)
    massreg("apply out t -o again.npy")
    np.testing.assert_allclose(np.load("again.npy").squeeze(), result.warped, atol=0.01)


@pytest.mark.parametrize("flags", ["", "--contrast dark"])
def test_brightfield_keeps_its_white_where_the_template_did_not_see(massreg, flags):
    shape = (32, 40)
    fine = np.kron(stained(np.maximum(blob(shape, 4), 30) - 10), np.ones((2, 2, 1)))
    for name, values, size in (("r", stained(np.maximum(blob(shape), 30) - 10), 1), ("t", fine, 0.5)):
        geometry = io.Geometry.from_spacing(values.shape[:2], (size, size), "µm")
        io.save_image(f"{name}.ome.tif", values.astype(np.uint8), geometry, "yxc")
    massreg(f"register r.ome.tif t.ome.tif -o out --preset motion --prealign translation {flags}")
    warped = pixels("out/warped.ome.tif")
    assert displacement()[1, 16, 20] == pytest.approx(4, abs=0.3)
    np.testing.assert_allclose(warped[:, 0, [0, -1]].T, [[245, 240, 250]] * 2, atol=2)
    massreg("apply out t.ome.tif -o again.ome.tif")
    np.testing.assert_array_equal(pixels("again.ome.tif"), warped)


def test_tracking_a_brightfield_picture_tells_how_to_keep_its_white(massreg):
    y, x = np.indices((32, 40))
    for name, width in (("r", 40), ("t", 55)):
        picture = stained(20 + 100 * np.exp(-((y - 16) ** 2 + (x - 20) ** 2) / width))
        PIL.Image.fromarray(picture.astype(np.uint8)).save(f"{name}.png")
    assert "--contrast dark" in massreg("register r.png t.png -o out --preset track").err


@pytest.mark.parametrize(("flags", "fill"), [("", -1000), ("--offset -1024", -1024)])
@pytest.mark.parametrize("kind", ["density", "intensity"])
def test_apply_fills_the_unseen_with_the_offset(massreg, kind, flags, fill):
    Deformation.from_displacement(np.stack([np.full(SHAPE, 5), np.zeros(SHAPE)])).save("a.massreg")
    ct = (5 * blob(SHAPE) - 1100).round()
    np.save("t.npy", ct)
    massreg(f"apply a.massreg t.npy -o w.npy --kind {kind} {flags}")
    np.testing.assert_allclose(np.load("w.npy"), np.concatenate([ct[5:], np.full((5, SHAPE[1]), fill)]))


def test_a_series_takes_masks_an_offset_and_landmarks(massreg):
    series, masks = drifting(3, (32, 36)) + 100, np.ones((3, 32, 36), bool)
    masks[2, :5] = False
    series[2, :5] = 5000
    tracks = np.array([[[16.0, 17 + shift]] for shift in range(3)])
    np.save("s.npy", series)
    np.save("masks.npy", masks)
    for index, points in enumerate(tracks):
        np.savetxt(f"{index}.csv", points, delimiter=",")
    flags = "--preset track --offset 100 --template-mask masks.npy --landmarks 0.csv 0.csv 1.csv 2.csv"
    massreg("series s.npy -o out " + flags)
    given = {"template_mask": masks, "landmarks": (tracks[0], tracks)}
    result = register_series(series, preset="track", offset=100, **given)
    assert not result.covered[2, :4].any()
    assert result.deformations[2].displacement[1, 16, 17] == pytest.approx(2, abs=0.2)
    for name in ("warped", "covered", "mass_change", "sum"):
        np.testing.assert_array_equal(np.load(f"out/{name}.npy"), getattr(result, name))
    assert report()["frames"][2]["mismatch_after"] == result.frames[2].mismatch_after


@pytest.mark.slow
def test_stained_sections_need_only_the_preset(massreg, shared_data):
    with np.load(shared_data / "truth" / "kidney_sections_2d.npz") as pair:
        for name in ("reference", "template"):
            PIL.Image.fromarray(pair[name]).save(f"{name}.png")
        fixed, moving, spacing = pair["reference_points"], pair["template_points"], pair["spacing"]
    massreg("register reference.png template.png -o out --preset track")
    misses = (Deformation.load("out/deformation.massreg").to_template(fixed) - moving) * spacing
    assert np.linalg.norm(misses, axis=1).mean() < 5.5  # 28 unregistered
    assert pixels("out/warped.png").shape[0] == 3

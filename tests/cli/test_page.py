"""``report.html``: what it says, that it risks no result, and how a browser shows it."""

import base64
import html
import io
import json
import os
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from epi.distorted import scan
from napari_massreg.workflows.page import canvas, series

SAVED = Path(__file__).parent / "saved"
NAME = "<b>x & 'y'.npy"
BROWSER = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)


def blob(shift=0.0, shape=(24, 28)):
    centre = np.divide(shape, 2) + shift
    return 100 * np.exp(-sum((x - c) ** 2 for x, c in zip(np.indices(shape), centre, strict=True)) / 30)


@pytest.fixture
def pair(massreg):
    np.save("r.npy", blob())
    np.save(NAME, blob(1.5))
    np.save("t.npy", blob(1.5))


def words(path="out/report.html"):
    return html.unescape(re.sub(r"<[^>]*>", "", Path(path).read_text("utf-8").partition("<body>")[2]))


def images(path="out/report.html"):
    found = re.findall(r'alt="([^"]*)" src="data:image/\w+;base64,([^"]*)"', Path(path).read_text("utf-8"))
    return [
        (title, np.asarray(Image.open(io.BytesIO(base64.b64decode(data))), float)) for title, data in found
    ]


def stamps():
    return {
        path: (path.stat().st_ino, path.read_bytes()) for path in Path("out").rglob("*") if path.is_file()
    }


@pytest.mark.usefixtures("pair")
def test_the_page_of_a_pair_shows_the_run_and_goes_with_its_report(massreg):
    said = massreg("register", "r.npy", NAME, "-o", "out", "--lam", "2", page=True).out
    text, shown = words(), dict(images())
    assert f"{NAME} registered to r.npy" in text
    assert re.search(r"Mismatch (.*?);", said)[1] in text
    assert "--preset exact --lam 2" in text
    assert "λ = 2" in text.partition("methods")[2]
    assert os.getcwd() not in text
    assert list(shown) == ["Before", "After", "Difference", "Grid", "Area ratio and folds", "Warped template"]
    before, after = (np.ptp(shown[title][:-70], axis=-1).mean() for title in ("Before", "After"))
    assert after < before / 4  # colour is where the images disagree

    massreg("register r.npy t.npy -o out --overwrite --no-page")
    assert not Path("out/report.html").exists()


@pytest.mark.usefixtures("pair")
def test_a_page_that_cannot_be_written_costs_nothing_else(massreg, monkeypatch):
    monkeypatch.setattr(canvas, "data_url", lambda *figure: 1 / 0)
    assert "could not be written (ZeroDivisionError" in massreg("register r.npy t.npy -o out", page=True).err
    files = json.loads(Path("out/report.json").read_text())["files"]
    assert sorted(os.listdir("out")) == sorted([*files, "report.json"])

    Path("out/report.html").write_text("mine")
    assert "is not a page of" in massreg("register r.npy t.npy -o out --overwrite", page=True).err
    assert Path("out/report.html").read_text() == "mine"


@pytest.mark.slow
def test_an_unconverged_volume_says_so(massreg):
    np.save("r.npy", blob(0, (10, 12, 14)))
    np.save("t.npy", blob(1, (10, 12, 14)))
    massreg("register r.npy t.npy -o out --max-iterations 1 --tolerance 1e-9", code=3, page=True)
    assert "Converged" not in words()
    assert "The solver did not converge." in words()
    assert "three slices" in words()


@pytest.mark.slow
def test_a_series_names_its_bad_frames_reads_few_and_leaves_its_page_alone(massreg, monkeypatch):
    np.save("s.npy", [blob(t / 4) * (t != 2) for t in range(7)])
    massreg("series s.npy -o out --lam 1 --no-page", code=3)
    assert not Path("out/report.html").exists()
    before, read, recorded = stamps(), set(), series._as_recorded
    monkeypatch.setattr(series, "_MOST_FRAMES", 3)
    monkeypatch.setattr(series, "_as_recorded", lambda each, index: read.add(index) or recorded(each, index))
    massreg("series s.npy -o out --lam 1", code=3, page=True)
    assert "Frames: 1 failed, 6 fine." in words()
    assert "Frame 2 (failed)" in words()
    assert 3 <= len(read) <= 4
    assert len(images()) == 11
    with_page = stamps()
    assert with_page.items() > before.items()
    massreg("series s.npy -o out --like out", code=3, page=True)
    assert stamps() == with_page


def test_a_finished_series_of_a_release_gains_a_page_and_changes_no_file(massreg):
    shutil.copytree(SAVED / "series-command-1", "out")
    command = "series out/s.npy -o out --spacing 2 1 --preset motion"
    massreg(command)  # the input has moved since
    content = json.loads(Path("out/report.json").read_text())
    assert content.pop("given") == {"options": {"preset": "motion"}, "reading": {"spacing": [2, 1]}}
    del content["options"]["linear_solver"]  # as an option that came later
    Path("out/report.json").write_text(json.dumps(content))
    before = stamps()
    massreg(command, page=True)
    assert {path.name for path, _ in stamps().items() - before.items()} == {"report.html"}


def test_the_page_of_an_epi_run(massreg):
    np.save("up.npy", scan((24, 32), 0, 1))
    np.save("down.npy", scan((24, 32), 0, -1))
    massreg("epi up.npy down.npy -o out --direction j --readout-time 0.05", page=True)
    assert "readout time 0.05 s" in words()
    assert "Field, in Hz" in dict(images())


@pytest.mark.slow
@pytest.mark.usefixtures("pair")
@pytest.mark.skipif(BROWSER is None, reason="Chromium is not installed")
@pytest.mark.parametrize("page", ["out/x/report.html", "out/summary.html"])
def test_a_browser_keeps_names_as_text_and_draws_every_picture(massreg, tmp_path, page):
    Path("p.csv").write_text(f"name,reference,template,<i>note\nx,r.npy,{NAME},<b>z\n,r.npy,<b>lost.npy,\n")
    massreg("batch p.csv -o out", code=3, page=True)
    # The page itself may run no script, so a frame around it asks what the browser made of it.
    Path("probe.html").write_text(
        f"""<iframe src="{page}" onload="const page = this.contentDocument;
        document.body.textContent = JSON.stringify({{
            text: page.body.innerText,
            markup: page.querySelectorAll('b, i, script').length,
            widths: [...page.images].map(image => image.naturalWidth),
            links: [...page.links].map(link => link.href),
        }})"></iframe>"""
    )
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking"
    flags += " --disable-component-update --disable-sync --allow-file-access-from-files --dump-dom"
    flags += " --no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = [
        BROWSER,
        *flags.split(),
        f"--user-data-dir={tmp_path}/profile",
        (tmp_path / "probe.html").as_uri(),
    ]
    dom = subprocess.run(command, capture_output=True, encoding="utf-8", timeout=120, check=True).stdout
    found = json.loads(html.unescape(re.search("<body>(.*)</body>", dom, re.DOTALL)[1]))
    assert NAME in found["text"]
    assert found["markup"] == 0
    if "summary" in page:
        assert found["links"] == [(tmp_path / "out/x/report.html").as_uri()]
        assert "<i>note: <b>z" in found["text"]
    else:
        assert [width > 500 for width in found["widths"]] == [True] * 6

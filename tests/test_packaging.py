import os
import subprocess
import sys
from pathlib import Path

import pytest

CHECKOUT = Path(__file__).resolve().parents[1]
UV = (sys.executable, "-m", "uv")

# What a user does first. It runs in the new environment.
FIRST_USE = """
import sys
import npe2
import numpy as np
import napari_massreg

assert napari_massreg.__file__.startswith(sys.prefix), napari_massreg.__file__
y, x = np.indices((32, 32))
reference, template = (np.exp(-((y - 16) ** 2 + (x - centre) ** 2) / 40) for centre in (15, 17))
result = napari_massreg.register(reference, template)
assert result.converged, result.status
assert abs(result.warped.sum() / template.sum() - 1) < 1e-12

plugins = npe2.PluginManager.instance()
plugins.discover()
contributions = plugins.get_manifest("napari-massreg").contributions
for sample in contributions.sample_data:
    assert sample.open(), sample.key
for widget in contributions.widgets:
    assert callable(widget.get_callable())
    print(widget.display_name)
"""


def run(*command, folder):
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def wheel(folder):
    """Built by way of the source archive, so that a file missing from either is noticed."""
    run(*UV, "build", "--python", sys.executable, "--out-dir", folder / "dist", folder=CHECKOUT)
    (built,) = (folder / "dist").glob("*.whl")
    return built.as_uri()


def git_url(folder):
    if not (CHECKOUT / ".git").exists():
        pytest.skip("this is not a git checkout")
    return f"git+{CHECKOUT.as_uri()}@{run('git', 'rev-parse', 'HEAD', folder=CHECKOUT).strip()}"


@pytest.mark.slow
@pytest.mark.parametrize("source", [wheel, git_url])
def test_a_new_environment_registers_a_pair_and_finds_the_widget(source, tmp_path):
    scripts = tmp_path / "env" / ("Scripts" if os.name == "nt" else "bin")
    run(*UV, "venv", "--python", sys.executable, "env", folder=tmp_path)
    requirement = f"napari-massreg[all] @ {source(tmp_path)}"
    run(*UV, "pip", "install", "--python", tmp_path / "env", requirement, folder=tmp_path)
    widgets = run(scripts / "python", "-I", "-c", FIRST_USE, folder=tmp_path)
    assert "Mass-preserving registration" in widgets.splitlines()
    assert "register" in run(scripts / "massreg", "--help", folder=tmp_path)


@pytest.mark.slow
def test_the_api_imports_neither_napari_nor_qt(tmp_path):
    code = "import sys; from napari_massreg import *; print(*sys.modules)"
    loaded = {name.partition(".")[0] for name in run(sys.executable, "-c", code, folder=tmp_path).split()}
    assert "napari_massreg" in loaded
    assert not loaded & {"napari", "magicgui", "qtpy", "superqt", "PyQt5", "PyQt6", "PySide2", "PySide6"}

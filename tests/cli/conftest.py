from types import SimpleNamespace

import pytest

from napari_massreg.cli import main


@pytest.fixture
def massreg(tmp_path, monkeypatch, capfd):
    """Run the command in an empty folder, and check its exit code. Pages take time, so they are opt-in."""
    monkeypatch.chdir(tmp_path)

    def run(*words, code=0, page=False):
        words = words[0].split() if len(words) == 1 else [str(word) for word in words]
        if not page and words[:1] in (["register"], ["series"], ["epi"], ["batch"]):
            words.insert(1, "--no-page")
        capfd.readouterr()
        found, (out, err) = main(words), capfd.readouterr()
        assert found == code, err
        if code == 2:
            assert len(err.splitlines()) == 1, err
        return SimpleNamespace(out=out, err=err)

    return run

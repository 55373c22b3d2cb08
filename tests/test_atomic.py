import os

import pytest

from napari_massreg.core.atomic import replacing, replacing_all

posix_only = pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions and links")


def write(path, text, error=None):
    with replacing(path) as temporary:
        temporary.write_text(text)
        if error:
            raise error


def test_the_file_appears_only_when_it_is_complete(tmp_path):
    path = tmp_path / "image.nii.gz"
    with replacing(path) as temporary:
        temporary.write_text("new")
        assert temporary.name.endswith(".nii.gz")
        assert not path.exists()
    assert path.read_text() == "new"
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("error", [OSError, ValueError, KeyboardInterrupt])
def test_a_failure_leaves_the_old_file_and_nothing_else(tmp_path, error):
    path = tmp_path / "report.json"
    path.write_text("old")
    with pytest.raises(error):
        write(path, "new", error)
    assert path.read_text() == "old"
    assert list(tmp_path.iterdir()) == [path]


def test_an_error_names_the_callers_path(tmp_path):
    path = tmp_path / "missing" / "report.json"
    with pytest.raises(FileNotFoundError) as caught:
        write(path, "new")
    assert caught.value.filename == str(path)


@posix_only
def test_the_longest_name_can_be_written(tmp_path):
    path = tmp_path / ("n" * 255)
    write(path, "new")
    assert path.read_text() == "new"


@posix_only
def test_permissions_and_links_survive(tmp_path):
    path, link = tmp_path / "report.json", tmp_path / "link.json"
    path.write_text("old")
    path.chmod(0o640)
    link.symlink_to(path)
    write(link, "new")
    assert link.is_symlink()
    assert path.read_text() == "new"
    assert path.stat().st_mode & 0o777 == 0o640


@pytest.mark.parametrize("failing", range(6))
@pytest.mark.parametrize("error", [OSError, KeyboardInterrupt])
def test_several_files_move_in_together_or_not_at_all(tmp_path, monkeypatch, error, failing):
    names, calls, real = ["a.mhd", "a.raw", "b"], iter(range(99)), os.replace
    for name in names:
        (tmp_path / name).write_text("old")

    def fail_once(*arguments):
        if next(calls) == failing:
            raise error
        real(*arguments)

    def write_all():
        with replacing_all(tmp_path, last="a.mhd") as staging:
            for name in names:
                (staging / name).write_text("new")

    monkeypatch.setattr(os, "replace", fail_once)
    with pytest.raises(error):
        write_all()
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == dict.fromkeys(names, "old")
    write_all()
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == dict.fromkeys(names, "new")

import gc
import locale
import os
import sys
from pathlib import Path

import numpy as np
import pytest


@pytest.hookimpl(tryfirst=True)  # before pytest-xdist reads the groups
def pytest_collection_modifyitems(items):
    """A file's tests share its fixtures, and the viewer's share one window, so each stay in one process."""
    for item in items:
        group = "viewer" if item.path.parent.name == "viewer" else item.path.stem
        item.add_marker(pytest.mark.xdist_group(group))


def pytest_collection_finish():
    # The viewer's tests collect garbage often, and need not search all imported modules each time.
    gc.collect()
    gc.freeze()


@pytest.fixture(autouse=True)
def same_locale():
    """ITK's reader of VTK files leaves the process in the C locale, where text files default to ASCII."""
    before = locale.setlocale(locale.LC_CTYPE)
    yield
    locale.setlocale(locale.LC_CTYPE, before)


@pytest.fixture(scope="session")
def shared_data():
    folder = os.environ.get("MASSREG_TEST_DATA")
    if not folder:
        pytest.skip("MASSREG_TEST_DATA is not set")
    return Path(folder)


@pytest.fixture(scope="session")
def load_pair(shared_data):
    def load(name):
        with np.load(shared_data / "pairs" / f"{name}.npz") as pair:
            return pair["reference"], pair["template"], tuple(map(float, pair["spacing"]))

    return load


@pytest.fixture
def no_interning(monkeypatch):
    """pathlib interns each part of a path. Now and then Python builds that table anew, in megabytes."""
    monkeypatch.setattr(sys, "intern", lambda text: text)

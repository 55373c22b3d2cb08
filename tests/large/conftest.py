from dataclasses import replace

import pytest

from napari_massreg.large import limits


@pytest.fixture
def small_blocks(monkeypatch):
    """Call it to make images of a few hundred pixels a side large. Keywords replace single limits."""
    return lambda **sizes: monkeypatch.setattr(limits, "LIMITS", replace(limits.small(), **sizes))

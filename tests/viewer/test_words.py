"""Messages name the options as the panel does."""

import pytest

from napari_massreg.viewer.words import in_panel_words


@pytest.mark.parametrize(
    ("message", "expected"),
    [
        ("Use the preset 'track', or an alpha above 0.", "Use the goal “track motion”, or an α above 0."),
        ("With contrast='dark' it is white.", "With Contrast “dark” it is white."),
        ("Lower lam (λ), or raise max_iterations.", "Lower λ, or raise Max iterations."),
        ("Try prevent_folds=True.", "Try Prevent folds on."),
        ("“alpha” in /data/mu/lam.tif is empty.", "“alpha” in /data/mu/lam.tif is empty."),
    ],
)
def test_options_are_renamed_and_the_users_names_are_not(message, expected):
    assert in_panel_words(message) == expected

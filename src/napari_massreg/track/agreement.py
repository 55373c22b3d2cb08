"""How well two images' fine structure agrees, whatever their brightness."""

import numpy as np

from ..core.structure import correlation, structure
from .estimate import Guess
from .level import Level
from .volume import Volume


def agreement(level: Level, guess: Guess) -> tuple[float, float]:
    """The correlation of the structure where both images see, and the share of the reference that this is."""
    indices = guess.displacement(level.grid.shape) + np.indices(level.grid.shape)
    overlap = level.overlap(indices)
    moved = level.template_at(indices)
    if guess.keeps_mass:
        volume = Volume(guess.lattice, level.grid.shape)
        moved = (moved - guess.offset) * volume.to_pixels(volume(guess.coefficients)[0])
    return correlation(structure(level.reference, overlap), structure(moved, overlap)), float(overlap.mean())

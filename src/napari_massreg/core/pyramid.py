"""Coarser grids over one box, and images averaged onto them."""

from functools import lru_cache

import numpy as np
from scipy import sparse

from .grid import Grid


def coarser_grids(grid: Grid, levels: int | None, least: int, smallest: int = 4) -> list[Grid]:
    """The grids of a pyramid, from ``grid`` down to about ``least`` cells along each axis.

    If ``levels`` asks for more, they go on down to ``smallest`` cells.
    """
    grids = [grid]
    for limit in (least, smallest) if levels else (least,):
        while len(grids) != levels and (coarser := grids[-1].coarsened(limit)).shape != grids[-1].shape:
            grids.append(coarser)
    return grids


def average_image(image: np.ndarray, source: Grid, target: Grid) -> np.ndarray:
    """An image on a coarser grid, with the same mean."""
    factors = [averaging(n, m) for n, m in zip(source.shape, target.shape, strict=True)]
    return target.cells(apply_factors(factors, source.from_cells(image)))


@lru_cache(maxsize=256)
def averaging(fine: int, coarse: int) -> sparse.csr_array:
    """Each coarse cell's mean over the fine cells that it overlaps, along one axis of a padded field."""
    cuts = np.union1d(np.arange(fine + 1) * coarse, np.arange(coarse + 1) * fine)
    pieces = (cuts[:-1] // fine + 1, cuts[:-1] // coarse + 1)
    return sparse.csr_array((np.diff(cuts) / fine, pieces), shape=(coarse + 2, fine + 2))


def apply_factors(factors: list[sparse.csr_array], field: np.ndarray) -> np.ndarray:
    """Multiply a flat field by one matrix along each axis."""
    values = field.reshape([factor.shape[1] for factor in factors])
    for factor in factors:  # each product moves its axis to the end
        values = (factor @ values.reshape(factor.shape[1], -1)).T
    return values.ravel()

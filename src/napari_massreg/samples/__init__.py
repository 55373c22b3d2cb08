"""Pairs of images, and a movie, to try the registration on."""

from importlib.resources import files

import numpy as np

__all__ = ["calcium_movie", "folding_pair", "grey_matter", "paper_example"]


def grey_matter() -> tuple[np.ndarray, np.ndarray]:
    """(reference, template): two axial slices of grey matter, 3 mm apart, with pixels of 1 mm.

    They come from the MNI ICBM152 2009a template (Fonov et al., NeuroImage 54(1), 2011); see NOTICE.txt.
    """
    with (files(__name__) / "grey_matter.npz").open("rb") as file, np.load(file) as slices:
        return slices["reference"], slices["template"]


def paper_example(n: int = 64) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """(reference, template, displacement): the paper's Example 1 on n × n cells of the unit square.

    The exact displacement has shape (2, n, n) and is in pixels, like `Deformation.displacement`.
    Solve with ``floor=0, smoothing=0, spacing=(1 / n, 1 / n)``.
    """
    z = (np.arange(n) + 0.5) / n - 0.5
    k = 8 * np.pi
    q = (-(z**2) / k + 2 / k**3 + 1 / (4 * k)) * np.cos(k * z) + 2 * z * np.sin(k * z) / k**2
    dq = (z**2 - 0.25) * np.sin(k * z)
    ddq = 2 * z * np.sin(k * z) + k * (z**2 - 0.25) * np.cos(k * z)
    displacement = 4 * n * np.stack([np.outer(dq, q), np.outer(q, dq)])
    determinant = (1 + 4 * np.outer(ddq, q)) * (1 + 4 * np.outer(q, ddq)) - (4 * np.outer(dq, dq)) ** 2
    return determinant, np.ones((n, n)), displacement


def calcium_movie() -> tuple[np.ndarray, np.ndarray]:
    """(movie, cells): 100 simulated two-photon frames of 192 × 192, and labels where the cells rest.

    The tissue jitters and bends, also within a frame. A pixel gets 4 photons, and two cells in three flash.
    """
    from .simulation import simulate, tissue

    movie = simulate(tissue(256), frames=100, size=192, photons=4.0, cells=24)
    return movie.frames, movie.cells.astype(np.uint16)


def folding_pair() -> tuple[np.ndarray, np.ndarray]:
    """(reference, template): bright spots that move so far that the grid folds unless that is prevented."""
    centres = np.array([(18, 18), (20, 46), (46, 30)])
    shifts = np.array([(5, 5), (7, -2), (-2, 7)])
    return _spots(centres - shifts), _spots(centres + shifts)


def _spots(centres: np.ndarray, size: int = 64, sigma: float = 2.0) -> np.ndarray:
    rows, columns = np.indices((size, size))
    squared_distances = [(rows - row) ** 2 + (columns - column) ** 2 for row, column in centres]
    return np.exp(-np.array(squared_distances) / (2 * sigma**2)).sum(axis=0)

"""A global motion, found before the elastic one: the paper's φ_ref."""

from itertools import combinations

import numpy as np
from scipy import linalg, ndimage, optimize

from .grid import Grid
from .pyramid import average_image, coarser_grids

_MOST_CELLS = 20_000  # the elastic part takes up what a finer grid would add
_COARSEST = 10  # cells along an axis
_SEARCH_CELLS = 1500  # the grid on which every start is tried
_TURNS = {2: (30, -30, 60, -60, 90, -90, 120, -120, 150, -150, 180), 3: (30, -30)}  # degrees
_CLEARLY_BETTER = 0.7  # a turned start must cut the misfit to this share, or symmetric objects would spin
_PULL = 1e-3  # towards no motion, which settles the directions that the images leave open


def global_motion(kind: str, grid: Grid, reference: np.ndarray, template: np.ndarray) -> np.ndarray:
    """The homogeneous matrix, in index units, that best takes points of the reference to the template."""
    grids = coarser_grids(grid, None, _COARSEST)
    first = next((n for n, each in enumerate(grids) if each.cell_count <= _SEARCH_CELLS), len(grids) - 1)
    grids = [each for each in grids[:first] if each.cell_count <= _MOST_CELLS] + [grids[first]]
    search, *finer = (_Fit(kind, grid, each, reference, template) for each in reversed(grids))
    best, *others = (search.solved(start) for start in search.starts())
    for other in others:
        if other.cost < _CLEARLY_BETTER * best.cost:
            best = other
    for fit in finer:
        best = fit.solved(best.x)
    return search.matrix(best.x, grid)


def moved_image(image: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """The density that the motion brings to the reference's grid; beyond the border, the image goes on."""
    moved = ndimage.affine_transform(image, matrix, order=3, mode="nearest")
    return np.maximum(moved, image.min())


class _Fit:
    """Least squares on one grid, over a shift in units of the box and the matrix's logarithm."""

    def __init__(
        self, kind: str, full: Grid, grid: Grid, reference: np.ndarray, template: np.ndarray
    ) -> None:
        self._grid, ndim = grid, grid.ndim
        self._reference, self._template = (
            ndimage.gaussian_filter(average_image(image, full, grid), 0.7) for image in (reference, template)
        )
        self._reference /= np.linalg.norm(self._reference)
        self._extent = max(np.multiply(grid.shape, grid.spacing))
        unit = np.eye(ndim)
        turns = [np.outer(a, b) - np.outer(b, a) for a, b in combinations(unit, 2)]
        strains = [(np.outer(a, b) + np.outer(b, a)) / 2 for n, a in enumerate(unit) for b in unit[n:]]
        generators = {"translation": [], "rigid": turns, "affine": turns + strains}[kind]
        self._generators = np.reshape(generators, (-1, ndim, ndim))
        self._turn_count = min(len(turns), len(generators))

    def matrix(self, parameters: np.ndarray, grid: Grid) -> np.ndarray:
        ndim, spacing, centre = grid.ndim, np.array(grid.spacing), (np.array(grid.shape) - 1) / 2
        matrix = np.eye(ndim + 1)
        physical = linalg.expm(np.tensordot(parameters[ndim:], self._generators, 1))
        matrix[:-1, :-1] = physical * spacing / spacing[:, None]
        matrix[:-1, -1] = centre - matrix[:-1, :-1] @ centre + parameters[:ndim] * self._extent / spacing
        return matrix

    def starts(self) -> list[np.ndarray]:
        """No motion, then matched centroids, alone and with turns about each axis."""
        ndim = self._grid.ndim
        still = np.zeros(ndim + len(self._generators))
        starts = [still, still.copy()]
        for angle in _TURNS[ndim]:
            starts += [
                np.radians(angle) * np.eye(len(still))[ndim + axis] for axis in range(self._turn_count)
            ]
        source, target = (ndimage.center_of_mass(abs(image)) for image in (self._reference, self._template))
        for start in starts[1:]:
            landed = (self.matrix(start, self._grid) @ (*source, 1))[:-1]
            start[:ndim] = (target - landed) * self._grid.spacing / self._extent
        return starts

    def solved(self, start: np.ndarray) -> optimize.OptimizeResult:
        return optimize.least_squares(self._misfit, start, x_scale=0.1, ftol=1e-3, xtol=1e-4, max_nfev=20)

    def _misfit(self, parameters: np.ndarray) -> np.ndarray:
        moved = ndimage.affine_transform(
            self._template, self.matrix(parameters, self._grid), order=1, mode="nearest"
        )
        # A free gain, since mass may leave the view.
        moved /= max(np.linalg.norm(moved), 1e-300)
        return np.concatenate([(moved - self._reference).ravel(), _PULL * parameters])

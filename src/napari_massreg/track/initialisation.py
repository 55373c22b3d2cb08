"""The maps that the spline solver starts from."""

from dataclasses import replace

import numpy as np

from ..core import prealign
from ..core.grid import Grid
from ..core.lattice import Lattice
from ..core.pair import Masses
from ..core.search import Search
from ..deformation import Deformation
from ..options import Options
from .data_terms.landmarks import rigid_fit, through_landmarks
from .estimate import Guess


def first_guesses(
    masses: Masses,
    grid: Grid,
    lattice: Lattice,
    options: Options,
    landmarks: tuple[np.ndarray, np.ndarray] | None,
    initial: Deformation | None,
) -> list[Guess]:
    """In the order of preference. ``landmarks`` run from the box's centre."""
    is_open, motions = options.boundary == "open", [np.eye(grid.ndim + 1)]
    strains = [np.zeros((grid.ndim, grid.ndim))]
    if is_open and landmarks:
        motions = [rigid_fit(*landmarks)]
    elif is_open:
        starts = Search(masses, grid).starts(options.prealign != "translation")
        motions, strains = [start.motion for start in starts], [start.strain for start in starts]
    elif options.prealign:
        found = prealign.global_motion(options.prealign, grid, masses.reference, masses.template)
        motions = [np.linalg.inv(to_indices(grid)) @ found @ to_indices(grid)]
    if landmarks:
        guesses = [through_landmarks(lattice, motions[0], *landmarks)]
    else:
        guesses = [
            Guess(lattice, np.tensordot(strain, lattice.knots(), 1), motion)
            for motion, strain in zip(motions, strains, strict=True)
        ]
        if initial is not None:
            guesses.insert(0, _from_deformation(initial, grid, lattice, None if is_open else motions[0]))
    models = {"none": (True,), "free": (False,), "auto": (False, True)}[str(options.sources)]
    return [replace(guess, keeps_mass=keeps_mass) for keeps_mass in models for guess in guesses]


def to_indices(grid: Grid) -> np.ndarray:
    """The homogeneous matrix from positions about the box's centre to array indices."""
    matrix = np.diag([*np.reciprocal(grid.spacing), 1])
    matrix[:-1, -1] = (np.array(grid.shape) - 1) / 2
    return matrix


def _from_deformation(
    deformation: Deformation, grid: Grid, lattice: Lattice, motion: np.ndarray | None
) -> Guess:
    """Without a ``motion``, the deformation's own rigid part is taken as that."""
    shape = tuple(2 * n + 1 for n in lattice.intervals)
    along = (-1, *[1] * grid.ndim)
    points = ((np.indices(shape) + 0.5) / np.reshape(shape, along) - 0.5) * np.reshape(lattice.extent, along)
    points, centre = points.reshape(grid.ndim, -1).T, (np.array(grid.shape) - 1) / 2
    targets = (deformation.to_template(points / grid.spacing + centre) - centre) * grid.spacing
    motion = rigid_fit(points, targets) if motion is None else motion
    back = np.linalg.inv(motion)
    u = targets @ back[:-1, :-1].T + back[:-1, -1] - points
    return Guess(lattice, np.array([lattice.fitted(component.reshape(shape)) for component in u.T]), motion)

"""The maps that the solver starts from: a search, a prealignment, landmarks, or an earlier result."""

from dataclasses import replace

import numpy as np
from scipy.interpolate import RBFInterpolator

from ..core import prealign
from ..core.channels import clearest
from ..core.grid import Grid
from ..core.lattice import Lattice
from ..core.pair import Landmarks, Masses
from ..core.search import Search, Start
from ..deformation import Deformation
from ..options import Options
from .consensus import consensus
from .estimate import Estimate
from .global_motion import fitted_motion

_BENDING_LENGTH = 0.25  # of the box, over which a start bends towards a landmark
_MOST_TURN = 45.0  # degrees that the inside may turn against a closed border
_TAPER = 0.15  # of the box, over which such a turn fades towards the border


def starts(
    channels: list[Masses],
    grid: Grid,
    lattice: Lattice,
    options: Options,
    landmarks: Landmarks | None,
    initial: Deformation | None,
    turns: bool = True,
) -> list[Estimate]:
    """The starts, in the order of preference. ``landmarks`` run from the box's centre.

    Any pair of landmarks may be wrong. So the images choose between following all of them, those that agree
    with one another, and none.
    """
    is_open, motions = options.boundary == "open", []
    if options.prealign:
        masses = clearest(channels)
        in_indices = prealign.global_motion(options.prealign, grid, masses.reference, masses.template)
        motions.append(np.linalg.inv(to_indices(grid)) @ in_indices @ to_indices(grid))
    elif not is_open:
        motions.append(np.eye(grid.ndim + 1))
    found = [Estimate(lattice, lattice.zeros(), motion) for motion in motions]
    if is_open:
        for start in Search(channels, grid).starts(turns and options.prealign != "translation"):
            found.append(Estimate(lattice, np.tensordot(start.strain, lattice.knots(), 1), start.motion))
    else:
        # The evidence takes motion that is far from matched for noise, so a supple fit reaches further.
        found.append(replace(found[0], is_supple=True))
        if turns and grid.ndim == 2 and not options.prealign:
            turn = Search(channels, grid).starts(turns=True)[-1]
            found += [_turned_inside(lattice, turn)] if 0 < abs(turn.degrees) <= _MOST_TURN else []
    earlier = (
        []
        if initial is None
        else [_from_deformation(initial, grid, lattice, None if is_open else motions[0])]
    )
    if not landmarks:
        return earlier + found

    guided, everyone = [], np.ones(len(landmarks[0]), bool)
    agreeing = consensus(*landmarks, _BENDING_LENGTH * max(lattice.extent))
    for trusted in (everyone, agreeing)[: 1 if agreeing.all() else 2]:
        points, targets = landmarks[0][trusted], landmarks[1][trusted]
        motion = fitted_motion(options.prealign or "rigid", points, targets) if is_open else motions[0]
        for each in (*earlier, Estimate(lattice, lattice.zeros(), motion)):
            guided.append(replace(_through_landmarks(each, points, targets), trusted=trusted))
    return guided + [replace(each, trusted=~everyone) for each in found]


def _turned_inside(lattice: Lattice, turn: Start) -> Estimate:
    """A start for a closed border that follows a global motion in the middle, and rests at the walls."""
    knots, rigid = lattice.knots(), Estimate(lattice, lattice.zeros(), turn.motion)
    u = rigid.moved(knots + np.tensordot(turn.strain, knots, 1)) - knots
    depth = 0.5 - abs(knots) / np.reshape(lattice.extent, (-1, *[1] * lattice.ndim))
    taper = np.clip(depth / _TAPER, 0, 1).prod(axis=0)
    return Estimate(lattice, u * taper, np.eye(lattice.ndim + 1), is_supple=True)


def to_indices(grid: Grid) -> np.ndarray:
    """The homogeneous matrix from positions about the box's centre to array indices."""
    matrix = np.diag([*np.reciprocal(grid.spacing), 1])
    matrix[:-1, -1] = (np.array(grid.shape) - 1) / 2
    return matrix


def _through_landmarks(start: Estimate, points: np.ndarray, targets: np.ndarray) -> Estimate:
    """The start, plus a smooth correction that brings it near every pair."""
    lattice, coefficients = start.lattice, start.coefficients
    missed = start.needed(points, targets) - lattice.at(points) @ coefficients.reshape(lattice.ndim, -1).T
    correction = RBFInterpolator(
        points,
        missed,
        kernel="inverse_multiquadric",
        epsilon=1 / (_BENDING_LENGTH * max(lattice.extent)),
        smoothing=0.02,
        degree=0,
    )
    at_knots = correction(lattice.knots().reshape(lattice.ndim, -1).T)
    return replace(start, coefficients=coefficients + at_knots.T.reshape(coefficients.shape))


def _from_deformation(
    deformation: Deformation, grid: Grid, lattice: Lattice, motion: np.ndarray | None
) -> Estimate:
    """The nearest spline to a map. Without a ``motion``, the map's own rigid part is taken as that."""
    shape = tuple(2 * n + 1 for n in lattice.intervals)
    along = (-1, *[1] * grid.ndim)
    points = ((np.indices(shape) + 0.5) / np.reshape(shape, along) - 0.5) * np.reshape(lattice.extent, along)
    points, centre = points.reshape(grid.ndim, -1).T, (np.array(grid.shape) - 1) / 2
    targets = (deformation.to_template(points / grid.spacing + centre) - centre) * grid.spacing
    rigid = Estimate(
        lattice, lattice.zeros(), fitted_motion("rigid", points, targets) if motion is None else motion
    )
    u = rigid.needed(points, targets).T
    return replace(rigid, coefficients=np.array([lattice.fitted(each.reshape(shape)) for each in u]))

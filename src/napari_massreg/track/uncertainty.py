"""Estimate a finished map's errors, from its posterior and from a run in the opposite direction.

The posterior knows of noise and of missing texture, but only around the minimum that was found. The opposite
run seldom ends in the same wrong minimum, so the gap between the two maps shows those.
"""

from collections import deque
from dataclasses import replace

import numpy as np

from ..core.lattice import Lattice
from ..core.pair import Landmarks, Masses
from ..deformation import Deformation
from ..options import SPECS, Options
from .initialisation import _from_deformation
from .models import FreeMass, KeptMass, Structure
from .multilevel import Candidate, Multilevel
from .objective import Objective
from .pair import TrackRun
from .posterior import Posterior

_DRAWS = 24
# The prior is learnt from a map that lacks the motion which noise hides, so it is too narrow. The posterior
# is widened by this factor, times a power of how much more smoothing than the least the images need.
_WIDENING, _FAINT_POWER = 1.6, 0.35
# Runs with one model see the same noise alike, and so agree more than independent ones would. Free mass tells
# less than kept mass, so most of a gap between these two is the opposite run's own error.
_GAP_OF_ONE_MODEL, _GAP_OF_TWO_MODELS = 1.3, 0.7
_LOOSE_TOLERANCE = 0.01
_CHOSEN_AFRESH = ("preset", "alpha", "curvature", "smoothing", "max_iterations")


class _Refit(TrackRun):
    def objective_at(self, deformation: Deformation, keeps_mass: bool) -> Objective:
        """The finest level's objective, which starts at a finished map."""
        self._choose_smoothing()
        pyramid, problem, options = self._pyramid(), self._problem, self._options
        level = pyramid.level(0)
        lattice = level.lattice(problem.settings.knot_spacing[level.grid.ndim - 2])
        is_held = not problem.border.is_open and not options.prealign
        motion = np.eye(lattice.ndim + 1) if is_held else None
        estimate = _from_deformation(deformation, self._grid, lattice, motion)
        by_brightness = KeptMass() if keeps_mass else FreeMass()
        model = Structure(is_near=True) if options.match == "structure" else by_brightness
        multilevel = Multilevel(pyramid, problem, self._is_folded)
        return multilevel._objective(level, Candidate(model, estimate, estimate), True)


def draws_and_gap(
    channels: list[Masses],
    options: Options,
    deformation: Deformation,
    landmarks: Landmarks | None,
    keeps_mass: bool,
) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients of `MotionErrors`, in pixels.

    The images choose the smoothing and the regulariser, whatever the run had. A map that was held too stiff
    would otherwise pass for a certain one.
    """
    kept = {name: getattr(options, name) for name in SPECS if name not in _CHOSEN_AFRESH}
    options = Options(preset="track", **kept)
    run = _Refit(channels, deformation.spacing, options, None, landmarks)
    lattice, draws = _draws(run.objective_at(deformation, keeps_mass))
    backward = _backward_map(channels, deformation.spacing, options, landmarks)
    factor = _GAP_OF_TWO_MODELS if keeps_mass and options.sources == "auto" else _GAP_OF_ONE_MODEL
    return draws, factor * _gap(deformation, backward, lattice)


def _draws(objective: Objective) -> tuple[Lattice, np.ndarray]:
    level, estimate = objective.warper.level, objective.warper.estimate
    faintness = max(level.smoothing / objective.problem.settings.least_smoothing, 1.0)
    to_pixels = estimate.motion[:-1, :-1] / np.array(level.grid.spacing)[:, None]
    draws = Posterior(objective).draws(_DRAWS, np.random.default_rng(0))
    draws = np.einsum("ab,nb...->na...", _WIDENING * faintness**_FAINT_POWER * to_pixels, draws)
    return estimate.lattice, draws.astype(np.float32)


def _backward_map(
    channels: list[Masses], spacing: tuple[float, ...], options: Options, landmarks: Landmarks | None
) -> Deformation:
    """The map from the template to the reference, found afresh.

    Where the images decide whether mass is kept, it is left free. That spares the time for the choice, and
    the gap then shows what rests on it.
    """
    swapped = [Masses(each.template, each.reference, (each.masks[1], each.masks[0])) for each in channels]
    sources = "free" if options.sources == "auto" else options.sources
    options = replace(options, sources=sources, tolerance=max(options.tolerance, _LOOSE_TOLERANCE))
    run = TrackRun(swapped, spacing, options, None, landmarks and (landmarks[1], landmarks[0]))
    return deque(run, maxlen=1)[0].solution().deformation


def _gap(forward: Deformation, backward: Deformation, lattice: Lattice) -> np.ndarray:
    """The coefficients of φ − ψ⁻¹ ≈ A·(ψ(φ(x)) − x), where A is the mean gradient of the forward map φ."""
    shape = tuple(2 * n + 1 for n in lattice.intervals)
    points = (np.indices(shape).reshape(len(shape), -1).T + 0.5) * np.divide(forward.shape, shape) - 0.5
    targets = forward.to_template(points)
    gradient = np.linalg.lstsq(points - points.mean(axis=0), targets - targets.mean(axis=0), rcond=None)[0]
    gap = (backward.to_template(targets) - points) @ gradient
    return np.array([lattice.fitted(each.reshape(shape)) for each in gap.T])

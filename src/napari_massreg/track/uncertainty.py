"""Estimate a finished map's errors, from its posterior and from a run in the opposite direction.

The posterior knows of noise and of missing texture, but only around the minimum that was found. The opposite
run seldom ends in the same wrong minimum, so the gap between the two maps shows those.
"""

from collections import deque
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..core.lattice import Lattice
from ..core.pair import Landmarks, Masses
from ..deformation import Deformation
from ..delivery import may_hide_offset
from ..options import SPECS, Options
from .estimate import Estimate
from .initialisation import _from_deformation
from .level import Pyramid
from .models import FreeMass, KeptMass, Structure
from .multilevel import Candidate, Multilevel
from .objective import Objective
from .offset import hidden_offset
from .pair import TrackRun
from .posterior import Posterior
from .warp import Warper

_DRAWS = 24
# The prior is learnt from a map that lacks the motion which noise hides, so it is too narrow. The posterior
# is widened by this factor, times a power of how much more smoothing than the least the images need.
_WIDENING, _FAINT_POWER = 1.45, 0.25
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
        self._offsets = self._hidden_offsets(pyramid, estimate) if keeps_mass else ()
        by_brightness = KeptMass(self._offsets) if keeps_mass else FreeMass()
        model = Structure(is_near=True) if options.match == "structure" else by_brightness
        multilevel = Multilevel(pyramid, problem, self._is_folded)
        return multilevel._objective(level, Candidate(model, estimate, estimate), True)

    def offsets_as_mass(self) -> list[float]:
        """The offsets that `objective_at` has found, in the units of each channel's masses."""
        floor = self._options.floor or 0.0
        offsets = self._offsets or [floor] * len(self._channels)
        peaks = (max(each.reference.max(), each.template.max()) for each in self._channels)
        return [
            max(offset - floor, 0) / (1 - floor) * peak for offset, peak in zip(offsets, peaks, strict=True)
        ]

    def _hidden_offsets(self, pyramid: Pyramid, estimate: Estimate) -> tuple[float, ...]:
        """The camera's offsets with which a map of kept mass was fitted, as that map shows them."""
        if not may_hide_offset(self._options):
            return ()
        level = pyramid.level(min(1, len(pyramid.grids) - 1))
        warps, terms = (
            Warper(level, estimate)(estimate.coefficients).warps,
            FreeMass().terms(level, self._problem.settings),
        )
        for term in terms:
            term.reweigh(warps)
        return tuple(hidden_offset(term, estimate) for term in terms)


class ErrorSources:
    """The coefficients of `MotionErrors`, in pixels: the posterior's ``draws``, and gaps to other maps.

    The images choose the smoothing and the regulariser, whatever the run had. A map that was held too stiff
    would otherwise pass for a certain one.
    """

    def __init__(
        self,
        channels: list[Masses],
        options: Options,
        deformation: Deformation,
        landmarks: Landmarks | None,
        keeps_mass: bool,
    ) -> None:
        kept = {name: getattr(options, name) for name in SPECS if name not in _CHOSEN_AFRESH}
        if keeps_mass:
            kept["match"] = "brightness"
        options = Options(preset="track", **kept)
        run = _Refit(channels, deformation.spacing, options, None, landmarks)
        self._lattice, self.draws = _draws(run.objective_at(deformation, keeps_mass))
        self._channels, self._offsets = channels, run.offsets_as_mass()
        self._forward, self._landmarks = deformation, landmarks
        # The opposite run takes the model that this one chose, which spares it the time for the choice.
        sources = "none" if keeps_mass else "free"
        self._options = replace(options, sources=sources, tolerance=max(options.tolerance, _LOOSE_TOLERANCE))

    def gap_to_opposite(self) -> np.ndarray:
        """Register the images in the opposite direction, and return what the two maps disagree by."""
        swapped = [
            Masses(each.template - offset, each.reference - offset, (each.masks[1], each.masks[0]))
            for each, offset in zip(self._channels, self._offsets, strict=True)
        ]
        landmarks = self._landmarks and (self._landmarks[1], self._landmarks[0])
        opposite = TrackRun(swapped, self._forward.spacing, self._options, None, landmarks)
        return self._gap(deque(opposite, maxlen=1)[0].solution().deformation.to_template)

    def gap_to_no_motion(self) -> np.ndarray:
        return self._gap(lambda points: points)

    def _gap(self, backward: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """φ − ψ⁻¹ ≈ A·(ψ(φ(x)) − x), where ψ is ``backward``, and A the mean gradient of the map φ."""
        shape, forward = tuple(2 * n + 1 for n in self._lattice.intervals), self._forward
        points = (np.indices(shape).reshape(len(shape), -1).T + 0.5) * np.divide(forward.shape, shape) - 0.5
        targets = forward.to_template(points)
        gradient = np.linalg.lstsq(points - points.mean(axis=0), targets - targets.mean(axis=0), rcond=None)[
            0
        ]
        gap = (backward(targets) - points) @ gradient
        return np.array([self._lattice.fitted(each.reshape(shape)) for each in gap.T])


def _draws(objective: Objective) -> tuple[Lattice, np.ndarray]:
    level, estimate = objective.warper.level, objective.warper.estimate
    faintness = max(level.smoothing / objective.problem.settings.least_smoothing, 1.0)
    to_pixels = estimate.motion[:-1, :-1] / np.array(level.grid.spacing)[:, None]
    draws = Posterior(objective).draws(_DRAWS, np.random.default_rng(0))
    draws = np.einsum("ab,nb...->na...", _WIDENING * faintness**_FAINT_POWER * to_pixels, draws)
    return estimate.lattice, draws.astype(np.float32)

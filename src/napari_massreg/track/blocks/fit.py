"""Fit one block of a level, from the common spline."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
from scipy import ndimage

from ...core.filling import filled
from ...core.grid import Grid
from ...core.lattice import Lattice
from ...core.window import Window
from ..data_terms.landmarks import LandmarkTerm
from ..estimate import Estimate
from ..initialisation import to_indices
from ..models import Model
from ..objective import Objective
from ..optimiser import Iteration, minimise
from ..problem import Problem
from ..warp import Warper
from .common import CommonSpline
from .layout import Block
from .parts import BlockBorder, BlockLevel, SharedWeights

_REACH = 8  # pixels that the map may move in a block's fit, beyond the smoothing's own reach
_SMALLEST = 4  # pixels along each axis of the template's window


class Masses(Protocol):
    """An image on a level's grid."""

    def read(self, window: Window) -> tuple[np.ndarray, np.ndarray | None]:
        """The mass, of shape (channels, *window.shape), and the share of each pixel that counts."""


@dataclass(frozen=True)
class LevelFit:
    """All that the blocks of one level share. Lengths are in the finest solved level's pixels."""

    grid: Grid
    images: tuple[Masses, Masses]
    factors: dict[int, tuple[float, float]]  # from each guiding channel's two masses to densities
    floor: float
    smoothing: float  # the Gaussian σ, in this level's pixels
    problem: Problem
    model: Model
    start: CommonSpline
    turn: np.ndarray  # of an open border's global motion, which costs no energy, of shape (d, d)
    precision: np.ndarray  # as in `Estimate`
    noise: float | None = None  # as the probes have found it. A probe has none, and chooses its own precision

    def __call__(self, block: Block, check: Callable[[], None]) -> dict[str, Any]:
        """The block's `contribution` as "coefficients", and the figures of its fit, if it could be fitted.

        ``check`` is called after each iteration, and may raise to cancel.
        """
        frame, displacement = _Frame(self, block), self.start.on(block.own)
        start = frame.estimate(displacement)
        if (level := self._level(frame, source := frame.source(start))) is None:
            return {"coefficients": block.contribution(displacement)}
        objective = self._objective(block, frame, level, frame.looking_into(source, start))
        for iteration in minimise(objective, lambda _: False):  # the common spline is searched for folds
            last = iteration
            check()
        moved = frame.in_pixels(last.estimate.coefficients - start.coefficients)
        found = {"coefficients": block.contribution(displacement + moved), **_figures(objective, last, block)}
        return found if self.noise is not None else found | {"gain": _gain(objective, start, last.estimate)}

    def _level(self, frame: "_Frame", source: Window) -> BlockLevel | None:
        """None if either image shows nothing there."""
        if min(source.shape) < _SMALLEST:
            return None
        images, masks = [], []
        for k, (image, window) in enumerate(zip(self.images, (frame.window, source), strict=True)):
            masses, share = image.read(window)
            if share is not None and share.max() < 0.5:
                return None
            seen = None if share is None else share > 0
            densities = [self.floor + both[k] * filled(masses[c], seen) for c, both in self.factors.items()]
            if max(map(np.ptp, densities)) < 1e-9:  # they peak at about 1
                return None
            images.append([ndimage.gaussian_filter(each, self.smoothing) for each in densities])
            sigma = max(self.smoothing, self.problem.settings.coarse_smoothing)
            masks.append(None if share is None else ndimage.gaussian_filter(share, sigma, output=np.float32))
        is_open = self.problem.border.is_open or self.start.affine is not None
        return BlockLevel(frame.grid, images[0], images[1], (masks[0], masks[1]), self.smoothing, is_open)

    def _objective(self, block: Block, frame: "_Frame", level: BlockLevel, start: Estimate) -> Objective:
        walls = tuple((low, high) for low, high in block.at_wall.tolist())
        border = BlockBorder(self.problem.border.name, walls, holds_seams=self.noise is not None)
        problem, start = replace(self.problem, border=border), replace(start, precision=self.precision)
        landmarks = frame.landmarks(start)
        objective = Objective(
            Warper(level, start),
            self.model.terms(level, problem.settings),
            LandmarkTerm(level.grid, start, *landmarks, is_finest=True) if landmarks else None,
            problem,
            is_finest=True,
        )
        if self.noise is not None:
            objective.regularisation = SharedWeights(start, problem, self.noise)
        return objective


class _Frame:
    """A block's own coordinates, which run from the centre of its box."""

    def __init__(self, fit: LevelFit, block: Block) -> None:
        self._fit, self.window, whole = fit, block.pixels, fit.grid
        self.grid, self._spacing = Grid(self.window.shape, whole.spacing), np.array(whole.spacing)
        self._lattice = Lattice(tuple((self._spacing * self.window.shape).tolist()), block.span.shape)
        self._centre = (np.add(self.window.start, self.window.stop) - whole.shape) / 2 * self._spacing
        self._along, full = (-1, *[1] * whole.ndim), whole.resized(fit.start.shape)
        self._pixel, self._motion = np.reshape(full.spacing, self._along), np.eye(whole.ndim + 1)
        if fit.start.affine is not None:
            self._motion = np.linalg.inv(to_indices(full)) @ fit.start.affine @ to_indices(full)

    def estimate(self, displacement: np.ndarray) -> Estimate:
        """A displacement in the full images' pixels, as a map to the whole template's coordinates."""
        knots, motion, turn = self._lattice.knots(), self._motion.copy(), self._fit.turn
        motion[:-1, -1] += motion[:-1, :-1] @ self._centre
        motion[:-1, :-1] = motion[:-1, :-1] @ turn
        u = np.tensordot(np.linalg.inv(turn), knots + displacement * self._pixel, 1) - knots
        return Estimate(self._lattice, u, motion)

    def in_pixels(self, change: np.ndarray) -> np.ndarray:
        """A change of the estimate's coefficients, as one of the displacement."""
        return np.tensordot(self._fit.turn, change, 1) / self._pixel

    def source(self, estimate: Estimate) -> Window:
        """The window of the template that the fit may see. A spline stays in its coefficients' hull."""
        shape, margin = self._fit.grid.shape, _REACH + 3 * self._fit.smoothing
        moved = estimate.moved(self._lattice.knots() + estimate.coefficients).reshape(len(shape), -1)
        indices = moved.T / self._spacing + np.divide(shape, 2)
        return Window.between(indices.min(axis=0) - margin, indices.max(axis=0) + margin, shape)

    def looking_into(self, source: Window, estimate: Estimate) -> Estimate:
        """The estimate for a template that is cut to ``source``, whose indices a `Warper` then gives."""
        cut = np.subtract(self._fit.grid.shape, self.grid.shape) / 2 - source.start
        motion, self._shift = estimate.motion.copy(), cut * self._spacing
        motion[:-1, -1] += self._shift
        return replace(estimate, motion=motion)

    def landmarks(self, estimate: Estimate) -> tuple[np.ndarray, np.ndarray] | None:
        """The pairs whose first point lies in the block, after `looking_into`."""
        if (pairs := self._fit.problem.landmarks) is None:
            return None
        points = pairs[0] - self._centre
        inside = (abs(points) <= np.divide(estimate.lattice.extent, 2)).all(axis=1)
        return (points[inside], pairs[1][inside] + self._shift) if inside.any() else None


def _gain(objective: Objective, start: Estimate, end: Estimate) -> float:
    """How far a fit has lowered the objective, over how far a fit to white noise would."""
    before, after = (objective(objective.warper(each.coefficients)).value for each in (start, end))
    return 2 * (before - after) / (objective.noise * objective.regularisation.determined)


def _figures(objective: Objective, last: Iteration, block: Block) -> dict[str, Any]:
    term = objective.images[objective.leader.channel]  # of two contrasts, that of the edges
    (warp,) = objective.warper(last.estimate.coefficients).warps
    seen, images = warp.overlap() > 0.5, (term.reference(warp.window), term.warped(warp).image)
    stiffness = np.linalg.eigvalsh(objective.blocks[:-1, :-1, *block.knots.within(block.span)].T)[..., 0].T
    return {
        "converged": last.converged,
        "stalled": last.stalled,
        "residual": last.residual,
        "energy": last.strain_energy * block.core.size / block.span.size,
        "strength": last.regularisation,
        "curvature": last.curvature,
        "noise": objective.noise,
        "precision": last.estimate.precision,
        "seen": np.count_nonzero(seen) / seen.size,
        "products": _difference_products(*images, seen),
        # What the pixels around each of the block's knots leave uncertain, in this level's pixels.
        "deviation": np.float32(
            np.sqrt(objective.noise / stiffness.clip(1e-30)) / objective.warper.level.pixel
        ),
    }


def _difference_products(reference: np.ndarray, warped: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """The means of ΔR·ΔW, ΔR² and ΔW² over the ``seen`` pixels, of shape (d, 2, 3).

    They are given for each axis, and for first and second differences Δ. The two images' noise does not
    correlate, so the mixed product tells of their structure alone.
    """
    found = np.zeros((seen.ndim, 2, 3))
    for axis in range(seen.ndim):
        slopes = [np.diff(np.moveaxis(image, axis, 0), axis=0) for image in (reference, warped)]
        weight = np.moveaxis(seen, axis, 0)[1:-1]
        for order in range(2):
            first, second = (weight * (np.diff(each, axis=0) if order else each[1:]) for each in slopes)
            found[axis, order] = np.vdot(first, second), np.vdot(first, first), np.vdot(second, second)
    return found / (np.count_nonzero(seen) + 1)

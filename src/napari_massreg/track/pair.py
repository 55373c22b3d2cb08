"""Register one pair of images with the spline solver, and report its iterations as updates."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from ..core.checks import NO_OVERLAP
from ..core.grid import Grid
from ..core.noise import smoothing_for_gradients
from ..core.pair import Landmarks, Masses
from ..core.pyramid import coarser_grids
from ..core.search import Search
from ..deformation import Deformation, from_spline
from ..delivery import may_hide_offset
from ..errors import InputError
from ..options import Options
from ..result import Record, Status
from ..update import Solution, Update
from .border import Border
from .estimate import Estimate
from .initialisation import starts, to_indices
from .level import Pyramid
from .models import MODELS, Structure
from .multilevel import LevelIteration, Multilevel
from .problem import Problem
from .selection import solve
from .settings import DEFAULTS, TrackSettings

_MAX_ITERATIONS = 100
_MOST_REGULARISATION = 1e12  # nothing moves long before it
_SAME_TISSUE = 0.5  # a search's score that chance does not reach
_SMALLEST = 8  # cells along an axis, however many levels are asked for
_USUAL_ITERATIONS = 8  # on a level, for the progress

TWO_CONTRASTS = (
    "The images have different contrasts, so their edges were matched (match='structure'). "
    "The mismatch and the difference compare edges too."
)


class TrackRun:
    """The updates of one run. ``channels`` share their masks, and ``landmarks`` are in array indices."""

    def __init__(
        self,
        channels: list[Masses],
        spacing: tuple[float, ...],
        options: Options,
        initial: Deformation | None = None,
        landmarks: Landmarks | None = None,
        settings: TrackSettings = DEFAULTS,
    ) -> None:
        self._channels, self._spacing, self._options, self._initial = channels, spacing, options, initial
        self._pixel = float(np.exp(np.log(spacing).mean()))  # the solver's unit of length
        self._grid = grid = Grid(channels[0].reference.shape, tuple(step / self._pixel for step in spacing))
        centre = (np.array(grid.shape) - 1) / 2
        self._problem = Problem(
            Border(str(options.boundary)),
            options.lam / options.mu,
            None if options.alpha is None else min(options.alpha * options.mu / 2, _MOST_REGULARISATION),
            None if options.curvature is None else options.curvature / self._pixel,
            landmarks and ((landmarks[0] - centre) * grid.spacing, (landmarks[1] - centre) * grid.spacing),
            options.prevent_folds,
            options.tolerance,
            options.max_iterations or _MAX_ITERATIONS,
            settings,
        )
        self._built: tuple[np.ndarray, Deformation] | None = None
        if channels[0].are_apart and not landmarks and not self._finds_same_tissue():
            raise InputError(NO_OVERLAP)

    def _finds_same_tissue(self) -> bool:
        is_open = self._problem.border.is_open
        return is_open and Search(self._channels, self._grid).best_shift().score > _SAME_TISSUE

    def _choose_smoothing(self) -> None:
        """Smooth as the clearest channel needs. If that is faint, the map must not follow its noise."""
        settings = self._problem.settings
        limits = settings.least_smoothing, settings.most_smoothing[self._grid.ndim - 2]
        smoothing = min(
            smoothing_for_gradients(each.template, each.masks[1], settings.noise_share, *limits)
            for each in self._channels
        )
        shortest = settings.wavelength_per_smoothing * (smoothing - settings.least_smoothing)
        self._options = replace(self._options, smoothing=smoothing)
        self._problem = replace(self._problem, shortest_wavelength=shortest)

    def _grids(self) -> list[Grid]:
        """The levels. On one where a mask is only a few cells, a fit would run away from its start."""
        levels, settings = self._options.levels, self._problem.settings
        grids = coarser_grids(self._grid, levels, settings.coarsest, _SMALLEST)
        share = self._channels[0].masked_shares[0]
        while not levels and len(grids) > 1 and share < 1:
            has_enough = share * grids[-1].cell_count >= settings.narrowest_mask**self._grid.ndim
            if has_enough or grids[-2].cell_count > 4 * settings.model_cells[self._grid.ndim - 2]:
                break
            grids.pop()
        return grids

    def _pyramid(self) -> Pyramid:
        """The images as densities, which peak at 1 in each channel."""
        options, settings, floor = self._options, self._problem.settings, self._options.floor or 0.0
        references, templates = [], []
        for masses in self._channels:
            scale = (1 - floor) / max(masses.reference.max(), masses.template.max())
            references.append(floor + scale * masses.reference)
            templates.append(floor + scale * masses.template)
        return Pyramid(
            self._grids(),
            (references, templates),
            self._channels[0].masks,
            (options.smoothing or 0.0, settings.coarse_smoothing),
            self._problem.border.is_open or bool(options.prealign),
        )

    def __iter__(self) -> Iterator[Update]:
        if self._options.smoothing is None:
            self._choose_smoothing()
        pyramid, problem, options = self._pyramid(), self._problem, self._options
        lattice = pyramid.level(len(pyramid.grids) - 1).lattice(problem.settings.coarse_knot_spacing)
        initial, self._initial = self._initial, None  # or a chain of restarts would keep every result alive

        def starts_by(match: str, turns: bool = True) -> list[Estimate]:
            channels = self._channels
            if match == "structure":
                edges = pyramid.edges.level(0)
                pairs = zip(edges.reference, edges.template, strict=True)
                channels = [Masses(*pair, channels[0].masks) for pair in pairs]
            return starts(channels, self._grid, lattice, options, problem.landmarks, initial, turns)

        models = (Structure(),) if options.match == "structure" else MODELS[str(options.sources)]
        edge_starts = partial(starts_by, "structure") if options.match == "auto" else None
        work = np.sqrt([grid.cell_count for grid in pyramid.grids])
        multilevel = Multilevel(pyramid, problem, self._is_folded)
        first, progress = starts_by(models[0].match), 0.0
        for stage in solve(multilevel, first, models, may_hide_offset(options), edge_starts):
            record = self._record(stage, pyramid.grids[stage.level].shape)
            share = stage.number / (stage.number + _USUAL_ITERATIONS)
            done = work[stage.level + 1 :].sum() + share * work[stage.level]
            progress = max(progress, float(done / work.sum()))  # structure starts again from the coarsest
            yield Update(
                record, self._status(stage, record), progress, partial(self._solution, stage, record)
            )

    def _record(self, stage: LevelIteration, shape: tuple[int, ...]) -> Record:
        last = stage.iteration
        folds = self._deformation(last.estimate).folded.sum() if stage.is_last else last.folded_nodes
        return Record(
            level=stage.level,
            iteration=stage.number,
            shape=shape,
            residual=last.residual,
            energy=self._options.mu * self._pixel**self._grid.ndim * last.strain_energy,
            linear_iterations=0,
            step_length=last.step_length,
            folded_cells=int(folds),
        )

    def _status(self, stage: LevelIteration, record: Record) -> Status:
        if not stage.is_last:
            return Status.UNFINISHED
        if stage.iteration.converged:
            return Status.CONVERGED
        if not stage.iteration.stalled:
            return Status.MAX_ITERATIONS
        return Status.FOLDED if record.folded_cells and self._problem.prevent_folds else Status.STALLED

    def _is_folded(self, estimate: Estimate) -> bool:
        return bool(self._deformation(estimate).folded.any())

    def _deformation(self, estimate: Estimate) -> Deformation:
        """The map as it is delivered. The last one is kept, with the cells that were measured for folds."""
        built = self._built
        if built is None or built[0] is not estimate.coefficients:
            self._built = built = estimate.coefficients, self._as_deformation(estimate)
        return built[1]

    def _as_deformation(self, estimate: Estimate) -> Deformation:
        grid, border = self._grid, self._problem.border
        u, affine = estimate.coefficients, None
        if border.is_open:  # a spline holds an affine motion exactly
            knots = estimate.lattice.knots()
            u = estimate.moved(knots + u) - knots
        elif self._options.prealign:
            affine = to_indices(grid) @ estimate.motion @ np.linalg.inv(to_indices(grid))
        in_pixels = u / np.reshape(grid.spacing, (-1, *[1] * grid.ndim))
        return from_spline(in_pixels, grid.shape, self._spacing, boundary=border.name, affine=affine)

    def _solution(self, stage: LevelIteration, record: Record) -> Solution:
        last, options = stage.iteration, self._options
        alpha, curvature = 2 * last.regularisation / options.mu, last.curvature * self._pixel
        options = replace(
            options,
            match=stage.model.match,
            alpha=options.alpha or float(f"{alpha:.3g}"),
            curvature=float(f"{curvature:.3g}") if options.curvature is None else options.curvature,
        )
        return Solution(
            self._deformation(last.estimate),
            record,
            options,
            stage.images,
            last.mass_factor,
            keeps_mass=stage.model.keeps_mass,
            channel=last.channel,
            fit=(stage.model, last.estimate),
            warnings=(TWO_CONTRASTS,) * (self._options.match == "auto" and options.match == "structure"),
        )

"""Follow the spline solver, which serves an open border, mass sources, landmarks and large volumes."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from ..core.checks import NO_OVERLAP
from ..core.grid import Grid
from ..core.noise import smoothing_for_gradients
from ..core.pair import Landmarks, Masses
from ..core.search import Search
from ..deformation import Deformation, from_spline
from ..delivery import may_hide_offset
from ..errors import InputError
from ..options import Options
from ..result import Record, Result, Status
from ..update import Solution, Update
from . import multilevel
from .border import Border
from .estimate import Guess
from .initialisation import first_guesses, to_indices
from .level import Pyramid
from .objective import SplineModel
from .settings import DEFAULTS, SplineSettings

_MAX_ITERATIONS = 100
_MOST_REGULARISATION = 1e12  # nothing moves long before it
_SAME_TISSUE = 0.5  # a search's score that chance does not reach
_USUAL_ITERATIONS = 8  # on a level, for the progress


class SplineRun:
    def __init__(
        self,
        masses: Masses,
        spacing: tuple[float, ...],
        options: Options,
        initial: Result | Deformation | None = None,
        landmarks: Landmarks | None = None,
        settings: SplineSettings = DEFAULTS,
    ) -> None:
        if options.linear_solver != "fast":
            raise InputError(
                f"linear_solver={options.linear_solver!r} serves a closed border with constant mass and no "
                "landmarks. Leave it out, or use the preset 'exact'."
            )
        self._masses, self._spacing, self._options = masses, spacing, options
        self._initial = initial.deformation if isinstance(initial, Result) else initial
        self._pixel = float(np.exp(np.log(spacing).mean()))  # the solver's unit of length
        self._grid = grid = Grid(masses.reference.shape, tuple(step / self._pixel for step in spacing))
        centre = (np.array(grid.shape) - 1) / 2
        self._model = SplineModel(
            Border(str(options.boundary)),
            options.lam / options.mu,
            None if options.alpha is None else min(options.alpha * options.mu / 2, _MOST_REGULARISATION),
            None if options.curvature is None else options.curvature / self._pixel,
            landmarks and ((landmarks[0] - centre) * grid.spacing, (landmarks[1] - centre) * grid.spacing),
            options.prevent_folds,
            options.tolerance,
            options.max_iterations or _MAX_ITERATIONS,
            settings,
            may_hide_offset=may_hide_offset(options),
        )
        self._built: tuple[np.ndarray, Deformation] | None = None
        if masses.are_apart and not landmarks and not self._finds_same_tissue():
            raise InputError(NO_OVERLAP)

    def _finds_same_tissue(self) -> bool:
        return (
            self._model.border.is_open and Search(self._masses, self._grid).best_shift().score > _SAME_TISSUE
        )

    def _pyramid(self) -> Pyramid:
        masses, options, settings = self._masses, self._options, self._model.settings
        if options.smoothing is None:
            limits = settings.least_smoothing, settings.most_smoothing[self._grid.ndim - 2]
            smoothing = smoothing_for_gradients(
                masses.template, masses.masks[1], settings.noise_share, *limits
            )
            self._options = options = replace(options, smoothing=smoothing)
            shortest = settings.wavelength_per_smoothing * (smoothing - settings.least_smoothing)
            self._model = replace(self._model, shortest_wavelength=shortest)
        grids = [self._grid]
        for least in (settings.coarsest, 8) if options.levels else (settings.coarsest,):
            while (
                len(grids) != options.levels
                and (coarser := grids[-1].coarsened(least)).shape != grids[-1].shape
            ):
                grids.append(coarser)
        floor = options.floor or 0.0
        scale = (1 - floor) / max(masses.reference.max(), masses.template.max())
        images = floor + scale * masses.reference, floor + scale * masses.template
        is_open = self._model.border.is_open or bool(options.prealign)
        return Pyramid(
            grids, images, masses.masks, (options.smoothing or 0.0, settings.coarse_smoothing), is_open
        )

    def __iter__(self) -> Iterator[Update]:
        pyramid = self._pyramid()
        model = self._model
        lattice = pyramid.level(len(pyramid.grids) - 1).lattice(model.settings.coarse_knot_spacing)
        guesses = first_guesses(
            self._masses, self._grid, lattice, self._options, model.landmarks, self._initial
        )
        self._initial = None  # or a chain of restarts would keep every result alive
        work = np.sqrt([grid.cell_count for grid in pyramid.grids])
        for stage in multilevel.solve(pyramid, guesses, model, self._is_folded):
            last = stage.iteration
            record = Record(
                level=stage.level,
                iteration=stage.number,
                shape=pyramid.grids[stage.level].shape,
                residual=last.residual,
                energy=self._options.mu * self._pixel**self._grid.ndim * last.strain_energy,
                linear_iterations=0,
                step_length=last.step_length,
                folded_cells=last.folded_nodes,
            )
            status = Status.UNFINISHED
            if stage.is_last:
                record = replace(record, folded_cells=int(self._deformation(last.guess).folded.sum()))
                status = self._status(stage, record)
            done = work[stage.level + 1 :].sum() + work[stage.level] * stage.number / (
                stage.number + _USUAL_ITERATIONS
            )
            yield Update(record, status, float(done / work.sum()), partial(self._solution, stage, record))

    def _status(self, stage: multilevel.SplineLevelIteration, record: Record) -> Status:
        if stage.iteration.converged:
            return Status.CONVERGED
        if not stage.iteration.stalled:
            return Status.MAX_ITERATIONS
        return Status.FOLDED if record.folded_cells and self._model.prevent_folds else Status.STALLED

    def _is_folded(self, guess: Guess) -> bool:
        return bool(self._deformation(guess).folded.any())

    def _deformation(self, guess: Guess) -> Deformation:
        """The last one is kept, with the cells that were measured for its folds."""
        built = self._built
        if built is None or built[0] is not guess.coefficients:
            self._built = built = guess.coefficients, self._as_deformation(guess)
        return built[1]

    def _as_deformation(self, guess: Guess) -> Deformation:
        grid, border = self._grid, self._model.border
        u, affine = guess.coefficients, None
        if border.is_open:  # a spline holds an affine motion exactly
            knots = guess.lattice.knots()
            u = guess.moved(knots + u) - knots
        elif self._options.prealign:
            affine = to_indices(grid) @ guess.motion @ np.linalg.inv(to_indices(grid))
        in_pixels = u / np.reshape(grid.spacing, (-1, *[1] * grid.ndim))
        return from_spline(in_pixels, grid.shape, self._spacing, boundary=border.name, affine=affine)

    def _solution(self, stage: multilevel.SplineLevelIteration, record: Record) -> Solution:
        last, options = stage.iteration, self._options
        alpha, curvature = 2 * last.regularisation / options.mu, last.curvature * self._pixel
        options = replace(
            options,
            alpha=options.alpha or float(f"{alpha:.3g}"),
            curvature=float(f"{curvature:.3g}") if options.curvature is None else options.curvature,
        )
        return Solution(
            self._deformation(last.guess),
            record,
            options,
            stage.images,
            last.mass_factor,
            keeps_mass=last.guess.keeps_mass,
        )

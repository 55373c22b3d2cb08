"""Follow the multilevel SQP solver, and keep its best iterate."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..core import prealign
from ..core.boundary import BOUNDARIES
from ..core.grid import Grid
from ..core.pair import Masses
from ..deformation import Deformation, from_faces
from ..options import Options
from ..result import Record, Result, Status
from ..update import Solution, Update, as_part
from . import multilevel
from .densities import as_densities
from .linear import solver_factory
from .linear.system import SolverFactory
from .model.material import material_of
from .multilevel import LevelIteration
from .restart import resumed
from .settings import DEFAULTS, SolverSettings
from .sqp import StartingPoint, StoppingCriteria
from .transfer import resize_displacement

_MOST_REGULARISATION = 1e30  # nothing moves long before it, and single precision ends soon after


@dataclass(frozen=True)
class _Snapshot:
    """What a result is built from; far smaller than the solver's own state."""

    record: Record
    state: StartingPoint
    mass_factor: float
    must_unfold: bool


class SqpRun:
    def __init__(
        self,
        masses: Masses,
        spacing: tuple[float, ...],
        options: Options,
        initial: Result | Deformation | None,
        make_solver: SolverFactory | None = None,
        settings: SolverSettings = DEFAULTS,
    ) -> None:
        self._masses, self._options, self._settings = masses, options, settings
        self._initial, self._make_solver = (
            initial,
            make_solver or solver_factory(options.linear_solver, options.alpha == 0, settings),
        )
        self._grid = Grid(masses.reference.shape, spacing, BOUNDARIES[options.boundary or "fixed"])
        self._affine: np.ndarray | None = None

    def _prepare(self) -> Iterator[LevelIteration]:
        grid, masses, options, settings = self._grid, self._masses, self._options, self._settings
        if options.prealign:
            self._affine = prealign.global_motion(options.prealign, grid, masses.reference, masses.template)
            masses = replace(masses, template=prealign.moved_image(masses.template, self._affine))
        positive = options.preset == "exact" or not options.alpha
        self._densities = as_densities(masses, options.smoothing or 0.0, options.floor or 0.0, positive)
        material = material_of(options)
        self._grids, start = multilevel.pyramid(grid, options.levels, settings), None
        if self._initial is not None:
            self._grids, start = resumed(self._initial, self._grids, self._densities, material, settings)
        self._initial = None  # or a chain of restarts would keep every result alive
        self._criteria = StoppingCriteria(
            options.tolerance,
            settings.regularised_stationarity if options.alpha else settings.stationarity,
            min((options.alpha or 0.0) * options.mu / 2, _MOST_REGULARISATION),
            options.max_iterations or settings.max_iterations,
        )
        return multilevel.solve(
            self._grids,
            self._densities,
            material,
            options.prevent_folds,
            self._criteria,
            start,
            self._make_solver,
            settings,
        )

    def __iter__(self) -> Iterator[Update]:
        best: _Snapshot | None = None
        given_up_at = 0.0  # the progress from which a second attempt goes on
        for stage in self._prepare():
            latest = self._snapshot(stage)
            best = self._better(best or latest, latest, stage)
            status = self._status(stage, best.must_unfold)
            shown = latest if status is Status.UNFINISHED else best
            update = Update(latest.record, status, self._progress(stage), partial(self._solution, shown))
            if not stage.lifted:
                given_up_at = update.progress
            yield as_part(update, given_up_at, 1) if stage.lifted else update

    def _snapshot(self, stage: LevelIteration) -> _Snapshot:
        last, record = stage.iteration, self._record(stage)
        state = StartingPoint(last.iterate.u, last.multiplier, self._settings.restart_epsilon)
        must_unfold = self._options.prevent_folds and record.folded_cells > 0
        return _Snapshot(record, state, last.iterate.constraint.mass_factor, must_unfold)

    def _better(self, best: _Snapshot, latest: _Snapshot, stage: LevelIteration) -> _Snapshot:
        """A finer level wins, then freedom from folds, then the match; with α, the later step does."""

        def rank(each: _Snapshot) -> tuple[int, bool, float]:
            return (
                each.record.level,
                each.must_unfold,
                0 if self._criteria.regularisation else each.record.residual,
            )

        return latest if stage.iteration.converged or rank(latest) <= rank(best) else best

    def _status(self, stage: LevelIteration, best_is_folded: bool) -> Status:
        last = stage.iteration
        if stage.level or not (
            last.converged or last.stalled or stage.number == self._criteria.max_iterations
        ):
            return Status.UNFINISHED
        if last.converged:
            return Status.CONVERGED
        if last.stalled:
            return Status.FOLDED if best_is_folded else Status.STALLED
        return Status.MAX_ITERATIONS

    def _progress(self, stage: LevelIteration) -> float:
        work = np.sqrt([grid.cell_count for grid in self._grids])
        done = work[stage.level + 1 :].sum() + work[stage.level] * stage.number / (stage.number + 3)
        return float(done / work.sum())

    def _record(self, stage: LevelIteration) -> Record:
        last, iterate = stage.iteration, stage.iteration.iterate
        return Record(
            level=stage.level,
            iteration=stage.number,
            shape=stage.grid.shape,
            residual=iterate.residual,
            energy=self._options.mu * stage.grid.cell_volume * iterate.elastic_energy,
            linear_iterations=last.linear_iterations,
            step_length=last.step_length,
            folded_cells=iterate.folded_cells,
        )

    def _solution(self, snapshot: _Snapshot) -> Solution:
        record, state, grid = snapshot.record, snapshot.state, self._grid
        u = resize_displacement(state.u, self._grids[record.level], grid) if record.level else state.u
        faces = [grid.faces(u, axis) for axis in range(grid.ndim)]
        return Solution(
            from_faces(faces, grid.spacing, sliding=grid.boundary.slides, affine=self._affine),
            record,
            self._options,
            self._densities,
            snapshot.mass_factor,
            state=None if record.level else state,
        )

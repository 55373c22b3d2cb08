"""Follow the multilevel SQP solver, and keep its best iterate."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..deformation import Deformation, from_faces
from ..model.grid import Grid
from ..options import Options, material_of
from ..prepare import motion, prealign
from ..prepare.densities import as_densities
from ..prepare.pair import Masses
from ..result import Record, Result, Status
from ..solver import multilevel
from ..solver.multilevel import Stage
from ..solver.sqp import Goal, State
from ..solver.transfer import resize_displacement
from .restart import resumed
from .update import Solution, Update

_MAX_ITERATIONS = 100
_SETTLED, _STATIONARY = 0.003, 0.001  # shares of the energy, for the exact and the regularised problem
_RESTART_SOFTNESS = 0.06
_MOST_REGULARISATION = 1e30  # nothing moves long before it, and single precision ends soon after


@dataclass(frozen=True)
class _Iterate:
    """What a result is built from; far smaller than the solver's own state."""

    record: Record
    state: State
    mass_factor: float
    must_unfold: bool


class SqpRun:
    def __init__(
        self,
        masses: Masses,
        spacing: tuple[float, ...],
        options: Options,
        initial: Result | Deformation | None,
        make_solver: multilevel.SolverFactory | None = None,
    ) -> None:
        self._masses, self._options = masses, options
        self._initial, self._make_solver = initial, make_solver or multilevel.fastest_solver
        self._grid = Grid(masses.reference.shape, spacing, options.boundary == "sliding")
        self._affine: np.ndarray | None = None

    def _prepare(self) -> Iterator[Stage]:
        grid, masses, options = self._grid, self._masses, self._options
        if options.prealign:
            self._affine = prealign.global_motion(options.prealign, grid, masses.reference, masses.template)
            masses = replace(masses, template=prealign.moved_image(masses.template, self._affine))
        if options.preset != "exact":
            self._options = options = motion.chosen_options(options, masses, grid)
        positive = options.preset == "exact" or not options.alpha
        self._densities = as_densities(masses, options.smoothing or 0.0, options.floor or 0.0, positive)
        material = material_of(options)
        self._grids, start = multilevel.pyramid(grid, options.levels), None
        if self._initial is not None:
            self._grids, start = resumed(self._initial, self._grids, self._densities, material, self._affine)
        self._initial = None  # or a chain of restarts would keep every result alive
        self._goal = Goal(
            options.tolerance,
            _STATIONARY if options.alpha else _SETTLED,
            min((options.alpha or 0.0) * options.mu / 2, _MOST_REGULARISATION),
            options.max_iterations or _MAX_ITERATIONS,
        )
        return multilevel.solve(
            self._grids,
            self._densities,
            material,
            options.prevent_folds,
            self._goal,
            start,
            self._make_solver,
        )

    def __iter__(self) -> Iterator[Update]:
        best: _Iterate | None = None
        for stage in self._prepare():
            latest = self._iterate(stage)
            best = self._better(best or latest, latest, stage)
            status = self._status(stage, best.must_unfold)
            shown = latest if status is Status.UNFINISHED else best
            yield Update(latest.record, status, self._progress(stage), partial(self._solution, shown))

    def _iterate(self, stage: Stage) -> _Iterate:
        last, record = stage.iteration, self._record(stage)
        state = State(last.point.match.u, last.multiplier, _RESTART_SOFTNESS)
        must_unfold = self._options.prevent_folds and record.folded_cells > 0
        return _Iterate(record, state, last.point.match.mass_factor, must_unfold)

    def _better(self, best: _Iterate, latest: _Iterate, stage: Stage) -> _Iterate:
        """A finer level wins, then freedom from folds, then the match; with α, the later step does."""

        def rank(each: _Iterate) -> tuple[int, bool, float]:
            return (
                each.record.level,
                each.must_unfold,
                0 if self._goal.regularisation else each.record.residual,
            )

        return latest if stage.iteration.converged or rank(latest) <= rank(best) else best

    def _status(self, stage: Stage, best_is_folded: bool) -> Status:
        last = stage.iteration
        if stage.level or not (last.converged or last.stalled or stage.number == self._goal.max_iterations):
            return Status.UNFINISHED
        if last.converged:
            return Status.CONVERGED
        if last.stalled:
            return Status.FOLDED if best_is_folded else Status.STALLED
        return Status.MAX_ITERATIONS

    def _progress(self, stage: Stage) -> float:
        work = np.sqrt([grid.cell_count for grid in self._grids])
        done = work[stage.level + 1 :].sum() + work[stage.level] * stage.number / (stage.number + 3)
        return float(done / work.sum())

    def _record(self, stage: Stage) -> Record:
        last, problem = stage.iteration, stage.problem
        point = last.point
        energy = point.energy
        if problem.material.curvature:
            energy = problem.elasticity.strain_energy(point.match.u)
        return Record(
            level=stage.level,
            iteration=stage.number,
            shape=problem.grid.shape,
            residual=point.residual,
            energy=self._options.mu * problem.grid.cell_volume * energy,
            linear_iterations=last.linear_iterations,
            step_length=last.step_length,
            folded_cells=point.folded_cells,
        )

    def _solution(self, iterate: _Iterate) -> Solution:
        record, state, grid = iterate.record, iterate.state, self._grid
        u = resize_displacement(state.u, self._grids[record.level], grid) if record.level else state.u
        faces = [grid.faces(u, axis) for axis in range(grid.ndim)]
        return Solution(
            from_faces(faces, grid.spacing, sliding=grid.sliding, affine=self._affine),
            record,
            self._options,
            self._densities,
            iterate.mass_factor,
            state=None if record.level else state,
        )

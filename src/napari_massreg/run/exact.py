"""One registration: prepare the densities, follow the solver, and turn its iterates into results."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..deformation import Deformation, from_faces, mass_outside
from ..model.grid import Grid
from ..options import Options, material_of
from ..prepare import motion, prealign
from ..prepare.densities import as_densities, as_masses
from ..result import Record, Result, Status, Step
from ..solver import multilevel
from ..solver.multilevel import Stage
from ..solver.sqp import Goal, State
from ..solver.transfer import resize_displacement
from ..support.compiled import serial_blas
from .restart import resumed

_MAX_ITERATIONS = 100
_SETTLED, _STATIONARY = 0.003, 0.001  # shares of the energy, for the exact and the regularised problem
_RESTART_SOFTNESS = 0.06
_MOST_REGULARISATION = 1e30  # nothing moves long before it, and single precision ends soon after
_NOTABLE_LOSS = 1e-6


@dataclass(frozen=True)
class _Iterate:
    """What a result is built from; far smaller than the solver's own state."""

    record: Record
    state: State
    mass_factor: float
    must_unfold: bool


def _with_serial_blas(stages: Iterator[Stage]) -> Iterator[Stage]:
    """Limit BLAS while the solver works, but not while the caller does."""
    while True:
        with serial_blas():
            stage = next(stages, None)
        if stage is None:
            return
        yield stage


class Run:
    def __init__(
        self,
        reference: np.ndarray,
        template: np.ndarray,
        spacing: tuple[float, ...],
        options: Options,
        initial: Result | Deformation | None = None,
        make_solver: multilevel.SolverFactory = multilevel.fastest_solver,
    ) -> None:
        self._reference, self._template, self._options = reference, template, options
        self._initial, self._make_solver = initial, make_solver
        self._masses = as_masses(reference, template)
        self._grid = Grid(reference.shape, spacing, options.boundary == "sliding")
        self._affine: np.ndarray | None = None

    def _prepare(self) -> Iterator[Stage]:
        grid, masses, options = self._grid, self._masses, self._options
        if options.prealign:
            self._affine = prealign.global_motion(options.prealign, grid, masses.reference, masses.template)
            masses = replace(masses, template=prealign.moved_image(masses.template, self._affine))
        if options.preset == "motion":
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

    def __iter__(self) -> Iterator[Step]:
        with serial_blas():
            stages = self._prepare()
        history: tuple[Record, ...] = ()
        best: _Iterate | None = None
        for stage in _with_serial_blas(stages):
            latest = self._iterate(stage)
            history += (latest.record,)
            best = self._better(best or latest, latest, stage)
            status = self._status(stage, best.must_unfold)
            finished = status is not Status.UNFINISHED
            build = partial(self._result, best if finished else latest, status, history)
            yield Step(
                **vars(latest.record), progress=1.0 if finished else self._progress(stage), _build=build
            )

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
            with serial_blas():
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

    def _result(self, iterate: _Iterate, status: Status, history: tuple[Record, ...]) -> Result:
        record, state = iterate.record, iterate.state
        grid, offset, warnings = self._grid, self._masses.offset, self._masses.warnings
        u = resize_displacement(state.u, self._grids[record.level], grid) if record.level else state.u
        faces = [grid.faces(u, axis) for axis in range(grid.ndim)]
        deformation = from_faces(faces, grid.spacing, sliding=grid.sliding, affine=self._affine)
        mass, wanted = self._template - offset, self._reference - offset
        with serial_blas():
            moved, lost = deformation.warp(mass), mass_outside(deformation, mass)
        if lost > _NOTABLE_LOSS:
            warnings += (
                f"Prealigning moved {100 * lost:.3g}% of the template's mass out of the field of view.",
            )
        return Result(
            status=status,
            residual=record.residual,
            energy=record.energy,
            mass_factor=iterate.mass_factor,
            offset=offset,
            warnings=warnings,
            options=self._options,
            deformation=deformation,
            densities=self._densities,
            history=history,
            warped=moved + offset,
            difference=moved * (wanted.sum() / (moved.sum() or 1.0)) - wanted,
            mass_outside=lost,
            _state=None if record.level else state,
        )

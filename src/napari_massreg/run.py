"""One registration: prepare the densities, follow the solver, and turn its iterates into results."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from . import motion, prealign
from .compiled import serial_blas
from .deformation import Deformation, from_faces, mass_outside
from .densities import as_densities, as_masses
from .model.grid import Grid
from .options import Options, material_of
from .restart import resumed
from .result import Record, Result, Status, Step
from .solver import multilevel
from .solver.multilevel import Stage
from .solver.sqp import Goal, State
from .solver.transfer import resize_displacement

_MAX_ITERATIONS = 100
_SETTLED, _STATIONARY = 0.003, 0.001  # shares of the energy, for the exact and the regularised problem
_RESTART_SOFTNESS = 0.06
_MOST_REGULARISATION = 1e30  # nothing moves long before it, and single precision ends soon after
_NOTABLE_LOSS = 1e-6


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
        best: tuple[tuple[bool, float], Record, State, float] | None = None
        while True:
            with serial_blas():
                stage = next(stages)
                record = self._record(stage)
            history += (record,)
            last = stage.iteration
            state = State(last.point.match.u, last.multiplier, _RESTART_SOFTNESS)
            folded = self._options.prevent_folds and record.folded_cells > 0
            shown = (folded, last.gap), record, state, last.point.match.mass_factor
            if not stage.level and (
                best is None or shown[0] <= best[0] or last.converged or self._goal.regularisation
            ):
                best = shown
            status = self._status(stage, best is not None and best[0][0])
            finished = status is not Status.UNFINISHED
            build = partial(self._result, *(best if best and finished else shown)[1:], status, history)
            yield Step(**vars(record), progress=1.0 if finished else self._progress(stage), _build=build)
            if finished:
                return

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
        energy = (
            problem.elasticity.strain_energy(point.match.u) if problem.material.curvature else point.energy
        )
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

    def _result(
        self, record: Record, state: State, mass_factor: float, status: Status, history: tuple[Record, ...]
    ) -> Result:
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
            mass_factor=mass_factor,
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

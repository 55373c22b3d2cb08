"""One registration: prepare the densities, follow the solver, and turn its iterates into results."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from .compiled import serial_blas
from .deformation import Deformation, elastic_displacement, from_faces
from .densities import as_densities, as_masses
from .model.elasticity import Material
from .model.grid import Grid
from .options import Options
from .result import Record, Result, Status, Step
from .solver import multilevel
from .solver.multilevel import Stage, Start
from .solver.sqp import Goal
from .solver.transfer import resize_displacement

_MAX_ITERATIONS = 100
_SETTLED = 0.01


class Run:
    def __init__(
        self,
        reference: np.ndarray,
        template: np.ndarray,
        spacing: tuple[float, ...],
        options: Options,
        initial: Result | Deformation | None,
    ) -> None:
        self._reference, self._template, self._options = reference, template, options
        self._masses = as_masses(reference, template)
        self._grid = Grid(reference.shape, spacing, options.boundary == "sliding")
        self._material = Material(options.lam / options.mu, options.curvature or 0.0)
        self._densities = as_densities(self._masses, options.smoothing or 0.0, options.floor or 0.0)
        self._start = None if initial is None else self._resumed(initial)
        self._grids = [self._grid] if self._start else multilevel.pyramid(self._grid, options.levels)
        regularisation = (options.alpha or 0.0) * options.mu / 2
        self._goal = Goal(
            options.tolerance, _SETTLED, regularisation, options.max_iterations or _MAX_ITERATIONS
        )

    def _resumed(self, initial: Result | Deformation) -> Start:
        grid = self._grid
        centres = elastic_displacement(initial.deformation if isinstance(initial, Result) else initial)
        u = grid.zeros(grid.ndim)
        for axis, component in enumerate(centres):
            layers = np.moveaxis(component, axis, 0)
            np.moveaxis(grid.inner_faces(u, axis), axis, 0)[...] = (layers[1:] + layers[:-1]) / 2
        return Start(u, grid.zeros())

    def __iter__(self) -> Iterator[Step]:
        stages = multilevel.solve(
            self._grids, self._densities, self._material, self._options.prevent_folds, self._goal, self._start
        )
        history: tuple[Record, ...] = ()
        status = Status.UNFINISHED
        while status is Status.UNFINISHED:
            with serial_blas():
                stage = next(stages)
                record = self._record(stage)
            history += (record,)
            status = self._status(stage)
            progress = self._progress(stage) if status is Status.UNFINISHED else 1.0
            yield Step(
                **vars(record), progress=progress, _build=partial(self._result, stage, status, history)
            )

    def _status(self, stage: Stage) -> Status:
        last = stage.iteration
        if stage.level or not (last.converged or last.stalled or stage.number == self._goal.max_iterations):
            return Status.UNFINISHED
        if last.converged:
            return Status.CONVERGED
        return Status.STALLED if last.stalled else Status.MAX_ITERATIONS

    def _progress(self, stage: Stage) -> float:
        work = np.sqrt([grid.cell_count for grid in self._grids])
        done = work[stage.level + 1 :].sum() + work[stage.level] * stage.number / (stage.number + 2)
        return float(done / work.sum())

    def _record(self, stage: Stage) -> Record:
        last, grid = stage.iteration, stage.problem.grid
        energy = (
            self._options.mu * grid.cell_volume * stage.problem.elasticity.strain_energy(last.point.match.u)
        )
        return Record(
            level=stage.level,
            iteration=stage.number,
            shape=grid.shape,
            residual=last.point.residual,
            energy=energy,
            linear_iterations=last.linear_iterations,
            step_length=last.step_length,
            folded_cells=last.point.folded_cells,
        )

    def _result(self, stage: Stage, status: Status, history: tuple[Record, ...]) -> Result:
        grid, match, offset = self._grid, stage.iteration.point.match, self._masses.offset
        u = resize_displacement(match.u, stage.problem.grid, grid) if stage.level else match.u
        deformation = from_faces(
            [grid.faces(u, axis) for axis in range(grid.ndim)], grid.spacing, sliding=grid.sliding
        )
        moved, wanted = deformation.warp(self._template - offset), self._reference - offset
        return Result(
            status=status,
            residual=history[-1].residual,
            energy=history[-1].energy,
            mass_factor=match.mass_factor,
            offset=offset,
            warnings=self._masses.warnings,
            options=self._options,
            deformation=deformation,
            densities=self._densities,
            history=history,
            warped=moved + offset,
            difference=moved * (wanted.sum() / moved.sum()) - wanted,
        )

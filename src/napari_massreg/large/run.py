"""A registration by blocks, from the first look at the images to the result."""

import hashlib
import math
import os
from collections.abc import Callable, Generator, Iterator
from dataclasses import replace
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from ..core.compiled import core_count
from ..core.offset import MassScale
from ..core.run_folder import owned_steps
from ..deformation import Deformation, from_spline, has_folds, resized, with_known_folds
from ..errors import InputError
from ..options import SPECS, warp_kind
from ..result import Record, Result, Status, Step
from . import limits
from .folder import DEFORMATION, Folder, Outcome, Temporary
from .in_memory import InMemory
from .inputs import Inputs, Survey, surveyed
from .levels import binned_levels, level_grids
from .outputs import output_bytes, written_outputs
from .overview import Overview, Request, leading_channel, overview_arrays, solved_overview
from .refinement import refined, unfolded
from .result import LargeResult, computed_levels, stored_levels
from .sharing import for_workers
from .tasks import tasks_on
from .verdict import all_doubts, chosen_options, status_of
from .work import COSTS, Costs, Work

_SCRATCH_BYTES = 6  # for each pixel and channel that is solved: the binned levels, the blocks and the splines
_MOST_THREADS = 4  # each holds a block; further cores serve the kernels within the blocks
_SPARE_MEMORY = 2.0  # threads are added while this many times their least memory is free


class LargeRun:
    """The steps of one registration. What can be refused without reading a pixel raises here.

    With ``in_memory``, the result is an ordinary one, and the folder holds only scratch files.
    """

    def __init__(
        self,
        request: Request,
        output: str | os.PathLike[str] | None,
        cluster: Any,
        in_memory: InMemory | None = None,
    ) -> None:
        self._request, self._cluster, self._in_memory = request, cluster, in_memory
        self._grids = level_grids(request.shape, request.spacing, request.options, request.channels)
        self._threads = self._checked_memory()
        self._temporary = None if output is not None else Temporary()
        self._output = self._temporary.path if self._temporary else output
        assert self._output is not None
        self._folder = Folder(Path(self._output))

    def _checked_memory(self) -> int:
        """Refuse a run that cannot fit, and return how many blocks may be solved here at once."""
        request, ndim = self._request, len(self._request.shape)
        block = limits.TRACK_BYTES * limits.LIMITS.block[ndim]
        overview = limits.solver_bytes(self._grids[-1].shape, request.options, request.channels)
        limits.check_memory(
            max(overview, block * (len(self._grids) > 1)), "Close other programs, or raise binning."
        )
        return int(
            np.clip(limits.free_memory() // (_SPARE_MEMORY * block), 1, min(core_count(), _MOST_THREADS))
        )

    def __iter__(self) -> Iterator[Step]:
        assert self._output is not None
        return owned_steps(self._output, False, self._started)

    def _started(self) -> Iterator[Step]:
        request, folder = self._request, self._folder
        folder.check_free()
        self._is_new = not folder.has_run
        needed: float = _SCRATCH_BYTES * request.channels * self._grids[0].cell_count
        needed += 0 if self._in_memory else output_bytes(request.shape, request.channels)
        limits.check_room(folder.path, needed - folder.used_bytes())
        return self._steps()

    def _steps(self) -> Iterator[Step]:
        request, costs = self._request, COSTS[len(self._request.shape)]
        total = 5 * costs.read * math.prod(request.shape) + self._output_cost(costs)
        total += costs.solve * sum(grid.cell_count for grid in self._grids)
        record = Record(len(self._grids) - 1, 0, self._grids[-1].shape, math.nan, math.nan, 0, 0.0, 0)
        try:
            with tasks_on(self._cluster, self._threads) as tasks:
                work = Work(tasks, self._folder, costs, total, record)
                for _ in self._run(work):
                    build = partial(self._unfinished, replace(work), self._request.inputs)
                    yield Step(**vars(work.record), progress=min(work.done / total, 0.999), _build=build)
        except InputError:  # the corrected input must not find the folder taken
            if self._is_new and not (self._folder.path / DEFORMATION).exists():
                self._folder.release()
            raise
        finally:
            if not self._folder.has_run:
                self._folder.release()
        yield Step(**vars(work.record), progress=1.0, _build=self._finished)

    def _output_cost(self, costs: Costs) -> float:
        return (
            0
            if self._in_memory
            else (costs.warp + costs.compare + costs.read) * math.prod(self._request.shape)
        )

    def _run(self, work: Work) -> Iterator[None]:
        folder = self._folder
        folder.scratch.mkdir(exist_ok=True)
        inputs = self._request.inputs
        if self._cluster is not None:
            inputs = yield from for_workers(work, inputs)
        survey = yield from surveyed(work, inputs, self._request.options)
        request, grids = replace(self._request, inputs=survey.inputs), self._grids
        self._request = request
        folder.claim(_identity(request, survey))
        figures = folder.kept("map") if (folder.path / DEFORMATION).exists() else None
        if figures is None or (arrays := folder.kept("overview")) is None:
            figures, levels = None, (yield from binned_levels(work, request.inputs, grids))
            folder.keep("overview", arrays := overview_arrays(levels[-1], grids[-1]))
        overview = yield from solved_overview(work, request, grids, arrays)
        del arrays
        if figures is None:
            folder.forget("images")
            figures = yield from self._solved(work, survey, levels, overview)
            folder.keep("map", figures)
        deformation = with_known_folds(
            Deformation.load(folder.path / DEFORMATION), bool(figures["has_folds"])
        )
        work.deformation = lambda: deformation
        work.done = max(work.done, work.total - self._output_cost(work.costs))
        if self._in_memory:
            build = partial(
                self._in_memory.result, deformation, overview.result, figures, work.record, work.history
            )
            self._finished: Callable[[], Result] = build
            return
        if (sums := folder.kept("images")) is None or not folder.has_images():
            sums = yield from written_outputs(
                work, request.inputs, request.spacing, overview.result, has_folds(deformation)
            )
            folder.keep("images", sums)
        folder.tidy()
        work.record = replace(
            work.record, level=0, shape=request.shape, folded_cells=int(sums["folded_cells"])
        )
        self._finished = partial(
            self._result, work, survey, overview.result, deformation, {**figures, **sums}
        )

    def _solved(
        self, work: Work, survey: Survey, levels: Any, overview: Overview
    ) -> Generator[None, None, Outcome]:
        """Write the deformation, and return its figures."""
        request, path = self._request, self._folder.path / DEFORMATION
        if len(self._grids) == 1:
            deformation = resized(overview.result.deformation, request.shape, request.spacing)
            deformation.save(path)
            return {"has_folds": has_folds(deformation)}
        spline, figures = yield from refined(work, request, survey, self._grids, levels, overview)
        is_folded = yield from unfolded(work, spline, request.options.prevent_folds)
        spline.deformation().save(path)
        return {**figures, "has_folds": is_folded}

    def _result(
        self, work: Work, survey: Survey, overview: Result, deformation: Deformation, figures: Outcome
    ) -> Result:
        request, folder = self._request, self._folder.path
        levels = partial(stored_levels, folder, len(request.shape), request.inputs[0].axis, self._temporary)
        closed, lost = request.options.boundary != "open", float(figures["mass_outside"])
        warnings = overview.warnings
        if self._grids[-1].shape != request.shape:
            warnings = (*survey.warnings, *(each for each in warnings if "lone pixel" not in each))
        if request.options.levels and request.options.levels < len(self._grids):
            warnings += (
                f"levels was raised to {len(self._grids)}, so that the coarsest level fits in memory.",
            )
        return LargeResult(
            status=status_of(overview, figures),
            residual=work.record.residual if "residual" not in figures else float(figures["residual"]),
            energy=float(figures.get("energy", overview.energy)),
            mass_factor=overview.mass_factor,
            offset=request.inputs[0].scales[leading_channel(overview)].offset,
            warnings=warnings,
            options=chosen_options(request.options, overview.options, figures),
            deformation=deformation,
            densities=overview.densities,
            history=work.history,
            warped=levels("warped")[0],
            difference=levels("difference")[0],
            mass_outside=0.0 if closed and not request.options.prealign else lost,
            mismatch_before=float(figures["mismatch_before"]),
            mismatch_after=float(figures["mismatch_after"]),
            doubts=all_doubts(overview, figures, deformation, request.landmarks),
            keeps_mass=overview.keeps_mass,
            _channel_axis=request.inputs[0].axis,
            overview=overview,
            folder=folder,
            folded_cells=int(figures["folded_cells"]),
            _landmarks=request.landmarks,
            _levels=levels,
        )

    def _unfinished(self, work: Work, inputs: Inputs) -> Result:
        request, ndim = self._request, len(self._request.shape)
        overview = work.overview() if work.overview else None
        still = from_spline(np.zeros((ndim, *[4] * ndim)), request.shape, request.spacing)
        deformation = work.deformation() if work.deformation else still
        if self._in_memory:
            return self._in_memory.result(deformation, overview, None, work.record, work.history)
        if not inputs[0].scales:  # the offset is not known yet, and no pixel has moved
            plain: Any = {"scales": (MassScale(),) * request.channels, "units": (1.0,) * request.channels}
            inputs = replace(inputs[0], **plain), replace(inputs[1], **plain)
        keeps_mass = overview is None or overview.keeps_mass
        levels = partial(computed_levels, inputs, deformation, warp_kind(request.options, keeps_mass))
        return LargeResult(
            status=Status.UNFINISHED,
            residual=work.record.residual,
            energy=work.record.energy,
            mass_factor=overview.mass_factor if overview else math.nan,
            offset=inputs[0].scales[0].offset,
            warnings=(),
            options=request.options,
            deformation=deformation,
            densities=overview.densities if overview else (np.empty((0,) * ndim),) * 2,
            history=work.history,
            warped=levels("warped")[0],
            difference=levels("difference")[0],
            keeps_mass=keeps_mass,
            _channel_axis=inputs[0].axis,
            overview=overview,
            _landmarks=request.landmarks,
            _levels=levels,
        )


def _identity(request: Request, survey: Survey) -> str:
    """A digest of all that the outputs depend on."""
    earlier = request.initial.deformation if isinstance(request.initial, Result) else request.initial
    places = np.random.default_rng(0).random((64, len(request.shape))) * request.shape
    parts = [
        version("napari-massreg"),
        limits.LIMITS,
        [getattr(request.options, name) for name in SPECS],
        (request.shape, request.spacing, request.inputs[0].axis, survey.checksum),
        request.landmarks and np.array(request.landmarks).tolist(),
        earlier and earlier.to_template(places).tolist(),
    ]
    return hashlib.sha256(repr(parts).encode()).hexdigest()

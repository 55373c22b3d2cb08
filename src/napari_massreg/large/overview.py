"""Solve the coarsest level whole, as any pair in memory is solved."""

from collections.abc import Generator, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..core.channels import Channels, joined
from ..core.grid import Grid
from ..core.pair import Landmarks
from ..core.window import Window
from ..deformation import Deformation, resized
from ..options import Options
from ..result import Record, Result, Step
from ..run import Run
from ..update import Solution, Update
from .inputs import Inputs
from .levels import Images
from .work import Work


@dataclass(frozen=True)
class Request:
    """The arguments of a run, checked as far as that needs no pixel."""

    inputs: Inputs
    spacing: tuple[float, ...]
    options: Options
    initial: Result | Deformation | None
    landmarks: Landmarks | None

    @property
    def shape(self) -> tuple[int, ...]:
        return self.inputs[0].shape

    @property
    def channels(self) -> int:
        return self.inputs[0].channels


@dataclass(frozen=True)
class Overview:
    result: Result
    factors: dict[int, tuple[float, float]]  # as in `LevelFit`
    solution: Solution


class _KeepingRun(Run):
    """A run that keeps what the blocks go on from."""

    def __iter__(self) -> Iterator[Step]:
        self.channels, self._updates = self._channels, map(self._kept, self._updates)
        return super().__iter__()

    def _kept(self, update: Update) -> Update:
        self.last = update
        return update


def overview_arrays(images: Images, grid: Grid) -> dict[str, np.ndarray]:
    """Both images' masses and masks, whole. A mask that leaves nothing out is missing."""
    found = {}
    for name, image in zip(("reference", "template"), images, strict=True):
        found[name], share = image.read(Window.whole(grid.shape))
        if share is not None:
            found[f"{name}_mask"] = share >= share.max() / 2
    return found


def solved_overview(
    work: Work, request: Request, grids: list[Grid], arrays: Any
) -> Generator[None, None, Overview]:
    """``arrays`` are those of `overview_arrays`."""
    grid, axis, options = grids[-1], request.inputs[0].axis, _overview_options(request, grids)
    masses = arrays["reference"], arrays["template"]
    masks = arrays.get("reference_mask"), arrays.get("template_mask")
    if grid.shape == request.shape:  # the images themselves, whose run is then as without a folder
        options, initial = request.options, request.initial
        (reference, seen), (template, its_seen) = (
            each.values(Window.whole(grid.shape)) for each in request.inputs
        )
        values, masks = [reference, template], (seen, its_seen)
    else:
        values, options = _as_values(request.inputs, masses, options)
        initial = _binned_start(request.initial, grid)
    images, zoom = [joined(list(each), axis) for each in values], np.divide(grid.shape, request.shape)
    points = request.landmarks and tuple((each + 0.5) * zoom - 0.5 for each in request.landmarks)
    before, cost = work.done, work.costs.solve * grid.cell_count
    run = _KeepingRun(
        images[0], images[1], grid.spacing, options, initial, None, masks, points, channel_axis=axis
    )
    for step in run:
        record = {name: getattr(step, name) for name in Record.__dataclass_fields__}
        work.record = replace(Record(**record), level=step.level + len(grids) - 1)
        work.history += (work.record,)
        work.done, work.overview = before + cost * step.progress, (lambda step=step: step.result)  # type: ignore[misc]
        work.deformation = lambda step=step: resized(step.result.deformation, request.shape, request.spacing)  # type: ignore[misc]
        yield
    factors = _density_factors(run.channels, masses, masks, options.floor or 0.0) if len(grids) > 1 else {}
    return Overview(step.result, factors, run.last.solution())


def leading_channel(overview: Result) -> int:
    """The channel that told most."""
    assert overview._comparison is not None
    return [each.pair is overview._comparison.pair for each in overview._channels].index(True)


def _overview_options(request: Request, grids: list[Grid]) -> Options:
    options, coarser = replace(request.options, binning=None), len(grids) - 1
    if coarser and options.smoothing is not None:
        ratio = (grids[-1].cell_count / grids[0].cell_count) ** (1 / grids[0].ndim)
        options = replace(options, smoothing=max(options.smoothing * ratio, min(options.smoothing, 0.7)))
    return replace(options, levels=options.levels and max(options.levels - coarser, 1))


def _as_values(
    inputs: Inputs, masses: tuple[np.ndarray, np.ndarray], options: Options
) -> tuple[list[np.ndarray], Options]:
    """Images and options from which a run takes these masses, and does not choose an offset of its own."""
    if len(scales := set(inputs[0].scales)) > 1:  # one option cannot say so
        return list(masses), replace(options, offset=0.0, contrast="bright")
    values, scale = [each.from_mass(mass) for each, mass in zip(inputs, masses, strict=True)], scales.pop()
    is_plain = scale.offset == 0 and min(each.min() for each in values) >= 0
    return values, options if is_plain else replace(options, offset=scale.offset)


def _binned_start(initial: Result | Deformation | None, grid: Grid) -> Deformation | None:
    earlier = initial.deformation if isinstance(initial, Result) else initial
    return earlier and resized(earlier, grid.shape)


def _density_factors(
    channels: Channels, masses: tuple[np.ndarray, np.ndarray], masks: Any, floor: float
) -> dict[int, tuple[float, float]]:
    """The blocks take the overview's densities, since its model may hold an offset in their units."""
    found = {}
    for channel, each in channels.masses.items():
        scale = (1 - floor) / max(each.reference.max(), each.template.max())
        first, second = (
            float(scale * ours.sum(where=seen) / mass[channel].sum(where=seen))
            for ours, mass, mask in zip((each.reference, each.template), masses, masks, strict=True)
            for seen in [True if mask is None else mask]
        )
        found[channel] = first, second
    return found

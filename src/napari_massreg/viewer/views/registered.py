"""A registration as the viewer holds it. The layers that show it carry it in their metadata."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from itertools import count
from pathlib import Path
from typing import Any
from uuid import UUID, uuid4, uuid5

import numpy as np
from napari.components import Dims

from ...assess.comparison import Comparison, compare
from ...core.pair import prepared_pair
from ...deformation import Deformation
from ...delivery import may_hide_offset
from ...options import Options, warp_kind
from ...result import Result, comparison_of
from ...series import SeriesResult
from ...workflows.export import ItkPlacement
from ...workflows.tiles import is_large
from ...workflows.verdict import Verdict
from ..layers.output_grid import OutputGrid
from ..layers.snapshot import LayerSnapshot
from .large_frames import LargeImages

UNFINISHED, NOT_CONVERGED, DOUBTFUL = (
    each.flag for each in (Verdict.UNFINISHED, Verdict.NOT_CONVERGED, Verdict.DOUBTFUL)
)

Images = tuple[Any, Any]  # (reference, template) on one grid, as the solver got them. Large ones are lazy
SolverInput = tuple[Images, dict[str, Any]]  # with the masks and landmarks, as keywords of `register`

_serials = count()


@dataclass(frozen=True)
class FitSummary:
    """How the registration of one frame ended."""

    flag: str  # empty if it converged with no doubt
    mismatch: tuple[float, float] = (math.nan, math.nan)  # before and after
    residual: float = math.nan
    energy: float = math.nan
    doubts: tuple[str, ...] = ()
    offset: float | None = None
    may_fold: bool = True  # False spares the event loop a search of a frame that it has just read
    keeps_mass: bool = True
    match: str | None = None  # "brightness" or "structure", as the run chose

    @property
    def converged(self) -> bool:
        return self.flag in ("", DOUBTFUL)


@dataclass(frozen=True, eq=False)
class FrameResult:
    """One deformation. A file or a field brings nothing else, and a series reads its frames when asked."""

    load: Callable[[], Deformation]
    load_input: Callable[[], SolverInput] | None = None
    fit: FitSummary | None = None
    result: Result | None = None
    load_mass_change: Callable[[], np.ndarray] | None = None  # as the run found it
    load_covered: Callable[[], np.ndarray] | None = None
    load_channels: Callable[[], Images | None] | None = None  # if each guided the map by itself
    correct: Callable[[np.ndarray], np.ndarray] | None = None  # a movie's own warp of the frame's channels
    large: LargeImages | None = None  # if the images are not held in memory

    @classmethod
    def held(
        cls, deformation: Deformation, solved: SolverInput | None = None, fit: FitSummary | None = None
    ) -> "FrameResult":
        return cls(lambda: deformation, None if solved is None else lambda: solved, fit)

    @property
    def deformation(self) -> Deformation:
        return self.load()

    @property
    def images(self) -> Images | None:
        return None if self.load_input is None else self.load_input()[0]

    @property
    def channels(self) -> Images | None:
        return None if self.load_channels is None else self.load_channels()

    @property
    def keywords(self) -> dict[str, Any]:
        return {} if self.load_input is None else self.load_input()[1]

    @property
    def overview(self) -> "FrameResult":
        """The frame itself; or for large images, a binned one that is held in memory."""
        if self.large is None:
            return self
        if self.large.solved is not None:
            solved: FrameResult = self.large.solved()
            return solved
        deformation, images, masks = self.large.binned
        return FrameResult.held(deformation, (images, masks), self.fit)

    def comparison(self, options: Options) -> Comparison:
        """The masses of the `overview`'s two images, and what the map carries from one to the other."""
        if self.large is not None:
            return self.overview.comparison(options)
        if self.result is not None and (kept := comparison_of(self.result)) is not None:
            return kept
        assert self.load_input is not None
        images, keywords = self.load_input()
        masks = keywords.get("mask"), keywords.get("template_mask")
        fixed, moving = (np.asarray(image, np.float64) for image in images)
        pair = prepared_pair(fixed, moving, options.offset, options.contrast, masks)[0]
        return compare(
            pair,
            self.deformation,
            self.fit is not None and options.boundary != "open",
            may_hide_offset(options),
            self.fit.match if self.fit else None,
        )


@dataclass(frozen=True)
class Focus:
    """The cell that is being looked at, and those around it that are drawn at full resolution."""

    cell: tuple[int, ...]
    box: tuple[slice, ...]


@dataclass(frozen=True, eq=False)
class TemplateLayers:
    """The template and the other channels of its file, and how they were read."""

    layers: tuple[LayerSnapshot, ...]
    pixel_on_pixel: bool = False


@dataclass(eq=False)
class Registration:
    name: str
    grid: OutputGrid
    frames: dict[int, FrameResult]  # by time; a pair has time 0 alone
    group: UUID = field(default_factory=uuid4)  # the registrations of a group take over each other's layers
    flag: str = ""  # follows the layers' names unless the run converged with no doubt
    preview: bool = False
    from_run: bool = False  # and not from a file or a field, which brings no images
    placed: bool = True  # False if nothing but the spacing says where the grid lies
    options: Options = field(default_factory=Options)
    template: TemplateLayers | None = None
    in_itk: Callable[[], ItkPlacement] | None = None
    reference_time: int = 0
    failures: dict[int, str] = field(default_factory=dict)  # why a frame has no deformation
    files: frozenset[tuple[Path, float]] = frozenset()  # what it was opened from, with each file's date
    movie_kind: str = ""  # how a movie's frames were warped, which it decides for all of them
    shifts: np.ndarray | None = None  # a movie's, of shape (frames, axes)
    series: SeriesResult | None = None  # of a run
    folder: Path | None = None  # of the run, if that is what was opened
    run: UUID = field(default_factory=uuid4)  # shared by a run's previews, its result and their copies
    scan: str = ""  # tells the second deformation of an EPI run from the first
    serial: int = field(default_factory=lambda: next(_serials))
    grid_step: int | None = None
    focus: Focus | None = None

    def __deepcopy__(self, memo: object) -> "Registration":
        return self  # napari copies a duplicate's metadata

    def renewed(self, **changes: Any) -> "Registration":
        """A changed copy, which counts as the later one."""
        return replace(self, serial=next(_serials), **changes)

    def in_group(self, group: UUID) -> "Registration":
        """A copy that takes over the layers of a group. A second scan has layers of its own beside them."""
        return self.renewed(group=uuid5(group, self.scan) if self.scan else group, focus=None)

    def set_aside(self) -> "Registration":
        """A copy in a group that no run writes to. It counts as earlier than any other."""
        return replace(self, group=uuid5(self.group, self.run.hex), serial=-1 - next(_serials))

    @property
    def is_series(self) -> bool:
        return self.grid.time_axis is not None

    @property
    def is_large(self) -> bool:
        """Whether its maps are never held whole. The frames of a series fit in memory."""
        return not self.is_series and is_large(self.grid.shape)

    def overview(self, time: int) -> "Registration":
        """That of a frame's `FrameResult.overview`, on a grid over the same field."""
        frame = self.frames[time].overview
        return replace(self, grid=self.grid.resized(frame.deformation.shape), frames={time: frame})

    def kind(self, time: int) -> str:
        """How a frame of the template was warped: "density" or "intensity"."""
        fit = self.frames[time].fit
        return self.movie_kind or warp_kind(self.options, fit is None or fit.keeps_mass)

    def time(self, dims: Dims) -> int:
        axis = self.grid.time_axis
        return 0 if axis is None else self.grid.displayed(dims)[axis]


def mass_change_loader(series: SeriesResult, index: int) -> Callable[[], np.ndarray] | None:
    stack = series.mass_change
    return None if stack is None else lambda: np.asarray(stack[index])

"""The work on one block of a movie. It runs wherever dask puts it, so it touches no file."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from ...assess.doubt import Doubt
from ...core.compiled import serial_blas
from ...result import Status
from ...track.movie.pixels import each
from ...track.movie.stabiliser import FrameFit, Stabiliser
from ..frame import FAILED, FrameReport, failure
from .frames import Frames, digest, usable

_UNRELATED = Doubt.from_parts(
    "unrelated", "The frame shares no structure with the others.", "It may be dark, or out of focus."
)
_UNSETTLED = "Not converged: this frame's motion did not settle. It may differ too much from the others."
_PARTS = 8  # of a block, which are corrected and added up side by side


@dataclass(frozen=True)
class FinishedBlock:
    """Consecutive frames. The sums are over those that converged."""

    reports: tuple[FrameReport, ...]
    digests: tuple[str, ...]  # of the input
    splines: dict[int, np.ndarray]  # by the frames' numbers; one that failed has none
    unseen: dict[int, np.ndarray]  # the pixels of a frame that did not count, if any, as packed bits
    total: np.ndarray  # of the corrected frames, (channels, *shape)
    uncovered: np.ndarray  # the part of the total from pixels that a frame did not cover
    count: np.ndarray  # the frames that cover each pixel

    @property
    def numbers(self) -> range:
        return range(self.reports[0].index, self.reports[-1].index + 1)


def solve_block(
    stabiliser: Stabiliser,
    numbers: range,
    frames: Frames,
    keep_frames: bool,
    check: Callable[[], None] | None = None,
) -> tuple[FinishedBlock, np.ndarray | None]:
    """The block, and its corrected frames if they are kept. ``frames`` may hold its neighbours too.

    ``check`` is called now and then, and may raise to stop the work.
    """
    correction, good, shape = stabiliser.correction, usable(frames), stabiliser.reference.shape
    wanted, size = [number for number in numbers if number in good], stabiliser.reference.size
    with serial_blas():
        prepared = dict(zip(good, each(stabiliser.prepared, list(good.values()), size), strict=True))
        fits = dict(zip(wanted, stabiliser.fit(prepared, wanted) if wanted else (), strict=True))
        unseen = {number: prepared[number].unseen for number in wanted}
        del prepared
        reports = {number: _report(number, fit, correction.offsets[0]) for number, fit in fits.items()}
        splines = {number: fit.spline for number, fit in fits.items() if fit.spline is not None}

        warped = np.zeros((len(numbers), *shape), np.float32) if keep_frames else None

        def summed(part: list[int]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            (total, uncovered), count = np.zeros((2, *shape), np.float32), np.zeros(shape[1:], np.uint8)
            for number in part:
                if check is not None:
                    check()
                image, covered = correction.apply(good[number], splines[number], unseen[number])
                if warped is not None:
                    warped[number - numbers.start] = image
                if reports[number].converged:
                    total += image
                    np.add(uncovered, image, out=uncovered, where=~covered)
                    count += covered
            return total, uncovered, count

        # The parts do not depend on the cores, so neither does the rounding of the sums.
        stride = min(_PARTS, max(len(numbers) // 2, 1))
        parts = [list(splines)[first::stride] for first in range(stride)]
        sums = each(summed, parts, correction.threaded_pixels)
        total, uncovered, count = (reduce(np.add, terms) for terms in zip(*sums, strict=True))
    reports |= {n: failure(n, cause).report for n in numbers if isinstance(cause := frames[n], Exception)}
    return FinishedBlock(
        tuple(reports[number] for number in numbers),
        tuple(each(digest, [frames[number] for number in numbers], size)),
        splines,
        {number: np.packbits(marks) for number in splines if (marks := unseen[number]) is not None},
        total,
        uncovered,
        count,
    ), warped


def _report(number: int, fit: FrameFit, offset: float) -> FrameReport:
    if fit.spline is None:
        return FrameReport(number, FAILED, f"Failed: {_UNRELATED}", doubts=(_UNRELATED,))
    report = FrameReport(
        number,
        Status.CONVERGED.name.lower(),
        Status.CONVERGED.message,
        residual=fit.last_step,
        iterations=fit.iterations,
        folded_cells=fit.agreement.folded_cells,
        warnings=fit.warnings,
        offset=offset,
        mismatch_before=fit.agreement.mismatch_before,
        mismatch_after=fit.agreement.mismatch_after,
        doubts=fit.doubts,
    )
    return (
        report
        if fit.has_settled
        else replace(report, status=Status.MAX_ITERATIONS.name.lower(), message=_UNSETTLED)
    )

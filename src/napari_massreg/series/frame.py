"""The work on one frame. It runs wherever dask puts it, so it touches no file."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..assess.doubt import Doubt
from ..core.channels import joined, split
from ..core.offset import mass_scale, padding
from ..deformation import Deformation, from_spline
from ..errors import InputError
from ..options import Options
from ..registration import iterate
from ..result import Result, Status, leading_mass_change

FAILED = "failed"
IS_REFERENCE = "This frame is the reference."

_CLEARLY_WORSE = 1.05  # times the mismatch

FrameInput = tuple[Any, Any, Any]  # the frame, its mask and its pair of landmarks; the last two may be None


@dataclass(frozen=True)
class FrameReport:
    """How one frame's registration ended. The figures are those of `Result`."""

    index: int
    status: str  # a `Status` name in lower case, or "failed" if the frame could not be registered at all
    message: str
    residual: float | None = None
    energy: float | None = None
    iterations: int = 0
    folded_cells: int = 0
    started_from: int | None = None  # the frame whose result was the first guess
    warnings: tuple[str, ...] = ()
    offset: float | None = None
    mismatch_before: float | None = None
    mismatch_after: float | None = None
    doubts: tuple[Doubt, ...] = ()
    keeps_mass: bool | None = None  # None if no pair was fitted, and in early folders
    match: str | None = None  # what was matched, "brightness" or "structure"; None likewise

    @property
    def converged(self) -> bool:
        return self.status == Status.CONVERGED.name.lower()


@dataclass(frozen=True)
class FinishedFrame:
    """A failed one has only its report."""

    report: FrameReport
    deformation: Deformation | None = None
    images: dict[str, np.ndarray] = field(default_factory=dict)  # `Result`'s, by their names
    fingerprint: str | None = None  # of its input


@dataclass(frozen=True)
class SeriesTarget:
    """What all frames share."""

    reference: np.ndarray
    spacing: tuple[float, ...]
    options: Options
    mask: np.ndarray | None = None
    channel_axis: int | None = None  # among the axes of one frame


@dataclass(frozen=True)
class StartingFrame:
    """A converged frame to start from, or without an ``index``, the survey's guess."""

    index: int | None
    deformation: Deformation


class Stopped(Exception):
    """The caller asked to stop in the middle of a frame."""


def fingerprint(image: Any, mask: Any = None, landmarks: Any = None) -> str:
    """A digest of the values, whatever their dtype and layout."""
    digest = hashlib.sha256(np.ascontiguousarray(image, dtype="<f8").data)
    if mask is not None and not (inside := np.asarray(mask) != 0).all():
        digest.update(np.packbits(inside).data)
    if landmarks is not None:
        digest.update(np.asarray(landmarks, "<f8").tobytes())
    return digest.hexdigest()


def reason(error: BaseException) -> str:
    cause = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
    return " ".join(cause.split())


def failure(index: int, error: BaseException) -> FinishedFrame:
    return FinishedFrame(FrameReport(index, FAILED, f"Failed: {reason(error)}"))


def unrelated(doubts: tuple[Doubt, ...]) -> Doubt | None:
    return next((doubt for doubt in doubts if doubt.kind == "unrelated"), None)


def unmoved(target: SeriesTarget, index: int, given: FrameInput) -> FinishedFrame:
    """The frame that is the reference. As in any other, what it did not see has no mass."""
    channels, options = split(target.reference, target.channel_axis), target.options
    seen, shape = np.isfinite(channels).all(axis=0), channels.shape[1:]
    seen = seen if given[1] is None else seen & (np.asarray(given[1]) != 0)
    offset = mass_scale(list(np.where(seen, channels, np.nan)), options.offset, options.contrast).offset
    for image in channels:
        if (padded := padding(image)) is not None and offset > image[padded].max():
            seen &= ~padded
    images = {"warped": joined(list(np.where(seen, channels, offset)), target.channel_axis)}
    if not (covered := seen if target.mask is None else seen & target.mask).all():
        images["covered"] = covered
    if options.sources != "none":
        images["mass_change"] = np.ones(shape, np.float32)
    report = FrameReport(index, Status.CONVERGED.name.lower(), IS_REFERENCE, 0.0, 0.0)
    report = replace(report, offset=offset, mismatch_before=0.0, mismatch_after=0.0)
    still = from_spline(np.zeros((len(shape), *[4] * len(shape))), shape, target.spacing, boundary="fixed")
    return FinishedFrame(report, still, images, fingerprint(*given))


def register_frame(
    target: SeriesTarget,
    index: int,
    given: FrameInput,
    guess: StartingFrame | None,
    stop: Callable[[], bool] | None = None,
) -> FinishedFrame:
    result = solved(target, given, guess, stop)
    is_rough = guess is not None and guess.index is None
    if is_rough or (
        guess is not None and not is_sound(result)
    ):  # after a jolt, a neighbour's motion misleads
        afresh = solved(target, given, None, stop)
        is_comparable = is_sound(result) and afresh.options.match == result.options.match
        is_worse = is_comparable and afresh.mismatch_after > _CLEARLY_WORSE * result.mismatch_after
        if is_sound(afresh) and not is_worse:
            result, guess = afresh, None
    report = FrameReport(
        index,
        result.status.name.lower(),
        result.status.message,
        float(result.residual),
        float(result.energy),
        len(result.history),
        int(np.count_nonzero(result.deformation.folded)),
        None if guess is None else guess.index,
        result.warnings,
        float(result.offset),
        float(result.mismatch_before),
        float(result.mismatch_after),
        result.doubts,
        result.keeps_mass,
        result.options.match,
    )
    if cause := unrelated(result.doubts):
        return FinishedFrame(replace(report, status=FAILED, message=f"Failed: {cause}"))
    images = {"warped": result.warped}
    if not result.covered.all():
        images["covered"] = result.covered
    if target.options.sources != "none":
        images["mass_change"] = leading_mass_change(result).astype(np.float32)
    return FinishedFrame(report, result.deformation, images, fingerprint(*given))


def is_sound(result: Result) -> bool:
    return result.converged and not unrelated(result.doubts)


def solved(
    target: SeriesTarget, given: FrameInput, guess: StartingFrame | None, stop: Callable[[], bool] | None
) -> Result:
    frame, template_mask, landmarks = given
    steps = iterate(
        target.reference,
        frame,
        target.spacing,
        options=target.options,
        initial=None if guess is None else guess.deformation,
        mask=target.mask,
        template_mask=template_mask,
        landmarks=landmarks,
        channel_axis=target.channel_axis,
    )
    for step in steps:
        if step.progress < 1 and stop is not None and stop():
            raise Stopped
    return step.result

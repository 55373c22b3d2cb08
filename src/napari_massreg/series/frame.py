"""The work on one frame. It runs wherever dask puts it, so it touches no file."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..deformation import Deformation, from_faces
from ..errors import InputError
from ..options import Options
from ..registration import iterate
from ..result import Result, Status

FAILED = "failed"


@dataclass(frozen=True)
class FrameReport:
    """How one frame's registration ended."""

    index: int
    status: str  # a `Status` name in lower case, or "failed" if the frame could not be registered at all
    message: str
    residual: float | None = None
    energy: float | None = None
    iterations: int = 0
    folded_cells: int = 0
    started_from: int | None = None  # the frame whose result was the first guess
    warnings: tuple[str, ...] = ()

    @property
    def converged(self) -> bool:
        return self.status == Status.CONVERGED.name.lower()


@dataclass(frozen=True)
class Outcome:
    """A finished frame. A failed one has only its report."""

    report: FrameReport
    warped: np.ndarray | None = None
    deformation: Deformation | None = None
    fingerprint: str | None = None  # of the input frame


@dataclass(frozen=True)
class Problem:
    """What all frames share."""

    reference: np.ndarray
    spacing: tuple[float, ...]
    options: Options


@dataclass(frozen=True)
class Guess:
    """A converged frame to start from."""

    index: int
    deformation: Deformation


class Stopped(Exception):
    """The caller asked to stop in the middle of a frame."""


def fingerprint(image: Any) -> str:
    """A digest of the values, whatever their dtype and layout."""
    return hashlib.sha256(np.ascontiguousarray(image, dtype="<f8").data).hexdigest()


def failure(index: int, error: BaseException) -> Outcome:
    cause = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
    return Outcome(FrameReport(index, FAILED, "Failed: " + " ".join(cause.split())))


def unmoved(problem: Problem, index: int) -> Outcome:
    """The outcome of the frame that is the reference."""
    shape = problem.reference.shape
    faces = [np.zeros(np.add(shape, step)) for step in np.eye(len(shape), dtype=int)]
    report = FrameReport(index, Status.CONVERGED.name.lower(), "This frame is the reference.", 0.0, 0.0)
    return Outcome(
        report, problem.reference, from_faces(faces, problem.spacing), fingerprint(problem.reference)
    )


def register_frame(
    problem: Problem, index: int, frame: Any, guess: Guess | None, stop: Callable[[], bool] | None = None
) -> Outcome:
    result = _solved(problem, frame, guess, stop)
    if guess is not None and not result.converged:  # after a jolt, the neighbour's motion misleads
        afresh = _solved(problem, frame, None, stop)
        if afresh.converged:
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
    )
    return Outcome(report, result.warped, result.deformation, fingerprint(frame))


def _solved(problem: Problem, frame: Any, guess: Guess | None, stop: Callable[[], bool] | None) -> Result:
    initial = None if guess is None else guess.deformation
    for step in iterate(problem.reference, frame, problem.spacing, options=problem.options, initial=initial):
        if step.progress < 1 and stop is not None and stop():
            raise Stopped
    return step.result

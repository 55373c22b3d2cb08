"""Save a finished run as the folder that the command writes, with a copy of its inputs."""

import shutil
from collections import deque
from collections.abc import Iterator
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError
from ...result import Result
from ...series import SeriesResult, save_series
from ...series.result import store_of
from ...workflows.epi.files import SeriesToCorrect, correct_epi_files
from ...workflows.inputs import open_input, split_settings
from ...workflows.pair import ImagePair
from ...workflows.register import PairFiles, write_pair_run
from ...workflows.series import register_series_files
from ...workflows.tiles import binned, sampling_steps
from ..input_files import InputFiles
from ..invocation import Invocation
from ..views.registered import UNFINISHED, Registration, SolverInput
from .messages import Progress, RunRequest
from .pair_run import read_pair
from .worker import Job

_ROUNDING = 1e-9  # relative; a file's header may hold a pixel's size a digit less exactly
_SAMPLE_PIXELS = 2**20


def save_run(request: RunRequest, registration: Registration, folder: Path, job: Job) -> Iterator[Any]:
    """Yield progress, and at last the `Invocation` that repeats the run. A failure leaves nothing behind."""
    yield Progress(0, "Saving the run…")
    folder = folder.absolute()
    is_new = not folder.exists()
    if not is_new and (not folder.is_dir() or any(folder.iterdir())):
        raise InputError(f"“{folder}” is in use. Choose a new name, or an empty folder.")
    if request.is_series and registration.flag == UNFINISHED:
        raise InputError("This series is unfinished. Register it to the end, and then save.")
    solved = None if request.is_epi or request.is_series else _unchanged_input(request, registration)
    folder.mkdir(parents=True, exist_ok=True)
    try:
        invocation, state = InputFiles(request).write(folder)
        state.write(folder)
        if solved is not None:
            _write_pair(invocation, folder, solved, registration.frames[0].result)
        elif request.is_epi:
            _write_epi(invocation, folder)
        elif registration.series is not None:
            _write_series(invocation, folder, registration.series)
    except BaseException:
        for path in folder.iterdir():  # it was empty
            shutil.rmtree(path) if path.is_dir() else path.unlink()
        if is_new:
            folder.rmdir()
        raise
    yield invocation


def _unchanged_input(request: RunRequest, registration: Registration) -> SolverInput:
    frame = registration.frames[0]
    assert frame.load_input is not None
    solved = frame.load_input()
    if not _is_same(read_pair(request)[1], solved):
        raise InputError("A layer was changed after this run. Register again, and then save.")
    return solved


def _is_same(pair: ImagePair, solved: SolverInput) -> bool:
    images, keywords = solved
    if pair.keywords.keys() != keywords.keys():
        return False
    pairs = [
        *zip(map(_sample, pair.images), map(_sample, images), strict=True),
        *((pair.keywords[name], keywords[name]) for name in keywords),
    ]
    return all(
        np.shape(one) == np.shape(other)
        and np.allclose(one, other, 0, _ROUNDING * np.nanmax(np.abs(other, dtype=float)), equal_nan=True)
        for one, other in pairs
    )


def _sample(image: Any) -> np.ndarray:
    """An image in memory; of a large one, bin means, which tell a change as well."""
    return (
        image if isinstance(image, np.ndarray) else binned(image, sampling_steps(image.shape, _SAMPLE_PIXELS))
    )


def _write_pair(invocation: Invocation, folder: Path, solved: SolverInput, result: Result | None) -> None:
    def solve(pair: ImagePair) -> Result:
        """The window's own result, unless the run was opened from a folder or its unit had to change."""
        is_in_same_unit = result and np.allclose(pair.spacing, result.deformation.spacing, _ROUNDING, 0)
        if result and is_in_same_unit and _is_same(pair, solved):
            return result
        return deque(pair.iterate(), maxlen=1)[0].result

    names = {field.name for field in fields(PairFiles)}
    guides = {name: value for name, value in invocation.settings.items() if name in names}
    others = {name: value for name, value in invocation.settings.items() if name not in names}
    reference, template = invocation.images
    write_pair_run(PairFiles(reference, template, **guides), *split_settings(None, others), folder, solve)


def _write_epi(invocation: Invocation, folder: Path) -> None:
    settings = dict(invocation.settings)
    directions, times = settings.pop("direction"), settings.pop("readout_time", ())
    how = split_settings(None, settings)[1]
    correct_epi_files(
        invocation.images, folder, SeriesToCorrect(), how, directions=directions, readout_times=times
    )


def _write_series(invocation: Invocation, folder: Path, result: SeriesResult) -> None:
    """The command resumes from the window's own frames, unless a file's unit had to be another one."""
    frames, reference = invocation.images[0], invocation.settings["reference"]
    grid = open_input(reference if isinstance(reference, Path) else frames).geometry
    if grid.spacing == store_of(result).manifest.spacing:
        save_series(result, folder)
    register_series_files(frames, folder, **invocation.settings)

"""Register one row of a batch, unless its folder holds the result already."""

import errno
import hashlib
import json
import os
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

from ...core.run_folder import RunFolder
from ...errors import InputError
from ...io.ome_zarr import is_zarr
from ...options import Options
from ...result import Result
from .. import report
from ..inputs import ReadOptions, files_of, open_input, split_settings
from ..landmarks import landmark_files
from ..masks import open_mask
from ..page import PAGE
from ..pair import ImagePair
from ..points import NOT_GIVEN, PointFormat
from ..register import PairFiles, write_pair_run
from ..staging import owned
from ..verdict import Verdict
from .summary import Outcome
from .table import TableRow

Solve = Callable[[ImagePair], Result]

_DIGEST = "batch_digest"  # the report's key
_FULL_DISK = (errno.ENOSPC, errno.EDQUOT)


class ClusterLostError(ConnectionError):
    """No row is to blame, so the batch ends."""


@dataclass(frozen=True)
class Batch:
    """What all rows share. A row's own cells win over ``settings`` and the masks."""

    folder: Path
    settings: Mapping[str, Any]
    masks: tuple[Any, Any]
    overwrite: bool
    field_accuracy: float | None
    page: bool
    point_format: PointFormat

    def register(self, row: TableRow, name: str, solve: Solve) -> Outcome:
        """A row's fault becomes its outcome. Only what would stop every row raises."""
        try:
            with owned(self.folder / name, ()) as owner:
                return self._registered(row, name, owner, solve)
        except Exception as error:
            if isinstance(error, ClusterLostError) or getattr(error, "errno", None) in _FULL_DISK:
                raise
            cause = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
            return Outcome(row, name, Verdict.FAILED, " ".join(cause.split()))

    def _registered(self, row: TableRow, name: str, owner: RunFolder, solve: Solve) -> Outcome:
        files, folder = row.files(*self.masks), owner.path
        files = replace(files, point_format=self.point_format) if files.landmarks else files
        options, how = split_settings(None, {**self.settings, **row.settings()})
        digest = _digest(files, options, how, self.field_accuracy)
        earlier = None if self.overwrite else report.read_report(folder / report.NAME)
        if earlier is not None:
            if earlier.get(_DIGEST) != digest:
                raise InputError(
                    f"{folder} holds a run on other images, or with other options. Delete that folder to "
                    "register this row again, or pass --overwrite to start all rows again."
                )
            with suppress(*report.DAMAGE):
                if all(os.path.exists(folder / file) for file in [*earlier["files"], *[PAGE] * self.page]):
                    return replace(Outcome.reported(row, name, earlier), resumed=True)
        result = write_pair_run(
            files,
            options,
            how,
            owner,
            solve,
            overwrite=self.overwrite or earlier is not None,
            field_accuracy=self.field_accuracy,
            page=self.page,
            entries={_DIGEST: digest},
        )
        outcome = Outcome.reported(row, name, report.read_report(folder / report.NAME) or {})
        return replace(outcome, warnings=result.warnings)


def _digest(files: PairFiles, options: Options, how: ReadOptions, field_accuracy: float | None) -> str:
    """Of all that a row's result depends on. It covers the files' bytes, so that they may move."""
    images = [
        open_input(files.reference, how).checked(any_size=True),
        open_input(files.template, how.of_template()).checked(any_size=True),
    ]
    images += [open_mask(mask, how) for mask in (files.mask, files.template_mask)]
    groups = [*map(files_of, images), landmark_files(files.landmarks)]
    parts: list[Any] = [
        report.given_entry(options, how),
        files.reference_frame,
        files.template_frame,
        field_accuracy,
    ]
    parts += [asdict(files.point_format)] * (files.point_format != NOT_GIVEN)
    parts += [[_file_digest(file) for path in group for file in _files_in(path)] for group in groups]
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()


def _files_in(path: Path) -> list[Path]:
    """A folder of DICOM slices is passed over, since the image lists its slices too."""
    if not path.is_dir():
        return [path]
    return sorted(filter(Path.is_file, path.rglob("*"))) if is_zarr(path) else []


def _file_digest(path: Path) -> str:
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error

"""How each row of a batch ended, and the table and the page that list them, the worst first."""

import os
import shlex
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ...assess.doubt import Doubt
from ...core.run_folder import SUMMARY, SUMMARY_PAGE, is_ours, replacing_run, written
from .. import report
from ..given import as_flags
from ..measure import Row, write_csv
from ..page import PAGE, write_page
from ..page.batch import Listed, batch_page
from ..verdict import Verdict, verdict_of
from .table import TableRow

_FIGURES = (
    "mismatch_before",
    "mismatch_after",
    "folded_cells",
    "jacobian_min",
    "jacobian_max",
    "displacement_mean",
    "displacement_max",
    "energy",
)


@dataclass(frozen=True)
class Outcome:
    """One row's end. Only a row with a result has figures."""

    row: TableRow
    name: str  # that of its folder
    verdict: Verdict = Verdict.UNFINISHED
    message: str = "The batch ended before this row. Run it again."  # why it did not converge, if so
    doubts: tuple[Doubt, ...] = ()
    warnings: tuple[str, ...] = ()
    figures: Mapping[str, float | None] | None = None
    flags: str = ""  # those that it was given
    resumed: bool = False  # an earlier batch had finished it

    @classmethod
    def reported(cls, row: TableRow, name: str, content: Mapping[str, Any]) -> "Outcome":
        """``content`` is that of the row's report. Damage raises one of `report.DAMAGE`."""
        doubts, given = report.doubts_in(content), content["given"]
        ranges = {
            f"{key}_{end}": v for key in ("jacobian", "displacement") for end, v in content[key].items()
        }
        return cls(
            row,
            name,
            verdict_of(content["status"], doubts),
            "" if content["converged"] else str(content["message"]),
            doubts,
            tuple(content["warnings"]),
            {key: {**content, **ranges}[key] for key in _FIGURES},
            shlex.join(as_flags(given["options"] | given["reading"])),
        )

    @property
    def remark(self) -> str:
        return " ".join([self.message, *self.doubts]).strip()


def summarised_folders(folder: Path) -> list[Path]:
    """The rows' folders that an earlier batch's summary names, and that still hold their run."""
    if not is_ours(folder / SUMMARY):
        return []
    lines = (folder / SUMMARY).read_text("utf-8-sig", "replace").splitlines()
    names = {line.partition(",")[0] for line in lines[1:]}
    return [
        folder / name
        for name in sorted(names & set(os.listdir(folder)))
        if is_ours(folder / name / report.NAME)
    ]


def worst_first(outcomes: Sequence[Outcome]) -> list[Outcome]:
    return sorted(outcomes, key=lambda each: (-each.verdict.severity, each.row.number))


def write_summary(folder: Path, table: Path, outcomes: Sequence[Outcome], page: bool) -> list[str]:
    """Write the table and its page, in place of any run in the owned ``folder``, and return warnings."""
    outcomes = worst_first(outcomes)
    with replacing_run(folder, SUMMARY, written(folder)) as new:
        write_csv(new / SUMMARY, map(_cells, outcomes))
    if not page:
        return []
    return write_page(
        folder / SUMMARY_PAGE, lambda: batch_page(table.name, [_listed(o, folder) for o in outcomes])
    )


def _cells(outcome: Outcome) -> Row:
    row, figures = outcome.row, outcome.figures or {}
    cells: Row = {"name": outcome.name, "verdict": outcome.verdict.value, "remark": outcome.remark}
    cells |= {key: "" if (value := figures.get(key)) is None else value for key in _FIGURES}
    cells |= {column: row.cells.get(column, "").strip() for column in ("reference", "template")}
    cells |= {"flags": outcome.flags, "warnings": " ".join(outcome.warnings), "row": row.number}
    cells |= {heading + " (yours)" * (heading in cells): cell for heading, cell in row.others.items()}
    # A path in a message need not be valid Unicode.
    return {
        key: v.encode("utf-8", "replace").decode() if isinstance(v, str) else v for key, v in cells.items()
    }


def _listed(outcome: Outcome, folder: Path) -> Listed:
    target = PAGE if os.path.exists(folder / outcome.name / PAGE) else report.NAME
    return Listed(
        outcome.name,
        f"{outcome.name}/{target}" if outcome.figures else None,
        [outcome.row.cells.get(column, "").strip() for column in ("template", "reference")],
        outcome.verdict,
        outcome.message,
        outcome.doubts,
        outcome.figures,
        outcome.row.others,
    )

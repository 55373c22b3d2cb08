"""Whether a run can be trusted, in the words that the viewer, the command and the page share."""

from collections.abc import Iterable, Sequence
from enum import StrEnum

from ..result import Status


class Verdict(StrEnum):
    """The verdicts from the best to the worst."""

    FINE = "fine"
    DOUBTFUL = "doubtful"
    NOT_CONVERGED = "not converged"
    UNFINISHED = "unfinished"
    FAILED = "failed"

    @property
    def converged(self) -> bool:
        return self in (Verdict.FINE, Verdict.DOUBTFUL)

    @property
    def flag(self) -> str:
        """The word that follows a result's name. A fine result has none."""
        return "" if self is Verdict.FINE else self.value

    @property
    def ending(self) -> str:
        """How the run ended, as the start of a sentence."""
        endings = {Verdict.FINE: "Converged", Verdict.DOUBTFUL: "Converged, but doubtful"}
        return endings.get(self, self.value.capitalize())

    @property
    def severity(self) -> int:
        """0 for a fine run, and more for a worse one."""
        return list(Verdict).index(self)


def verdict_of(status: Status | str, doubts: Sequence[str] = ()) -> Verdict:
    """The verdict of one run. ``status`` is a `Status`, or its word in a report, which may be "failed"."""
    word = status.name.lower() if isinstance(status, Status) else status
    if word == "converged":
        return Verdict.DOUBTFUL if doubts else Verdict.FINE
    return {"unfinished": Verdict.UNFINISHED, "failed": Verdict.FAILED}.get(word, Verdict.NOT_CONVERGED)


def worst(verdicts: Iterable[Verdict]) -> Verdict:
    """The worst of several verdicts, such as those of a series' frames."""
    return max(verdicts, key=lambda verdict: verdict.severity, default=Verdict.FINE)

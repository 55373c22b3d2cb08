"""A reason not to believe a result."""

from collections.abc import Mapping
from typing import Any


class Doubt(str):
    """A sentence that names the sign and the remedy, with what a front end needs to offer that remedy."""

    kind: str
    remedy: Mapping[str, Any]  # the options to run again with; empty if no option helps
    action: str  # the remedy as a button's label

    def __new__(
        cls, sentence: str, kind: str = "", remedy: Mapping[str, Any] | None = None, action: str = ""
    ) -> "Doubt":
        doubt = super().__new__(cls, sentence)
        doubt.kind, doubt.remedy, doubt.action = kind, dict(remedy or {}), action
        return doubt

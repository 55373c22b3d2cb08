"""A reason not to believe a result."""

from collections.abc import Mapping
from typing import Any


class Doubt(str):
    """A text that says what is wrong with a result, and then what to do about it in Python.

    A front end that names the options otherwise shows `finding`, and words `remedy` itself.
    """

    kind: str
    remedy: Mapping[str, Any]  # the options to run again with; empty if no option helps
    action: str  # the remedy as a button's label
    finding: str  # how the text starts: what is wrong, with no option's name in it

    def __new__(
        cls,
        sentence: str,
        kind: str = "",
        remedy: Mapping[str, Any] | None = None,
        action: str = "",
        finding: str | None = None,
    ) -> "Doubt":
        """Without a ``finding``, which older reports lack, the whole ``sentence`` stands for it."""
        doubt = super().__new__(cls, sentence)
        doubt.kind, doubt.remedy, doubt.action = kind, dict(remedy or {}), action
        doubt.finding = str(sentence) if finding is None else finding
        return doubt

    @classmethod
    def from_parts(
        cls, kind: str, finding: str, advice: str, remedy: Mapping[str, Any] | None = None, action: str = ""
    ) -> "Doubt":
        """The doubt whose text is the ``finding``, followed by the ``advice``."""
        return cls(f"{finding} {advice}", kind, remedy, action, finding)

    def prefixed(self, prefix: str) -> "Doubt":
        """The same doubt, with ``prefix`` before its text and its finding."""
        return Doubt(prefix + self, self.kind, self.remedy, self.action, prefix + self.finding)

    @property
    def advice(self) -> str:
        """The text after the `finding`. It names options only if there is a `remedy`."""
        return self.removeprefix(self.finding).strip()

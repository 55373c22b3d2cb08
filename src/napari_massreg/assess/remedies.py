"""Doubts that name the options to run again with."""

from typing import Any

from ..options import Options, given_values
from .doubt import Doubt


def remedied(kind: str, finding: str, remedy: dict[str, Any], action: str, effect: str) -> Doubt:
    """A doubt whose advice is to run again with the options ``remedy``, which have that ``effect``."""
    settings = ", ".join(f"{name}={value!r}" for name, value in remedy.items())
    return Doubt.from_parts(kind, finding, f"Register again with {settings}, which {effect}.", remedy, action)


def tracking_remedy(options: Options) -> dict[str, Any]:
    """The options to change so that tissue may leave the view and mass may change. Empty if both may."""
    if options.boundary == "open" and options.sources != "none":
        return {}
    remedy: dict[str, Any] = {} if options.preset == "track" else {"preset": "track"}
    given = given_values(options)  # these win over any preset
    for name, hindrances, value in (
        ("boundary", ("fixed", "sliding"), "open"),
        ("sources", ("none",), "auto"),
        ("alpha", (0,), None),
        ("polish", (True,), False),
        ("linear_solver", ("paper", "amg"), "fast"),
    ):
        if given.get(name) in hindrances:
            remedy[name] = value
    return remedy

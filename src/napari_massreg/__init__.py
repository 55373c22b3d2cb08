"""Elastic image registration with exact mass preservation."""

from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .deformation import Deformation
    from .epi import EpiResult, correct_epi
    from .errors import InputError
    from .options import Options
    from .registration import iterate, register
    from .result import Result, Status, Step
    from .series import SeriesResult, register_series

__all__ = [
    "Deformation",
    "EpiResult",
    "InputError",
    "Options",
    "Result",
    "SeriesResult",
    "Status",
    "Step",
    "correct_epi",
    "iterate",
    "register",
    "register_series",
]

# Names load on first use, so that the command can handle Ctrl-C while NumPy and numba are imported.
_MODULES = {
    "deformation": ("Deformation",),
    "epi": ("EpiResult", "correct_epi"),
    "errors": ("InputError",),
    "options": ("Options",),
    "registration": ("iterate", "register"),
    "result": ("Result", "Status", "Step"),
    "series": ("SeriesResult", "register_series"),
}


def __getattr__(name: str) -> Any:
    for module, names in _MODULES.items():
        if name in names:
            return getattr(import_module(f".{module}", __name__), name)
    if name.isidentifier() and find_spec(f"{__name__}.{name}"):
        return import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})

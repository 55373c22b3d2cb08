"""Elastic image registration with exact mass preservation."""

from .deformation import Deformation
from .errors import InputError
from .options import Options
from .registration import iterate, register
from .result import Result, Status
from .series import register_series

__all__ = [
    "Deformation",
    "InputError",
    "Options",
    "Result",
    "Status",
    "iterate",
    "register",
    "register_series",
]

"""Elastic image registration with exact mass preservation.

The names in ``__all__`` are the public API. Every submodule is private.
"""

from .errors import InputError
from .options import Options

__all__ = ["InputError", "Options"]

"""Read and write images with their geometry, and do with files what the command does."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ..workflows.apply import apply_file
    from ..workflows.register import register_files
    from ..workflows.series import register_series_files
    from .fields import read_deformation
    from .formats import open_image, save_image
    from .geometry import Geometry
    from .image import Image

__all__ = [
    "Geometry",
    "Image",
    "apply_file",
    "open_image",
    "read_deformation",
    "register_files",
    "register_series_files",
    "save_image",
]

# The workflows are built on this package's modules, so names load only when a user asks for them.
_MODULES = {
    "Geometry": ".geometry",
    "Image": ".image",
    "apply_file": "..workflows.apply",
    "open_image": ".formats",
    "read_deformation": ".fields",
    "register_files": "..workflows.register",
    "register_series_files": "..workflows.series",
    "save_image": ".formats",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_MODULES[name], __name__), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})

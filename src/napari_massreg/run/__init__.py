"""One registration: prepare the images, follow a solver, and turn its iterates into results."""

from .steps import Run

__all__ = ["Run"]

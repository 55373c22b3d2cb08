"""Register the pairs of a table, each into a folder of its own. docs/batch.md describes it."""

from ...core.run_folder import SUMMARY
from .run import register_batch
from .summary import Outcome

__all__ = ["SUMMARY", "Outcome", "register_batch"]

"""Self-contained HTML pages about runs, which docs/report.md describes. They need no display.

Matplotlib and Jinja2 are imported where they are used, so that a command without a page does not load them.
"""

from ...core.run_folder import PAGE
from .epi import epi_page
from .file import write_page
from .pair import pair_page
from .series import series_page

__all__ = ["PAGE", "epi_page", "pair_page", "series_page", "write_page"]

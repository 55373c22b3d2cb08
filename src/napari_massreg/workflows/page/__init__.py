"""Self-contained HTML pages about runs, which docs/report.md describes. They need no display.

Matplotlib and Jinja2 are imported where they are used, so that a command without a page does not load them.
"""

from .epi import epi_page
from .file import PAGE, is_page, remove_page, write_page
from .pair import pair_page
from .series import series_page

__all__ = ["PAGE", "epi_page", "is_page", "pair_page", "remove_page", "series_page", "write_page"]

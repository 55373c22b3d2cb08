"""Fill a page's template, and write the page without risk to any other file."""

import os
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

from ...core.atomic import replacing
from ...core.run_folder import is_ours


def rendered(template: str, **values: Any) -> str:
    """The HTML of one of ``templates/``. All values are escaped."""
    return str(_environment().get_template(template).render(values))


@cache
def _environment() -> Any:
    import jinja2

    return jinja2.Environment(
        loader=jinja2.PackageLoader(__package__),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )


def write_page(path: Path, draw: Callable[[], str]) -> list[str]:
    """Write the HTML that ``draw`` returns, or return a warning that says why not.

    Call it once the results are in place: no failure here may cost them. Only a page of ours is replaced.
    """
    if os.path.lexists(path) and not is_ours(path):
        return [f"No page was written, since {path} exists and is not a page of napari-massreg."]
    try:
        # A file's name need not be valid Unicode.
        content = draw().encode("utf-8", "replace")
        with replacing(path) as temporary:
            temporary.write_bytes(content)
    except Exception as error:
        return [f"The results are whole, but {path} could not be written ({type(error).__name__}: {error})."]
    return []

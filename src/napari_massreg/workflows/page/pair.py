"""The page of one registered pair."""

import numpy as np

from ...result import Result
from ..pair import ImagePair
from ..verdict import verdict_of
from ..wording import mismatch_words
from . import text
from .canvas import Picture
from .file import rendered
from .pictures import Painter, pair_pictures
from .slices import slices_of


def pair_page(content: text.Content, pair: ImagePair, result: Result, channels: np.ndarray) -> str:
    """The HTML. ``content`` is the report's, and ``channels`` the warped template, as (channels, *grid)."""
    (reference, template), deformation = pair.images, result.deformation
    slices = slices_of(pair.aligned.alignment.reference, deformation)
    painter = Painter.of(slices, reference, result.options.contrast)
    if (seen := pair.keywords.get("template_mask")) is not None:
        template = np.where(seen, template, np.nan)
    warped = np.where(result.covered, result.warped, np.nan)
    pictures = pair_pictures(painter, reference, template, warped, result.difference, deformation)
    header = pair.template.header
    if header.colour:
        shown = painter.colours(channels[:3], 255 if header.dtype == np.uint8 else None)
    else:
        shown = painter.image(result.warped)
    pictures.append(Picture("Warped template", "The result, on the reference's grid.", shown))

    mismatch = mismatch_words(result.mismatch_before, result.mismatch_after)
    outcome = (
        f"The relative mismatch went from {mismatch.replace('→', 'to')}, and the deformation had "
        f"{content['folded_cells'] or 'no'} folded cells."
    )
    outcome += "" if result.converged else " The solver did not converge."
    images = {role.capitalize(): text.image_words(content[role]) for role in ("reference", "template")}
    return rendered(
        "run.html",
        title=f"{text.file_name(content['template'])} registered to {text.file_name(content['reference'])}",
        software=text.software(),
        verdict=verdict_of(result.status, result.doubts),
        message="" if result.converged else result.status.message,
        doubts=text.doubts_of(result.doubts),
        figures=[("Mismatch", mismatch, text.MISMATCH), *text.map_figures(content, reference.ndim)],
        galleries=[("Pictures", text.slice_note(slices, deformation), pictures, len(slices) > 1)],
        warnings=text.warnings_of(content),
        inputs=images | text.guides_of(content["given"]),
        options=text.options_of(content),
        methods=f"{text.methods('The template was registered to the reference', content)} {outcome}",
    )

"""The words and tables that pages share. They are made from the content of ``report.json``."""

import shlex
from collections.abc import Iterable, Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any

from ...assess.doubt import Doubt
from ...deformation import Deformation
from ...options import SPECS
from ..given import as_flags
from .slices import Slice

Content = Mapping[str, Any]

PAPER = (
    'Wlazło, Feßler, Pinnau, Siedow and Tse, "Elastic Image Registration with Exact Mass Preservation", '
    "arXiv:1609.04043"
)
MISMATCH = "The norm of the images' difference over the norm of the reference, before and after."

_MOST_WARNINGS = 20
_BORDERS = {
    "fixed": "The border of the image was held in place.",
    "sliding": "Tissue could slide along the border of the image.",
    "open": "Tissue could enter and leave the field of view.",
}
_STRUCTURE = "The images had different contrasts, so their edges were matched, not their brightness."
_SOURCES = {
    "none": "Mass was taken to be preserved, so that compression brightens the image.",
    "free": "Brightness was allowed to change locally.",
    "auto": "Whether mass is preserved or brightness changes locally was decided from the images.",
}


def software() -> str:
    return f"napari-massreg {version('napari-massreg')}"


def file_name(entry: Content) -> str:
    """The name of an image that the report describes. A page is sent to others, so it lacks the folder."""
    return Path(entry["path"]).name


def number(value: Any) -> str:
    """A value with three digits, or with all of its whole part."""
    if isinstance(value, float):
        return f"{value:,.0f}" if 1000 <= abs(value) < 1e9 else f"{value:.3g}"
    if isinstance(value, list | tuple):
        return " × ".join(map(number, value))
    return "yes" if value is True else "no" if value is False else str(value)


def doubts_of(doubts: Iterable[Doubt]) -> list[tuple[str, str]]:
    """Each doubt, with the flags that may remedy it."""
    return [
        (each.finding if each.remedy else str(each), shlex.join(as_flags(each.remedy))) for each in doubts
    ]


def warnings_of(content: Content) -> list[str]:
    warnings = list(content["warnings"])
    more = len(warnings) - _MOST_WARNINGS
    return warnings[:_MOST_WARNINGS] + [f"report.json has {more:,} more."] * (more > 0)


def image_words(entry: Content) -> str:
    """Such as "a.tif: TIFF, 40 × 60 pixels of 2 × 0.5 µm"."""
    words = f"{file_name(entry)}: {entry['file_format']}, {' × '.join(map(str, entry['shape']))} "
    words += "pixels" if len(entry["shape"]) == 2 else "voxels"
    if entry["unit"] or set(entry["spacing"]) != {1}:
        words += (
            f" of {' × '.join(f'{size:.4g}' for size in entry['spacing'])} {entry['unit'] or ''}".rstrip()
        )
    counts = [f", {entry[name]:,} {name}" for name in ("frames", "channels") if entry[name] > 1]
    return words + "".join(counts)


def guides_of(given: Content) -> dict[str, str]:
    """The masks, landmarks and frames that a run was given."""
    rows = {}
    for key in ("mask", "template_mask", "reference_frame", "template_frame"):
        if (value := given.get(key)) is not None:
            shown = (
                Path(value).name if isinstance(value, str) else "an array" if value is True else str(value)
            )
            rows[key.replace("_", " ").capitalize()] = shown
    return rows | ({"Landmarks": f"{len(given['landmarks'][0])} pairs"} if "landmarks" in given else {})


def options_of(content: Content) -> dict[str, Any]:
    """The flags that were given, and for each option in effect its label, its value and whether it was."""
    given = content["given"]
    rows = [
        (SPECS[name].label, SPECS[name].unset if value is None else number(value), name in given["options"])
        for name, value in content["options"].items()
        if value is not None or name != "prealign"
    ]
    return {"flags": shlex.join(as_flags(given["options"] | given["reading"])), "rows": rows}


def map_figures(statistics: Content, ndim: int) -> list[tuple[str, str, str]]:
    """The name, value and meaning of each figure in `report.statistics`."""
    moves, ratio = statistics["displacement"], statistics["jacobian"]
    return [
        ("Displacement", f"{moves['mean']:.2g} px", f"In the mean; at most {moves['max']:.3g} px."),
        (
            "Area ratio" if ndim == 2 else "Volume ratio",
            f"{ratio['min']:.3g} to {ratio['max']:.3g}",
            "Below 1, tissue is smaller in the template.",
        ),
        ("Folded cells", f"{statistics['folded_cells']:,}", "Real tissue does not fold."),
    ]


def slice_note(slices: list[Slice], deformation: Deformation | None = None) -> str:
    """What the pictures leave out, if anything."""
    notes = []
    if len(slices) > 1:
        has_folds = deformation is not None and deformation.folded.any()
        notes.append(f"The three slices meet in the {'worst fold' if has_folds else 'centre of the volume'}.")
    if (
        factor := max(
            round(n * each.zoom[axis])
            for each in slices
            for n, axis in zip(each.bins, each.axes, strict=True)
        )
    ) > 1:
        notes.append(f"The pictures are reduced by a factor of up to {factor}.")
    return " ".join(notes)


def methods(subject: str, content: Content) -> str:
    """A paragraph for a paper. ``subject`` is its start, such as "The template was registered"."""
    options, given = content["options"], content["given"]
    sentences = [f"{subject} with {software()} (preset '{options['preset']}'), which builds on {PAPER}."]
    material = f"Lamé parameters μ = {number(options['mu'])} and λ = {number(options['lam'])}"
    if options["alpha"] == 0:
        sentences.append(
            f"The deformation minimised a linear elastic energy ({material}), under the constraint that it "
            "carries the template's mass onto the reference's, up to one common factor."
        )
    else:
        weight = (
            "chosen from the images" if "alpha" not in given["options"] else f"α = {options['alpha']:.3g}"
        )
        sentences.append(
            f"The deformation minimised the images' mismatch plus a penalty on its derivatives ({material}), "
            f"whose weight was {weight}."
        )
        sentences.append(_STRUCTURE if options.get("match") == "structure" else _SOURCES[options["sources"]])
    sentences.append(_BORDERS[options["boundary"]])
    steps = {
        "Mass was measured as optical density.": options["contrast"] == "dark",
        f"The images were smoothed by a Gaussian of σ = {number(options['smoothing'])} px for the fit.": (
            options["smoothing"]
        ),
        f"A global motion ({options['prealign']}) was found first.": options["prealign"],
        "Pixels outside a mask were left out.": "mask" in given or "template_mask" in given,
        "Landmarks guided the fit.": "landmarks" in given,
        "Folding was not prevented.": not options["prevent_folds"],
    }
    sentences += [sentence for sentence, holds in steps.items() if holds]
    return " ".join(
        [*sentences, "The warp integrated the image over each deformed pixel, which keeps its mass."]
    )
